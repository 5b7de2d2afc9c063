"""Controllable sets against known answers and linear programs.

The plants are those of Anderson, D'Jorge, González, Ferramosca and Actis (2018), Section 6.
"""

from itertools import pairwise

import numpy as np
import pytest
from helpers import KINDS, box, random_plant, same_points, shortfalls, supports

from setpoint_gym.envs._catalogue import named_plant
from setpoint_gym.sets import (
    BudgetError,
    InvalidArgumentError,
    Plant,
    Polytope,
    controllable_sets,
    holding_inputs,
    is_contractive,
    predecessor,
)
from setpoint_gym.sets._plant import model_of
from setpoint_gym.sets._polytope import budget as _budget
from setpoint_gym.sets._reachable.step import can_enter

PRINTED, TRANSPOSED, LIMON = "DoubleIntegrator", "DoubleIntegratorTransposed", "LimonUnstable"


@pytest.mark.parametrize(
    ("name", "corners"),
    [
        (PRINTED, box(5, 0.025).vertices),
        (TRANSPOSED, box(5, 0.05).vertices),
        (LIMON, [[1.258765, 0.258765], [-1.258765, -0.258765]]),
    ],
)
def test_known_equilibria(name, corners):
    assert same_points(named_plant(name).equilibria.vertices, corners, 1e-6)


@pytest.mark.parametrize(
    ("name", "horizon", "last", "areas", "start", "layer"),
    [
        (PRINTED, 3, 13, [4.92125, 8.988125, 12.396875, 14.84375, 15.393125], (-4.9, 0.96), 4),
        (
            TRANSPOSED,
            3,
            19,
            [3.965, 6.7725, 9.2875, 11.375, 12.9, 13.7275, 13.825],
            (-4.9, 0.96),
            6,
        ),
        (LIMON, 5, 21, [22.106753, 43.171921, 52.697886, 53.660388, 53.665202], (-4.17, -2), 1),
    ],
)
def test_known_layers(name, horizon, last, areas, start, layer):
    sets = controllable_sets(named_plant(name))
    assert (len(sets) - 1, sets.status, sets.certified) == (last, "exact", False)
    layers = sets.every(horizon)
    assert [region.volume for region in layers] == pytest.approx(areas, abs=1e-6)
    assert [region.contains(start) for region in layers].index(True) == layer
    assert all(inner <= outer for inner, outer in pairwise(sets))


def test_a_limit_that_is_only_approached():
    plant = Plant(named_plant(LIMON).A, [1, 0], box(5, 5), box(1))
    sets = controllable_sets(plant)
    assert (sets.status, sets.converged) == ("tolerance", True)
    assert sets.limit.volume == pytest.approx(49.0795, abs=5e-5)
    assert controllable_sets(plant, tolerance=1e-3).limit <= sets.limit


@pytest.mark.parametrize(
    ("name", "horizon", "holds"), [(PRINTED, 3, True), (TRANSPOSED, 3, True), (LIMON, 5, False)]
)
def test_contractivity(name, horizon, holds):
    assert is_contractive(named_plant(name), horizon) is holds


def agrees_with_linear_programs(plant, sets, rng, target=None):
    """Vertices reach the target in time, and points just beyond the middle of a facet do not."""
    reach = np.ptp(plant.state_set.bounds, axis=0)
    for steps, region in enumerate(sets[1:], 1):
        corners = region.vertices
        vertices, beyond = rng.permutation(corners)[:2], []
        for row in rng.permutation(len(region.H))[:2]:
            normal = region.H[row] * reach
            gaps = (region.h[row] - corners @ region.H[row]) / np.linalg.norm(normal)
            outward = reach * normal / np.linalg.norm(normal)
            beyond.append(corners[gaps < 1e-9].mean(axis=0) + 1e-5 * outward)
        state = plant.state_set.sample(1, rng)[0]
        found = shortfalls(plant, [*vertices, *beyond, state], steps, target)
        assert found[: len(vertices)].max() <= 1e-8
        assert not region.contains(beyond).any()
        assert found[len(vertices) : -1].min() > 0
        assert region.contains(state) == (found[-1] <= 1e-8)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("n", [2, 3])
@pytest.mark.parametrize("seed", range(4))
def test_random_plants(seed, n, kind):
    plant = random_plant(seed, n, kind)
    sets = controllable_sets(plant, max_steps=15)
    assert len(sets) > 1
    agrees_with_linear_programs(plant, sets, np.random.default_rng(seed))


@pytest.mark.parametrize(
    "plant",
    [
        Plant([[0, 1], [0, 0]], [0, 1], box(3, 2), box(1)),
        Plant(np.zeros((2, 2)), np.eye(2), box(3, 2), box(1, 1)),
        Plant([[1, 1], [0, 1]], [[0, 0, 1], [1, 2, 1]], box(9, 3), box(0.2, 0.1, 0.3)),
        Plant([[1, 1], [0, 1]], [[0, 0], [1, -2]], box(9, 3), box(0.2, 0.1)),
        Plant([[1, 1], [0, 1]], [[0, 0], [1, 0]], box(9, 3), box(0.5, 1)),
        named_plant("CSTR"),
    ],
    ids=["nilpotent", "zero", "three inputs", "parallel inputs", "idle input", "badly scaled"],
)
def test_degenerate_plants(plant):
    sets = controllable_sets(plant)
    assert (sets.status, sets.limit.affine_dimension) == ("exact", plant.n_states)
    agrees_with_linear_programs(plant, sets, np.random.default_rng(0))


@pytest.mark.parametrize("points", [[[0, 0]], [[-1, 0.2], [1, 0.1]], [[1, 0], [2, 0], [1, 0.3]]])
def test_other_targets(points):
    plant, target = named_plant(LIMON), Polytope.from_vertices(points)
    sets = controllable_sets(plant, target, max_steps=4)
    assert sets[0] is target
    assert same_points(sets[1].vertices, predecessor(plant, target).vertices)
    agrees_with_linear_programs(plant, sets, np.random.default_rng(0), target)


def test_predecessors_of_unbounded_and_unreachable_targets():
    plant = Plant(2, 1, box(5), box(1))
    assert same_points(predecessor(plant, Polytope([[1]], [3])).vertices, [[-5], [2]])
    assert predecessor(plant, Polytope([[1]], [-12])).is_empty
    assert predecessor(plant, Polytope([[0]], [-1])).is_empty


@pytest.mark.parametrize(("scale", "shift"), [((1e-6, 1e6), 0), ((1e5, 1e-3), 0), ((1, 1), 1e4)])
def test_units_and_origin_do_not_matter(scale, shift):
    plant, T = named_plant(TRANSPOSED), np.diag(scale)
    X = T @ plant.state_set + np.array([shift, 0])
    sets = controllable_sets(Plant(T @ plant.A @ np.linalg.inv(T), T @ plant.B, X, plant.input_set))
    for region, expected in zip(sets, controllable_sets(plant), strict=True):
        assert same_points((region.vertices - [shift, 0]) / scale, expected.vertices, 1e-7)


@pytest.mark.parametrize("bound", [1e6, 1e11])
def test_a_placeholder_bound_changes_nothing(bound):
    tight, wide = (Plant([[1, 1], [0, 1]], [0.5, 1], box(2, v), box(1)) for v in (10, bound))
    assert same_points(
        controllable_sets(wide).limit.vertices, controllable_sets(tight).limit.vertices
    )


def test_verification_tells_inside_from_outside():
    plant = named_plant(TRANSPOSED)
    target, region = controllable_sets(plant)._scaled[3:5]
    free = region.vertices[model_of(plant).X.contains(region.vertices * 1.001)]
    assert len(free) > 4
    assert can_enter(model_of(plant), region.vertices, target)
    assert not any(can_enter(model_of(plant), x[None] * (1 + 1e-7), target) for x in free)


@pytest.mark.parametrize(("name", "horizon"), [(PRINTED, 3), (TRANSPOSED, 3), (LIMON, 5)])
def test_every_input_holds_some_state_of_the_paper_sets(name, horizon):
    plant = named_plant(name)
    assert plant.input_set <= holding_inputs(plant, controllable_sets(plant)[horizon])


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(2))
def test_holding_inputs_of_a_small_set(seed, kind):
    plant = random_plant(seed, 2, kind)
    region, U = 0.02 * plant.state_set, plant.input_set
    found = holding_inputs(plant, region)
    assert found.volume < U.volume / 2
    rows = np.block(
        [
            [region.H, np.zeros((len(region.H), U.dimension))],
            [region.H @ plant.A, region.H @ plant.B],
            [np.zeros((len(U.H), 2)), U.H],
        ]
    )
    directions = np.random.default_rng(seed).normal(size=(6, U.dimension))
    expected = supports(rows, np.r_[region.h, region.h, U.h], np.c_[np.zeros((6, 2)), directions])
    assert found.support(directions) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(("limit", "length"), [({"max_steps": 4}, 5), ({"max_vertices": 3}, 1)])
def test_a_sequence_that_is_cut_off_says_so(limit, length):
    sets = controllable_sets(named_plant(PRINTED), **limit)
    assert (len(sets), sets.status, sets.converged) == (length, "budget", False)
    with pytest.raises(BudgetError, match="had not converged"):
        _ = sets.limit


@pytest.mark.parametrize("n", [4, 5, 8, 12])
def test_large_plants_end_at_the_budget(n):
    plant = random_plant(0, n, "unstable")
    sets = controllable_sets(plant)
    assert sets.status == "budget"
    assert shortfalls(plant, sets[-1].vertices[::100], len(sets) - 1).max() <= 1e-8


def test_the_whole_sequence_has_a_budget(monkeypatch):
    monkeypatch.setattr(_budget, "_FULL_SETS", {2: 0.05})
    plant = named_plant(PRINTED)
    sets = controllable_sets(plant, plant.equilibria)
    assert sets.status == "budget"
    assert 50 < sum(len(region.vertices) for region in sets[1:]) <= 100


def test_running_out_of_time_is_an_error_and_no_shorter_sequence(monkeypatch):
    monkeypatch.setattr(_budget, "MAX_SET_SECONDS", -1.0)
    with pytest.raises(BudgetError, match="processor time"):
        controllable_sets(random_plant(0, 2, "stable"))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda plant: controllable_sets(plant.A), "plant must be a Plant"),
        (
            lambda plant: controllable_sets(plant, box(1)),
            "target must be a Polytope of dimension 2",
        ),
        (lambda plant: controllable_sets(plant, tolerance=np.nan), "tolerance must be a finite"),
        (lambda plant: controllable_sets(plant, max_steps=0), "max_steps must be at least 1"),
        (lambda plant: controllable_sets(plant).every(0), "horizon must be at least 1"),
        (lambda plant: is_contractive(plant, 2.5), "horizon must be an integer"),
        (lambda plant: predecessor(plant, [0, 0]), "target must be a Polytope"),
        (lambda plant: holding_inputs(plant, box(1, np.inf)), "region is unbounded"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InvalidArgumentError, match=message):
        call(named_plant(PRINTED))
