"""Certification in rational arithmetic, and the fallback to it."""

import sys
from fractions import Fraction

import numpy as np
import pytest
from helpers import box, random_plant, same_points

from setpoint_gym.envs._catalogue import named_plant
from setpoint_gym.sets import (
    BudgetError,
    MissingExtraError,
    NumericalError,
    Plant,
    Polytope,
    controllable_sets,
)
from setpoint_gym.sets._polytope import hull as _hull
from setpoint_gym.sets._reachable import certify as _certify, step as _step

OCTAHEDRON = np.vstack([np.eye(3), -np.eye(3)])


@pytest.fixture
def failing_qhull(monkeypatch):
    def fail(points):
        raise NumericalError("Qhull failed")

    monkeypatch.setattr(_hull, "qhull", fail)


@pytest.mark.extra
@pytest.mark.parametrize("name", ["DoubleIntegratorTransposed", "LimonUnstable", "CSTR"])
def test_the_float_sets_are_proven_as_they_are(name):
    plain, proven = (controllable_sets(named_plant(name), certify=flag) for flag in (False, True))
    assert (plain.certified, proven.certified, proven.status) == (False, True, "exact")
    assert proven.sets == plain.sets


@pytest.mark.extra
def test_certified_sets_lie_inside_the_true_ones_exactly():
    sets = controllable_sets(Plant(3, 1, box(5), box(1)), box(0.25), max_steps=8, certify=True)
    end = Fraction(1, 4)
    for region in sets[1:]:
        end = (end + 1) / 3
        for row, bound in zip(region.H[:, 0], region.h, strict=True):
            assert 0 <= end - Fraction(bound) / abs(Fraction(row)) < 1e-9


@pytest.mark.extra
@pytest.mark.parametrize("factor", [1 + 1e-10, 1.02, 0.98])
def test_a_wrong_set_is_replaced(factor):
    plant = named_plant("DoubleIntegrator")
    right = controllable_sets(plant)[:4]
    wrong = factor * right[2]
    mended = _certify.certified_sets(plant, None, [*right[:2], wrong, right[3]])
    assert mended[2] is not wrong
    assert same_points(mended[2].vertices, right[2].vertices)
    assert mended[3] is right[3]


@pytest.mark.extra
def test_certification_has_a_time_limit(monkeypatch):
    monkeypatch.setattr(_certify, "MAX_SET_SECONDS", -1.0)
    with pytest.raises(BudgetError, match="certified 0 of 13 steps"):
        controllable_sets(named_plant("DoubleIntegrator"), certify=True)


@pytest.mark.extra
@pytest.mark.parametrize(("n", "kind"), [(2, "singular"), (2, "polytopic"), (3, "stable")])
def test_exact_arithmetic_takes_over_a_step_that_fails_verification(monkeypatch, n, kind):
    expected = controllable_sets(random_plant(0, n, kind), max_steps=2)
    monkeypatch.setattr(_step, "_pushed", lambda model, *_: (model.X.H[:1], np.array([1e3])))
    found = controllable_sets(random_plant(0, n, kind), max_steps=2)
    for region, reference in zip(found, expected, strict=True):
        assert region <= reference <= region


@pytest.mark.extra
@pytest.mark.usefixtures("failing_qhull")
def test_exact_arithmetic_takes_over_from_qhull():
    hull = Polytope.from_vertices(np.vstack([OCTAHEDRON, np.zeros(3)]))
    assert len(hull.H) == 8
    assert same_points(Polytope(hull.H, hull.h).vertices, OCTAHEDRON)
    assert Polytope.from_vertices(np.eye(3)).affine_dimension == 2
    with pytest.raises(BudgetError, match="exact arithmetic on 3000 rows"):
        Polytope.from_vertices(np.random.default_rng(0).normal(size=(3000, 3)))


@pytest.mark.usefixtures("failing_qhull")
def test_without_the_extra_the_error_names_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "cdd", None)
    with pytest.raises(NumericalError, match="Qhull failed; install the `exact` extra"):
        Polytope.from_vertices(OCTAHEDRON)
    with pytest.raises(MissingExtraError, match="`exact` extra"):
        controllable_sets(Plant(0.5, 1, box(5), box(1)), certify=True)


def test_a_lone_equilibrium_in_a_corner_needs_no_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "cdd", None)
    plant = Plant([[0.5, -0.5], [0, -1]], [1, -1], Polytope.from_bounds([0, 0], [3, 2]), box(1))
    # Only u = −x₂ zeroes the second state, and then x₁ = 3·x₂ zeroes the first.
    assert same_points(controllable_sets(plant)[1].vertices, [[0, 0], [3, 1]])
    A = [[0.5, 1, -0.5], [-0.5, -0.5, 0], [-0.5, -1, -0.5]]
    B = [[0, 0, -0.5], [-0.5, 0.5, -1], [-1, -1, 0]]
    X, U = Polytope.from_bounds([0, -1, 0], [3, 2, 2]), Polytope.from_bounds(0, np.ones(3))
    assert same_points(controllable_sets(Plant(A, B, X, U)).limit.vertices, [[0, 0, 0]])
