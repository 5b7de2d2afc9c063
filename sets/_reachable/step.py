"""The step from a set S_i to the set S_{i+1}, in scaled coordinates, and its verification."""

import numpy as np

from ..._core.checks import Array, Mask
from ..._core.errors import BudgetError, InvalidArgumentError, NumericalError
from ..._core.least_distance import LeastDistance
from ..._core.linalg import row_norms, without_rounding_errors
from ..._core.tolerances import FEASIBLE, INCIDENCE, ROUNDING, SET
from .._plant import Model
from .._polytope import (
    Geometry,
    Polytope,
    as_polytope,
    intersection,
    pontryagin_difference,
    with_fallback,
)
from .certify import exact_step_back

_MAX_PUSHED_POINTS = 1200
"""With more than four states, the most points whose convex hull `step_back` may compute.

Each point is a vertex of a set S_i plus the effect of a vertex of U. So many of them share a plane
that Qhull can take minutes on a few thousand.
"""

_MAX_SEGMENTS = 8
"""The most segments between vertices of U that `can_enter` tries before it solves QPs."""


def step_back(model: Model, target: Polytope, disturbance: Polytope | None = None) -> Polytope:
    """Return {x in X : Ax + Bu + W ⊆ target for some u in U}, for a bounded set `target`.

    That set is X ∩ A⁻¹((target ⊖ W) ⊕ −BU). The preimage under A is computed from the inequalities,
    so A may be singular.
    """
    if not model.bounded:
        raise InvalidArgumentError(
            "explicit sets need bounds on every state and input, and this plant has some without"
        )
    if disturbance is not None:
        target = pontryagin_difference(target, disturbance)
    if target.is_empty:
        return target
    points = target._geometry.points

    def floating() -> Geometry:
        input_effects = -model.U.vertices @ model.B.T
        rows, bounds = _pushed(model, target._geometry, input_effects)
        H = without_rounding_errors(rows @ model.A, np.abs(rows) @ np.abs(model.A))
        norms = row_norms(H)
        nonzero = norms > ROUNDING * np.abs(model.A).max()
        if (bounds[~nonzero] < -INCIDENCE).any():
            return Geometry.empty(model.n)
        H = np.concatenate([model.X.H, H[nonzero] / norms[nonzero, None]])
        h = np.concatenate([model.X.h, bounds[nonzero] / norms[nonzero]])
        size = np.abs(points).max(axis=0) + np.abs(input_effects).max(axis=0)
        result = intersection(H, h, points.mean(axis=0), np.abs(H) @ size)
        if len(result.rays) or not can_enter(model, result.points, target):
            raise NumericalError("a one-step set failed its verification")
        return result

    return Polytope._from(with_fallback(floating, lambda: exact_step_back(model, points)))


def _pushed(model: Model, target: Geometry, input_effects: Array) -> tuple[Array, Array]:
    """Return H and h of the set target ⊕ −BU. The rows have unit norm, and may be redundant.

    `input_effects` holds −Bu for each vertex u of U, as rows.
    """
    count = len(input_effects) * len(target.points)
    if model.n > 4 and count > _MAX_PUSHED_POINTS:
        raise BudgetError(
            f"a one-step set from {count} points in {model.n} dimensions is beyond the budget"
        )
    if model.n != 2 or model.m > 2:
        pushed = Polytope._hull_of_sums(target.points, input_effects)
        return pushed.H, pushed.h
    # In the plane no hull is needed, because a sum of two polygons has only the edge directions
    # of those polygons. U's vertices are in order, so neighbouring vertices give its edges.
    edges = input_effects - np.concatenate([input_effects[1:], input_effects[:1]])
    normals = without_rounding_errors(edges[:, ::-1] * (1.0, -1.0), np.abs(input_effects).max())
    normals = normals[normals.any(axis=1)]
    H = np.concatenate([target.H, normals, -normals])
    H /= row_norms(H)[:, None]
    return H, (target.points @ H.T).max(axis=0) + (input_effects @ H.T).max(axis=0)


def scaled_disturbance(model: Model, disturbance: Polytope) -> Polytope:
    """Check a user's W, and return it in scaled coordinates.

    A disturbance is a difference of states, so W is scaled but not shifted.
    """
    W = as_polytope("disturbance", disturbance, model.n)
    return W._mapped(1 / model.x.scale, np.zeros(model.n))


def can_enter(model: Model, states: Array, target: Polytope) -> bool:
    """Return whether every state has an admissible input that takes it into the set `target`."""
    margin = SET - FEASIBLE + ROUNDING * np.abs(states).max(initial=0.0)
    effect = target.H @ model.B
    slack = target.h + margin - states @ (target.H @ model.A).T
    # For most states, an input between two successive vertices of U works. That test is quick, so
    # a QP is solved only for the remaining states.
    corners = model.U.vertices[:_MAX_SEGMENTS]
    segments = len(corners) if len(corners) > 2 else 1
    for index in range(segments):
        if len(slack):
            slack = slack[~_feasible_on_segment(effect, slack, corners[index - 1], corners[index])]
    if not len(slack):
        return True
    solver = LeastDistance(np.vstack([effect, model.U.H]))
    return all(solver.solve(None, np.concatenate([row, model.U.h]), careful=True) for row in slack)


def _feasible_on_segment(effect: Array, slack: Array, start: Array, end: Array) -> Mask:
    """Return for each row of `slack` whether some u on a segment satisfies effect·u ≤ slack.

    The segment runs from the input `start` to the input `end`.
    """
    room = slack - effect @ start
    rate = effect @ (end - start)
    falling = rate < -INCIDENCE
    least = (room[:, falling] / rate[falling]).max(axis=1, initial=0.0).clip(max=1.0)
    feasible: Mask = (least[:, None] * rate - room).max(axis=1) <= FEASIBLE
    return feasible
