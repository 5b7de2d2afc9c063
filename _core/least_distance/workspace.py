"""The adapter to the QP solver DAQP, for one problem or for a batch that threads share."""

from itertools import islice
from time import perf_counter
from typing import Any

import daqp
import numpy as np

from ..checks import Array, Indices, Mask
from ..machine import run_in_threads, threads
from ..tolerances import ROUNDING, SOLVER
from .problem import NO_BOUND, Nearest, Signs

INFEASIBLE = -1
"""DAQP's exit flag for an infeasible problem. Positive flags mean success."""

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

_SENSES = np.array([0, 1, 3], np.intc)
"""DAQP's codes for a constraint that is inactive, at its upper bound, or at its lower bound.

The constraint's sign in an active set, which is 0, 1 or −1, is the index into this array.
"""


class Workspace:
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
        no_answer = (points[0], 0.0, INFEASIBLE, {"lam": np.zeros(len(kept))})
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
            model.settings = daqp_settings(size)
            model.setup(np.eye(size), None, self._rows, loose, -loose)
        return self._models[:count]


def daqp_settings(variables: int) -> dict[str, Any]:
    return {
        "primal_tol": SOLVER,
        "progress_tol": 0.0,
        "cycle_tol": 50,
        "iter_limit": 200 + 10 * variables,
        "zero_tol": ROUNDING**2,  # DAQP's default takes a row with a norm below 3e-6 for zero
    }
