"""A program as a least-distance problem, and the affine law of each of its active sets."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack, solve_triangular

from ..._core.checks import Array, Mask
from ..._core.least_distance import NO_BOUND, Signs
from ..._core.linalg import largest_entry, pinv_and_null_spaces, row_norms, without_rounding_errors
from ..._core.tolerances import FEASIBLE, RANK, ROUNDING, SOLVER, TIE_BREAK_TEST
from .._qp import Program, Query
from .solver import Prediction

_DUAL_SCALE = 0.01
"""Multipliers are multiplied by this factor before they are tested against the tolerance.

The active rows have unit norm, so a multiplier is the distance by which its constraint moves the
solution.
"""

_COST_BLOCK = 4
"""A cost with many rows is factored in blocks of this many rows per column, to save memory."""


@dataclass(frozen=True)
class Law:
    """The optimal variables of a QP for one active set, as a linear map of the query vector p.

    The variables are solution·p. They are optimal on the law's critical region, which is where they
    are feasible and tests·p ≤ 0.
    """

    solution: Array
    tests: Array
    """The rows that give the negated Lagrange multipliers from the query vector p."""


class StandardForm:
    """A program rewritten as min ‖w‖² subject to lower·p ≤ M w ≤ upper·p and fixed·p ≤ 0.

    Here p is the query vector, and w are new variables. If the program has a tie-break, ‖w[tied:]‖²
    is minimised first, and ‖w[:tied]‖² only decides among its minimisers.
    """

    def __init__(self, program: Program) -> None:
        self.tied = program.tied
        self.first = program.first
        size = program.variables
        count = program.limits.shape[1] - size
        limits = program.limits
        # The matrix `change` maps the new variables and the query to the program's original
        # variables and the query.
        change = np.eye(size + count)

        # Eliminate the equality constraints.
        if program.equal is not None:
            inverse, null, left = pinv_and_null_spaces(program.equal[:, :size])
            change = np.hstack([change[:, :size] @ null, change[:, size:]])
            change[:size, null.shape[1] :] = -inverse @ program.equal[:, size:]
            # The part of the equalities that no variable affects becomes a condition on the query.
            unmet = left.T @ program.equal
            unmet[:, :size] = 0.0
            relaxation = np.eye(size + count)[Query.RELAXATION]
            limits = np.vstack([limits, np.vstack([unmet, -unmet]) - relaxation])
            size = null.shape[1]

        # Whiten the cost, which means to change the variables so that the cost becomes their
        # squared norm.
        primary = _shortened(program.cost)
        cost = primary if program.tie is None else np.vstack([program.tie, primary])
        cost = cost @ change
        whiten = np.eye(size + count)
        if size:
            triangle = np.asarray(np.linalg.qr(cost, mode="r"))[:size]
            whiten[:size, :size] = solve_triangular(triangle[:, :size], np.eye(size))
            whiten[:size, size:] = -solve_triangular(triangle[:, :size], triangle[:, size:])
        change = change @ whiten
        limits = without_rounding_errors(limits @ change, np.abs(limits) @ np.abs(change))

        # The variables form two blocks: those that only break ties, and those of the main cost.
        # Scale each block so that its largest constraint row has the norm 1.
        for block in (slice(self.tied), slice(self.tied, size)):
            unit = row_norms(limits[:, block]).max(initial=0.0) or 1.0
            change[:, block] /= unit
            limits[:, block] /= unit
        self.unit = unit
        """The scale of the variables that enter the main cost.

        That cost is their squared norm divided by unit², plus a term that depends only on the
        query.
        """
        self.output = program.output @ change
        self.cost = primary @ change
        watched = program.output[:0] if program.watched is None else program.watched
        self.applied = np.vstack([program.output[: self.first], watched]) @ change
        self.states = program.states @ change
        self.theta = program.theta @ change

        # Separate the constraints that depend on the variables from those that depend only on the
        # query.
        live = row_norms(limits[:, :size]) > 100 * ROUNDING
        self.size = size
        self.fixed = limits[~live, size:]
        self.M, lower, upper = _two_sided(limits[live], size)
        self.limits = np.vstack([limits[live], np.pad(self.fixed, ((0, 0), (size, 0)))])
        """All constraints, as limits·(variables, query) ≤ 0."""
        self._bounds = np.vstack([lower, upper, self.fixed])
        self._norms = row_norms(self.M)

    def law(self, signs: Signs) -> Law | None:
        """Return the law of an active set, or None if the active rows are linearly dependent.

        `signs` has an entry for each row of the constraint matrix `M`: 1 at its upper bound, −1 at
        its lower bound, and 0 if the row is not active.
        """
        active = signs.nonzero()[0]
        sides = signs[active]
        units = (sides * self._norms[active])[:, None]
        rows = self.M[active] / units
        # In `_bounds`, the upper bounds follow the lower bounds.
        bounds = self._bounds[active + (sides > 0) * len(self.M)] / units
        found = _tied_law(rows, bounds, self.tied) if self.tied else _plain_law(rows, bounds)
        if found is None:
            return None
        solution, duals = found
        return Law(solution, -_DUAL_SCALE * duals)

    def optimal(self, law: Law, p: Array) -> Array | None:
        """Return the law's variables at the query vector p, or None outside its critical region."""
        w: Array = law.solution.dot(p)
        tests = np.concatenate((self.limits.dot(np.concatenate((w, p))), law.tests.dot(p)))
        return w if largest_entry(tests) <= FEASIBLE else None

    def prediction(self, w: Array, p: Array) -> Prediction:
        point = np.concatenate([w, p])
        residual = self.cost @ point
        inputs = (self.output @ point).reshape(-1, self.first)
        states = (self.states @ point).reshape(len(inputs) + 1, -1)
        return Prediction(inputs, states, float(residual @ residual), self.theta @ point)

    @property
    def most_tests(self) -> int:
        """The most inequalities of any critical region, counting constraints and multipliers."""
        active = min(self.size, len(self.M))
        return max(len(self.limits) + active * (2 if self.tied else 1), 1)

    def bounds(self, p: Array) -> tuple[Array, Array] | None:
        """Return the lower and upper bounds of the constraint rows `M` for the query vector p.

        The result is None if the query violates a constraint that no variable affects.
        """
        values = self._bounds.dot(p)
        count = len(self.M)
        if len(self.fixed) and not largest_entry(values[2 * count :]) <= FEASIBLE:
            return None
        return values[:count], values[count : 2 * count]

    def bounds_of_each(self, P: Array) -> tuple[Array, Array, Mask]:
        """Return the lower and upper bounds of the constraint rows `M` for each query in `P`.

        The third result is a mask of the queries that meet the constraints that no variable
        affects.
        """
        lower, upper, fixed = np.hsplit(P @ self._bounds.T, [len(self.M), 2 * len(self.M)])
        return lower, upper, fixed.max(axis=1, initial=0.0) <= FEASIBLE


def _shortened(cost: Array) -> Array:
    """Return a cost with the same sum of squares, and at most `_COST_BLOCK` rows per column."""
    block = _COST_BLOCK * cost.shape[1]
    if len(cost) <= block:
        return cost
    triangle = cost[:0]
    for start in range(0, len(cost), block):
        triangle = np.asarray(np.linalg.qr(np.vstack([triangle, cost[start : start + block]]), "r"))
    return triangle


def _plain_law(rows: Array, bounds: Array) -> tuple[Array, Array] | None:
    """Return the solution and the multipliers of min ‖w‖² subject to rows·w = bounds·p.

    Here w are the variables and p is the query vector. Both results are matrices that act on p. The
    result is None if the rows are linearly dependent. The method is a QR factorisation of rowsᵀ.
    LAPACK is called directly, because SciPy's wrappers take longer than the computation.
    """
    count, size = rows.shape
    if not count:
        return np.zeros((size, bounds.shape[1])), bounds
    if count > size:
        return None
    factors, reflections, _, _ = lapack.dgeqrf(rows.T)
    R = factors[:count]
    if lapack.dtrcon(R)[0] <= RANK:
        return None
    scaled = lapack.dtrtrs(R, bounds, trans=1)[0]
    return lapack.dorgqr(factors, reflections)[0] @ scaled, -lapack.dtrtrs(R, scaled)[0]


def _tied_law(rows: Array, bounds: Array, tied: int) -> tuple[Array, Array] | None:
    """Return the solution and the multipliers of an active set, for a program with a tie-break.

    The first `tied` variables a only break ties, and the other variables b make up the main cost.
    For the query vector p, the solution is the limit of min ε‖a‖² + ‖b‖² subject to rows·(a, b) =
    bounds·p as ε → 0. The multipliers have the expansion λ + εμ + …. If λ ≥ 0, then b is optimal.
    If also λ + εμ ≥ 0 for some ε > 0, then μ ≥ 0 on the rows with λ = 0, and so ‖a‖ is least among
    the minimisers. The result is None if the rows are linearly dependent.
    """
    G_a, G_b = rows[:, :tied], rows[:, tied:]
    inverse_a, _, beyond = pinv_and_null_spaces(G_a, 1.0)
    # The columns of `beyond` are the combinations of active constraints on which the variables that
    # only break ties have no effect.
    beyond = without_rounding_errors(beyond, SOLVER / ROUNDING / 100)
    inverse_b, _, dependent = pinv_and_null_spaces(beyond.T @ G_b, 1.0)
    if dependent.size:
        return None
    b = inverse_b @ (beyond.T @ bounds)
    a = inverse_a @ (bounds - G_b @ b)
    primary = -beyond @ (inverse_b.T @ b)
    secondary = -inverse_a.T @ a
    secondary -= beyond @ (inverse_b.T @ (G_b.T @ secondary))
    return np.concatenate([a, b]), np.concatenate([primary, secondary + primary / TIE_BREAK_TEST])


def _two_sided(limits: Array, size: int) -> tuple[Array, Array, Array]:
    """Return the constraint matrix and its lower and upper bounds, as maps of the query.

    The constraints are limits·(variables, query) ≤ 0, with `size` variables. Opposite constraints
    are merged into one row, which halves the solver's work.
    """
    keys = limits[:, :size].round(14)
    unpaired: dict[bytes, int] = {}
    kept: list[int] = []
    lower = np.zeros((len(limits), limits.shape[1] - size))
    lower[:, Query.ONE] = -NO_BOUND
    # `0.0 - key` and `key + 0.0` contain no −0.0, whose bytes would differ from those of 0.0.
    for index, key in enumerate(keys):
        partner = unpaired.pop((0.0 - key).tobytes(), None)
        if partner is None:
            unpaired[(key + 0.0).tobytes()] = index
            kept.append(index)
        else:
            lower[partner] = limits[index, size:]
    return np.ascontiguousarray(limits[kept, :size]), lower[kept], -limits[kept, size:]
