"""The adapter to DAQP. Every QP is brought to the least-distance form min ‖w‖², l ≤ Mw ≤ u."""

from typing import Any, NamedTuple

import daqp
import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lstsq
from scipy.optimize import nnls

from .checks import Array, Indices, Mask
from .linalg import largest, row_norms
from .machine import side_by_side, threads
from .tolerances import FEASIBLE, RANK, ROUNDING, SOLVER

NO_BOUND = 1e30
_INFEASIBLE = -1
_QUICK_ENTRIES = 50_000
"""Above this size non-negative least squares takes seconds."""

_SMALL_ENTRIES, _SOLVES_ON_ALL_ROWS = 2000, 100
_TALL_ENTRIES, _TALL_RATIO = 200_000, 5
"""A problem is tall if it has more entries, and that many times as many rows as columns."""

_THREAD_ENTRIES, _THREAD_ROWS = 3000, 16
"""Less work does not pay for a thread."""

Signs = NDArray[np.int8]
"""An active set: for each row 1 at its upper bound, −1 at its lower bound, and else 0."""

_SENSES = np.array([0, 1, 3], np.intc)
"""DAQP's codes for those signs."""


class Nearest(NamedTuple):
    point: Array
    multipliers: Array
    """One per row: positive on an active upper bound, negative on an active lower bound."""

    @property
    def signs(self) -> Signs:
        return np.sign(self.multipliers).astype(np.int8)


class LeastDistance:
    """Solves min ‖w‖² subject to lower ≤ M w ≤ upper, for one M and changing bounds.

    DAQP's time grows with the rows, and many are never active. So after some solves it keeps only
    those that have been, and gets back any other that an answer violates. A tall problem begins
    without any row, and gets a few at a time. No answer leaves without a check of all constraints.
    Not safe to share between threads.
    """

    def __init__(self, M: Array) -> None:
        norms = row_norms(M)
        self._M, self._live = M, norms > ROUNDING * 100 * norms.max(initial=0.0)
        self._tall = M.size > _TALL_ENTRIES and len(M) > _TALL_RATIO * M.shape[1]
        self._workspace = _Workspace(M, self._live & (not self._tall))
        self._last = Nearest(np.zeros(M.shape[1]), np.zeros(len(M)))
        self._ever_active = np.zeros(len(M), dtype=bool)
        self._until_screening = _SOLVES_ON_ALL_ROWS if M.size > _SMALL_ENTRIES else 0

    def solve(self, lower: Array | None, upper: Array, *, careful: bool = False) -> Nearest | None:
        """The solution, or None if none was found. It starts from the last one's active set.

        DAQP works with MMᵀ, so it can take nearly parallel constraints for contradictory ones.
        With `careful`, a slower method that does not square the condition gets the last word.
        """
        if lower is None:
            lower = np.full(len(upper), -NO_BOUND)
        start = None if self._workspace.warm else self._last.signs
        flag, found = self._workspace.solve(lower, upper, start)
        while found is not None:
            excess = _excess(self._M.dot(found.point), lower, upper)
            worst = largest(excess) if len(excess) else 0.0
            if worst <= SOLVER or not self._take_back(excess):
                break
            flag, found = self._workspace.solve(lower, upper, found.signs)
        if found is None or not worst <= FEASIBLE:
            if flag == _INFEASIBLE and not careful:
                return None
            found = self._second_opinion(found, lower, upper)
        if found is not None:
            self._last = found
            if self._until_screening > 0:
                self._screen(found.multipliers[None])
        return found

    def solve_each(self, lower: Array, upper: Array, starts: Signs) -> tuple[Array, Signs, Mask]:
        """`solve` for bounds as rows: the points, their active sets, and which were found.

        Each row starts from its own active set, so no row's answer depends on the thread that
        finds it.
        """
        points, signs, flags = self._workspace.solve_each(lower, upper, starts)
        excess = _excess(points @ self._M.T, lower, upper)
        worst, answered = excess.max(axis=1, initial=0.0), flags > 0
        found, again = answered & (worst <= FEASIBLE), np.flatnonzero(answered & (worst > SOLVER))
        failed = ~found & (flags != _INFEASIBLE)
        if len(again) and self._take_back(excess[again].max(axis=0)):
            points[again], signs[again], found[again] = self.solve_each(
                lower[again], upper[again], signs[again]
            )
            failed[again] = False
        for row in np.flatnonzero(failed).tolist():
            first = Nearest(points[row], signs[row].astype(float)) if answered[row] else None
            if (second := self._second_opinion(first, lower[row], upper[row])) is not None:
                points[row], signs[row], found[row] = second.point, second.signs, True
        if self._until_screening > 0:
            self._screen(signs[found])
        return points, signs, found

    def _screen(self, solutions: Array | Signs) -> None:
        self._ever_active |= solutions.any(axis=0)
        self._until_screening -= int(solutions.any(axis=1).sum())
        if self._until_screening <= 0:
            self._workspace = _Workspace(self._M, self._ever_active)

    def _take_back(self, excess: Array) -> bool:
        """Give DAQP violated rows that it lacks, and say whether there were any."""
        lacking = np.flatnonzero((excess > SOLVER) & self._live & ~self._workspace.has)
        if not len(lacking):
            return False
        if self._tall and len(lacking) > self._M.shape[1]:
            # Neighbouring rows are nearly alike, so the worst of each group stands for the others.
            groups = np.array_split(lacking, self._M.shape[1])
            lacking = np.array([group[excess[group].argmax()] for group in groups])
        wanted = self._workspace.has.copy()
        wanted[lacking] = True
        self._workspace = _Workspace(self._M, wanted)
        return True

    def _second_opinion(self, first: Nearest | None, lower: Array, upper: Array) -> Nearest | None:
        """Where DAQP has failed, or its answer misses the constraints."""
        if _excess(0.0, lower, upper)[~self._live].max(initial=0.0) > FEASIBLE:
            return None
        if not self._tall:
            return self._by_slower_methods(self._live, first, lower, upper)
        while found := self._by_slower_methods(self._workspace.has, first, lower, upper):
            excess = _excess(self._M.dot(found.point), lower, upper)
            if not self._take_back(excess):
                break
            first = None
        return found

    def _by_slower_methods(
        self, live: Mask, first: Nearest | None, lower: Array, upper: Array
    ) -> Nearest | None:
        """The solution under the `live` rows alone."""
        problem = self._M[live], lower[live], upper[live]
        found = None if first is None else _refined(*problem, first.multipliers[live])
        if found is None:
            self._workspace.warm = False
            if problem[0].size <= _QUICK_ENTRIES:
                found = _by_least_squares(*problem, self._last.point)
            else:
                found = _with_small_pivots(*problem)
        if found is None:
            return None
        multipliers = np.zeros(len(live))
        multipliers[live] = found.multipliers
        return Nearest(found.point, multipliers)


class _Workspace:
    """DAQP on some of the rows, with a model for each thread. Its answers are not checked."""

    def __init__(self, M: Array, has: Mask) -> None:
        self.has, self._rows = has, np.ascontiguousarray(M[has])
        self._kept, self._whole = np.flatnonzero(has), bool(has.all())
        self._models: list[Any] = []
        self.warm = False
        """Whether its first model holds the factors of the last single solution."""

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_models": [], "warm": False}

    def solve(
        self, lower: Array, upper: Array, start: Signs | None = None
    ) -> tuple[int, Nearest | None]:
        """DAQP's exit flag and its answer. Without `start`, it reuses its last factorisation."""
        kept, senses = self._kept, None
        if not len(kept):
            return 1, Nearest(np.zeros(self._rows.shape[1]), np.zeros(len(upper)))
        if not self._whole:
            lower, upper = lower[kept], upper[kept]
        if start is not None:
            senses = _SENSES[start[kept]]
        model, self.warm = (self._models or self._set_up(1))[0], False
        if (flag := model.update(None, None, None, upper, lower, senses)) < 0:
            return flag, None
        point, _, flag, info = model.solve()
        if flag <= 0:
            return flag, None
        self.warm, multipliers = True, info["lam"]
        if not self._whole:
            multipliers = np.zeros(len(self.has))
            multipliers[kept] = info["lam"]
        return flag, Nearest(point, multipliers)

    def solve_each(self, lower: Array, upper: Array, starts: Signs) -> tuple[Array, Signs, Indices]:
        count, kept = len(upper), self._kept
        points, signs = np.zeros((count, self._rows.shape[1])), np.zeros(starts.shape, np.int8)
        if not len(kept):
            return points, signs, np.ones(count, np.intp)
        senses = _SENSES.take(starts.take(kept, axis=1))
        # Threads share this iterator. Each waits for the interpreter while another is in Python.
        problems = enumerate(zip(upper.take(kept, 1), lower.take(kept, 1), senses, strict=True))
        answers: list[Any] = [(points[0], 0.0, _INFEASIBLE, {"lam": np.zeros(len(kept))})] * count

        def work(model: Any) -> None:
            for row, problem in problems:
                if model.update(None, None, None, *problem) >= 0:
                    answers[row] = model.solve()

        worthwhile = self._rows.size > _THREAD_ENTRIES and count >= _THREAD_ROWS
        side_by_side(work, self._set_up(threads() if worthwhile else 1))
        self.warm = False
        found_points, _, flags, infos = zip(*answers, strict=True)
        found = np.array(flags) > 0
        multipliers = np.array([info["lam"] for info in infos])
        signs[:, kept] = (multipliers > 0).view(np.int8) - (multipliers < 0).view(np.int8)
        points[found], signs[~found] = np.array(found_points)[found], 0
        return points, signs, np.array(flags)

    def _set_up(self, count: int) -> list[Any]:
        loose, size = np.full(len(self._rows), NO_BOUND), self._rows.shape[1]
        while len(self._models) < count:
            self._models.append(model := daqp.Model())
            model.settings = _settings(size)
            model.setup(np.eye(size), None, self._rows, loose, -loose)
        return self._models[:count]


def _settings(variables: int) -> dict[str, Any]:
    return {
        "primal_tol": SOLVER,
        "progress_tol": 0.0,
        "cycle_tol": 50,
        "iter_limit": 200 + 10 * variables,
        "zero_tol": ROUNDING**2,  # by default a row shorter than 3e-6 counts as zero
    }


def _excess(values: Array | float, lower: Array, upper: Array) -> Array:
    return np.maximum(values - upper, lower - values)


def _refined(M: Array, lower: Array, upper: Array, multipliers: Array) -> Nearest | None:
    """The point for a known active set, to full precision, if it keeps to the constraints."""
    active = multipliers != 0
    rows, bounds = M[active], np.where(multipliers > 0, upper, lower)[active]
    norms = row_norms(rows)
    point = lstsq(rows / norms[:, None], bounds / norms, ROUNDING, lapack_driver="gelsy")[0]
    holds = largest(_excess(M.dot(point), lower, upper)) <= FEASIBLE
    return Nearest(point, multipliers) if holds else None


def _with_small_pivots(M: Array, lower: Array, upper: Array) -> Nearest | None:
    """DAQP again, cold, taking nearly dependent constraints for independent."""
    size = M.shape[1]
    settings = _settings(size) | {"sing_tol": ROUNDING / 10, "iter_limit": 200 + 40 * size}
    _, _, flag, info = daqp.solve(np.eye(size), np.zeros(size), M, upper, lower, **settings)
    return _refined(M, lower, upper, info["lam"]) if flag > 0 else None


def _by_least_squares(M: Array, lower: Array, upper: Array, near: Array) -> Nearest | None:
    """The reduction to non-negative least squares of Lawson and Hanson.

    It begins with the constraints that are tightest at a point near the answer, and adds those
    that it violates.
    """
    norms = np.tile(row_norms(M), 2)
    rows, bounds = np.vstack([M, -M]) / norms[:, None], np.r_[upper, -lower]
    distances, used = (bounds + SOLVER) / norms, np.zeros(len(bounds), dtype=bool)
    used[np.argsort(distances - rows @ near)[: len(near) + 20]] = True
    used &= bounds < NO_BOUND / 2
    size, both = max(-distances.min(initial=0.0), ROUNDING), np.zeros(len(bounds))
    while used.any():
        system = np.vstack([rows[used].T, distances[used] / size])
        try:
            weights, residual = nnls(
                system, -np.eye(len(system))[-1], maxiter=10 * len(bounds) + 50
            )
        except RuntimeError:
            return None
        if residual <= RANK:
            return None
        both[used] = weights * size / residual**2
        if not (violated := (-both @ rows @ rows.T > distances) & ~used).any():
            break
        used |= violated
    multipliers = np.subtract(*np.split(both / norms, 2))
    return _refined(M, lower, upper, multipliers) or _refined(
        M, lower - SOLVER, upper + SOLVER, multipliers
    )


def nearest_in(H: Array, h: Array, point: Array) -> Array | None:
    """The point of {x : Hx ≤ h} nearest to `point`."""
    found = LeastDistance(H).solve(None, h - H @ point, careful=True)
    return None if found is None else point + found.point
