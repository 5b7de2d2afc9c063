"""Inputs that were overridden, readings that are missing, and starts without a bump."""

import numpy as np
import pytest
from heaters import ROOM, Heater
from loop_helpers import shared_heater, shared_plant
from numpy.testing import assert_allclose

from setpoint_gym.controllers import LQR, AgileMPC, LayeredMPC, OffsetFreeMPC, TrackingMPC
from setpoint_gym.sets import InvalidArgumentError, Plant

LAG = 20
every_kind = pytest.mark.parametrize(
    "kind", [OffsetFreeMPC, AgileMPC, LayeredMPC, TrackingMPC, LQR]
)


def on_outputs(kind, plant):
    arguments = () if kind in (LQR, OffsetFreeMPC) else (10,)
    return kind(plant, *arguments, observe="output")


@every_kind
def test_the_rate_limit_counts_from_the_input_that_was_applied(kind):
    controller, truth = on_outputs(kind, shared_heater(LAG, du_min=-2, du_max=2)), Heater(lag=LAG)
    applied = 0.0
    for step in range(60):
        (asked,) = controller.control([truth.temperature], [50], applied=[applied])
        assert abs(asked - applied) <= 2 + 1e-9
        applied = 5.0 if 20 <= step < 30 else asked  # an interlock
        truth.step(applied)
    assert applied > 30


def test_a_long_interlock_winds_nothing_up():
    plant = shared_heater(LAG)
    peaks = {}
    for told in (True, False):
        controller, truth, applied = on_outputs(OffsetFreeMPC, plant), Heater(lag=LAG), [0]
        for _ in range(40):
            controller.control([truth.temperature], [35], applied=applied if told else None)
        (power,) = controller.control([truth.temperature], [35], applied=applied if told else None)
        truth.step(power)
        peaks[told] = truth.run(controller, 35, 150)[0].max()
    undisturbed = Heater(lag=LAG).run(on_outputs(OffsetFreeMPC, plant), 35, 150)[0].max()
    assert peaks[True] == pytest.approx(undisturbed, abs=1e-6)
    assert peaks[False] > undisturbed + 1


def test_a_loop_in_manual_has_not_stalled():
    controller = on_outputs(OffsetFreeMPC, shared_heater(LAG))
    for _ in range(600):
        controller.control([ROOM + 0.4 * 20], [50], applied=[20])
    assert not controller.status.stalled


@pytest.mark.parametrize("gain", [0.3, 0.4, 0.55])
def test_it_takes_over_without_a_bump_whatever_the_true_gain(gain):
    controller = on_outputs(OffsetFreeMPC, shared_heater(LAG))
    truth = Heater(gain, LAG, temperature=ROOM + gain * 60)
    held = truth.temperature
    assert controller.control([held], [held], applied=[60]) == pytest.approx([60], abs=1e-3)
    assert_allclose(truth.run(controller, held, 50)[1], 60, atol=1e-3)


@every_kind
def test_with_an_exact_model_a_missing_reading_changes_nothing(kind):
    random, plant = np.random.default_rng(0), shared_heater(LAG, du_min=-10, du_max=10)
    gaps = iter(np.r_[False, random.random(79) < 0.4])
    whole = Heater(lag=LAG).run(on_outputs(kind, plant), 50, 80)
    holed = Heater(lag=LAG).run(
        on_outputs(kind, plant), 50, 80, lambda value: np.nan if next(gaps) else value
    )
    assert_allclose(holed, whole, atol=1e-4)


def test_a_sensor_that_is_read_at_every_fourth_step_still_removes_the_offset():
    steps = iter(range(600))
    temperatures, _ = Heater(0.5, LAG).run(
        on_outputs(OffsetFreeMPC, shared_heater(LAG)),
        50,
        600,
        lambda value: np.nan if next(steps) % 4 else value,
    )
    assert temperatures[-1] == pytest.approx(50, abs=0.01)


def test_the_estimate_is_that_of_a_kalman_filter_written_by_hand():
    """From an unknown start, and with readings missing. The state of the filter is (x, load)."""
    plant = Plant.from_problem(A=0.9, B=0.2, C=1, u_min=-1, u_max=1, x_min=-4, x_max=4)
    sizes = {"sensor_noise": 0.05, "load": 0.3, "drift": 0.1, "input_noise": 0.2}
    controller = OffsetFreeMPC(plant, observe="output", **sizes)
    A, B = np.array([[0.9, 0.2], [0, 1]]), np.array([0.2, 0])
    process = np.diag([(0.2 * 0.2) ** 2, (0.1 * 0.3) ** 2])
    random, state = np.random.default_rng(0), 0.5
    estimate, covariance, gaps = np.zeros(2), np.eye(2), []
    for step in range(260):
        reading = np.nan if step > 120 and random.random() < 0.3 else state + 0.05 * random.normal()
        (push,) = controller.control([reading], [1])
        if not np.isnan(reading):
            gain = covariance[:, 0] / (covariance[0, 0] + 0.05**2)
            estimate = estimate + gain * (reading - estimate[0])
            covariance = covariance - np.outer(gain, covariance[0])
        gaps.append(controller.status.estimate[0] - estimate[0])
        estimate, covariance = A @ estimate + B * push, A @ covariance @ A.T + process
        state = 0.9 * state + 0.2 * (push + 0.1)
    assert_allclose(gaps[100:], 0, atol=5e-3)


def test_a_state_that_is_missing_at_the_first_step_is_refused():
    controller = AgileMPC(Plant.from_problem(A=0.9, B=0.1, C=1, u_min=-1, u_max=1), 5)
    with pytest.raises(InvalidArgumentError, match="finite at the first step"):
        controller.control([np.nan], [0.5])


@every_kind
@pytest.mark.parametrize("applied", [[1, 2], [np.nan], "on"])
def test_a_bad_applied_input_is_refused_by_name(kind, applied):
    with pytest.raises(InvalidArgumentError, match="applied"):
        on_outputs(kind, shared_heater(LAG)).control([30], [40], applied=applied)


@every_kind
def test_the_first_step_keeps_the_rate_limit_from_the_stated_input(kind):
    keys = {"continuous": True, "dt": 3, "A": -0.5, "B": 2.5, "C": 1, "start_input": [70]}
    keys |= {"operating_point": {"u": [50], "y": [20]}, "u_min": 0, "u_max": 100}
    plant = shared_plant(**keys, du_min=-1, du_max=1, setpoint=[150])
    assert on_outputs(kind, plant).control([120], [150]) == pytest.approx([70], abs=1 + 1e-9)
