"""The adapter to the QP solver DAQP, with slower methods for the cases in which DAQP fails.

The problems have the least-distance form: find the vector z that minimises ‖z‖² subject to lower ≤
Mz ≤ upper. Each row of the matrix M is one constraint.
"""

from itertools import islice
from time import perf_counter
from typing import Any, NamedTuple

import daqp
import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lstsq
from scipy.optimize import nnls

from .checks import Array, Indices, Mask
from .linalg import largest_entry, row_norms
from .machine import run_in_threads, threads
from .tolerances import FEASIBLE, RANK, ROUNDING, SOLVER

NO_BOUND = 1e30
"""The number that DAQP takes for an infinite bound."""

_INFEASIBLE = -1
"""DAQP's exit flag for an infeasible problem. Positive flags mean success."""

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

_THREAD_ENTRIES = 3000
"""A batch of QPs uses threads only if the constraint matrix has more entries than this.

For smaller QPs, threads cost more time than they save.
"""

_THREAD_ROWS = 16
"""A batch uses threads only if it has at least this many QPs, as starting threads takes time."""

_THREAD_MICROSECONDS = 60
"""A batch uses threads only if one QP takes longer than this.

Quicker QPs spend most of their time in Python, where the threads would wait for each other.
"""

_TIMED_ROWS = 8
"""This many QPs of a batch are timed to decide on threads. No solution depends on that decision."""

Signs = NDArray[np.int8]
"""An active set, as a sign per constraint: 1 at its upper bound, −1 at its lower, or else 0."""

_SENSES = np.array([0, 1, 3], np.intc)
"""DAQP's codes for a constraint that is inactive, at its upper bound, or at its lower bound.

The constraint's sign in an active set, which is 0, 1 or −1, is the index into this array.
"""


class Nearest(NamedTuple):
    """The solution of a least-distance problem: the feasible point nearest to the origin."""

    point: Array
    multipliers: Array
    """Each constraint's multiplier: positive at its upper bound, and negative at its lower one."""

    @property
    def signs(self) -> Signs:
        return np.sign(self.multipliers).astype(np.int8)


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
        self._workspace = _Workspace(M, first_rows)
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
            excess = _excess(self._M.dot(found.point), lower, upper)
            worst = largest_entry(excess) if len(excess) else 0.0
            if worst <= SOLVER or not self._add_violated_rows(excess):
                break
            flag, found = self._workspace.solve(lower, upper, found.signs)
        if found is None or not worst <= FEASIBLE:
            if flag == _INFEASIBLE and not careful:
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
        excess = _excess(points @ self._M.T, lower, upper)
        worst = excess.max(axis=1, initial=0.0)
        answered = flags > 0
        found = answered & (worst <= FEASIBLE)
        again = np.flatnonzero(answered & (worst > SOLVER))
        failed = ~found & (flags != _INFEASIBLE)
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
            self._workspace = _Workspace(self._M, self._ever_active)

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
        self._workspace = _Workspace(self._M, wanted)
        return True

    def _solve_after_failure(
        self, rough: Nearest | None, lower: Array, upper: Array
    ) -> Nearest | None:
        """Solve by slower methods after DAQP has failed. Return None if they fail too.

        `rough` is DAQP's solution if DAQP returned one that violates the constraints.
        """
        if _excess(0.0, lower, upper)[~self._nonzero].max(initial=0.0) > FEASIBLE:
            return None
        if not self._tall:
            return self._by_slower_methods(self._nonzero, rough, lower, upper)
        while found := self._by_slower_methods(self._workspace.has, rough, lower, upper):
            excess = _excess(self._M.dot(found.point), lower, upper)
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
        found = None if rough is None else _refined(*problem, rough.multipliers[chosen])
        if found is None:
            self._workspace.warm = False
            if problem[0].size <= _MAX_LEAST_SQUARES_ENTRIES:
                found = _by_least_squares(*problem, self._last.point)
            else:
                found = _with_small_pivots(*problem)
        if found is None:
            return None
        multipliers = np.zeros(len(chosen))
        multipliers[chosen] = found.multipliers
        return Nearest(found.point, multipliers)


class _Workspace:
    """The solver DAQP, set up for the rows of the constraint matrix M that the mask `has` selects.

    Each thread has its own solver object, a `daqp.Model`. This class does not check the solutions.
    """

    def __init__(self, M: Array, has: Mask) -> None:
        self.has = has
        self._rows = np.ascontiguousarray(M[has])
        self._kept = np.flatnonzero(has)
        self._has_all_rows = bool(has.all())
        self._models: list[Any] = []
        self.warm = False
        """Whether the first `daqp.Model` still holds the factorisation from the last `solve`."""

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_models": [], "warm": False}

    def solve(
        self, lower: Array, upper: Array, start: Signs | None = None
    ) -> tuple[int, Nearest | None]:
        """Return DAQP's exit flag, and its solution or None.

        DAQP starts from the active set `start`. Without one, DAQP reuses its last factorisation.
        """
        kept = self._kept
        if not len(kept):
            return 1, Nearest(np.zeros(self._rows.shape[1]), np.zeros(len(upper)))
        if not self._has_all_rows:
            lower, upper = lower[kept], upper[kept]
        senses = None if start is None else _SENSES[start[kept]]
        model = (self._models or self._set_up(1))[0]
        self.warm = False
        flag = model.update(None, None, None, upper, lower, senses)
        if flag < 0:
            return flag, None
        point, _, flag, info = model.solve()
        if flag <= 0:
            return flag, None
        self.warm = True
        multipliers = info["lam"]
        if not self._has_all_rows:
            multipliers = np.zeros(len(self.has))
            multipliers[kept] = info["lam"]
        return flag, Nearest(point, multipliers)

    def solve_each(self, lower: Array, upper: Array, starts: Signs) -> tuple[Array, Signs, Indices]:
        """Solve a batch, and return the solutions, their active sets and DAQP's exit flags."""
        count = len(upper)
        kept = self._kept
        points = np.zeros((count, self._rows.shape[1]))
        signs = np.zeros(starts.shape, np.int8)
        if not len(kept):
            return points, signs, np.ones(count, np.intp)
        senses = _SENSES.take(starts.take(kept, axis=1))
        # All threads take their problems from this one iterator. That is safe because only one
        # thread at a time runs Python code.
        problems = enumerate(zip(upper.take(kept, 1), lower.take(kept, 1), senses, strict=True))
        no_answer = (points[0], 0.0, _INFEASIBLE, {"lam": np.zeros(len(kept))})
        answers: list[Any] = [no_answer] * count

        def work(model: Any, most: int | None = None) -> None:
            for row, problem in islice(problems, most):
                if model.update(None, None, None, *problem) >= 0:
                    answers[row] = model.solve()

        worthwhile = self._rows.size > _THREAD_ENTRIES and count >= _THREAD_ROWS
        if worthwhile:
            first_model = self._set_up(1)[0]
            start = perf_counter()
            work(first_model, _TIMED_ROWS)
            worthwhile = perf_counter() - start > _TIMED_ROWS * _THREAD_MICROSECONDS / 1e6
        run_in_threads(work, self._set_up(threads() if worthwhile else 1))
        self.warm = False
        found_points, _, flags, infos = zip(*answers, strict=True)
        found = np.array(flags) > 0
        multipliers = np.array([info["lam"] for info in infos])
        # This is the sign of each multiplier, computed directly as int8.
        signs[:, kept] = (multipliers > 0).view(np.int8) - (multipliers < 0).view(np.int8)
        points[found] = np.array(found_points)[found]
        signs[~found] = 0
        return points, signs, np.array(flags)

    def _set_up(self, count: int) -> list[Any]:
        """Return `count` of DAQP's solver objects, and create those that do not exist yet."""
        loose = np.full(len(self._rows), NO_BOUND)
        size = self._rows.shape[1]
        while len(self._models) < count:
            model = daqp.Model()
            self._models.append(model)
            model.settings = _settings(size)
            model.setup(np.eye(size), None, self._rows, loose, -loose)
        return self._models[:count]


def _settings(variables: int) -> dict[str, Any]:
    return {
        "primal_tol": SOLVER,
        "progress_tol": 0.0,
        "cycle_tol": 50,
        "iter_limit": 200 + 10 * variables,
        "zero_tol": ROUNDING**2,  # DAQP's default takes a row with a norm below 3e-6 for zero
    }


def _excess(values: Array | float, lower: Array, upper: Array) -> Array:
    """Return by how much each value is outside its bounds. The result is negative inside them."""
    return np.maximum(values - upper, lower - values)


def _refined(M: Array, lower: Array, upper: Array, multipliers: Array) -> Nearest | None:
    """Minimise ‖z‖² to full precision, with the constraints of one active set as equalities.

    The constraints are lower ≤ Mz ≤ upper, and the active ones have nonzero `multipliers`.

    Return None if the resulting point violates a constraint.
    """
    active = multipliers != 0
    rows = M[active]
    bounds = np.where(multipliers > 0, upper, lower)[active]
    norms = row_norms(rows)
    point = lstsq(rows / norms[:, None], bounds / norms, ROUNDING, lapack_driver="gelsy")[0]
    holds = largest_entry(_excess(M.dot(point), lower, upper)) <= FEASIBLE
    return Nearest(point, multipliers) if holds else None


def _with_small_pivots(M: Array, lower: Array, upper: Array) -> Nearest | None:
    """Minimise ‖z‖² subject to lower ≤ Mz ≤ upper with DAQP from a cold start, or return None.

    DAQP is set to treat nearly dependent constraints as independent.
    """
    size = M.shape[1]
    settings = _settings(size) | {"sing_tol": ROUNDING / 10, "iter_limit": 200 + 40 * size}
    _, _, flag, info = daqp.solve(np.eye(size), np.zeros(size), M, upper, lower, **settings)
    return _refined(M, lower, upper, info["lam"]) if flag > 0 else None


def _by_least_squares(M: Array, lower: Array, upper: Array, near: Array) -> Nearest | None:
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
    found = _refined(M, lower, upper, multipliers)
    if found is None:
        found = _refined(M, lower - SOLVER, upper + SOLVER, multipliers)
    return found


def nearest_in(H: Array, h: Array, point: Array) -> Array | None:
    """Return the point of {x : Hx ≤ h} that is nearest to `point`, or None if none is found."""
    found = LeastDistance(H).solve(None, h - H @ point, careful=True)
    return None if found is None else point + found.point
