"""The solution of QPs by DAQP, an active-set solver with warm starts."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from ..._core.checks import Array, Indices, Mask
from ..._core.least_distance import LeastDistance, Signs
from ..._core.machine import one_blas_thread
from ..._core.tolerances import RELAXATION, SOLVER, TIE_BREAK_WEIGHTS
from ...sets._plant import Model
from ...sets._reachable import path_depth, path_lengths
from .._qp import Program, Query
from .solver import Prediction, Solution, Solver
from .standard import Law, StandardForm

LawOf = Callable[[Signs], Law | None]
"""A function that returns the affine law of an active set, or None if it has no law."""

_FEW = 3
"""Up to this many queries are solved faster one at a time than as a batch."""

_PIECE = 2**19
"""A batch is split into parts, in which queries times constraints is about this number."""


def batch_slices(count: int, form: StandardForm) -> list[slice]:
    """Return slices that split a batch of `count` rows into parts of limited memory."""
    size = max(_PIECE // form.most_tests, 64)
    return [slice(start, start + size) for start in range(0, max(count, 1), size)]


class ActiveSetSolver(Solver):
    """Solves a QP by the active-set solver DAQP at every query, without a cache of laws."""

    def __init__(self, program: Program) -> None:
        form = self.form = StandardForm(program)
        self.outputs = len(form.applied)
        self.breaks_ties = 0 < form.tied < form.size
        weights = TIE_BREAK_WEIGHTS if self.breaks_ties else (1.0,)
        self._units = [np.where(np.arange(form.size) < form.tied, 1.0, w**0.5) for w in weights]
        self._solvers: dict[int, LeastDistance] = {}
        self._last_signs = np.zeros((0, len(form.M)), np.int8)

    def solve(self, query: Query, *, careful: bool = False) -> Solution | None:
        found = self.optimum(query.p, self.form.law, careful)
        return None if found is None else self.solution(found[0], query.p)

    def solve_batch(self, queries: Query, episodes: Indices) -> tuple[Array, Mask]:
        _, outputs, found = self._solve_in_pieces(queries.p, episodes)
        return outputs, found

    def solve_each(self, queries: Query, episodes: Indices) -> list[Solution | None]:
        """Return the optimal solution for each query of a batch, or None where none is found."""
        if len(queries) <= _FEW:
            return [self.solve(query) for query in queries]
        points, outputs, found = self._solve_in_pieces(queries.p, episodes)
        m = self.form.first
        predict = self.form.prediction
        return [
            Solution(values[:m], partial(predict, w, p), values[m:]) if solved else None
            for w, p, values, solved in zip(points, queries.p, outputs, found.tolist(), strict=True)
        ]

    def _solve_in_pieces(self, P: Array, episodes: Indices) -> tuple[Array, Array, Mask]:
        """Solve the QP for each query vector in the rows of `P`, in parts of limited memory.

        Return three arrays, each with a row for each query. The first holds the optimal variables
        of the `StandardForm`. The second holds the plan's first input, and then the further values
        that the program reports (`Program.watched`). The third says whether the QP was solved.
        """
        points = np.empty((len(P), self.form.size))
        found = np.empty(len(P), dtype=bool)
        with one_blas_thread:
            for piece in batch_slices(len(P), self.form):
                points[piece], _, found[piece] = self.optima(
                    P[piece], episodes[piece], self.form.law
                )
            return points, np.hstack([points, P]) @ self.form.applied.T, found

    def solution(self, w: Array, p: Array) -> Solution:
        """Return the `Solution` for the variables w of the standard form and the query vector p."""
        outputs = self.form.applied.dot(np.concatenate((w, p)))
        m = self.form.first
        return Solution(outputs[:m], partial(self.form.prediction, w, p), outputs[m:])

    def optimum(self, p: Array, law_of: LawOf, careful: bool = False) -> tuple[Array, Signs] | None:
        """Return the standard form's optimal variables and active set for the query vector p.

        The result is None if no solution is found.
        """
        if (bounds := self.form.bounds(p)) is None:
            return None
        if self.breaks_ties:
            return self._least_of_the_optima(p, bounds, law_of, careful)
        found = self._solver(0).solve(*bounds, careful=careful)
        return None if found is None else (found.point, found.signs)

    def optima(self, P: Array, episodes: Indices, law_of: LawOf) -> tuple[Array, Signs, Mask]:
        """Solve the QP for each query vector in the rows of `P`.

        Return the optimal variables of the standard form, the active sets, and a mask of the rows
        that were solved. In a large batch, each row is warm-started from the last active set of its
        episode.
        """
        form = self.form
        points = np.zeros((len(P), form.size))
        signs = np.zeros((len(P), len(form.M)), np.int8)
        lower, upper, found = form.bounds_of_each(P)
        # The standard form minimises the norm of its variables. Where zero satisfies all bounds it
        # is optimal, so only the other rows need the solver.
        breaks_lower = lower.max(axis=1, initial=0.0) > SOLVER
        breaks_upper = upper.min(axis=1, initial=0.0) < -SOLVER
        rows = np.flatnonzero(found & (breaks_lower | breaks_upper))
        if len(rows) > _FEW and not self.breaks_ties:
            points[rows], signs[rows], found[rows] = self._solver(0).solve_each(
                lower[rows], upper[rows], self._starts(episodes)[episodes[rows]]
            )
        else:
            for row in rows.tolist():
                if (optimum := self.optimum(P[row], law_of)) is None:
                    found[row] = False
                else:
                    points[row], signs[row] = optimum
        self._starts(episodes)[episodes[found]] = signs[found]
        return points, signs, found

    def _starts(self, episodes: Indices) -> Signs:
        """Return the table of every episode's last active set, grown to include these episodes."""
        if (missing := episodes.max(initial=0) + 1 - len(self._last_signs)) > 0:
            self._last_signs = np.pad(self._last_signs, ((0, missing), (0, 0)))
        return self._last_signs

    def _least_of_the_optima(
        self, p: Array, bounds: tuple[Array, Array], law_of: LawOf, careful: bool
    ) -> tuple[Array, Signs] | None:
        """Return the minimiser with the least tie-break cost, and its active set.

        The tie-break is a second cost that decides among equal minimisers. A solve with a small
        weight on it gives an active set. The law of that active set gives the limit for a weight of
        zero. If the law does not hold at the query, a smaller weight is tried.
        """
        best = None
        for level, unit in enumerate(self._units):
            found = self._solver(level).solve(*bounds, careful=careful or level > 0)
            if found is None:
                break
            signs = found.signs
            best = found.point * unit, signs
            law = law_of(signs)
            if law is not None and (w := self.form.optimal(law, p)) is not None:
                return w, signs
        return best

    def _solver(self, level: int) -> LeastDistance:
        """Return the DAQP solver in which the cost that breaks ties has the weight number `level`.

        The weights are `TIE_BREAK_WEIGHTS`. A program without such a cost has only level 0.
        """
        if level not in self._solvers:
            self._solvers[level] = LeastDistance(self.form.M * self._units[level])
        return self._solvers[level]


class PathSolvers:
    """Solvers for a QP that finds a path to an equilibrium, one for each of several lengths.

    `write` returns the program for a given length. Each solver is built when it is first used.
    """

    def __init__(self, model: Model, shortest: int, write: Callable[[int], Program]) -> None:
        self.depths = path_lengths(shortest, max(path_depth(model), shortest + 1))
        self._write = write
        self._solvers: dict[int, ActiveSetSolver] = {}

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_solvers": {}}

    def __iter__(self) -> Iterator[ActiveSetSolver]:
        for depth in self.depths:
            if depth not in self._solvers:
                self._solvers[depth] = ActiveSetSolver(self._write(depth))
            yield self._solvers[depth]

    def solve(self, query: Query) -> Prediction | None:
        """Return the path of the shortest length that has a solution, or None.

        If no length has a solution, the constraints are relaxed, but no more than is needed. A plan
        uses all of the relaxation that it is given, and the plant does not get the part of an input
        that lies beyond its bound.
        """
        for solver in self:
            if (solution := solver.solve(query)) is not None:
                return solution.predict()
        for solver in self:
            if (widest := solver.solve(query.relaxed(RELAXATION))) is not None:
                return (solver.solve_leniently(query) or widest).predict()
        return None
