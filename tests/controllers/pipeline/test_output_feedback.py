"""Every controller on outputs alone, a user's own included, and a user's estimator."""

import numpy as np
import pytest
from env_helpers import make
from loop_helpers import shared_plant
from numpy.testing import assert_allclose

from setpoint_gym.benchmarks import evaluate
from setpoint_gym.controllers import (
    LQR,
    AgileMPC,
    ContractiveMPC,
    Controller,
    Estimator,
    LayeredMPC,
    OffsetFreeMPC,
    TrackingMPC,
)
from setpoint_gym.sets import InvalidArgumentError

# Two lags in a row, of which only the second is measured.
A, B, C = np.array([[0.8, 0], [0.1, 0.9]]), np.array([[0.2], [0]]), np.array([[0.0, 1]])
LAGS = {"A": A, "B": B, "C": C, "u_min": -2, "u_max": 2, "x_min": -3, "x_max": 3}


class Proportional(Controller):
    def control(self, state, setpoint):
        self.memory["calls"] = self.memory.get("calls", 0) + 1
        return [setpoint[0] + 2 * (setpoint[0] - state[1]) + (setpoint[0] - state[0])]


class Luenberger(Estimator):
    def estimate(self, measurement, applied):
        state = self.memory.get("state", np.zeros(2))
        if applied is not None:
            state = A @ state + B @ applied
        self.memory["state"] = state + np.array([0.5, 0.6]) * (measurement - C @ state)
        return self.memory["state"]


def run(controller, steps=250):
    state, inputs = np.array([1.5, -1.0]), []
    for _ in range(steps):
        inputs.append(controller.control(C @ state, [1.0]))
        last, state = state, A @ state + B @ inputs[-1]
    return last, np.array(inputs)


def built(kind, **settings):
    arguments = () if kind in (LQR, OffsetFreeMPC, Proportional) else (5,)
    return kind(shared_plant(**LAGS), *arguments, observe="output", **settings)


every_kind = pytest.mark.parametrize(
    "kind", [LayeredMPC, AgileMPC, TrackingMPC, ContractiveMPC, LQR, OffsetFreeMPC, Proportional]
)


@every_kind
@pytest.mark.parametrize("own", [False, True])
def test_the_hidden_state_is_found_and_the_setpoint_reached(kind, own):
    controller = built(kind, estimator=Luenberger(shared_plant(**LAGS)) if own else None)
    state, inputs = run(controller)
    assert_allclose(state, [1, 1], atol=2e-3)
    assert_allclose(controller.status.estimate, state, atol=2e-3)
    assert np.abs(inputs).max() <= 2 + 1e-9
    controller.reset()
    assert_allclose(run(controller, 10)[1], inputs[:10], atol=1e-7)


@pytest.mark.parametrize("kind", [AgileMPC, OffsetFreeMPC, Proportional])
@pytest.mark.parametrize("own", [False, True])
def test_rows_of_a_batch_are_separate_episodes(kind, own):
    plant = shared_plant(**LAGS)
    together, *alone = (built(kind, estimator=Luenberger(plant) if own else None) for _ in range(3))
    states, setpoints = np.array([[1.5, -1.0], [0.0, 0.5]]), np.array([[1.0], [-0.5]])
    for step in range(20):
        observations = np.c_[states @ C.T, setpoints]
        starts = np.array([False, step == 8])
        actions = together.predict(observations, episode_start=starts)[0]
        for controller, row, start, action in zip(
            alone, observations, starts, actions, strict=True
        ):
            assert_allclose(controller.predict(row, episode_start=start)[0], action, atol=1e-6)
        states = states @ A.T + plant.input_from_action(actions) @ B.T


def test_the_layered_mpc_plays_an_environment_that_shows_only_outputs():
    name = "LimonUnstable"
    found = evaluate(LayeredMPC.from_env(make(name, observe="output")), name, 10, observe="output")
    informed = evaluate(LayeredMPC.from_env(make(name)), name, 10, index="output")
    assert not found.failure_rate
    assert found.phi < 1.5 * informed.phi


@pytest.mark.parametrize("kind", [LQR, OffsetFreeMPC])
def test_outputs_in_place_of_the_state_suggest_observe(kind):
    controller = kind(shared_plant(**LAGS))
    for outputs in ([0.5], 0.5):
        with pytest.raises(InvalidArgumentError, match=r'shape \(2,\).*observe="output"'):
            controller.control(outputs, [1.0])
    with pytest.raises(InvalidArgumentError, match=r"got \(3,\)$"):
        controller.control([0, 0, 0], [1.0])
    with pytest.raises(InvalidArgumentError, match=r"got \(2,\)$"):
        built(kind).control([0, 0], [1.0])


def test_an_estimator_must_define_estimate_and_return_a_state():
    plant = shared_plant(**LAGS)
    with pytest.raises(TypeError, match="must define estimate"):
        Estimator(plant)

    class Short(Estimator):
        def estimate(self, measurement, applied):
            return measurement

    with pytest.raises(InvalidArgumentError, match=r"Short.estimate must have shape \(2,\)"):
        run(built(LQR, estimator=Short(plant)))
    with pytest.raises(InvalidArgumentError, match="instance of a subclass of Estimator"):
        built(LQR, estimator=Short)
