"""A solver that stores the affine laws of recurring active sets, to avoid calls of DAQP."""

from functools import partial
from typing import Any

import numpy as np

from ..._core.checks import Array, Indices, Mask
from ..._core.least_distance import Signs
from ..._core.tolerances import SOLVER
from .._qp import Program, Query
from .active_set import ActiveSetSolver, batch_slices
from .law_tree import NO_GAP, LawTree
from .solver import Prediction, Solution, Solver
from .standard import Law, StandardForm

_SMALL = 20
"""A QP with at most this many variables counts as small, and its laws are stored sooner."""

_PATIENCE_SMALL = 3
"""In a small problem, a law is derived once its active set has occurred this many times.

By then, the law would have saved as much time as it takes to derive.
"""

_PATIENCE_LARGE = 30
"""In a large problem, a law is derived once its active set has occurred this many times.

The wait is longer than in a small problem, because a large law is slow to derive and to test.
"""

_MAX_COUNTED_SETS = 20_000
"""The cache counts how often each active set occurs, for at most this many active sets."""

_NO_LAW = -1
_NOTHING = np.zeros(0)


class CachedSolver(Solver):
    """Answers a query by a stored affine law if one holds, and otherwise by DAQP.

    A law is used only inside its critical region, so the cache changes times, never results.
    """

    _last: int
    """The number of the law that solved the last single query, or `_NO_LAW`."""

    def __init__(self, program: Program) -> None:
        self._solver = ActiveSetSolver(program)
        self._form = self._solver.form
        self.outputs = self._solver.outputs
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
        solution_or_gap = self._search(query.p)
        if not isinstance(solution_or_gap, int):
            return solution_or_gap
        if (found := self._solver.optimum(query.p, self._law_of)) is None:
            return None
        w, signs = found
        self._last = self._learn(signs, solution_or_gap)
        self._clear_if_stale()
        return self._solver.solution(w, query.p)

    def recall(self, query: Query) -> Solution | None:
        """Return the solution by the last law used or by a law that has followed it, or None."""
        found = self._search(query.p)
        return None if isinstance(found, int) else found

    def unconstrained(self, query: Query) -> Solution:
        """Return the solution that would be optimal without the inequality constraints."""
        return self._solver.solution(np.zeros(self._form.size), query.p)

    def solve_batch(self, queries: Query, episodes: Indices) -> tuple[Array, Mask]:
        if self.tree.large and not self._solver.breaks_ties:
            # Searching among large laws would take as much time as it saves.
            return self._solver.solve_batch(queries, episodes)
        outputs = np.empty((len(queries), self.outputs))
        found = np.empty(len(queries), dtype=bool)
        for piece in batch_slices(len(queries), self._form):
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
        """Return the solution for the query vector p by a stored law, if one is found.

        Otherwise return the *gap*, which is the index of the missing child at which the search of
        the tree ended. If the last active set had no stored law, there is no search. The next
        active set then seldom has a law either, and DAQP has a good warm start.
        """
        if self._last == _NO_LAW:
            return NO_GAP
        tree = self.tree
        m = self._form.first
        found = tree.find_after(self._last, p)
        if isinstance(found, int):
            return found
        number, values, excess = found
        self._last = number
        predict = partial(_predicted, self._form, tree.laws[number], p)
        watched = values[m : self.outputs] if self.outputs > m else _NOTHING
        return Solution(values[:m], predict, watched, number == 0 and excess < -SOLVER)

    def _learn(self, signs: Signs, gap: int) -> int:
        """Count an active set that DAQP found, and return the number of its law or `_NO_LAW`.

        If the active set has a stored law, that law is added to the search tree at `gap`, the
        missing child at which the search ended.
        """
        number = self._number(signs, self._patience)
        if number != _NO_LAW:
            self.tree.link(gap, number)
        return number

    def _law_of(self, signs: Signs) -> Law | None:
        number = self._number(signs, 1)
        return self._form.law(signs) if number == _NO_LAW else self.tree.laws[number]

    def _number(self, signs: Signs, patience: int) -> int:
        """Return the number of an active set's law, or `_NO_LAW` if the law is not stored.

        The law is stored once the active set has occurred `patience` times.
        """
        key = signs.tobytes()
        if (number := self._numbers.get(key)) is not None:
            return number
        seen = self._sightings.get(hash(key), 0) + 1
        self._sightings[hash(key)] = seen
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
        if len(self._sightings) > _MAX_COUNTED_SETS:
            self._sightings.clear()
        # If the store of laws is full and often lacks the needed law, its laws are out of date.
        if self._misses > 100 * self.tree.capacity:
            self._clear()

    def _clear(self) -> None:
        self.tree = LawTree(self._form)
        self._numbers: dict[bytes, int] = {}
        self._sightings: dict[int, int] = {}
        self._misses = 0
        self._last = 0
        self._number(np.zeros(len(self._form.M), np.int8), 1)  # Law 0 has no active constraint.


def _predicted(form: StandardForm, law: Law, p: Array) -> Prediction:
    return form.prediction(law.solution @ p, p)
