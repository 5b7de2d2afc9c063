"""The guarantees on each kind of stated problem, in closed loop with an independent simulation."""

import numpy as np
import pytest
from helpers import box
from loop_helpers import shared_plant
from problem_helpers import COLUMN, POLE, ROOM, SERVO, STATED, TANKS, Truth, closed_loop

from setpoint_gym.controllers import (
    LQR,
    AgileMPC,
    Controller,
    LayeredMPC,
    OutsideDomainError,
    SetpointWarning,
    TrackingMPC,
)
from setpoint_gym.controllers._offset_free import LQI
from setpoint_gym.envs import TrackingEnv
from setpoint_gym.sets import BudgetError, InvalidArgumentError, Plant

OURS = [LayeredMPC, AgileMPC]
STEPS = {"tanks": 120, "column": 120, "servo": 200, "pole": 700, "room": 80}


def made(kind, problem, **overrides):
    return kind.from_env(TrackingEnv(shared_plant(**problem)), **overrides)


def settling(kind, problem, steps):
    return Truth(problem).settling(*closed_loop(made(kind, problem), problem, steps))


@pytest.mark.parametrize("kind", [*OURS, TrackingMPC])
@pytest.mark.parametrize("name", STATED)
def test_control_arrives_within_the_bounds(kind, name):
    problem, truth = STATED[name], Truth(STATED[name])
    run = closed_loop(made(kind, problem), problem, STEPS[name])
    assert truth.excess(*run) <= 1e-8
    errors = np.nanmax(np.abs(truth.follow(*run)[1] - np.array(problem["setpoint"], float)), axis=1)
    assert errors[-1] <= 1e-3 * errors[0]


@pytest.mark.parametrize("problem", [TANKS, COLUMN, SERVO, ROOM])
def test_agile_settles_within_twice_the_least_possible_time(problem):
    steps = settling(AgileMPC, problem, 120)
    assert not Truth(problem).can_settle_in(max(steps // 2 - 2, 0), 80)


@pytest.mark.parametrize("kind", OURS)
@pytest.mark.parametrize("name", STATED)
def test_no_switch_of_the_setpoint_costs_feasibility(kind, name):
    env = TrackingEnv(shared_plant(**STATED[name]), switch_probability=0.15)
    policy = kind.from_env(env)
    for seed in range(4):
        observation, _ = env.reset(seed=seed)
        for _ in range(60):
            observation, _, violated, _, _ = env.step(policy.predict(observation)[0])
            assert not violated


@pytest.mark.parametrize("kind", OURS)
@pytest.mark.parametrize("wide", [1e2, 1e4, 1e7])
def test_a_bound_that_is_never_active_changes_nothing(kind, wide):
    bounded = SERVO | {"x_min": [-0.5, -wide], "x_max": wide}
    assert settling(kind, bounded, 120) == pytest.approx(settling(kind, SERVO, 120), rel=0.05)


@pytest.mark.parametrize("kind", OURS)
def test_no_range_acts_as_a_bound(kind):
    """The start and the setpoint are far beyond anything that the file suggests."""
    far = SERVO | {"start": [60, 12], "setpoint": [200]}
    inputs, states = closed_loop(made(kind, SERVO), far, 1000)
    assert Truth(far).excess(inputs, states) <= 1e-8
    assert np.allclose(states[-1], [200, 0], atol=1e-2)


@pytest.mark.parametrize("kind", OURS)
def test_a_state_that_needs_two_thousand_steps_is_saved(kind):
    """At full braking it stops after 2,000 steps, 2% short of the wall."""
    brake = SERVO | {"x_min": None, "x_max": [0, None], "start": [-3, 0], "setpoint": [-1]}
    policy, state = made(kind, brake), np.array([-20_400.0, 200.0])
    assert policy.covers([state, [-19_900, 200]]).tolist() == [True, False]
    for _ in range(2100):
        (push,) = policy.control(state, [-1])
        state = state + 0.1 * np.array([state[1] + 0.05 * push, push])
        assert state[0] <= 1e-6
        assert -1 <= push <= 2
    assert abs(state[1]) < 20


def test_a_plant_that_cannot_back_up_is_warned_of_and_kept_safe():
    forward = SERVO | {"x_min": [None, 0]}
    with pytest.warns(UserWarning, match="every equilibrium"):
        run = closed_loop(made(LayeredMPC, forward), forward, 200)
    assert Truth(forward).excess(*run) <= 1e-6
    assert run[1][-1][0] == pytest.approx(6, rel=0.01)


def test_a_plan_is_in_the_users_quantities():
    plan = made(LayeredMPC, TANKS).plan(TANKS["start"], TANKS["setpoint"])
    states, outputs = Truth(TANKS).run(plan.inputs)
    assert np.allclose(plan.states, states)
    assert np.allclose(plan.outputs, outputs)


def test_reset_forgets_the_inputs_that_are_on_their_way():
    policy = made(AgileMPC, COLUMN)
    first = closed_loop(policy, COLUMN, 8)[0]
    policy.reset()
    assert np.allclose(closed_loop(policy, COLUMN, 8)[0], first)


@pytest.mark.parametrize("problem", [TANKS, SERVO, ROOM])
def test_the_reference_solver_agrees(problem):
    policies = [made(LayeredMPC, problem, solver=solver) for solver in ("daqp", "ecos")]
    assert np.allclose(*(closed_loop(each, problem, 12)[0] for each in policies), atol=1e-4)


def test_a_setpoint_that_cannot_be_held_leads_to_the_nearest():
    beyond = TANKS | {"setpoint": [30]}
    with pytest.warns(SetpointWarning, match=r"limited by x1 ≤ 9\. It is heading for \(18\)"):
        inputs, states = closed_loop(made(LayeredMPC, TANKS), beyond, 200)
    assert Truth(TANKS).excess(inputs, states) <= 1e-8
    assert states[-1][1] == pytest.approx(18, abs=0.1)


def test_a_refusal_names_the_users_bound():
    policy = made(LayeredMPC, POLE | {"y_names": ["position", "angle"]})
    with pytest.raises(OutsideDomainError, match=r"angle ≤ 0\.15 with 0\.2.*on_infeasible"):
        policy.control([0, 0, 0.2, 0], [1, None])
    with pytest.raises(InvalidArgumentError, match=r"setpoint must have shape \(2,\)"):
        policy.control([0, 0, 0, 0], [1, 0, 0])


def test_the_lqr_holds_the_operating_point():
    assert np.allclose(made(LQR, TANKS).control([4, 8], [8]), [2])


def test_an_own_controller_sees_the_users_quantities():
    class Proportional(Controller):
        def control(self, state, setpoint):
            assert np.allclose(np.r_[state, setpoint], [4, 8, 14])
            return [2 + 0.01 * (setpoint[0] - state[1])]

    env = TrackingEnv(shared_plant(**TANKS))
    observation, _ = env.reset(seed=0, options={"state": [4, 8], "setpoint": [14]})
    info = env.step(Proportional.from_env(env).predict(observation)[0])[4]
    assert np.allclose(info["input"], [2.06])


def test_an_undamped_chain_of_thirty_masses_arrives():
    stiffness = np.eye(30, k=1) + np.eye(30, k=-1) - 2 * np.eye(30)
    chain = {
        "continuous": True,
        "dt": 0.5,
        "A": np.block([[np.zeros((30, 30)), np.eye(30)], [stiffness, 0 * stiffness]]),
        "B": np.eye(60)[:, 30::3],
        "x_min": [-4] * 30 + [None] * 30,
        "x_max": [4] * 30 + [None] * 30,
        "u_min": -0.5,
        "u_max": 0.5,
        "start": np.r_[np.sin(np.arange(30)), np.zeros(30)],
        "setpoint": np.zeros(60),
    }
    policy, state = made(AgileMPC, chain), chain["start"]
    for _ in range(150):
        state = policy.plant.A @ state + policy.plant.B @ policy.control(state, np.zeros(60))
        assert np.abs(state[:30]).max() <= 4
    assert np.abs(state).max() < 0.02


def test_a_problem_too_large_for_memory_is_refused():
    rng = np.random.default_rng(0)
    plant = Plant(
        np.diag(rng.uniform(0.1, 0.9, 40)), rng.normal(size=(40, 8)), box(*[5] * 40), box(*[1] * 8)
    )
    for kind in (*OURS, TrackingMPC):
        with pytest.raises(BudgetError, match=r"horizon 500.*too large for memory"):
            kind(plant, 500)


@pytest.mark.parametrize("kind", OURS)
@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_the_unit_of_an_output_that_is_held_does_not_stall_the_move(kind, factor):
    moved, held = COLUMN["transfer"]
    rescaled = [entry | {"num": (factor * np.array(entry["num"])).tolist()} for entry in held]
    problem = COLUMN | {"transfer": [moved, rescaled]}
    outputs = Truth(problem).run(closed_loop(made(kind, problem), problem, 60)[0])[1]
    assert np.allclose((outputs[-1] - [91, 5]) / [1, factor], 0, atol=0.02)


def test_a_plant_that_is_nearly_all_dead_time_does_not_crawl():
    problem = {"continuous": True, "dt": 1, "du_min": -0.1, "du_max": 0.1, "setpoint": [1]}
    problem |= {"transfer": [[{"num": [2], "den": [0.2, 1], "delay": 3.5}]], "start_output": [0]}
    assert settling(LayeredMPC, problem, 60) <= 40


@pytest.mark.usefixtures("brief_tuning")
@pytest.mark.parametrize("kind", [LQR, LQI])
def test_a_law_that_knows_no_constraints_is_held_to_the_rate_limit(kind):
    tank = {"A": [[1]], "B": [[1]], "C": [[1]], "du_min": -0.1, "du_max": 0.1}
    tank |= {"start": [0], "setpoint": [1]}
    inputs, _ = closed_loop(made(kind, tank), tank | {"setpoint": [1000]}, 5)
    assert np.allclose(inputs[:, 0], [0.1, 0.2, 0.3, 0.4, 0.5])
