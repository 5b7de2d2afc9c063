"""Faults of a real loop that a controller must tell of, or cope with."""

import warnings

import numpy as np
import pytest
from heaters import Heater
from loop_helpers import shared_heater
from numpy.testing import assert_allclose
from scipy.signal import place_poles

from setpoint_gym.controllers import AgileMPC, Estimator, OffsetFreeMPC, SetpointWarning
from setpoint_gym.sets import InvalidArgumentError, Plant

TWO_LAGS = {"A": [[0.9, 0.1], [0, 0.8]], "B": [0, 0.2], "C": [[1, 0]], "u_min": -5, "u_max": 9}


class Luenberger(Estimator):
    def __init__(self, plant):
        super().__init__(plant)
        self.gain = place_poles(self.A.T, (self.C @ self.A).T, [0.7, 0.75]).gain_matrix.T

    def estimate(self, measurement, applied):
        guess = (
            self.expected(self.memory["state"]) if self.memory else np.array([measurement[0], 0])
        )
        self.memory["state"] = guess + self.gain @ (measurement - self.reading(guess))
        return self.memory["state"]


def offset_free(plant, **settings):
    return OffsetFreeMPC(plant, observe="output", **settings)


def test_an_estimator_is_given_a_model_with_the_operating_point_and_the_dead_time():
    point = {"x": [30, 7], "u": [2]}
    plant = Plant.from_problem(**TWO_LAGS, operating_point=point, input_delay=2, du_max=1)
    controller = AgileMPC(plant, 6, observe="output", estimator=Luenberger(plant))
    deviation, late = np.array([1.0, -1.0]), [0.0, 0.0]
    for _ in range(120):
        late.append(controller.control([30 + deviation[0]], [33])[0] - 2)
        seen = deviation + point["x"]
        deviation = TWO_LAGS["A"] @ deviation + np.multiply(TWO_LAGS["B"], late.pop(0))
    assert_allclose(controller.status.estimate, seen, atol=1e-6)
    assert_allclose(seen[0], 33, atol=1e-3)


def test_an_offset_that_a_users_estimator_hides_is_told():
    plant = Plant.from_problem(**TWO_LAGS)
    controller, state = offset_free(plant, estimator=Luenberger(plant)), np.zeros(2)

    def run():
        nonlocal state
        for _ in range(600):
            state = plant.A @ state + 1.4 * plant.B @ controller.control(state[:1], [4])

    with pytest.warns(SetpointWarning, match="stopped shrinking"):
        run()
    assert state[0] > 4.1
    assert controller.status.stalled


def test_a_creeping_setpoint_hides_neither_a_stall_nor_a_limit():
    for controller, start, message in (
        (AgileMPC(shared_heater(lag=10), 5), 40, "stopped shrinking"),
        (offset_free(shared_heater(lag=10)), 80, "limited by power ≤ 100"),
    ):
        plant = Heater(gain=0.2, lag=10)
        with pytest.warns(SetpointWarning, match=message):
            [plant.run(controller, start + 1e-4 * step, 1) for step in range(500)]


def test_a_ramp_that_is_followed_is_no_stall():
    controller, plant = offset_free(shared_heater(lag=40)), Heater(gain=0.5, lag=40)
    for setpoint in np.linspace(25, 60, 700):
        plant.run(controller, setpoint, 1)
    assert not controller.status.stalled


def test_a_lasting_oscillation_stays_stalled():
    controller, plant, late = offset_free(shared_heater(lag=10)), Heater(lag=10), [0.0] * 9
    flags = []
    with warnings.catch_warnings(action="ignore", category=SetpointWarning):
        for _ in range(900):
            late.append(controller.control([plant.temperature], [40])[0])
            plant.step(late.pop(0))
            flags.append(controller.status.stalled or not controller.status.on_target)
    assert all(flags[500:])


def test_a_silent_sensor_is_told_once():
    controller, plant = offset_free(shared_heater(lag=10)), Heater(lag=10)
    for _ in range(20):  # short gaps are no cause
        plant.run(controller, 40, 1)
        plant.run(controller, 40, 5, sensor=lambda temperature: np.nan)
    with pytest.warns(SetpointWarning, match="no reading of temperature") as caught:
        plant.run(controller, 40, 200, sensor=lambda temperature: np.nan)
    assert len(caught) == 1


def test_the_status_names_a_broken_bound():
    controller = offset_free(shared_heater(y_max=50))
    controller.control([49], [40])
    assert controller.status.broken == ()
    controller.reset()
    controller.control([52], [40])
    assert controller.status.broken == ("temperature ≤ 50",)


@pytest.mark.parametrize("build", [offset_free, lambda plant: AgileMPC(plant, 5)])
def test_after_an_interlock_below_the_bound_the_input_ramps_back(build):
    point = {"u": [50], "y": [43]}
    controller = build(shared_heater(lag=10, u_min=20, du_min=-8, du_max=8, operating_point=point))
    controller.control([43], [43])
    inputs = [controller.control([43], [43], applied=[0])]
    inputs += [controller.control([43], [43]) for _ in range(2)]
    assert_allclose(inputs, [[8], [16], [24]])


def test_a_margin_by_name_leaves_the_other_margins():
    plant = shared_heater(transfer=[[{"num": [2], "den": [30, 1], "delay": 3}]], y_min=0, y_max=200)
    usual = offset_free(plant).tuning["margin"]
    assert set(usual) == {"temperature ≥ 0", "temperature ≤ 200"}
    changed = offset_free(plant, margin={"temperature <= 200": 5}).tuning["margin"]
    assert changed == pytest.approx(usual | {"temperature ≤ 200": 5})
    assert changed["temperature ≥ 0"] > 0


@pytest.mark.parametrize("noise", [0, 1e-12, 1e-5])
def test_a_perfect_sensor_does_not_slow_the_loop(noise):
    controller = offset_free(shared_heater(lag=30), sensor_noise=noise)
    temperatures, _ = Heater(gain=0.55, lag=30).run(controller, 50, 100)
    assert abs(temperatures[-1] - 50) < 0.05
    assert offset_free(shared_heater(lag=30), **controller.tuning).tuning == controller.tuning


def test_an_output_without_weight_is_no_shortfall():
    plant = Plant.from_problem(A=0.5, B=1, C=[[1], [2]], u_min=-1, u_max=1)
    controller, state = offset_free(plant, output_weights=[1, 0]), 0.0
    for _ in range(400):
        state = 0.5 * state + controller.control([state, 2 * state], [1, -3])[0]
    assert controller.status.on_target
    assert abs(state - 1) < 1e-3


@pytest.mark.parametrize("name", ["output_weights", "drift", "move_weights"])
def test_an_absurd_size_is_refused_by_name(name):
    with pytest.raises(InvalidArgumentError, match=f"{name} is too large"):
        offset_free(shared_heater(), **{name: 1e300})


def test_a_loop_that_is_mostly_dead_time_does_not_overshoot_far():
    """A PI controller by Skogestad's rule peaks at 220, and the range is 300."""
    point = {"u": [0], "y": [23]}
    path = {"num": [2], "den": [30, 1], "delay": 30}
    controller = offset_free(shared_heater(transfer=[[path]], operating_point=point))
    plant, late, peak = Heater(gain=3, lag=22.5), [0.0] * 30, 0.0
    for _ in range(500):
        late.append(controller.control([plant.temperature], [180])[0])
        plant.step(late.pop(0))
        peak = max(peak, plant.temperature)
    assert peak < 180 + 1.5 * 40
    assert abs(plant.temperature - 180) < 1.5
