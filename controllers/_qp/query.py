"""The parameters of every program."""

from collections.abc import Iterator
from math import isfinite
from typing import Any

import numpy as np
from numpy import fromiter, ndarray  # a look-up in `np` is slow enough to count here

from ..._core.checks import Array, Indices, Mask

_TAIL = np.array([1.0, 0.0])
_FLOAT = _TAIL.dtype


class Query:
    """What a controller is asked: the vector p = (state, reference, 1, relaxation).

    The state is physical. The reference is a setpoint, or whatever else a program aims at. The 1
    makes affine maps of the rest linear, and the relaxation widens the constraints. A batch has
    one query per row. Nothing else knows this layout.
    """

    __slots__ = ("_n", "p")
    ONE, RELAXATION = -2, -1

    def __init__(self, p: Array, n: int) -> None:
        self.p, self._n = p, n

    @staticmethod
    def of(state: Array, reference: Array) -> "Query":
        if state.ndim == 1:
            return Query(np.concatenate((state, reference, _TAIL)), len(state))
        count, n = state.shape
        p = np.empty((count, n + reference.shape[1] + len(_TAIL)))
        p[:, :n] = state
        p[:, n : Query.ONE] = reference
        p[:, Query.ONE] = 1.0
        p[:, Query.RELAXATION] = 0.0
        return Query(p, n)

    @staticmethod
    def quickly(state: Any, setpoint: Any, n: int) -> "Query | None":
        """From a user's arguments, if they are finite arrays of the right shape.

        On a few numbers Python is quicker than NumPy.
        """
        if type(state) is type(setpoint) is ndarray and state.shape == setpoint.shape == (n,):
            numbers = [*state.tolist(), *setpoint.tolist(), 1.0, 0.0]
            if state.dtype.kind == setpoint.dtype.kind == "f" and isfinite(sum(numbers)):
                return Query(fromiter(numbers, _FLOAT), n)
        return None

    @staticmethod
    def observed(observation: Any, n: int) -> "Query | None":
        """The same from a user's `[state, setpoint]`."""
        if type(observation) is ndarray and observation.shape == (2 * n,):
            numbers = [*observation.tolist(), 1.0, 0.0]
            if observation.dtype.kind == "f" and isfinite(sum(numbers)):
                return Query(fromiter(numbers, _FLOAT), n)
        return None

    @staticmethod
    def symbolic(n: int, references: int, variables: int = 0) -> "Query":
        """A query whose parts, transposed, are the matrices that pick them from (variables, p)."""
        size = n + references + len(_TAIL)
        return Query(np.eye(variables + size, size, -variables), n)

    @property
    def state(self) -> Array:
        return self.p[..., : self._n]

    @property
    def reference(self) -> Array:
        return self.p[..., self._n : self.ONE]

    def reference_bytes(self) -> bytes:
        """Of a single query. They are quicker to compare than numbers."""
        return self.p[self._n : Query.ONE].tobytes()

    def same_reference(self, other: "Query") -> bool:
        return self.reference_bytes() == other.reference_bytes()

    def changed_references(self, before: Array) -> Indices:
        """The rows of a batch whose references are not those of the vectors `before`."""
        # NumPy is several times quicker on whole rows, and with the long axis last.
        differs = np.ascontiguousarray((self.p != before).T[self._n : Query.ONE])
        return np.flatnonzero(differs.any(axis=0))

    def like(self, p: Array) -> "Query":
        """Another query of this layout, from its vector."""
        return Query(p, self._n)

    def at(self, state: Array) -> "Query":
        """A single query with this one's reference."""
        p = self.p.copy()
        p[: self._n] = state
        return Query(p, self._n)

    def relaxed(self, relaxation: float) -> "Query":
        return Query(np.append(self.p[: self.RELAXATION], relaxation), self._n)

    def __len__(self) -> int:
        return len(self.p)

    def __getitem__(self, rows: int | Indices | Mask) -> "Query":
        return Query(self.p[rows], self._n)

    def __iter__(self) -> Iterator["Query"]:
        return (Query(p, self._n) for p in self.p)
