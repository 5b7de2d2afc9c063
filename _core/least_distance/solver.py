"""The solver that chooses the constraints for DAQP, and checks every solution."""

import numpy as np

from ..checks import Array, Mask
from ..linalg import largest_entry, row_norms
from ..tolerances import FEASIBLE, ROUNDING, SOLVER
from .fallbacks import by_least_squares, refined, with_small_pivots
from .problem import NO_BOUND, Nearest, Signs, excess_over_bounds
from .workspace import INFEASIBLE, Workspace

_MAX_LEAST_SQUARES_ENTRIES = 50_000
"""The most entries of a constraint matrix for the fallback to non-negative least squares.

On a larger matrix, that method would take seconds.
"""

_SMALL_ENTRIES = 2000
"""If the constraint matrix has at most this many entries, DAQP always gets all constraints.

Leaving out the constraints that are never active would save little time.
"""

_SOLVES_ON_ALL_ROWS = 100
"""The number of solutions after which the constraints that were never active are left out.

Only solutions with an active constraint count. A constraint is added again when it is violated.
"""

_TALL_ENTRIES = 200_000
"""A QP gets its constraints a few at a time only if their matrix has more entries than this."""

_TALL_RATIO = 5
"""A QP gets its constraints a few at a time only if it has more than this many per variable."""


class LeastDistance:
    """A solver of min ‖z‖² subject to lower ≤ Mz ≤ upper, for a fixed M and changing bounds.

    Each row of the matrix M is one constraint. The time of the underlying solver DAQP grows with
    the number of rows, and many rows are never active. So after a number of solves, DAQP keeps only
    the rows that have been active. Any other row is added again when a solution violates it. A tall
    problem, which has far more rows than columns, starts without rows and gets a few at a time.

    Every solution is checked against all constraints. Threads must not share an instance.
    """

    def __init__(self, M: Array) -> None:
        norms = row_norms(M)
        self._M = M
        self._nonzero = norms > ROUNDING * 100 * norms.max(initial=0.0)
        self._tall = M.size > _TALL_ENTRIES and len(M) > _TALL_RATIO * M.shape[1]
        first_rows = np.zeros(len(M), dtype=bool) if self._tall else self._nonzero.copy()
        self._workspace = Workspace(M, first_rows)
        self._last = Nearest(np.zeros(M.shape[1]), np.zeros(len(M)))
        self._ever_active = np.zeros(len(M), dtype=bool)
        self._until_screening = _SOLVES_ON_ALL_ROWS if M.size > _SMALL_ENTRIES else 0

    def solve(self, lower: Array | None, upper: Array, *, careful: bool = False) -> Nearest | None:
        """Return the solution, or None if none was found. The last active set is the warm start.

        DAQP works with MMᵀ, so it can mistake nearly parallel constraints for contradictory ones.
        With `careful`, DAQP's report of infeasibility is checked by a slower and more accurate
        method.
        """
        if lower is None:
            lower = np.full(len(upper), -NO_BOUND)
        start = None if self._workspace.warm else self._last.signs
        flag, found = self._workspace.solve(lower, upper, start)
        while found is not None:
            excess = excess_over_bounds(self._M.dot(found.point), lower, upper)
            worst = largest_entry(excess) if len(excess) else 0.0
            if worst <= SOLVER or not self._add_violated_rows(excess):
                break
            flag, found = self._workspace.solve(lower, upper, found.signs)
        if found is None or not worst <= FEASIBLE:
            if flag == INFEASIBLE and not careful:
                return None
            found = self._solve_after_failure(found, lower, upper)
        if found is not None:
            self._last = found
            if self._until_screening > 0:
                self._screen(found.multipliers[None])
        return found

    def solve_each(self, lower: Array, upper: Array, starts: Signs) -> tuple[Array, Signs, Mask]:
        """Solve a batch of problems, one for each row of `lower` and `upper`.

        Return the solutions, their active sets, and a mask of the problems that were solved. Each
        problem starts from its own active set in `starts`, so its solution does not depend on the
        thread that solves it.
        """
        points, signs, flags = self._workspace.solve_each(lower, upper, starts)
        excess = excess_over_bounds(points @ self._M.T, lower, upper)
        worst = excess.max(axis=1, initial=0.0)
        answered = flags > 0
        found = answered & (worst <= FEASIBLE)
        again = np.flatnonzero(answered & (worst > SOLVER))
        failed = ~found & (flags != INFEASIBLE)
        if len(again) and self._add_violated_rows(excess[again].max(axis=0)):
            points[again], signs[again], found[again] = self.solve_each(
                lower[again], upper[again], signs[again]
            )
            failed[again] = False
        for row in np.flatnonzero(failed).tolist():
            rough = Nearest(points[row], signs[row].astype(float)) if answered[row] else None
            solution = self._solve_after_failure(rough, lower[row], upper[row])
            if solution is not None:
                points[row] = solution.point
                signs[row] = solution.signs
                found[row] = True
        if self._until_screening > 0:
            self._screen(signs[found])
        return points, signs, found

    def _screen(self, solutions: Array | Signs) -> None:
        """Record the active constraints. After enough solutions, DAQP keeps only those recorded."""
        self._ever_active |= solutions.any(axis=0)
        self._until_screening -= int(solutions.any(axis=1).sum())
        if self._until_screening <= 0:
            self._workspace = Workspace(self._M, self._ever_active)

    def _add_violated_rows(self, excess: Array) -> bool:
        """Give DAQP violated constraints that it lacks, and return whether there were any.

        `excess` holds the amount by which each constraint is violated.
        """
        lacking = np.flatnonzero((excess > SOLVER) & self._nonzero & ~self._workspace.has)
        if not len(lacking):
            return False
        if self._tall and len(lacking) > self._M.shape[1]:
            # Neighbouring rows are nearly equal, so only the most violated row of a group is added.
            groups = np.array_split(lacking, self._M.shape[1])
            lacking = np.array([group[excess[group].argmax()] for group in groups])
        wanted = self._workspace.has.copy()
        wanted[lacking] = True
        self._workspace = Workspace(self._M, wanted)
        return True

    def _solve_after_failure(
        self, rough: Nearest | None, lower: Array, upper: Array
    ) -> Nearest | None:
        """Solve by slower methods after DAQP has failed. Return None if they fail too.

        `rough` is DAQP's solution if DAQP returned one that violates the constraints.
        """
        if excess_over_bounds(0.0, lower, upper)[~self._nonzero].max(initial=0.0) > FEASIBLE:
            return None
        if not self._tall:
            return self._by_slower_methods(self._nonzero, rough, lower, upper)
        while found := self._by_slower_methods(self._workspace.has, rough, lower, upper):
            excess = excess_over_bounds(self._M.dot(found.point), lower, upper)
            if not self._add_violated_rows(excess):
                break
            rough = None
        return found

    def _by_slower_methods(
        self, chosen: Mask, rough: Nearest | None, lower: Array, upper: Array
    ) -> Nearest | None:
        """Return the solution under the `chosen` constraints alone, or None if none is found.

        `rough` is an inaccurate solution from DAQP, if there is one. Its active set is tried first.
        """
        problem = self._M[chosen], lower[chosen], upper[chosen]
        found = None if rough is None else refined(*problem, rough.multipliers[chosen])
        if found is None:
            self._workspace.warm = False
            if problem[0].size <= _MAX_LEAST_SQUARES_ENTRIES:
                found = by_least_squares(*problem, self._last.point)
            else:
                found = with_small_pivots(*problem)
        if found is None:
            return None
        multipliers = np.zeros(len(chosen))
        multipliers[chosen] = found.multipliers
        return Nearest(found.point, multipliers)


def nearest_in(H: Array, h: Array, point: Array) -> Array | None:
    """Return the point of {x : Hx ≤ h} that is nearest to `point`, or None if none is found."""
    found = LeastDistance(H).solve(None, h - H @ point, careful=True)
    return None if found is None else point + found.point
