"""A program as a least-distance problem, and the affine law of each of its active sets."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack, solve_triangular

from ..._core.checks import Array, Mask
from ..._core.least_distance import NO_BOUND, Signs
from ..._core.linalg import cleaned, largest, row_norms, split
from ..._core.tolerances import FEASIBLE, RANK, ROUNDING, SOLVER, TIE_BREAK_TEST
from .._qp import Program, Query
from .solver import Prediction

_DUAL_SCALE = 0.01
"""Multipliers are tested in units of what they move the solution by, times this."""

_COST_BLOCK = 4
"""A long cost is factored in blocks of this many rows for each column, so it is never copied."""


@dataclass(frozen=True)
class Law:
    """w = solution·p is optimal on its critical region: where it is feasible, and tests·p ≤ 0."""

    solution: Array
    tests: Array
    """The multipliers, negated."""


class StandardForm:
    """min ‖w‖² subject to lower·p ≤ M w ≤ upper·p, and fixed·p ≤ 0.

    With a tie-break, w[:tied] counts only among the minimisers of ‖w[tied:]‖².
    """

    def __init__(self, program: Program) -> None:
        size, self.tied, self.first = program.variables, program.tied, program.first
        count = program.limits.shape[1] - size
        limits = program.limits
        change = np.eye(size + count)  # (variables, parameters) from (w, parameters)
        if program.equal is not None:
            inverse, null, left = split(program.equal[:, :size])
            change = np.hstack([change[:, :size] @ null, change[:, size:]])
            change[:size, null.shape[1] :] = -inverse @ program.equal[:, size:]
            unmet = left.T @ program.equal  # what no choice of the variables can repair
            unmet[:, :size] = 0.0
            relaxation = np.eye(size + count)[Query.RELAXATION]
            limits = np.vstack([limits, np.vstack([unmet, -unmet]) - relaxation])
            size = null.shape[1]
        primary = _shortened(program.cost)
        cost = primary if program.tie is None else np.vstack([program.tie, primary])
        cost = cost @ change
        whiten = np.eye(size + count)
        if size:
            triangle = np.asarray(np.linalg.qr(cost, mode="r"))[:size]
            whiten[:size, :size] = solve_triangular(triangle[:, :size], np.eye(size))
            whiten[:size, size:] = -solve_triangular(triangle[:, :size], triangle[:, size:])
        change = change @ whiten
        limits = cleaned(limits @ change, np.abs(limits) @ np.abs(change))

        # Give each block of w the unit that makes its constraint rows of about unit size.
        for block in (slice(self.tied), slice(self.tied, size)):
            unit = row_norms(limits[:, block]).max(initial=0.0) or 1.0
            change[:, block] /= unit
            limits[:, block] /= unit
        self.unit = unit
        """‖w‖ is this many times the root of the cost, up to a constant."""
        self.output, self.cost = program.output @ change, primary @ change
        watched = program.output[:0] if program.watched is None else program.watched
        self.applied = np.vstack([program.output[: self.first], watched]) @ change
        self.states, self.theta = program.states @ change, program.theta @ change
        live = row_norms(limits[:, :size]) > 100 * ROUNDING
        self.size, self.fixed = size, limits[~live, size:]
        self.M, lower, upper = _two_sided(limits[live], size)
        self.limits = np.vstack([limits[live], np.pad(self.fixed, ((0, 0), (size, 0)))])
        """All constraints, as limits·(w, p) ≤ 0."""
        self._bounds = np.vstack([lower, upper, self.fixed])
        self._norms = row_norms(self.M)

    def law(self, signs: Signs) -> Law | None:
        """The law of an active set, if it is well determined."""
        active = signs.nonzero()[0]
        sides = signs[active]
        units = (sides * self._norms[active])[:, None]
        rows, bounds = self.M[active], self._bounds[active + (sides > 0) * len(self.M)]
        rows, bounds = rows / units, bounds / units
        found = _tied_law(rows, bounds, self.tied) if self.tied else _plain_law(rows, bounds)
        if found is None:
            return None
        solution, duals = found
        return Law(solution, -_DUAL_SCALE * duals)

    def optimal(self, law: Law, p: Array) -> Array | None:
        """The law's w, if the query lies in its critical region."""
        w: Array = law.solution.dot(p)
        tests = np.concatenate((self.limits.dot(np.concatenate((w, p))), law.tests.dot(p)))
        return w if largest(tests) <= FEASIBLE else None

    def prediction(self, w: Array, p: Array) -> Prediction:
        point = np.concatenate([w, p])
        residual, inputs = self.cost @ point, (self.output @ point).reshape(-1, self.first)
        states = (self.states @ point).reshape(len(inputs) + 1, -1)
        return Prediction(inputs, states, float(residual @ residual), self.theta @ point)

    @property
    def most_tests(self) -> int:
        active = min(self.size, len(self.M))
        return max(len(self.limits) + active * (2 if self.tied else 1), 1)

    def bounds(self, p: Array) -> tuple[Array, Array] | None:
        """Lower and upper, or None if a constraint fails that no variable affects."""
        values, count = self._bounds.dot(p), len(self.M)
        if len(self.fixed) and not largest(values[2 * count :]) <= FEASIBLE:
            return None
        return values[:count], values[count : 2 * count]

    def bounds_of_each(self, P: Array) -> tuple[Array, Array, Mask]:
        """The same for each row, and the rows for which those constraints hold."""
        lower, upper, fixed = np.hsplit(P @ self._bounds.T, [len(self.M), 2 * len(self.M)])
        return lower, upper, fixed.max(axis=1, initial=0.0) <= FEASIBLE


def _shortened(cost: Array) -> Array:
    """Rows with the same sum of squares, and no more of them than a few times the columns."""
    block = _COST_BLOCK * cost.shape[1]
    if len(cost) <= block:
        return cost
    triangle = cost[:0]
    for start in range(0, len(cost), block):
        triangle = np.asarray(np.linalg.qr(np.vstack([triangle, cost[start : start + block]]), "r"))
    return triangle


def _plain_law(rows: Array, bounds: Array) -> tuple[Array, Array] | None:
    """By the factors rowsᵀ = QR. LAPACK is called directly, as its wrappers cost more than it."""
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
    """The limit of min ε‖a‖² + ‖b‖² subject to G_a a + G_b b = bounds as ε → 0.

    Its multipliers are λ + εμ + …. Where λ ≥ 0, b is optimal. Where also λ + εμ ≥ 0 for some
    ε > 0, μ is non-negative on the rows that optimality does not pin, so a is least.
    """
    G_a, G_b = rows[:, :tied], rows[:, tied:]
    inverse_a, _, beyond = split(G_a, 1.0)
    beyond = cleaned(beyond, SOLVER / ROUNDING / 100)  # combinations of rows that a cannot serve
    inverse_b, _, dependent = split(beyond.T @ G_b, 1.0)
    if dependent.size:
        return None
    b = inverse_b @ (beyond.T @ bounds)
    a = inverse_a @ (bounds - G_b @ b)
    primary = -beyond @ (inverse_b.T @ b)
    secondary = -inverse_a.T @ a
    secondary -= beyond @ (inverse_b.T @ (G_b.T @ secondary))
    return np.concatenate([a, b]), np.concatenate([primary, secondary + primary / TIE_BREAK_TEST])


def _two_sided(limits: Array, size: int) -> tuple[Array, Array, Array]:
    """Pair opposite rows, which halves the solver's work."""
    keys = limits[:, :size].round(14)
    unpaired: dict[bytes, int] = {}
    kept: list[int] = []
    lower = np.zeros((len(limits), limits.shape[1] - size))
    lower[:, Query.ONE] = -NO_BOUND
    for index, key in enumerate(keys):
        partner = unpaired.pop((0.0 - key).tobytes(), None)
        if partner is None:
            unpaired[(key + 0.0).tobytes()] = index
            kept.append(index)
        else:
            lower[partner] = limits[index, size:]
    return np.ascontiguousarray(limits[kept, :size]), lower[kept], -limits[kept, size:]
