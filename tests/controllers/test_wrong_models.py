"""What keeps a loop right where the plant is not as the controller expects.

These tests call only `control`, and judge by what the plant does.
"""

import numpy as np
import pytest

from setpoint_gym.controllers import AgileMPC, LayeredMPC, OffsetFreeMPC
from setpoint_gym.controllers._offset_free import LQI
from setpoint_gym.sets import Plant

# A cart whose speed is limited. The input is its acceleration.
CART = {"A": [[1, 1], [0, 1]], "B": [0.5, 1], "C": [1, 0], "u_min": -0.3, "u_max": 0.3}
CART |= {"x_min": [None, -1], "x_max": [None, 1]}


@pytest.mark.usefixtures("rough_tuning")
def test_offset_free_mpc_keeps_clear_of_a_bound_that_it_runs_along():
    """A plan at the very speed limit would break it under the first noise or change of load."""
    levels = {"load": 0.1, "noise": 0.01, "mismatch": 0.1}
    policy = OffsetFreeMPC(Plant.from_problem(**CART), uncertainty=levels)
    random, state, speeds = np.random.default_rng(0), np.array([-100.0, 0.0]), []
    for step in range(250):
        noise = random.uniform(-0.01, 0.01, 2)
        (push,) = policy.control(state + noise, [0])
        load = 0.03 if step >= 40 else -0.03
        state = CART["A"] @ state + np.array(CART["B"]) * (1.1 * push + load)
        speeds.append(state[1])
    assert 0.6 < max(speeds) < 1
    assert state[0] == pytest.approx(0, abs=0.5)


@pytest.mark.usefixtures("rough_tuning")
def test_lqi_does_not_wind_up_while_its_input_saturates():
    """The tank takes 500 steps to fill. Errors summed over those would carry it far beyond."""
    tank = Plant.from_problem(A=1, B=1, C=1, u_min=-1, u_max=1)
    policy, levels = LQI(tank, observe="output"), [-500.0]
    for _ in range(700):
        (flow,) = policy.control([levels[-1]], [0])
        levels.append(levels[-1] + flow)
    assert levels[450] == pytest.approx(-50)
    assert max(levels) < 5
    assert levels[-1] == pytest.approx(0, abs=0.1)


@pytest.mark.parametrize("kind", [LayeredMPC, AgileMPC])
def test_the_hidden_state_of_a_transfer_function_is_learned_from_its_output(kind):
    """The mass is already moving, which its first position does not show."""
    mass = {"transfer": [[{"num": [1], "den": [1, 0, 0]}]], "continuous": True, "dt": 0.5}
    policy = kind(Plant.from_problem(**mass, u_min=-1, u_max=1, start_output=0, setpoint=3), 10)
    position, speed = 0.0, -0.8
    for _ in range(80):
        (push,) = policy.control([position], [3])
        position += 0.5 * speed + 0.125 * push
        speed += 0.5 * push
    assert position == pytest.approx(3, abs=1e-3)
    assert speed == pytest.approx(0, abs=1e-3)
