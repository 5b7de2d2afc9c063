"""What a user can set of `OffsetFreeMPC`, and read back."""

import json

import numpy as np
import pytest
from heaters import Heater, heater
from loop_helpers import shared_heater, shared_plant
from numpy.testing import assert_allclose
from problem_helpers import COLUMN, POLE, TANKS

from setpoint_gym.controllers import OffsetFreeMPC, SetpointWarning
from setpoint_gym.sets import InvalidArgumentError, Plant

# One input for two outputs, both with a static gain of 1.
SHARED = {"A": [[0.9, 0], [0, 0.8]], "B": [0.1, 0.2], "C": np.eye(2), "u_min": -2, "u_max": 2}


def inputs_for_random_readings(controller, problem):
    random, size = np.random.default_rng(0), len(problem["setpoint"])
    around = np.nan_to_num(np.array(problem["setpoint"], float))
    return [
        controller.control(around + 0.01 * random.normal(size=size), problem["setpoint"])
        for _ in range(8)
    ]


@pytest.mark.parametrize("problem", [TANKS | {"setpoint": [11]}, COLUMN, POLE])
def test_the_tuning_makes_the_same_controller_after_json(problem):
    first = OffsetFreeMPC(Plant.from_problem(**problem), observe="output", margin=0.07)
    tuning = json.loads(json.dumps(first.tuning))
    second = OffsetFreeMPC(Plant.from_problem(**problem), observe="output", **tuning)
    assert_allclose(
        inputs_for_random_readings(second, problem),
        inputs_for_random_readings(first, problem),
        1e-6,
    )


@pytest.mark.usefixtures("brief_tuning")
def test_it_searches_only_under_stated_uncertainty_and_keeps_what_is_given(monkeypatch):
    plant = heater(15)
    levels = {"load": 0.1, "noise": 0.02, "mismatch": 0.1}
    searched = OffsetFreeMPC(plant, observe="output", uncertainty=levels, move_weights=0.02)
    monkeypatch.setattr("setpoint_gym.controllers._offset_free.base.searched_tuning", None)
    plain = OffsetFreeMPC(plant, observe="output", move_weights=0.02)
    assert searched.tuning != plain.tuning
    assert searched.tuning["move_weights"] == [0.02]
    again = OffsetFreeMPC(plant, observe="output", **searched.tuning)
    assert_allclose(Heater(lag=15).run(again, 40, 30), Heater(lag=15).run(searched, 40, 30), 1e-6)


@pytest.mark.parametrize("weights", [[1000, 1], [1, 1000], [3, 1]])
@pytest.mark.parametrize("in_the_file", [False, True])
def test_the_weights_decide_which_output_gives_way(weights, in_the_file):
    given = {"output_weights": weights}
    plant = shared_plant(**SHARED, **given if in_the_file else {})
    controller, state = OffsetFreeMPC(plant, **{} if in_the_file else given), np.zeros(2)

    def settle():
        nonlocal state
        for _ in range(300):
            state = SHARED["A"] @ state + SHARED["B"] * controller.control(state, [1, 0])

    with pytest.warns(SetpointWarning, match="no equilibrium has it"):
        settle()
    assert_allclose(state, weights[0] / sum(weights), atol=1e-3)
    assert_allclose(controller.status.target, state, atol=1e-3)


@pytest.mark.parametrize("name", ["move_weights", "sensor_noise"])
def test_larger_values_calm_the_actuator(name):
    plant, travels = shared_heater(), []
    usual = np.array(OffsetFreeMPC(plant, observe="output").tuning[name])
    for factor in (1, 10, 100):
        controller = OffsetFreeMPC(plant, observe="output", **{name: factor * usual})
        random = np.random.default_rng(0)
        temperatures, powers = Heater().run(
            controller, 43, 900, lambda value, random=random: value + 0.1 * random.normal()
        )
        travels.append(np.abs(np.diff(powers[450:])).sum())
        assert temperatures[-1] == pytest.approx(43, abs=0.3)
    assert travels[2] < travels[1] / 1.5 < travels[0] / 1.5**2


@pytest.mark.parametrize("margin", [{"temperature": 2.0}, {"temperature <= 45": 2.0}])
def test_a_margin_by_name_is_in_the_bound_s_own_unit(margin):
    controller = OffsetFreeMPC(shared_heater(20, y_max=45), observe="output", margin=margin)
    with pytest.warns(SetpointWarning, match="temperature ≤ 45"):
        temperatures, _ = Heater(lag=20).run(controller, 44.5, 300)
    assert temperatures[-1] == pytest.approx(43, abs=0.02)


def test_a_plan_follows_the_model_and_changes_no_memory():
    plant = Plant.from_problem(A=0.9, B=0.2, C=3, u_min=-1, u_max=1)
    planning, plain = OffsetFreeMPC(plant, 6), OffsetFreeMPC(plant, 6)
    state = np.zeros(1)
    for _ in range(5):
        planning.plan(state + 1, [-2])
        plan = planning.plan(state, [4])
        push = planning.control(state, [4])
        assert_allclose(push, plain.control(state, [4]), atol=1e-9)
        assert_allclose(push, plan.inputs[0], atol=1e-9)
        assert plan.inputs.shape == (6, 1)
        assert_allclose(plan.states[1:], 0.9 * plan.states[:-1] + 0.2 * plan.inputs, atol=1e-6)
        assert_allclose(plan.outputs, 3 * plan.states)
        state = 0.9 * state + 0.2 * push


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"move_weights": 0}, "move_weights must be positive"),
        ({"move_weights": [1, 2]}, r"move_weights must be one number or have shape \(1,\)"),
        ({"sensor_noise": -1}, "sensor_noise must not be negative"),
        ({"sensor_noise": [1] * 9}, "If you reuse a tuning, pass the observe"),
        ({"sensor_noise": np.nan}, "sensor_noise"),
        ({"output_weights": [0]}, "output_weights must weigh some output"),
        ({"margin": 1.5}, "margin"),
        ({"margin": {"pressure": 1}}, "margin names 'pressure'.*temperature ≤ 45"),
        ({"horizon": 0}, "horizon"),
    ],
)
def test_bad_settings_are_refused_by_name(settings, message):
    with pytest.raises(InvalidArgumentError, match=message):
        OffsetFreeMPC(shared_heater(20, y_max=45), observe="output", **settings)
