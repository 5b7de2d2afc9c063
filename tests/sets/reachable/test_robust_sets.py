"""Sets under a disturbance, against hand calculations, series and linear programs."""

import pickle
from itertools import accumulate

import numpy as np
import pytest
from helpers import KINDS, box, random_plant, same_points, shortfalls

from setpoint_gym.envs._catalogue import named_plant
from setpoint_gym.sets import (
    BudgetError,
    InvalidArgumentError,
    Plant,
    Polytope,
    controllable_sets,
    minimal_invariant_set,
    predecessor,
    robust_invariant_set,
)
from setpoint_gym.sets._reachable import robust as _robust


def robust_shortfalls(plant, states, target, W):
    """Positive for a state that no one input takes into `target` for every vertex of W."""
    bounds = target.h - (W.vertices @ target.H.T).max(axis=0)
    return shortfalls(plant, list(states), 1, Polytope(target.H, bounds))


def just_beyond(region):
    corners = region.vertices
    for row, bound in zip(region.H, region.h, strict=True):
        yield corners[corners @ row > bound - 1e-9].mean(axis=0) + 1e-5 * row


def test_a_one_step_set_by_hand():
    plant, W = Plant(2, 1, box(5), box(1)), Polytope.from_bounds(-0.2, 0.6)
    assert same_points(predecessor(plant, box(3), W).vertices, [[-1.9], [1.7]])
    assert same_points(predecessor(plant, Polytope([[1]], [3]), W).vertices, [[-5], [1.7]])
    assert same_points(predecessor(plant, box(0.4), W).vertices, [[-0.6], [0.4]])
    assert predecessor(plant, box(0.39), W).is_empty


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("seed", "n"), [(0, 2), (1, 2), (2, 3)])
def test_one_step_sets_of_random_plants(seed, n, kind):
    plant = random_plant(seed, n, kind)
    W = Polytope.from_vertices(0.1 * np.random.default_rng(seed).normal(size=(2 + seed, n)))
    target = 0.4 * plant.state_set
    region = predecessor(plant, target, W)
    assert robust_shortfalls(plant, region.vertices, target, W).max() < 1e-9
    assert robust_shortfalls(plant, just_beyond(region), target, W).min() > 0


@pytest.mark.parametrize(
    "name", ["DoubleIntegrator", "DoubleIntegratorTransposed", "LimonUnstable"]
)
def test_the_paper_plants_have_an_exact_robust_set(name):
    plant = named_plant(name)
    W = 1e-3 * plant.state_set
    region = robust_invariant_set(plant, W)
    assert (region.status, region.margin) == ("exact", 0)
    assert region <= controllable_sets(plant).limit
    assert robust_shortfalls(plant, region.vertices, region, W).max() < 1e-9
    assert robust_shortfalls(plant, just_beyond(region), region, W).min() > 0
    undisturbed = robust_invariant_set(plant, box(0, 0))
    assert undisturbed.volume == pytest.approx(controllable_sets(plant).limit.volume)


def test_a_limit_that_is_only_approached_is_missed_on_the_inside():
    # x⁺ = 2x + u + w can be held from −1 + 0.1 to 1 − 0.3.
    region = robust_invariant_set(Plant(2, 1, box(5), box(1)), Polytope.from_bounds(-0.1, 0.3))
    assert (region.status, region.margin) == ("tolerance", 1e-6)
    gaps = (np.array([-0.9, 0.7]) - region.bounds[:, 0]) * [-1, 1]
    assert ((gaps > 0) & (gaps <= 5 * region.margin)).all()


def test_a_tight_budget_widens_the_margin(monkeypatch):
    monkeypatch.setattr(_robust, "MAX_SET_STEPS", 12)
    region = robust_invariant_set(Plant(2, 1, box(5), box(1)), box(0.2))
    assert (region.status, region.margin) == ("budget", 1e-3)
    assert 0.8 - 5 * region.margin <= region.bounds[1, 0] < 0.8
    monkeypatch.setattr(_robust, "MAX_SET_STEPS", 2)
    with pytest.raises(BudgetError, match="no robust invariant set was found"):
        robust_invariant_set(Plant(2, 1, box(5), box(1)), box(0.2))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("seed", "n"), [(0, 2), (1, 2), (3, 3)])
def test_robust_sets_of_random_plants_can_be_held(seed, n, kind):
    plant, rng = random_plant(seed, n, kind), np.random.default_rng(seed)
    W = Polytope.from_vertices(0.005 * (rng.normal(size=(2 + seed, n)) + 1))
    region = robust_invariant_set(plant, W)
    assert region.contains(np.zeros(n))
    assert robust_shortfalls(plant, rng.permutation(region.vertices)[:20], region, W).max() < 1e-9


def test_the_robust_set_is_computed_once_for_each_disturbance():
    plant = Plant(0.5, 1, box(5), box(1))
    region = robust_invariant_set(plant, box(0.1))
    assert robust_invariant_set(plant, box(0.1)) is region
    assert robust_invariant_set(plant, box(0.2)) is not region
    assert pickle.loads(pickle.dumps(region)).status == "exact"


LOOPS = {
    "spiral": [[0.6, 0.5], [-0.5, 0.6]],
    "Jordan": [[0.7, 1], [0, 0.7]],
    "nilpotent": [[0, 1], [0, 0]],
    "diagonal": [[-0.8, 0], [0, 0.3]],
    "three states": [[0.3, 0.4, 0], [-0.2, 0.1, 0.3], [0.1, 0, -0.4]],
}


@pytest.mark.parametrize("loop", LOOPS)
@pytest.mark.parametrize("shape", ["full", "offset", "segment", "axis", "point"])
@pytest.mark.parametrize(("tolerance", "unit"), [(1e-1, 1e5), (1e-4, 1)])
def test_the_minimal_set_is_invariant_and_near_the_series(loop, shape, tolerance, unit):
    A, rng = np.array(LOOPS[loop]), np.random.default_rng(0)
    n = len(A)
    cloud = rng.normal(size=(5, n))
    corners = {
        "full": box(*np.ones(n)).vertices,
        "offset": cloud + 20,
        "segment": cloud[:2],
        "axis": np.outer([0, 1], np.eye(n)[0]),
        "point": cloud[:1],
    }[shape]
    scale = np.r_[unit, np.ones(n - 1)]
    W = Polytope.from_vertices(corners * scale)
    points = minimal_invariant_set(A * scale[:, None] / scale, W, tolerance).vertices / scale
    region = Polytope.from_vertices(points)
    assert region.contains((points[:, None] @ A.T + corners).reshape(-1, n), 1e-8).all()

    terms = np.array(list(accumulate([A.T] * 199, np.matmul, initial=corners)))
    directions = rng.normal(size=(50, n))
    excess = region.support(directions) - (terms @ directions.T).max(axis=1).sum(axis=0)
    ranges = np.ptp(terms, axis=1).sum(axis=0)
    assert excess.min() > -1e-9
    assert (excess <= tolerance * np.abs(directions) @ ranges + 1e-9).all()


@pytest.mark.parametrize(
    ("A", "tolerance"),
    [([[0.999]], 1.0), ([[1, 0.2, -1], [0, 1, -0.2], [0.69427, 0.38824, -0.66381]], 0.001)],
)
def test_a_set_that_is_too_complex_is_returned_coarser(A, tolerance):
    A = np.array(A)
    W = box(*[5.0] * len(A))
    with pytest.warns(UserWarning, match=r"coarser.*at most 0\.5% wider.*up to \d+\.\d%"):
        region = minimal_invariant_set(A, W, tolerance)
    power, reach = np.eye(len(A)), 0.0
    while np.abs(power).max() > 1e-9:
        reach, power = reach + 5 * np.abs(power).sum(axis=1), A @ power
    assert (reach <= region.bounds[1]).all()
    assert (region.bounds[1] <= 1.00501 * reach).all()
    following = (region.vertices @ A.T)[:, None] + W.vertices
    assert region.contains(following.reshape(-1, len(A))).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda plant: robust_invariant_set(plant, box(0.51)), "disturbance is too large"),
        (lambda plant: robust_invariant_set(plant, box(50)), "disturbance is too large"),
        (lambda plant: robust_invariant_set(plant, 0.1), "disturbance must be a Polytope"),
        (lambda plant: robust_invariant_set(plant, box(1, 1)), "disturbance must have dimension 1"),
        (lambda plant: predecessor(plant, box(1), box(np.inf)), "disturbance is unbounded"),
        (lambda plant: predecessor(plant, box(1), box(1) - box(2)), "disturbance is empty"),
        (lambda plant: minimal_invariant_set(plant.A, box(1)), "A must be stable.*radius is 2"),
        (lambda plant: minimal_invariant_set(np.nan, box(1)), "A must be finite"),
        (lambda plant: minimal_invariant_set(0.5, box(1), tolerance=0), "tolerance must be"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InvalidArgumentError, match=message):
        call(Plant(2, 1, box(5), box(1)))


def test_a_slow_loop_ends_at_the_budget():
    with pytest.raises(BudgetError, match="decays too slowly"):
        minimal_invariant_set(0.9999, box(1))
