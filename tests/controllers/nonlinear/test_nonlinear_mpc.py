"""`NonlinearMPC`, against IPOPT and on simulators that share no code with the package."""

import json

import numpy as np
import pytest
from env_helpers import NONLINEAR, make
from numpy.testing import assert_allclose

from setpoint_gym.benchmarks import evaluate
from setpoint_gym.controllers import Controller, NonlinearMPC, SetpointWarning
from setpoint_gym.controllers._base import try_rows
from setpoint_gym.controllers._nonlinear import mpc
from setpoint_gym.controllers._offset_free.trial import Trial
from setpoint_gym.sets import InvalidArgumentError, NumericalError, Plant
from setpoint_gym.sets._plant import model_of
from setpoint_gym.sets._uncertain import Uncertainty

BOLD_REACTOR = {
    "output_weights": [45000, 26000],
    "move_weights": [3e-4, 140],
    "input_weights": [1e-5, 4],
    "state_weights": [0.04, 4e-6, 0.025],
}
"""About what the search finds."""


def valve(x, u):
    """Its gain grows ninefold over the range of the input."""
    return 0.9 * x + 0.1 * u**3


def with_a_valve(**keys):
    point = {"x": [1], "u": [1]}
    bounds = {"u_min": 0.7, "u_max": 2.1, "C": 1, "u_names": ["valve"]}
    return Plant.from_dynamics(valve, continuous=False, operating_point=point, **bounds | keys)


def run(controller, setpoint, steps, load=0.0, delay=0):
    state, late, rows = np.ones(1), [np.ones(1)] * delay, []
    for _ in range(steps):
        late.append(controller.control(state, [setpoint]))
        state = valve(state, late.pop(0)) + load
        rows.append([state[0], late[-1][0] if late else np.nan])
    return np.array(rows).T


@pytest.mark.extra
@pytest.mark.parametrize("name", NONLINEAR)
def test_its_plan_is_the_one_that_ipopt_finds(name):
    from ipopt_reference import IpoptMPC

    env = make(name)
    ours = NonlinearMPC.from_env(env, uncertainty=None, margin=0, sensor_noise=0)
    reference = IpoptMPC(name, ours.plant, ours.tuning)
    ranges = np.ptp(ours.plant.input_set.bounds, axis=0)
    for seed in range(2):
        info = env.reset(seed=seed)[1]
        plan = ours.plan(info["state"], info["output_setpoint"])
        pairs, cost = reference.plan(plan.states[0], info["output_setpoint"])
        assert_allclose(plan.inputs / ranges, pairs[:, len(info["state"]) :] / ranges, atol=3e-3)
        assert plan.cost == pytest.approx(cost, rel=0.01)


def test_bold_weights_do_not_let_the_reactor_run_away_from_the_edge():
    policy = NonlinearMPC.from_env(make("CSTRNonlinear"), uncertainty=None, **BOLD_REACTOR)
    result = evaluate(policy, "CSTRNonlinear", 30, edge_share=1, episode_steps=15)
    assert result.failure_rate == 0


def test_it_arrives_where_the_linear_model_is_far_off():
    states, _ = run(NonlinearMPC(with_a_valve()), 8, 60)
    assert abs(states[-1] - 8) < 0.01
    assert states.max() < 8.1


@pytest.mark.parametrize("observe", ["state", "output"])
def test_a_load_leaves_no_offset_behind_dead_time_and_a_rate_limit(observe):
    plant = with_a_valve(input_delay=2, du_min=-0.1, du_max=0.1)
    states, inputs = run(NonlinearMPC(plant, observe=observe), 5, 150, load=0.1, delay=2)
    assert abs(states[-1] - 5) < 1e-3
    assert np.abs(np.diff(inputs)).max() <= 0.1 + 1e-12


def test_it_keeps_its_margin_and_names_the_bound():
    controller = NonlinearMPC(with_a_valve(y_max=6, y_names=["flow"]), margin={"flow": 0.5})
    with pytest.warns(SetpointWarning, match="limited by flow ≤ 6"):
        states, _ = run(controller, 8, 100)
    assert states.max() < 5.6
    assert_allclose([states[-1], *controller.status.target], 5.5, atol=0.05)


def test_a_state_beyond_a_bound_is_steered_back():
    controller = NonlinearMPC(with_a_valve(y_max=6))
    assert_allclose(controller.control([9], [3]), [0.7], atol=1e-6)
    assert controller.status.broken == ("y1 ≤ 6",)


def test_equations_that_are_not_finite_somewhere_do_not_stop_it():
    plant = Plant.from_dynamics(
        lambda x, u: 0.2 * (u - np.sqrt(x)), continuous=True, dt=1, u_min=0, u_max=3,
        operating_point={"x": [4], "u": [2]},
    )  # fmt: skip
    controller, level = NonlinearMPC(plant), np.array([[4.0]])
    for _ in range(80):
        level = plant.dynamics(level, controller.control(level[0], [0.3])[None])
    assert_allclose(level, 0.3, atol=0.01)


def test_an_input_without_a_slope_at_its_bound_does_not_trap_the_plan():
    """A ball under a magnet, whose pull goes with the square of the current."""
    plant = Plant.from_dynamics(
        lambda x, u: np.array([x[1], 9.81 - 0.004 * u[0] ** 2 / x[0] ** 2]),
        continuous=True, dt=0.002, operating_point={"x": [0.02, 0], "u": [1], "y": [0.02]},
        C=[[1, 0]], u_min=0, u_max=3, x_min=[0.005, -2], x_max=[0.04, 2],
    )  # fmt: skip
    controller, state = NonlinearMPC(plant), plant.operating_point["x"]
    for gap in (0.01, 0.03, 0.015):
        for _ in range(120):
            (state,) = plant.dynamics(state[None], controller.control(state, [gap])[None])
        assert_allclose(state[0], gap, rtol=0.01)


def test_a_batch_is_its_episodes_one_by_one_and_the_tuning_makes_it_again():
    plant = with_a_valve()
    first = NonlinearMPC(plant, 6, move_weights=2)
    again = NonlinearMPC(plant, **json.loads(json.dumps(first.tuning)))
    settings = {"plant": plant, "episode_steps": 12, "switch_probability": 0.2}
    together = evaluate(first, "Linear", 3, **settings)
    alone = evaluate(again, make("Linear", **settings, max_episode_steps=12), 3)
    assert_allclose(together.scores, alone.scores, rtol=1e-6)


def test_the_search_improves_the_default_on_the_equations(monkeypatch):
    monkeypatch.setattr(mpc, "_EFFORT", mpc._EFFORT._replace(each_alone=False))
    env = make("Linear", plant=with_a_valve())
    tuned, usual = NonlinearMPC.from_env(env, horizon=3), NonlinearMPC(env.unwrapped.plant, 3)
    settings = {"plant": env.unwrapped.plant, "episode_steps": 40}
    assert (
        evaluate(tuned, "Linear", 8, **settings).phi < evaluate(usual, "Linear", 8, **settings).phi
    )


def test_without_equations_it_is_refused():
    with pytest.raises(InvalidArgumentError, match="needs equations"):
        NonlinearMPC.from_env(make("DoubleIntegrator"))
    with pytest.raises(InvalidArgumentError, match="must return a row for each state"):
        NonlinearMPC(with_a_valve(), dynamics=lambda x, u: [1.0]).control([1], [2])


def test_a_disturbance_that_the_equations_lack_names_the_operating_point():
    with pytest.raises(InvalidArgumentError, match=r'operating_point\["d"\]'):
        NonlinearMPC(with_a_valve()).control([1], [1], measured_disturbance=[0])


def test_a_target_that_overshoots_to_an_empty_tank_is_found_again():
    """The upper level has no lower bound, and below zero its outflow has no slope."""

    def tanks(levels, pump):
        outflows = np.sqrt(np.maximum(levels, 0))
        upper, lower = 0.15 * outflows[0], 0.3 * outflows[1]
        return np.array([0.4 * pump[0] - upper, 0.6 * pump[0] + upper - lower])

    point = {"x": [0.64, 1], "u": [0.3]}
    bounds = {"u_min": 0, "u_max": 0.6, "x_max": [8, 4]}
    plant = Plant.from_dynamics(
        tanks, continuous=True, dt=0.5, operating_point=point, C=[0, 1], **bounds
    )
    controller, levels = NonlinearMPC(plant), np.array([4.0, 1.0])
    for _ in range(100):
        pump = controller.control(levels, [0.6])
        assert controller.status.target == pytest.approx([0.6], abs=0.01)
        levels = plant.dynamics(levels[None], pump[None])[0]
    assert levels[1] == pytest.approx(0.6, abs=0.003)


@pytest.mark.filterwarnings("ignore::setpoint_gym.controllers.SetpointWarning")
def test_the_second_search_for_a_target_stays_near_the_bounds():
    """The whole plan lies beyond the bound, where the equations may be undefined."""
    asked = []

    def recorded(x, u):
        asked.extend(np.ravel(x))
        return valve(x, u)

    bounds = {"u_min": 0.5, "u_max": 1.5, "x_min": 0, "x_max": 2}
    plant = Plant.from_dynamics(
        recorded, continuous=False, operating_point={"x": [1], "u": [1]}, **bounds
    )
    controller = NonlinearMPC(plant, horizon=4)
    asked.clear()
    controller.control([6], [5])
    assert max(x for x in asked if x != pytest.approx(6, abs=0.01)) < 2.2


def levitator():
    """A ball under a magnet, whose force has no limit as the gap closes."""

    def rates(x, u):
        gap, speed, current = x
        return np.array([speed, 9.81 - 4.8e-4 * (current / gap) ** 2, (u[0] - 11 * current) / 0.41])

    point = {"x": [0.008, 0, 1.1], "u": [12.5]}
    bounds = {"x_min": [0.004, -np.inf, -np.inf], "u_min": 0, "u_max": 24}
    return Plant.from_dynamics(
        rates, continuous=True, dt=0.004, operating_point=point, C=[1, 0, 0], **bounds
    )


def test_a_prediction_that_diverges_gives_an_error_and_no_input():
    controller, lost, fine = NonlinearMPC(levitator(), 30), [2e-4, -1, 2], [0.008, 0, 1.1]
    for call in (controller.plan, controller.control):
        with pytest.raises(NumericalError, match="diverged from the state"):
            call(lost, [0.006])
    controller.reset()
    assert 0 <= controller.control(fine, [0.006]) <= 24


@pytest.mark.parametrize("lost", [[2e-4, -1, 2], [1e-3, -0.9, 2.7], [1e-4, 0.8, 1.9]])
def test_a_row_that_diverges_leaves_the_other_rows_alone(lost):
    plant, setpoint = levitator(), [0.008, 0, 1.1]
    observations = np.array([[0.00801, 0, 1.1, *setpoint], [*lost, *setpoint]])
    actions, failures = try_rows(NonlinearMPC(plant, 30), observations, np.arange(2))
    assert list(failures) == [1]
    assert isinstance(failures[1], NumericalError)
    assert_allclose(actions[0], NonlinearMPC(plant, 30).predict(observations[0])[0])


def test_an_overflow_in_the_qp_is_reported_as_a_divergence():
    with pytest.raises(NumericalError, match="diverged from the state"):
        NonlinearMPC(levitator(), 30).control([1e-3, -0.9, 2.7], [0.006])


def test_a_single_call_recovers_from_a_bad_last_plan_as_a_batch_does():
    plant, setpoint = levitator(), [0.006, 0, 0.85]
    single, batch = NonlinearMPC(plant, 30), NonlinearMPC(plant, 30)
    for state in ([0.008, 0, 1.1], [0.002, -0.2, 2.1]):
        observation = np.r_[state, setpoint]
        assert_allclose(single.predict(observation)[0], batch.predict(observation[None])[0][0])


def test_a_last_plan_that_diverged_in_part_is_discarded():
    controller = NonlinearMPC(levitator(), 30)
    controller.control([0.008, 0, 1.1], [0.008])
    controller._planner._pairs.entries[0, 9, 0] = np.nan
    assert 0 <= controller.control([0.008, 0, 1.1], [0.008]) <= 24


def test_a_trial_gives_up_an_episode_where_the_equations_are_undefined():
    class Draining(Controller):
        def control(self, state, setpoint):
            return [0.0]

    def tank(level, pump):
        return level + 0.3 * (pump - np.sqrt(level))

    point, bounds = {"x": [1], "u": [1]}, {"x_min": 0, "x_max": 4, "u_min": 0, "u_max": 2}
    plant = Plant.from_dynamics(tank, continuous=False, operating_point=point, C=1, **bounds)
    trial = Trial(model_of(plant), "state", Uncertainty(), 4, plant.dynamics)
    scores = list(trial.scores(Draining(plant)))
    assert np.isfinite(scores).all()
    assert trial.fails_often(scores)
