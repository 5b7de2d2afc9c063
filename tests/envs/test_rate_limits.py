"""Rate limits on a plant whose set U is not a box."""

import numpy as np
import pytest
from env_helpers import make

from setpoint_gym.controllers._offset_free.pid import PID
from setpoint_gym.controllers._safety.next_state_check import NextStateCheck
from setpoint_gym.sets import Plant
from setpoint_gym.sets._plant import model_of

LAGS = {"A": 0.5 * np.eye(2), "B": 0.5 * np.eye(2), "C": np.eye(2), "x_min": -5, "x_max": 5}
SHARED_SUPPLY = {"u_min": -1, "u_max": 1, "u_H": [[1, 1]], "u_h": [1]}


def coupled(second_rate=np.inf):
    """Return a plant with u1 + u2 ≤ 1 and |Δu1| ≤ 0.1, which starts with the input (1, −1)."""
    rates = np.array([0.1, second_rate])
    return Plant.from_problem(
        **LAGS,
        **SHARED_SUPPLY,
        du_min=-rates,
        du_max=rates,
        operating_point={"x": [1, -1], "u": [1, -1]},
        start=[1, -1],
    )


@pytest.mark.parametrize("settings", [{}, {"uncertainty": {"noise": 0.01}}])
@pytest.mark.parametrize(("wanted", "applied"), [([-1, 1], [0.9, 0.1]), ([-1, 0], [0.9, 0])])
def test_the_applied_input_is_admissible(wanted, applied, settings):
    plant = coupled()
    env = make("Linear", plant=plant, **settings)
    env.reset(seed=0, options={"state": [1, -1]})
    assert env.step(plant.action_from_input(wanted))[4]["input"] == pytest.approx(applied)


@pytest.mark.parametrize("second_rate", [np.inf, 0.5])
def test_the_safety_filter_expects_the_input_that_is_applied(second_rate):
    plant = coupled(second_rate)
    env = make("Linear", plant=plant, dtype=np.float64)
    observation, _ = env.reset(seed=0, options={"state": [1, -1]})
    action = plant.action_from_input([-1, 1])
    next_state_check = NextStateCheck(model_of(plant).task, None)
    next_state_check.expect_one(observation[: plant.n_states], action)
    next_state_check.check_one(env.step(action)[0][: plant.n_states])


def test_a_controller_returns_an_admissible_input():
    controller = PID(coupled())
    last = np.array([1.0, -1.0])
    for _ in range(5):
        inputs = controller.control([1, -1], [-1, 1], applied=last)
        assert inputs.sum() <= 1 + 1e-9
        assert abs(inputs[0] - last[0]) <= 0.1 + 1e-9
        last = inputs
