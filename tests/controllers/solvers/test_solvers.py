"""The fast path against the cvxpy formulation, and batches against single calls."""

import numpy as np
import pytest
from env_helpers import LOPSIDED, PAPER, half_ranges, make_vec
from helpers import box
from loop_helpers import build, setpoints_for
from numpy.testing import assert_allclose

from setpoint_gym._core.least_distance import NO_BOUND, LeastDistance
from setpoint_gym.controllers import LQR, AgileMPC, LayeredMPC, TrackingMPC, VectorSafetyFilter
from setpoint_gym.controllers._solvers import law_tree
from setpoint_gym.sets import InvalidArgumentError, Plant, controllable_sets

# Ψ(S_N) is a strict part of its U, so the inputs' distances matter.
STRONG_INPUT = Plant([[1, 1], [0, 1]], [[0, 3], [0.1, 0.1]], box(1, 1), box(0.05, 2))


def queries(policy, count):
    """Random states of each layer, and some vertices."""
    sets = controllable_sets(policy.plant).every(policy.horizon)
    states = np.vstack([np.vstack([each.sample(count, 3), each.vertices[:2]]) for each in sets])
    return states, setpoints_for(policy.plant, len(states))


def assert_same_plans(fast, reference, states, setpoints):
    ranges = half_ranges(fast.plant.input_set)
    for state, setpoint in zip(states, setpoints, strict=True):
        ours, theirs = fast.plan(state, setpoint), reference.plan(state, setpoint)
        assert ours.cost == pytest.approx(theirs.cost, rel=1e-6, abs=1e-6)
        assert_allclose(ours.inputs[0] / ranges, theirs.inputs[0] / ranges, atol=1e-4)


@pytest.mark.parametrize("name", PAPER)
def test_layered_paths_agree(name):
    fast = build(LayeredMPC, name)
    assert_same_plans(fast, build(LayeredMPC, name, solver="ecos"), *queries(fast, 6))


@pytest.mark.parametrize("plant", [LOPSIDED, STRONG_INPUT])
def test_layered_paths_agree_on_other_plants(plant):
    fast = LayeredMPC(plant, 1)
    assert_same_plans(fast, LayeredMPC(plant, 1, solver="ecos"), *queries(fast, 2))


@pytest.mark.parametrize("name", PAPER)
def test_tracking_paths_agree(name):
    fast, reference = (build(TrackingMPC, name, horizon=None, solver=s) for s in ("daqp", "ecos"))
    states = controllable_sets(fast.plant).limit.sample(10, 0)
    assert_same_plans(fast, reference, states, setpoints_for(fast.plant, 10))


@pytest.mark.parametrize("name", PAPER)
def test_implicit_paths_agree(name):
    fast, reference = (
        build(LayeredMPC, name, representation="implicit", solver=s) for s in ("daqp", "ecos")
    )
    states = 0.999 * controllable_sets(fast.plant).limit.vertices[::5]
    assert any(fast.plan(state, (0, 0)).layer for state in states)
    assert_same_plans(fast, reference, states, setpoints_for(fast.plant, len(states)))


@pytest.mark.parametrize("name", PAPER)
def test_within_the_first_set_it_is_mpc_for_tracking(name):
    layered = build(LayeredMPC, name)
    rival = build(TrackingMPC, name, terminal="equality")
    states = np.vstack([layered.sets[0].sample(100, 0), layered.sets[0].vertices])
    observations = np.hstack([states, setpoints_for(layered.plant, len(states))])
    assert_allclose(layered.predict(observations)[0], rival.predict(observations)[0], atol=1e-7)


def test_the_layer_cost_is_the_sum_of_squared_distances():
    import cvxpy as cp

    policy = build(LayeredMPC, PAPER[1])
    plan = policy.plan((-4.9, 0.96), (0, 0))
    target, nearest = policy.sets[plan.layer - 1], cp.Variable((3, 2))
    distances = cp.Minimize(0.5 * cp.sum_squares(plan.states[:3] - nearest))
    value = cp.Problem(distances, [target.h[:, None] >= target.H @ nearest.T]).solve(cp.CLARABEL)
    assert plan.cost == pytest.approx(value, rel=1e-5)
    assert value > 1e-5


@pytest.mark.parametrize("name", PAPER)
@pytest.mark.parametrize("kind", [LayeredMPC, AgileMPC, TrackingMPC, LQR])
def test_batches_of_any_size_agree_with_single_calls(kind, name):
    overrides = {"horizon": None} if kind is TrackingMPC else {}
    batched, single = (build(kind, name, **overrides) for _ in range(2))
    plant, rng = single.plant, np.random.default_rng(0)
    sets = controllable_sets(plant).every(3)
    edges = [(each.vertices + np.roll(each.vertices, 1, axis=0)) / 2 for each in sets]
    states = np.vstack([*(each.vertices for each in sets), *edges, sets[-1].sample(300, 0)])
    observations = np.hstack([states, setpoints_for(plant, len(states))])
    expected = np.array([single.predict(row)[0] for row in observations])
    for size in (len(states), 1, 7, len(states), 64, len(states)):
        rows = rng.permutation(len(states))[:size]
        assert_allclose(batched.predict(observations[rows])[0], expected[rows], atol=1e-7)


def test_a_full_cache_stays_bounded_and_exact(monkeypatch):
    roomy = build(LayeredMPC, PAPER[0])
    monkeypatch.setattr(law_tree, "_MAX_BYTES", 1)
    tight = build(LayeredMPC, PAPER[0])
    for seed in range(4):
        observations = np.c_[
            roomy.sets[-1].sample(400, seed), setpoints_for(roomy.plant, 400, seed)
        ]
        assert_allclose(tight.predict(observations)[0], roomy.predict(observations)[0], atol=1e-7)
    assert len(tight._tracking.tree.laws) <= 4 < len(roomy._tracking.tree.laws)


def test_a_short_constraint_row_is_not_taken_for_zero():
    found = LeastDistance(np.array([[1e-7, 0], [0, 1.0]])).solve(None, np.array([-1e-7, 1]))
    assert_allclose(found.point, [-1, 0], atol=1e-6)


def test_rows_that_were_set_aside_come_back_when_they_bind():
    import cvxpy as cp

    rng = np.random.default_rng(0)
    M = rng.normal(size=(120, 20))
    single, batched = LeastDistance(M), LeastDistance(M)

    def bounds(binding):
        upper = np.full((150, len(M)), 100.0)
        upper[:, binding] = rng.normal(size=(150, 15))
        return upper

    starts = np.zeros((150, len(M)), np.int8)
    for upper in (bounds(slice(15)), bounds(slice(60, 75))):
        points, starts, found = batched.solve_each(np.full_like(upper, -NO_BOUND), upper, starts)
        assert found.all()
        assert_allclose([single.solve(None, row).point for row in upper], points, atol=1e-9)
        w = cp.Variable(20)
        cp.Problem(cp.Minimize(cp.sum_squares(w)), [upper[0] >= M @ w]).solve(cp.CLARABEL)
        assert_allclose(points[0], w.value, atol=1e-5)
        assert single._workspace.has.sum() == batched._workspace.has.sum() <= 30


def large_batches(threads, monkeypatch):
    """The inputs of an MPC, and of the filter under random actions."""
    monkeypatch.setenv("SETPOINT_GYM_THREADS", threads)
    envs = make_vec("OscillatingMasses", 40)
    policy, seen = TrackingMPC.from_env(envs, horizon=33, terminal="equality"), []
    observations, _ = envs.reset(seed=0)
    for _ in range(6):
        seen.append((observations, actions := policy.predict(observations)[0]))
        observations = envs.step(actions)[0]
    guarded = VectorSafetyFilter(envs)
    guarded.reset(seed=0)
    actions = np.random.default_rng(0).uniform(-1, 1, (6, *envs.action_space.shape))
    return policy, seen, [guarded.step(each)[4]["input"] for each in actions]


def test_large_batches_are_the_same_on_any_number_of_threads_and_row_by_row(monkeypatch):
    monkeypatch.setattr("setpoint_gym._core.least_distance.workspace._THREAD_MICROSECONDS", 0)
    (policy, seen, filtered), (_, again, refiltered) = (large_batches(n, monkeypatch) for n in "13")
    assert np.array_equal(filtered, refiltered)
    for (observations, actions), (_, repeated) in zip(seen, again, strict=True):
        assert np.array_equal(actions, repeated)
        assert_allclose([policy.predict(row)[0] for row in observations], actions, atol=1e-8)
    with pytest.raises(InvalidArgumentError, match="SETPOINT_GYM_THREADS must be an integer"):
        large_batches("many", monkeypatch)


def test_a_tall_problem_is_solved_on_a_few_of_its_rows():
    import cvxpy as cp

    rng = np.random.default_rng(0)
    times = np.linspace(0, 1, 7000)
    M = np.cos(np.pi * np.outer(times, np.arange(30)))
    # A smooth curve must stay within a band around each of these. The last jumps too far.
    curves = np.array([np.abs(times - rng.random()) for _ in range(5)] + [times > 0.5])
    lower, upper = curves - 0.05, curves + 0.05
    single = LeastDistance(M)
    points, _, found = LeastDistance(M).solve_each(lower, upper, np.zeros(curves.shape, np.int8))
    assert found.tolist() == [True] * 5 + [False]
    assert single.solve(lower[-1], upper[-1], careful=True) is None
    for point, low, high in zip(points[:-1], lower, upper, strict=False):
        assert_allclose(single.solve(low, high).point, point, atol=1e-7)
        assert np.abs(M @ point - (low + high) / 2).max() <= 0.05 + 1e-9
    w, tight = cp.Variable(30), np.abs(M @ points[0] - curves[0]) > 0.05 - 1e-7
    band = cp.abs(M[tight] @ w - curves[0][tight]) <= 0.05
    cp.Problem(cp.Minimize(cp.sum_squares(w)), [band]).solve(cp.CLARABEL)
    assert_allclose(points[0], w.value, atol=1e-5)
    assert single._workspace.has.sum() < len(M) / 5
