"""Programs whose terminal constraint changes from step to step, around one whitened cost."""

import numpy as np

from ..sets._checks import Array
from ..sets._nearest import NO_BOUND, NearestPoint
from ._solver import Solver
from ._standard import Solution, StandardForm


class Amended(Solver):
    """A standard form under further constraints rows·(w, p) + column·λ ≤ h.

    The first `equal` of them are equalities. The variable λ exists if `column` does, and costs λ².
    """

    def __init__(
        self, form: StandardForm, rows: Array, h: Array, equal: int = 0, column: Array | None = None
    ) -> None:
        self._form, self._h, self._equal = form, h, equal
        self._offsets, known = rows[:, form.size :], len(form.M)
        M = np.zeros((known + len(h), form.size + (column is not None)))
        M[:known, : form.size], M[known:, : form.size] = form.M, rows[:, : form.size]
        if column is not None:
            M[known:, -1] = column / form.unit
        self._solver = NearestPoint(M)

    def solve(self, p: Array, *, careful: bool = False) -> Solution | None:
        form = self._form
        if not form.admits(p):
            return None
        (lower, upper), room = form.bounds(p), self._h - self._offsets @ p
        least = np.full(len(room), -NO_BOUND)
        least[: self._equal] = room[: self._equal] - p[-1]
        found = self._solver.solve(
            np.concatenate([lower, least]), np.concatenate([upper, room + p[-1]]), careful=careful
        )
        if found is None:
            return None
        solution, added = form.solution(found.point[: form.size], p), found.point[form.size :]
        return solution._replace(cost=solution.cost + float(added @ added) / form.unit**2)
