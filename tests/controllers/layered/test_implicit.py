"""Layers, starts and the safety filter without explicit sets."""

import numpy as np
import pytest
from env_helpers import PAPER, half_ranges, make, make_vec
from helpers import box, reaches
from loop_helpers import LARGER, advance, build, plant_of, setpoints_for, settle
from numpy.testing import assert_allclose
from scipy.optimize import linprog

from setpoint_gym.controllers import LayeredMPC, SafetyFilter, VectorSafetyFilter
from setpoint_gym.controllers._solvers.active_set import PathSolvers
from setpoint_gym.sets import InvalidArgumentError, Plant, controllable_sets
from setpoint_gym.sets._plant import model_of
from setpoint_gym.sets._reachable import start_sampler


def far_states(plant, count, steps=40):
    """At 0.99 of the way to the edge of S_steps on random rays, by a dense linear program."""
    rng, (n, m) = np.random.default_rng(5), plant.B.shape
    X, U, states = plant.state_set, plant.input_set, []
    pick = np.eye((steps + 1) * (n + m) + 1)
    x, u = np.split(pick[:-1].reshape(steps + 1, n + m, -1), [n], axis=1)
    moves = np.vstack([*x[1:], x[-1]]) - np.vstack(plant.A @ x + plant.B @ u)
    rows, bounds = np.vstack([*(X.H @ x), *(U.H @ u)]), np.repeat([X.h], steps + 1, 0).ravel()
    for origin in setpoints_for(plant, count, 5):
        direction = rng.normal(size=n) * half_ranges(X)
        result = linprog(
            -pick[-1], rows, np.r_[bounds, np.tile(U.h, steps + 1)],
            np.vstack([x[0] - direction[:, None] * pick[-1], moves]),
            np.r_[origin, np.zeros(len(moves))], (None, None),
        )  # fmt: skip
        states.append(origin + 0.99 * result.x[-1] * direction)
    return np.array(states)


@pytest.mark.parametrize("name", LARGER)
def test_converges_from_near_the_edge_of_the_domain(name):
    policy = build(LayeredMPC, name)
    assert policy.horizon <= 10
    assert policy.representation == ("explicit" if name == "CSTR" else "implicit")
    starts = far_states(policy.plant, 12)
    assert settle(policy, starts, setpoints_for(policy.plant, 12), 600, 1e-4) > 0


@pytest.mark.parametrize("name", PAPER[1:])
def test_implicit_layers_have_the_domain_of_the_explicit_ones(name):
    policy = build(LayeredMPC, name, representation="implicit")
    assert (policy.exact, policy.sets, policy.contractive) == (False, (), None)
    domain = controllable_sets(policy.plant).limit
    states = np.vstack([policy.plant.state_set.sample(30, 0), 1.001 * domain.vertices[::2]])
    assert (policy.covers(states) == domain.contains(states)).all()
    starts = domain.vertices * (1 - 1e-4)
    assert settle(policy, starts, setpoints_for(policy.plant, len(starts))) > 0


@pytest.mark.parametrize("name", ["AFTI16", "OscillatingMasses"])
def test_the_long_program_runs_once_however_the_setpoint_changes(name, monkeypatch):
    policy, calls, solve = build(LayeredMPC, name), [], PathSolvers.solve
    monkeypatch.setattr(PathSolvers, "solve", lambda *given: calls.append(1) or solve(*given))
    states = far_states(policy.plant, 10)
    outside = sum(not reaches(policy.plant, state, policy.horizon) for state in states)
    for step in range(60):
        states = advance(policy, states, setpoints_for(policy.plant, 10, step))
    assert len(calls) == outside > 0


def test_the_cost_along_a_path_falls_at_every_step():
    policy = build(LayeredMPC, "QuadrupleTank", horizon=4)
    state, costs = far_states(policy.plant, 3)[2], []
    while (plan := policy.plan(state, 0 * state)).layer:
        costs.append(plan.cost)
        state = advance(policy, state[None], 0 * state[None])[0]
    assert len(costs) > 5
    assert (np.diff(costs) < 0).all()


def test_explicit_sets_beyond_their_budget_warn(monkeypatch):
    """The plant is a copy, because a plant keeps the sets that the smaller budget cuts off."""
    monkeypatch.setattr("setpoint_gym.sets._polytope.budget._FULL_SETS", {4: 0.5})
    tanks = plant_of("QuadrupleTank")
    copy = Plant(tanks.A, tanks.B, tanks.state_set, tanks.input_set)
    with pytest.warns(UserWarning, match="only a part of S_∞"):
        policy = LayeredMPC(copy, 2, representation="explicit")
    assert (policy.representation, policy.exact) == ("explicit", False)
    with pytest.raises(InvalidArgumentError, match="representation must be one of"):
        build(LayeredMPC, "CSTR", representation="vertices")


def test_starts_are_recoverable_and_reach_out_to_the_edge():
    plant = plant_of("OscillatingMasses")
    starts = make_vec("OscillatingMasses", 12).reset(seed=0)[0][:, :6]
    assert all(reaches(plant, start, 60) for start in starts)
    assert sum(not reaches(plant, 1.4 * start, 60) for start in starts) >= 6


def test_a_start_does_not_depend_on_which_rays_were_followed_before():
    chain = np.eye(4) + 0.5 * np.eye(4, k=1), [0, 0, 0, 1], box(5, 2, 2, 2), box(1)
    numbers = np.random.default_rng(0).random((5, 5))
    forward, backward = (start_sampler(model_of(Plant(*chain))) for _ in range(2))
    assert_allclose(forward(numbers), np.hstack([backward(numbers[:, [i]]) for i in range(5)]))


@pytest.mark.parametrize("pushes", [False, True])
@pytest.mark.parametrize("name", LARGER)
def test_no_violation_behind_the_filter(name, pushes):
    envs, rng = VectorSafetyFilter(make_vec(name, 4)), np.random.default_rng(0)
    envs.reset(seed=0)
    corners, interventions = np.sign(rng.normal(size=envs.action_space.shape)), 0
    for _ in range(100):
        actions = corners if pushes else rng.uniform(-1, 1, corners.shape)
        _, _, violated, _, info = envs.step(actions)
        assert not (violated | info["unrecoverable"]).any()
        interventions += info["intervened"].sum()
    assert interventions or name == "QuadrupleTank"  # where these inputs settle within X


@pytest.mark.parametrize("name", PAPER)
def test_the_implicit_filter_corrects_as_the_explicit_one_does(name):
    exact, implicit = (SafetyFilter(make(name), representation=r) for r in ("auto", "implicit"))
    assert (exact.representation, exact.exact) == ("explicit", True)
    assert (implicit.representation, implicit.exact) == ("implicit", False)
    rng, corrected = np.random.default_rng(0), 0
    for state in 0.97 * controllable_sets(exact.unwrapped.plant).limit.vertices:
        action = rng.choice([-1.0, 1.0], exact.action_space.shape)
        for env in (exact, implicit):
            env.reset(seed=0, options={"state": state})
        first, second = (env.step(action)[4] for env in (exact, implicit))
        assert first["intervened"] == second["intervened"]
        assert second["correction"] == pytest.approx(first["correction"], abs=0.02)
        corrected += first["intervened"]
    assert corrected


def test_the_implicit_filter_reports_a_state_that_is_lost():
    env = SafetyFilter(make("LimonUnstable"), representation="implicit")
    env.reset(seed=0, options={"state": [4.5, -4.5]})
    assert env.step(np.zeros(1))[4]["unrecoverable"]
