"""What a solver is, and what it returns."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..._core.checks import Array, Indices, Mask
from ..._core.tolerances import RELAXATION, SOLVER
from .._qp import Query


class Prediction(NamedTuple):
    inputs: Array
    """Physical, one row per step."""
    states: Array
    """Scaled, one row per step and one for the end."""
    cost: float
    theta: Array | None = None


@dataclass(slots=True)
class Solution:
    """The physical input to apply now. The whole prediction is worked out only on request."""

    input: Array
    predict: Callable[[], Prediction]
    watched: Array = field(default_factory=lambda: np.zeros(0))
    """The values of the program's `watched` rows."""
    unconstrained: bool = False
    """Whether it is known that every constraint holds with room to spare."""
    relaxation: float = 0.0
    layer: int | None = None

    @staticmethod
    def of(prediction: Prediction) -> "Solution":
        return Solution(prediction.inputs[0], lambda: prediction)


class Solver(ABC):
    """Solves one program for changing queries. Every solution has been checked."""

    outputs: int
    """The entries of the first input, and the watched rows."""
    bisections = 10

    @abstractmethod
    def solve(self, query: Query, *, careful: bool = False) -> Solution | None:
        """The optimum. None means infeasible, or unless `careful` too hard to tell."""

    def recall(self, query: Query) -> Solution | None:
        """The optimum, if it is at hand without solving."""
        return None

    def solve_batch(self, queries: Query, episodes: Indices) -> tuple[Array, Mask]:
        """The outputs of those rows that can be answered together, and which they are."""
        return np.zeros((len(queries), self.outputs)), np.zeros(len(queries), dtype=bool)

    def feasible(self, query: Query) -> bool:
        """Whether `solve_leniently` has a solution."""
        return self.solve(query.relaxed(RELAXATION), careful=True) is not None

    def solve_leniently(self, query: Query) -> Solution | None:
        """The optimum, under the least relaxation that a state just outside the domain needs.

        A plan uses all the room that it is given, so any more than the least would pile up.
        """
        if (exact := self.solve(query)) is not None:
            return exact
        low, high = SOLVER, RELAXATION
        if (best := self.solve(query.relaxed(high), careful=True)) is None:
            return None
        if (exact := self.solve(query, careful=True)) is not None:
            return exact
        for _ in range(self.bisections):
            middle = (low * high) ** 0.5
            found = self.solve(query.relaxed(middle), careful=True)
            low, high, best = (middle, high, best) if found is None else (low, middle, found)
        best.relaxation = high
        return best
