"""Solving programs: the interface of both solver paths, and the fast one."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from ..sets._checks import Array, Mask
from ..sets._linalg import largest
from ..sets._nearest import NearestPoint
from ..sets._tolerances import FEASIBLE, RELAXATION, SOLVER, TIE_BREAK_WEIGHTS
from ._atlas import Atlas
from ._program import Program
from ._standard import Solution, StandardForm

_MAX_SIGHTINGS = 20_000
_HOPS = 3


class Solver(ABC):
    """Solves one program for changing parameters. Every solution has been checked."""

    bisections = 10
    unconstrained = False
    """Whether no constraint is active in what `recall` last returned."""

    @abstractmethod
    def solve(self, p: Array, *, careful: bool = False) -> Solution | None:
        """The optimum. None means infeasible, or unless `careful` too hard to tell."""

    def first_input(self, p: Array) -> Array | None:
        solution = self.solve(p)
        return None if solution is None else solution.inputs[0]

    def recall(self, p: Array) -> Array | None:
        """The first input, if it is at hand without solving."""
        return None

    def first_inputs(self, P: Array, size: int) -> tuple[Array, Mask]:
        """`first_input` for each row, and which rows have one."""
        inputs, found = np.zeros((len(P), size)), np.zeros(len(P), dtype=bool)
        for row, p in enumerate(P):
            if (first := self.first_input(p)) is not None:
                inputs[row], found[row] = first, True
        return inputs, found

    def forget(self) -> None:  # noqa: B027
        """Drop the warm start."""

    def feasible(self, p: Array) -> bool:
        """Whether `solve_leniently` has a solution."""
        return self.solve(relaxed(p, RELAXATION), careful=True) is not None

    def solve_leniently(self, p: Array) -> Solution | None:
        """The optimum, under the least relaxation that a state just outside the domain needs.

        A plan uses all the room that it is given, so any more than the least would pile up.
        """
        best = self.solve(p)
        if best is not None:
            return best
        low, high = SOLVER, RELAXATION
        best = self.solve(relaxed(p, high), careful=True)
        if best is None:
            return None
        if (exact := self.solve(p, careful=True)) is not None:
            return exact
        for _ in range(self.bisections):
            middle = (low * high) ** 0.5
            found = self.solve(relaxed(p, middle), careful=True)
            low, high, best = (middle, high, best) if found is None else (low, middle, found)
        return best._replace(relaxation=high)


class FastSolver(Solver):
    """Warm-started DAQP, behind a cache of the affine laws of recurring active sets."""

    _last: int
    """The law that was last used, whose table is `_hot`."""
    _hot: Array
    _turn: tuple[int, int] | None
    """The law and the test at which `recall` has just failed."""

    def __init__(self, program: Program) -> None:
        form = self._form = StandardForm(program)
        self._first, self.outputs = form.applied, len(form.applied)
        weights = TIE_BREAK_WEIGHTS if 0 < form.tied < form.size else (1.0,)
        self._units = [np.where(np.arange(form.size) < form.tied, 1.0, w**0.5) for w in weights]
        self._solvers: dict[int, NearestPoint] = {}
        # A law costs several solves to derive, so it waits until it has recurred.
        self._patience = 2 + form.size // 30
        self._clear()

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in self.__dict__.items() if k not in ("_atlas", "_laws", "_hot")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self._clear()

    def solve(self, p: Array, *, careful: bool = False) -> Solution | None:
        point = self._optimum(p, careful)[0]
        return None if point is None else self._form.solution(point, p)

    def recall(self, p: Array) -> Array | None:
        """Tries the last law, and then those that followed it when the same test failed."""
        first, law, table = self.outputs, self._last, self._hot
        self._turn = None
        for _ in range(_HOPS):
            values: Array = p.dot(table)
            worst = int(values[first:].argmax())
            if values[first + worst] <= SOLVER:
                self._last, self._hot, self.unconstrained = law, table, law == 0
                return values[:first]
            self._turn = self._turn or (law, worst)
            if (law := self._turns.get((law, worst), -1)) < 0:
                break
            table = self._atlas.table(law)
        return None

    def first_input(self, p: Array) -> Array | None:
        point, law = self._optimum(p, careful=False, learn=True)
        if law is not None:
            if self._turn is not None and len(self._turns) < _MAX_SIGHTINGS:
                self._turns[self._turn] = law
            self._last, self._hot = law, self._atlas.table(law)
        self._turn = None
        return None if point is None else self._first.dot(np.concatenate((point, p)))

    def first_inputs(self, P: Array, size: int) -> tuple[Array, Mask]:
        atlas = self._atlas
        inputs, found, gaps = atlas.search(P)
        for row in np.flatnonzero(~found).tolist():
            point, law = self._optimum(P[row], careful=False, learn=True)
            if point is not None:
                inputs[row], found[row] = self._first @ np.concatenate([point, P[row]]), True
                if law is not None and atlas is self._atlas:
                    atlas.link(int(gaps[row]), law)
        return inputs, found

    def forget(self) -> None:
        self._last, self._hot = 0, self._atlas.table(0)
        for solver in self._solvers.values():
            solver.forget()

    def _optimum(
        self, p: Array, careful: bool, learn: bool = False
    ) -> tuple[Array | None, int | None]:
        """The optimal w, and the number of its law if that is stored."""
        form = self._form
        if not form.admits(p):
            return None, None
        lower, upper = form.bounds(p)
        point = None
        for level, unit in enumerate(self._units):
            if level not in self._solvers:
                self._solvers[level] = NearestPoint(form.M * unit)
            found = self._solvers[level].solve(lower, upper, careful=careful or level > 0)
            if found is None:
                break
            point = found.point * unit
            if len(self._units) == 1:
                return point, self._law(found.multipliers, self._patience)[0] if learn else None
            # A small weight on the tie-break finds the active set, and its law the exact limit.
            number, solution, tests = self._law(found.multipliers, 1)
            if solution is not None and tests is not None and largest(p.dot(tests)) <= FEASIBLE:
                return solution @ p, number
        return point, None

    def _law(
        self, multipliers: Array, patience: int
    ) -> tuple[int | None, Array | None, Array | None]:
        """The stored number, solution map and tests of an active set that has recurred enough."""
        key = np.sign(multipliers).astype(np.int8).tobytes()
        first = self.outputs
        if key in self._laws:
            number, solution = self._laws[key]
            return number, solution, self._atlas.table(number)[:, first:]
        if self._atlas.full:
            self._misses += 1
            if self._misses > 100 * self._atlas.capacity:  # what it holds is no longer wanted
                self._clear()
            elif patience > 1:
                return None, None, None
        if len(self._sightings) > _MAX_SIGHTINGS:
            self._sightings.clear()
        seen = self._sightings[hash(key)] = self._sightings.get(hash(key), 0) + 1
        law = self._form.law(multipliers) if seen >= patience else None
        if law is None:
            return None, None, None
        if self._atlas.full:
            return None, law.solution, law.tests.T
        size = self._form.size
        number = self._atlas.add(
            self._first[:, :size] @ law.solution + self._first[:, size:], law.tests
        )
        self._laws[key] = number, law.solution
        return number, law.solution, law.tests.T

    def _clear(self) -> None:
        form = self._form
        self._atlas = Atlas(form.upper.shape[1], self.outputs, max(form.most_tests, 1))
        self._laws: dict[bytes, tuple[int, Array]] = {}
        self._sightings: dict[int, int] = {}
        self._misses = 0
        self._law(np.zeros(len(form.M)), 1)
        self._last, self._hot, self._turn = 0, self._atlas.table(0), None
        self._turns: dict[tuple[int, int], int] = {}


def relaxed(p: Array, relaxation: float) -> Array:
    return np.append(p[:-1], relaxation)
