"""The LQR and the invariant sets of linear loops, against simulation and linear programs."""

import numpy as np
import pytest
from helpers import KINDS, box, random_plant, same_points, supports

from setpoint_gym.envs._catalogue import named_plant
from setpoint_gym.sets import (
    BudgetError,
    InvalidArgumentError,
    Polytope,
    lqr,
    lqr_invariant_set,
    maximal_invariant_set,
    tracking_invariant_set,
)
from setpoint_gym.sets._reachable import invariant as _invariant

each_plant = pytest.mark.parametrize(
    ("seed", "n", "kind"), [(seed, 2 + seed // 2, kind) for seed in range(4) for kind in KINDS]
)


def test_the_gain_that_the_paper_prints():
    K, _ = lqr(named_plant("DoubleIntegratorTransposed"), Q=0.5, R=1)
    assert np.abs(K - [[0.0509, -0.3910], [-0.4335, -0.7736]]).max() < 5e-5
    assert np.abs(lqr(named_plant("DoubleIntegrator"), Q=0.5, R=1)[0] - K).max() > 0.1


def test_the_cost_matrix_sums_the_stage_costs():
    plant = named_plant("LimonUnstable")
    K, P = lqr(plant, Q=[1, 3], R=10)
    loop = plant.A + plant.B @ K
    assert np.allclose(P, np.diag([1, 3]) + 10 * K.T @ K + loop.T @ P @ loop)


def worst_excess(plant, K, states, rests, held):
    """For each state, the most by which the loop u = held + K(x − rest) breaks a constraint."""
    X, U, excesses = plant.state_set, plant.input_set, []
    for _ in range(100):
        inputs = held + (states - rests) @ K.T
        excesses += [states @ X.H.T - X.h, inputs @ U.H.T - U.h]
        states = states @ plant.A.T + inputs @ plant.B.T
    return np.hstack(excesses).max(axis=1)


@each_plant
def test_the_lqr_set_is_admissible_and_maximal(seed, n, kind):
    plant = random_plant(seed, n, kind)
    K, rest = lqr(plant, 1, 5)[0], 0.7 * plant.equilibria.vertices[0]
    held = plant.steady_input(rest)
    region = lqr_invariant_set(plant, 1, 5, setpoint=rest)
    corners = region.vertices
    assert worst_excess(plant, K, corners, rest, held).max() < 1e-9
    beyond = [
        corners[corners @ row > bound - 1e-9].mean(axis=0) + 1e-5 * row
        for row, bound in zip(region.H, region.h, strict=True)
    ]
    assert worst_excess(plant, K, np.array(beyond), rest, held).min() > 0


@each_plant
def test_the_set_for_tracking_is_admissible_and_maximal(seed, n, kind):
    plant, rng = random_plant(seed, n, kind), np.random.default_rng(seed)
    K, region = lqr(plant, 1, 5)[0], tracking_invariant_set(plant, 1, 5, shrink=0.9)
    middle = plant.equilibria.vertices.mean(axis=0)
    rests = middle + 0.89 * (plant.equilibria.sample(20, rng) - middle)
    held = plant.steady_input(rests)
    states = rests + [rng.normal(size=n) * 10 ** rng.uniform(-2, 0.5) for _ in rests]
    admissible = worst_excess(plant, K, states, rests, held) <= 0
    assert region.contains(np.c_[states, rests, held]).tolist() == admissible.tolist()
    rest = middle + 0.91 * (plant.equilibria.vertices[0] - middle)
    assert not region.contains(np.r_[rest, rest, plant.steady_input(rest)])


@each_plant
@pytest.mark.parametrize("disturbed", [False, True])
def test_the_maximal_set_equals_many_steps_of_constraints(seed, n, kind, disturbed):
    plant, rng = random_plant(seed, n, kind), np.random.default_rng(seed)
    A, X = plant.A + plant.B @ lqr(plant, 1, 5)[0], plant.state_set
    corners = 0.02 * (rng.normal(size=(1 + seed, n)) + 1) * disturbed
    region = maximal_invariant_set(A, X, Polytope.from_vertices(corners) if disturbed else None)
    rows, bounds = [X.H], [X.h]
    for _ in range(60):
        bounds.append(bounds[-1] - (corners @ rows[-1].T).max(axis=0))
        rows.append(rows[-1] @ A)
    directions = rng.normal(size=(4, n))
    expected = supports(np.vstack(rows), np.hstack(bounds), directions)
    assert region.support(directions) == pytest.approx(expected, abs=1e-7)


def test_maximal_sets_by_hand():
    assert same_points(
        maximal_invariant_set([[0, -1], [1, 0]], box(1, 3)).vertices, box(1, 1).vertices
    )
    shift = maximal_invariant_set([[0, 1], [0, 0]], box(2, np.inf), box(0.5, 0.5))
    assert same_points(shift.vertices, box(2, 1.5).vertices)
    assert same_points(maximal_invariant_set(0.5, box(2), box(1)).vertices, [[-2], [2]])
    assert same_points(maximal_invariant_set(0, box(1), box(1)).vertices, [[-1], [1]])
    assert maximal_invariant_set(0.5, box(2), box(1.01)).is_empty
    assert maximal_invariant_set(0.5, Polytope.from_bounds(1, 2)).is_empty
    assert maximal_invariant_set(1, box(2), box(0.3)).is_empty


def test_a_set_that_is_not_finitely_determined_ends_at_the_budget(monkeypatch):
    monkeypatch.setattr(_invariant, "_MAX_STEPS", 50)
    rotation = [[np.cos(1), -np.sin(1)], [np.sin(1), np.cos(1)]]
    with pytest.raises(BudgetError, match="not determined after 50 steps"):
        maximal_invariant_set(rotation, box(1, 1))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: maximal_invariant_set([[1, 0]], box(1)), "A must be square"),
        (lambda: maximal_invariant_set(2, box(1)), "A must not be unstable.*radius is 2"),
        (lambda: maximal_invariant_set(0.5, box(1, 1)), "state_set must be a Polytope of dim"),
        (lambda: maximal_invariant_set(0.5, box(1), box(np.inf)), "disturbance is unbounded"),
        (lambda: maximal_invariant_set(0.5, Polytope.from_bounds(0, 1)), "strictly inside"),
        (lambda: lqr_invariant_set(named_plant("DoubleIntegrator"), setpoint=[5, 0]), "lies on a"),
        (lambda: lqr_invariant_set(named_plant("DoubleIntegrator"), setpoint=[0, 1]), "not an adm"),
        (lambda: tracking_invariant_set(named_plant("DoubleIntegrator"), shrink=1), "shrink"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InvalidArgumentError, match=message):
        call()
