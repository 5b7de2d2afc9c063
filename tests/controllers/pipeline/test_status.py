"""A controller that will not reach its setpoint says so, and one that will is silent."""

import numpy as np
import pytest
from env_helpers import make
from heaters import Heater
from loop_helpers import shared_heater

from setpoint_gym.controllers import (
    LQR,
    AgileMPC,
    LayeredMPC,
    OffsetFreeMPC,
    SetpointWarning,
    TrackingMPC,
)
from setpoint_gym.sets import Plant

NOMINAL = [AgileMPC, LayeredMPC, TrackingMPC, LQR]
LAG = 20


def on_outputs(kind, plant):
    arguments = () if kind in (LQR, OffsetFreeMPC) else (10,)
    return kind(plant, *arguments, observe="output")


@pytest.mark.parametrize("kind", [*NOMINAL, OffsetFreeMPC])
def test_a_setpoint_beyond_full_power_names_that_bound_once(kind):
    controller = on_outputs(kind, shared_heater(LAG))
    assert controller.status is None
    with pytest.warns(SetpointWarning, match=r"setpoint \(80\).*limited by power ≤ 100") as caught:
        temperatures, _ = Heater(lag=LAG).run(controller, 80, 400)
    assert len(caught) == 1
    assert caught[0].filename.endswith("heaters.py")
    status = controller.status
    assert status.limited_by == ("power ≤ 100",)
    assert not status.on_target
    assert not status.stalled
    assert status.target == pytest.approx([63], abs=0.3)
    assert status.target == pytest.approx([temperatures[-1]], abs=0.05)
    assert status.estimate == pytest.approx([temperatures[-2]], abs=0.01)


@pytest.mark.parametrize("kind", [AgileMPC, OffsetFreeMPC])
def test_a_bound_on_an_output_is_named(kind):
    controller = on_outputs(kind, shared_heater(LAG, y_max=45))
    with pytest.warns(SetpointWarning, match="temperature ≤ 45"):
        temperatures, _ = Heater(lag=LAG).run(controller, 55, 300)
    assert temperatures.max() <= 45 + 1e-6
    assert controller.status.target == pytest.approx([temperatures[-1]], abs=0.01)


@pytest.mark.parametrize("kind", [*NOMINAL, OffsetFreeMPC])
def test_a_setpoint_that_can_be_held_gives_no_warning(kind):
    controller = on_outputs(kind, shared_heater(LAG))
    Heater(lag=LAG).run(controller, 55, 500)
    status = controller.status
    assert status.on_target
    assert not status.stalled
    assert status.limited_by == ()
    assert status.target == pytest.approx([55])


def test_a_heater_that_is_weaker_than_its_model_is_found_out():
    controller = on_outputs(OffsetFreeMPC, shared_heater(LAG))
    with pytest.warns(SetpointWarning, match="power ≤ 100"):
        Heater(gain=0.3, lag=LAG).run(controller, 60, 400)
    assert controller.status.target == pytest.approx([53], abs=0.05)


def test_a_heater_that_is_stronger_reaches_what_its_model_cannot():
    controller = on_outputs(OffsetFreeMPC, shared_heater(LAG))
    temperatures, _ = Heater(gain=0.6, lag=LAG).run(controller, 75, 400)
    assert temperatures[-1] == pytest.approx(75, abs=0.01)
    assert controller.status.on_target


def test_a_controller_that_trusts_a_wrong_model_says_that_it_has_stalled():
    controller = LQR(shared_heater(LAG), R=0.1)
    with pytest.warns(SetpointWarning, match="stopped shrinking.*OffsetFreeMPC") as caught:
        temperatures, _ = Heater(gain=0.3, lag=LAG).run(controller, 50, 700)
    assert len(caught) == 1
    assert temperatures[-1] < 49
    assert controller.status.stalled
    controller.control([temperatures[-1]], [30])
    assert not controller.status.stalled


def test_a_lasting_oscillation_counts_as_a_stall():
    controller = on_outputs(OffsetFreeMPC, shared_heater(LAG))
    readings = [23.0] * 12  # a dead time that the model lacks

    def late(temperature):
        readings.append(temperature)
        return readings.pop(0)

    with pytest.warns(SetpointWarning, match="stopped shrinking.*move_weights"):
        temperatures, _ = Heater(lag=LAG).run(controller, 43, 900, late)
    assert np.ptp(temperatures[-100:]) > 2


@pytest.mark.parametrize(("kind", "size"), [(AgileMPC, 1.0), (OffsetFreeMPC, 0.1)])
def test_sensor_noise_is_no_stall(kind, size):
    random, controller = np.random.default_rng(0), on_outputs(kind, shared_heater(LAG))
    Heater(lag=LAG).run(controller, 43, 900, lambda value: value + size * random.normal())
    assert not controller.status.stalled


def test_a_law_on_states_may_be_asked_about_one_state_again_and_again():
    controller = LayeredMPC.from_env(make("LimonUnstable"))
    for _ in range(500):
        controller.control([1, 0.5], [0, 0])
    assert not controller.status.stalled


def test_each_row_of_a_batch_has_its_status():
    plant = Plant.from_problem(A=0.9, B=0.1, C=1, u_min=-1, u_max=1, x_min=-5, x_max=5)
    controller = AgileMPC(plant, 5)
    with pytest.warns(SetpointWarning, match="u1 ≥ -1|u1 ≥ −1"):
        controller.predict([[0, 0.5], [0, -3]])
    first, second = controller.status
    assert first.on_target
    assert second.target == pytest.approx([-1], abs=0.01)
    controller.reset()
    assert controller.status is None
