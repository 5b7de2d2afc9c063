"""Feedforward from measured disturbances, on simulators that share no code with the package."""

import json
import pickle

import gymnasium as gym
import numpy as np
import pytest
from loop_helpers import shared_plant
from numpy.testing import assert_allclose, assert_array_equal
from process_loops import DisturbedLoop
from scipy.linalg import expm

from setpoint_gym import controllers
from setpoint_gym.controllers import Estimator, NonlinearMPC, OffsetFreeMPC
from setpoint_gym.sets import InvalidArgumentError, Plant

A, B, E = np.array([[-0.1, 0.1], [0.0, -0.3]]), np.array([0.0, 0.3]), np.array([0.0, 0.6])
ROOM = {
    "continuous": True, "dt": 1, "A": A, "B": B, "C": [1, 0], "E": E, "disturbance_delay": 2.5,
    "u_min": -1, "u_max": 1, "u_names": ["heater"], "operating_point": {"d": [10]},
}  # fmt: skip
LAG = {"num": [2], "den": [10, 1]}
BY_TRANSFER = {"continuous": True, "dt": 1, "transfer": [[LAG]], "u_min": -1, "u_max": 1}


def room(controller, size, *, measured=True, steps=60):
    """Outputs and inputs, in half periods. The disturbance steps at the fifth period."""
    held = expm(0.5 * np.vstack([np.c_[A, B, E], np.zeros((2, 4))]))[:2]
    state, rows = np.zeros(2), []
    for step in range(steps):
        shown = state if controller.observe == "state" else state[:1]
        reading = [10 + size * (step >= 5)] if measured else None
        (applied,) = controller.control(shown, [0], measured_disturbance=reading)
        for time in (step, step + 0.5):
            state = held @ np.r_[state, applied, size * (time >= 7.5)]
        rows.append([state[0], applied])
    return np.array(rows).T


@pytest.mark.parametrize("seed", [4, 7, 14, 17, 24, 25, 27, 34])
def test_a_step_that_can_be_cancelled_leaves_little_error(seed):
    loop = DisturbedLoop(seed)
    controller = OffsetFreeMPC(Plant.from_problem(**loop.problem), observe="output")
    assert loop.summed_error(controller, True) < loop.summed_error(controller, False) / 50


@pytest.mark.parametrize("observe", ["state", "output"])
def test_the_input_waits_for_the_dead_time_of_the_disturbance(observe):
    def run(**how):
        return room(OffsetFreeMPC(shared_plant(**ROOM), observe=observe), 0.3, **how)

    outputs, inputs = run()
    assert np.abs(outputs).sum() < np.abs(run(measured=False)[0]).sum() / 10
    assert abs(inputs[5]) < 0.1
    assert inputs[9:] == pytest.approx(-0.6, abs=0.1)
    assert inputs[-1] == pytest.approx(-0.6, abs=1e-4)


def test_the_plan_predicts_what_then_happens():
    controller = OffsetFreeMPC(shared_plant(**ROOM), horizon=8)
    room(controller, 0.45, steps=5)
    plan = controller.plan([0, 0], [0], measured_disturbance=[10.45])
    outputs, inputs = room(OffsetFreeMPC(shared_plant(**ROOM), horizon=8), 0.45, steps=13)
    assert_allclose(plan.inputs[:, 0], inputs[5:], atol=0.01)
    assert_allclose(plan.outputs[1:, 0], outputs[5:], atol=1e-3)


def test_limits_hold_for_the_feedforward_and_the_status_tells_of_them_at_once():
    controller = OffsetFreeMPC(Plant.from_problem(**ROOM, du_min=-0.2, du_max=0.2))
    _, inputs = room(controller, 0.8, steps=6)
    assert controller.status.limited_by == ("heater ≥ -1",)
    assert controller.status.target == pytest.approx([0.6], abs=0.01)
    controller.reset()
    _, inputs = room(controller, 0.8, steps=30)
    assert np.abs(np.diff(inputs)).max() <= 0.2 + 1e-9
    assert inputs[-1] == pytest.approx(-1)


def test_a_first_reading_beside_applied_has_held_for_long_and_a_missing_one_keeps_the_last():
    plant = shared_plant(**BY_TRANSFER, disturbance_transfer=[[LAG | {"delay": 3}]])
    controller = OffsetFreeMPC(plant, observe="output")
    inputs = [controller.control([0], [0], applied=[-0.4], measured_disturbance=0.4)]
    inputs += [controller.control([0], [0], None, each) for each in (None, [np.nan], [0.4])]
    assert_allclose(inputs, -0.4, atol=1e-6)
    controller.reset()
    assert controller.control([0], [0]) == pytest.approx(0, abs=1e-6)


def test_a_first_reading_alone_is_a_step_and_a_refused_call_leaves_no_trace():
    plant = shared_plant(**BY_TRANSFER, disturbance_transfer=[[LAG | {"delay": 3}]])
    at_once, later = (OffsetFreeMPC(plant, observe="output") for _ in range(2))
    with pytest.raises(InvalidArgumentError):
        later.control([0, 0], [0], measured_disturbance=0.9)
    assert later.control([0], [0]) == pytest.approx(0, abs=1e-6)
    for _ in range(3):
        inputs = [each.control([0], [0], measured_disturbance=0.4) for each in (at_once, later)]
        assert_allclose(*inputs, atol=1e-6)


@pytest.mark.parametrize(("level", "delay"), [(25, 0), (80, 2.5)])
def test_a_nonlinear_mpc_gives_the_disturbances_to_its_equations(level, delay):
    """What the flow does depends on the temperature, so its slope at 50 degrees would mislead."""

    def heated(x, u, d):
        return d[0] * (d[1] - x) / 10 + u

    keys = {"dt": 1, "C": 1, "u_min": 0, "u_max": 15, "disturbance_delay": [delay, 0]}
    point = {"x": [50], "u": [3], "d": [1, 20]}
    plant = Plant.from_dynamics(heated, continuous=True, operating_point=point, **keys)

    def summed_error(measured):
        controller, x, total = NonlinearMPC(plant), np.array([level]), 0.0
        for step in range(60):
            reading = [1 + 0.5 * (step >= 30), 20 + 5 * (step >= 40)]
            u = controller.control(x, [level], measured_disturbance=reading if measured else None)
            for time in step + np.arange(40) / 40:
                x = x + heated(x, u, [1 + 0.5 * (time >= 30 + delay), reading[1]]) / 40
            total += abs(x[0] - level) * (step >= 30)
        return total

    assert summed_error(True) < summed_error(False) / 10


def test_a_users_estimator_expects_what_the_disturbance_does():
    class Simulating(Estimator):
        def estimate(self, measurement, applied):
            state = np.zeros(2) if applied is None else self.expected(self.memory["state"])
            assert self.reading(state) == pytest.approx(measurement, abs=1e-9)
            self.memory["state"] = state
            return state

    plant = shared_plant(**ROOM)
    _, inputs = room(OffsetFreeMPC(plant, observe="output", estimator=Simulating(plant)), 0.3)
    assert inputs[-1] == pytest.approx(-0.6, abs=1e-4)


def tank(x, u, d):
    return 0.1 * (u + d - np.sqrt(x))


@pytest.mark.parametrize("kind", [OffsetFreeMPC, NonlinearMPC])
def test_equations_may_take_measured_disturbances(kind):
    point = {"x": [4], "u": [1], "d": [1]}
    keys = {"dt": 1, "C": 1, "u_min": 0, "u_max": 2, "disturbance_delay": 3}
    plant = Plant.from_dynamics(tank, continuous=True, operating_point=point, **keys)
    assert plant.operating_point["d"] == [1]

    def summed_error(measured):
        controller, level, total = pickle.loads(pickle.dumps(kind(plant))), np.array([4.0]), 0.0
        for step in range(50):
            reading = 1 + 0.5 * (step >= 5) if measured else None
            inflow = controller.control(level, [4], measured_disturbance=reading)
            for _ in range(50):
                level = level + tank(level, inflow, 1 + 0.5 * (step >= 8)) / 50
            total += abs(level[0] - 4)
        return total

    assert summed_error(True) < summed_error(False) / 10


@pytest.mark.parametrize("name", ["LayeredMPC", "AgileMPC", "TrackingMPC", "LQR"])
def test_the_other_controllers_refuse_by_name(name):
    arguments = () if name == "LQR" else (5,)
    controller = getattr(controllers, name)(shared_plant(**ROOM), *arguments)
    with pytest.raises(InvalidArgumentError, match=f"{name} cannot take a measured_disturbance"):
        controller.control([0, 0], [0], measured_disturbance=[10])


def test_an_environment_holds_them_at_the_operating_point_and_stores_them_in_its_spec():
    without = {
        key: ROOM[key] for key in ROOM.keys() - {"E", "disturbance_delay", "operating_point"}
    }
    envs = [
        gym.make("setpoint_gym/Linear-v0", plant=Plant.from_problem(**k)) for k in (ROOM, without)
    ]
    for env in envs:
        env.reset(seed=0)
    assert_array_equal(*(env.step([0.3])[0] for env in envs))
    spec = envs[0].spec.to_json()
    assert json.loads(spec)["kwargs"]["plant"]["statement"]["disturbance_delay"] == 2.5
    again = gym.make(gym.envs.registration.EnvSpec.from_json(spec))
    assert again.unwrapped.plant.operating_point["d"] == [10]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (ROOM | {"E": [1, 2, 3]}, "E must have a row for each of the 2 states"),
        (ROOM | {"disturbance_delay": -1}, "entry 1 of disturbance_delay"),
        (ROOM | {"disturbance_delay": 500}, "disturbance_delay has a delay of 500"),
        (ROOM | {"operating_point": {"d": [1, 2]}}, "operating_point: d"),
        (ROOM | {"disturbance_transfer": [[LAG]]}, "disturbance_transfer goes with transfer"),
        (BY_TRANSFER | {"E": [1]}, "E does not go with transfer"),
        (BY_TRANSFER | {"disturbance_delay": 1}, "needs E or disturbance_transfer"),
        (BY_TRANSFER | {"operating_point": {"d": [1]}}, "operating_point: it must be a table"),
        (BY_TRANSFER | {"disturbance_transfer": [[LAG], [LAG]]}, "each of the 1 outputs"),
        (BY_TRANSFER | {"disturbance_transfer": [[{}]]}, "disturbance_transfer has no path"),
        (BY_TRANSFER | {"disturbance_transfer": [[{"num": [1], "den": [1, 0]}]]}, "integrating"),
    ],
)
def test_bad_keys_are_named(keys, message):
    with pytest.raises(InvalidArgumentError, match=message):
        Plant.from_problem(**keys)


@pytest.mark.parametrize(
    ("keys", "reading", "message"),
    [(ROOM, [1, 2], r"shape \(1,\)"), (ROOM, [np.inf], "finite"), (BY_TRANSFER, [1], "the key E")],
)
def test_bad_readings_are_named(keys, reading, message):
    controller = OffsetFreeMPC(Plant.from_problem(**keys), observe="output")
    with pytest.raises(InvalidArgumentError, match=f"measured_disturbance.*{message}"):
        controller.control([0], [0], measured_disturbance=reading)
