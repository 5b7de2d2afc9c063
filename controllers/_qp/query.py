"""The vector of parameters that every QP of the controllers takes."""

from collections.abc import Iterator
from math import isfinite
from typing import Any

import numpy as np
from numpy import fromiter, ndarray  # Importing these names saves a look-up in `np` at every step.

from ..._core.checks import Array, Indices, Mask

_SUFFIX = np.array([1.0, 0.0])
"""The last two entries of a new query: the constant 1, and a relaxation of zero."""
_FLOAT = _SUFFIX.dtype


class Query:
    """The parameters of a controller's QP, as the vector p = (state, reference, 1, relaxation).

    The state is physical. The reference is a setpoint, or whatever else the QP aims at, such as an
    action. The constant 1 turns affine maps of the other entries into linear maps of p. The
    relaxation widens the constraints. A batch has one query per row. Other code should rely on this
    class for the layout of p.
    """

    __slots__ = ("_n", "p")
    ONE, RELAXATION = -2, -1

    def __init__(self, p: Array, n: int) -> None:
        self.p = p
        self._n = n

    @staticmethod
    def of(state: Array, reference: Array) -> "Query":
        """Return the query for a state and a reference, or a batch for rows of both."""
        if state.ndim == 1:
            return Query(np.concatenate((state, reference, _SUFFIX)), len(state))
        count, n = state.shape
        p = np.empty((count, n + reference.shape[1] + len(_SUFFIX)))
        p[:, :n] = state
        p[:, n : Query.ONE] = reference
        p[:, Query.ONE] = 1.0
        p[:, Query.RELAXATION] = 0.0
        return Query(p, n)

    @staticmethod
    def try_from_arguments(state: Any, setpoint: Any, n: int) -> "Query | None":
        """Return the query for a user's state and setpoint, or None if they need the full checks.

        Only finite float arrays of n entries are accepted. The code uses Python lists, which are
        faster than NumPy for so few numbers.
        """
        if type(state) is type(setpoint) is ndarray and state.shape == setpoint.shape == (n,):
            numbers = [*state.tolist(), *setpoint.tolist(), 1.0, 0.0]
            if state.dtype.kind == setpoint.dtype.kind == "f" and isfinite(sum(numbers)):
                return Query(fromiter(numbers, _FLOAT), n)
        return None

    @staticmethod
    def try_from_observation(observation: Any, n: int) -> "Query | None":
        """Return the query for a user's `[state, setpoint]`, or None if it needs more checks."""
        if type(observation) is ndarray and observation.shape == (2 * n,):
            numbers = [*observation.tolist(), 1.0, 0.0]
            if observation.dtype.kind == "f" and isfinite(sum(numbers)):
                return Query(fromiter(numbers, _FLOAT), n)
        return None

    @staticmethod
    def symbolic(n: int, references: int, variables: int = 0) -> "Query":
        """Return a query that holds matrices in place of numbers, for writing expressions.

        The transpose of its `state` is the matrix that selects the state from the vector of the
        decision variables followed by the query. The other parts work in the same way.
        """
        size = n + references + len(_SUFFIX)
        return Query(np.eye(variables + size, size, -variables), n)

    @property
    def state(self) -> Array:
        return self.p[..., : self._n]

    @property
    def reference(self) -> Array:
        return self.p[..., self._n : self.ONE]

    def reference_bytes(self) -> bytes:
        """Return the reference of a single query as bytes, which compare faster than arrays."""
        return self.p[self._n : Query.ONE].tobytes()

    def same_reference(self, other: "Query") -> bool:
        return self.reference_bytes() == other.reference_bytes()

    def changed_references(self, before: Array) -> Indices:
        """Return the rows of a batch whose reference has changed.

        `before` holds the earlier query of each row, as a vector of parameters.
        """
        # NumPy is several times faster if it compares whole rows, and if the long axis comes last.
        differs = np.ascontiguousarray((self.p != before).T[self._n : Query.ONE])
        return np.flatnonzero(differs.any(axis=0))

    def like(self, p: Array) -> "Query":
        """Return a query whose parameters are the vector `p`, split up as in this query."""
        return Query(p, self._n)

    def at(self, state: Array) -> "Query":
        """Return a copy of this single query with another state."""
        p = self.p.copy()
        p[: self._n] = state
        return Query(p, self._n)

    def relaxed(self, relaxation: float) -> "Query":
        """Return a copy of this single query with another relaxation."""
        return Query(np.append(self.p[: self.RELAXATION], relaxation), self._n)

    def __len__(self) -> int:
        return len(self.p)

    def __getitem__(self, rows: int | Indices | Mask) -> "Query":
        return Query(self.p[rows], self._n)

    def __iter__(self) -> Iterator["Query"]:
        return (Query(p, self._n) for p in self.p)
