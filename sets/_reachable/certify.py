"""The recursion that computes the sets S_i, in exact rational arithmetic.

The exact recursion proves the floating-point results correct, and takes over where a floating-point
step fails.
"""

import time
from collections.abc import Sequence

import numpy as np

from ..._core.checks import Array
from ..._core.errors import BudgetError, NumericalError
from ..._core.limits import MAX_SET_SECONDS
from ..._core.progress import progress
from ..._core.tolerances import SET
from .._plant import Model, Plant
from .._polytope import (
    Geometry,
    Polytope,
    Rational,
    exact_intersection,
    generators,
    inequalities,
    rational,
    shrunk_set,
)


def certified_sets(
    plant: Plant, target: Polytope | None, sets: Sequence[Polytope]
) -> list[Polytope]:
    """Return the sets S_i after checking each against the same set in exact arithmetic.

    A set that fails the check is replaced by a slightly shrunk copy of the exact set. The floats of
    the plant are taken as exact numbers. A rounded flat set cannot lie exactly within the true flat
    set, so flat sets are only checked to the tolerance `SET`.
    """
    A, B = rational(plant.A), rational(plant.B)
    X = _rows(plant.state_set)
    U = _rows(plant.input_set)
    inputs = generators(*U)[0]
    points = _equilibria(A, B, X, U) if target is None else generators(*_rows(target))[0]
    result = [sets[0]]
    started = time.thread_time()
    last_finished = started
    last_duration = 0.0
    with progress("certifying sets") as report:
        for index, region in enumerate(sets[1:], 1):
            report(f"step {index} of {len(sets) - 1}")
            if not len(points):
                raise NumericalError(f"set {index - 1} is empty in exact arithmetic")
            # A step cannot be interrupted, and can take twice as long as the step before it.
            if last_finished - started + 2 * last_duration > MAX_SET_SECONDS:
                raise BudgetError(
                    f"exact arithmetic certified {index - 1} of {len(sets) - 1} steps in its "
                    f"{MAX_SET_SECONDS:.0f} s; ask for fewer with max_steps"
                )
            rows = _exact_rows(A, B, *X, inputs, points)
            points = generators(*rows)[0]
            if not _proven(region, rows, points):
                region = shrunk_set(Polytope._from(exact_intersection(*rows)), SET / 10)
                if not _proven(region, rows, points):
                    raise NumericalError(f"set {index} has no float form inside the exact set")
            result.append(region)
            now = time.thread_time()
            last_duration = now - last_finished
            last_finished = now
    return result


def _rows(region: Polytope) -> tuple[Rational, Rational]:
    return rational(region.H), rational(region.h)


def _equilibria(
    A: Rational, B: Rational, X: tuple[Rational, Rational], U: tuple[Rational, Rational]
) -> Rational:
    """Return exact points whose convex hull is X_s. X and U are each given as (H, h)."""
    n, m = B.shape
    steady = np.hstack([A - np.eye(n, dtype=int), B])
    limits = np.block(
        [[X[0], np.zeros((len(X[0]), m), int)], [np.zeros((len(U[0]), n), int), U[0]]]
    )
    rows = np.vstack([limits, steady, -steady])
    bounds = np.r_[X[1], U[1], np.zeros(2 * n, int)]
    return generators(rows, bounds)[0][:, :n]


def _proven(region: Polytope, rows: tuple[Rational, Rational], points: Rational) -> bool:
    """Return whether `region` lies within the exact set, and contains it up to `SET`.

    `rows` is the (H, h) of the exact set, and `points` are its vertices.
    """
    if not len(points) or region.is_empty:
        return region.is_empty and not len(points)
    if not region.contains(points.astype(float)).all():
        return False
    if region.affine_dimension < region.dimension:
        return region <= Polytope.from_vertices(points.astype(float))
    corners, rays = generators(*_rows(region))
    corners = np.vstack([corners, rational(region.vertices)])
    return not len(rays) and bool((corners @ rows[0].T <= rows[1]).all())


def _exact_rows(
    A: Rational, B: Rational, H: Rational, h: Rational, inputs: Rational, target: Rational
) -> tuple[Rational, Rational]:
    """Return the exact H and h of the states of X that reach a given set in one step.

    The arguments H and h describe X. `inputs` and `target` are the vertices of U and of the set to
    be reached.
    """
    rows, bounds = inequalities((target[:, None] - inputs @ B.T).reshape(-1, len(A)))
    return np.vstack([H, rows @ A]), np.r_[h, bounds]


def exact_step_back(model: Model, target: Array) -> Geometry:
    """Return the states of X that can reach the hull of the points `target` in one step.

    The set is computed exactly and then rounded.
    """
    data = (model.A, model.B, model.X.H, model.X.h, model.U.vertices, target)
    return exact_intersection(*_exact_rows(*map(rational, data)))
