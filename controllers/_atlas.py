"""A bounded cache of affine laws, searched for a whole batch at once.

The search is a tree that grows with use. Each node tests one law. A parameter that fails goes to
the child filed under the test that it fails most; where there is none, the solver takes over and
its law becomes that child. A law is only ever used where all its optimality tests pass, so the
tree decides speed and never results.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..sets._checks import Array, Indices, Mask
from ..sets._tolerances import SOLVER

_MAX_BYTES = 16 * 2**20
"""For the laws, and again for the tree."""

_MAX_DEPTH = 40
_CHUNK = 2**17


class Atlas:
    """Tables of shape (parameters, outputs + tests), and the tree over them."""

    def __init__(self, parameters: int, outputs: int, tests: int) -> None:
        self._outputs, self._tests = outputs, tests
        self._tables = np.empty((4, parameters, outputs + tests))
        self._children = np.zeros((4, tests), np.int32)
        self._table_of = np.zeros(4, np.intp)
        self.capacity = max(4, _MAX_BYTES // self._tables[0].nbytes)
        self._node_capacity = max(4, _MAX_BYTES // (self._children[0].nbytes + 8))
        self.laws, self._nodes = 0, 1

    @property
    def full(self) -> bool:
        return bool(self.laws == self.capacity or self._nodes == self._node_capacity)

    def add(self, outputs: Array, tests: Array) -> int:
        """Store a law and return its number. The first is the root of the tree."""
        if self.laws == len(self._tables):
            self._tables = _grown(self._tables, self.capacity)
        table = self._tables[self.laws]
        table[:] = 0.0
        table[-2] = -1.0  # unused tests always pass
        table[:, : len(outputs) + len(tests)] = np.vstack([outputs, tests]).T
        self.laws += 1
        return self.laws - 1

    def table(self, law: int) -> Array:
        table: Array = self._tables[law]
        return table

    def link(self, gap: int, law: int) -> None:
        """File a law at a gap that `search` reported."""
        node, test = divmod(gap, self._tests)
        if gap < 0 or self._children[node, test] or self._nodes == self._node_capacity:
            return
        if self._nodes == len(self._children):
            self._children = _grown(self._children, self._node_capacity)
            self._table_of = _grown(self._table_of, self._node_capacity)
        self._children[node, test], self._table_of[self._nodes] = self._nodes, law
        self._nodes += 1

    def search(self, P: Array) -> tuple[Array, Mask, Indices]:
        """For each row: the outputs, whether they were found, and if not the gap in the tree."""
        count, first = len(P), self._outputs
        outputs, found = np.empty((count, first)), np.zeros(count, dtype=bool)
        gaps = np.full(count, -1)
        rows, nodes = np.arange(count), np.zeros(count, np.intp)
        for depth in range(_MAX_DEPTH):
            values = self._values(P[rows], nodes) if depth else P @ self._tables[0]
            outputs[rows] = values[:, :first]
            values[:, :first] = -1.0
            worst = values.argmax(axis=1)
            failed = ~(values[np.arange(len(rows)), worst] <= SOLVER)
            found[rows] = ~failed
            rows, branch = rows[failed], nodes[failed] * self._tests + worst[failed] - first
            nodes = self._children.reshape(-1).take(branch).astype(np.intp)
            if not nodes.all():
                known = nodes > 0
                gaps[rows[~known]] = branch[~known]
                rows, nodes = rows[known], nodes[known]
            if not len(rows):
                break
        return outputs, found, gaps

    def _values(self, P: Array, nodes: Indices) -> Array:
        laws, step = self._table_of[nodes], max(1, _CHUNK // self._tables[0].size)
        values = np.empty((len(P), 1, self._tables.shape[2]))
        for start in range(0, len(P), step):
            part = slice(start, start + step)
            np.matmul(P[part, None], self._tables.take(laws[part], axis=0), out=values[part])
        return values[:, 0]


def _grown(array: NDArray[Any], limit: int) -> NDArray[Any]:
    larger = np.zeros((min(2 * len(array), limit), *array.shape[1:]), array.dtype)
    larger[: len(array)] = array
    return larger
