"""A solver that wraps a solver, and learns the affine laws of the active sets that recur."""

from functools import partial
from typing import Any

import numpy as np

from ..._core.checks import Array, Indices, Mask
from ..._core.least_distance import Signs
from ..._core.tolerances import SOLVER
from .._qp import Program, Query
from .active_set import ActiveSetSolver, pieces
from .law_tree import NO_GAP, LawTree
from .solver import Prediction, Solution, Solver
from .standard import Law, StandardForm

_SMALL, _PATIENCE_SMALL, _PATIENCE_LARGE = 20, 3, 30
"""A law waits until it would have saved what it costs to derive. That takes so many solves of its
active set, by whether the problem has few variables: a large law is dear to derive and to test."""

_MAX_SIGHTINGS = 20_000
_NO_LAW = -1
_NOTHING = np.zeros(0)


class CachedSolver(Solver):
    """A law is used only inside its critical region, so the cache changes times, never results."""

    _last: int
    """The law of the last single query, or `_NO_LAW`."""

    def __init__(self, program: Program) -> None:
        self._solver = ActiveSetSolver(program)
        self._form, self.outputs = self._solver.form, self._solver.outputs
        self._patience = _PATIENCE_SMALL if self._form.size <= _SMALL else _PATIENCE_LARGE
        self._clear()

    def __getstate__(self) -> dict[str, Any]:
        return {key: vars(self)[key] for key in ("_solver", "_form", "outputs", "_patience")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self._clear()

    def solve(self, query: Query, *, careful: bool = False) -> Solution | None:
        if careful:
            return self._solver.solve(query, careful=True)
        gap = self._search(query.p)
        if not isinstance(gap, int):
            return gap
        if (found := self._solver.optimum(query.p, self._law_of)) is None:
            return None
        self._last = self._learn(found[1], gap)
        self._clear_if_stale()
        return self._solver.solution(found[0], query.p)

    def recall(self, query: Query) -> Solution | None:
        """By the last law, or by one that has followed it before."""
        found = self._search(query.p)
        return None if isinstance(found, int) else found

    def unconstrained(self, query: Query) -> Solution:
        """What would be optimal without any constraint."""
        return self._solver.solution(np.zeros(self._form.size), query.p)

    def solve_batch(self, queries: Query, episodes: Indices) -> tuple[Array, Mask]:
        if self.tree.large and not self._solver.breaks_ties:  # a search would cost what it saves
            return self._solver.solve_batch(queries, episodes)
        outputs, found = np.empty((len(queries), self.outputs)), np.empty(len(queries), dtype=bool)
        for piece in pieces(len(queries), self._form):
            outputs[piece], found[piece] = self._solve_rows(queries.p[piece], episodes[piece])
        self._clear_if_stale()
        return outputs, found

    def _solve_rows(self, P: Array, episodes: Indices) -> tuple[Array, Mask]:
        outputs, found, gaps = self.tree.find_each(P)
        if len(rows := (~found).nonzero()[0]):
            points, signs, solved = self._solver.optima(P[rows], episodes[rows], self._law_of)
            outputs[rows] = np.hstack([points, P[rows]]) @ self._form.applied.T
            found[rows] = solved
            for active, gap in zip(signs[solved], gaps[rows[solved]].tolist(), strict=True):
                self._learn(active, gap)
        return outputs, found

    def _search(self, p: Array) -> Solution | int:
        """The solution by a stored law, or the gap at which the search ended.

        After an active set without a law, the next one seldom has one, and DAQP is warm.
        """
        if self._last == _NO_LAW:
            return NO_GAP
        tree, m = self.tree, self._form.first
        found = tree.find_after(self._last, p)
        if isinstance(found, int):
            return found
        number, values, excess = found
        self._last = number
        predict = partial(_predicted, self._form, tree.laws[number], p)
        watched = values[m : self.outputs] if self.outputs > m else _NOTHING
        return Solution(values[:m], predict, watched, number == 0 and excess < -SOLVER)

    def _learn(self, signs: Signs, gap: int) -> int:
        """The law of an active set that was solved for. It fills the gap where the search ended."""
        number = self._number(signs, self._patience)
        if number != _NO_LAW:
            self.tree.link(gap, number)
        return number

    def _law_of(self, signs: Signs) -> Law | None:
        number = self._number(signs, 1)
        return self._form.law(signs) if number == _NO_LAW else self.tree.laws[number]

    def _number(self, signs: Signs, patience: int) -> int:
        """Of an active set's law, which is stored when that set is seen `patience` times."""
        key = signs.tobytes()
        if (number := self._numbers.get(key)) is not None:
            return number
        seen = self._sightings[hash(key)] = self._sightings.get(hash(key), 0) + 1
        if seen < patience:
            return _NO_LAW
        if self.tree.full:
            self._misses += 1
            return _NO_LAW
        if (law := self._form.law(signs)) is None:
            self._sightings[hash(key)] = 0
            return _NO_LAW
        return self._numbers.setdefault(key, self.tree.add(law))

    def _clear_if_stale(self) -> None:
        if len(self._sightings) > _MAX_SIGHTINGS:
            self._sightings.clear()
        if self._misses > 100 * self.tree.capacity:  # what it holds is no longer wanted
            self._clear()

    def _clear(self) -> None:
        self.tree = LawTree(self._form)
        self._numbers: dict[bytes, int] = {}
        self._sightings: dict[int, int] = {}
        self._misses = self._last = 0
        self._number(np.zeros(len(self._form.M), np.int8), 1)  # law 0 has no active constraint


def _predicted(form: StandardForm, law: Law, p: Array) -> Prediction:
    return form.prediction(law.solution @ p, p)
