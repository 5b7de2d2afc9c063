"""Slower methods for the least-distance problems on which DAQP fails."""

import daqp
import numpy as np
from scipy.linalg import lstsq
from scipy.optimize import nnls

from ..checks import Array
from ..linalg import largest_entry, row_norms
from ..tolerances import FEASIBLE, RANK, ROUNDING, SOLVER
from .problem import NO_BOUND, Nearest, excess_over_bounds
from .workspace import daqp_settings


def refined(M: Array, lower: Array, upper: Array, multipliers: Array) -> Nearest | None:
    """Minimise ‖z‖² to full precision, with the constraints of one active set as equalities.

    The constraints are lower ≤ Mz ≤ upper, and the active ones have nonzero `multipliers`.

    Return None if the resulting point violates a constraint.
    """
    active = multipliers != 0
    rows = M[active]
    bounds = np.where(multipliers > 0, upper, lower)[active]
    norms = row_norms(rows)
    point = lstsq(rows / norms[:, None], bounds / norms, ROUNDING, lapack_driver="gelsy")[0]
    holds = largest_entry(excess_over_bounds(M.dot(point), lower, upper)) <= FEASIBLE
    return Nearest(point, multipliers) if holds else None


def with_small_pivots(M: Array, lower: Array, upper: Array) -> Nearest | None:
    """Minimise ‖z‖² subject to lower ≤ Mz ≤ upper with DAQP from a cold start, or return None.

    DAQP is set to treat nearly dependent constraints as independent.
    """
    size = M.shape[1]
    settings = daqp_settings(size) | {"sing_tol": ROUNDING / 10, "iter_limit": 200 + 40 * size}
    _, _, flag, info = daqp.solve(np.eye(size), np.zeros(size), M, upper, lower, **settings)
    return refined(M, lower, upper, info["lam"]) if flag > 0 else None


def by_least_squares(M: Array, lower: Array, upper: Array, near: Array) -> Nearest | None:
    """Minimise ‖z‖² subject to lower ≤ Mz ≤ upper, or return None if no solution is found.

    The method is Lawson and Hanson's reduction to non-negative least squares.

    `near` is a guess of the solution. The method starts with the constraints that are tightest at
    that guess, and adds the violated constraints until there are none.
    """
    # Each two-sided constraint becomes two one-sided constraints, whose rows have unit norm.
    norms = np.tile(row_norms(M), 2)
    rows = np.vstack([M, -M]) / norms[:, None]
    bounds = np.r_[upper, -lower]
    distances = (bounds + SOLVER) / norms
    used = np.zeros(len(bounds), dtype=bool)
    tightest = np.argsort(distances - rows @ near)[: len(near) + 20]
    used[tightest] = True
    used &= bounds < NO_BOUND / 2
    size = max(-distances.min(initial=0.0), ROUNDING)
    one_sided_multipliers = np.zeros(len(bounds))
    while used.any():
        system = np.vstack([rows[used].T, distances[used] / size])
        try:
            weights, residual = nnls(
                system, -np.eye(len(system))[-1], maxiter=10 * len(bounds) + 50
            )
        except RuntimeError:
            return None
        if residual <= RANK:  # a zero residual proves that the constraints contradict each other
            return None
        one_sided_multipliers[used] = weights * size / residual**2
        point = -one_sided_multipliers @ rows
        violated = (point @ rows.T > distances) & ~used
        if not violated.any():
            break
        used |= violated
    on_upper, on_lower = np.split(one_sided_multipliers / norms, 2)
    multipliers = on_upper - on_lower
    found = refined(M, lower, upper, multipliers)
    if found is None:
        found = refined(M, lower - SOLVER, upper + SOLVER, multipliers)
    return found
