"""A bounded store of affine laws, and the search for the one that holds at a query.

The search descends a tree that grows with use. Each node tests one law. A query that fails goes to
the child filed under the test that it fails most. Where there is none, the search ends at a gap,
which the right law fills once it is known. Each law is also the root of such a tree, so a closed
loop that starts from its last law soon learns which laws follow it.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._core.checks import Array, Indices, Mask
from ..._core.tolerances import SOLVER
from .._qp import Query
from .standard import Law, StandardForm

_MAX_BYTES = 16 * 2**20
"""For the laws' tables, and again for the tree."""

NO_GAP = -1
_FEW_LEVELS, _MANY_LEVELS = range(4), range(40)
"""A single query gives up sooner, since it shares the cost of a level with no other."""

_LARGE_TABLE = 3000
_FEW_ROWS = 8
"""So many rows descend quicker one at a time."""


class LawTree:
    """A law's *values* at a query are its outputs, and then its tests. None of these may exceed 0.

    One query gets them from the law's own table. A batch takes from each row's law only w and the
    multipliers, which are few, and gets the rest from one product that all laws share.
    """

    def __init__(self, form: StandardForm) -> None:
        self._size, self._outputs, self._tests = form.size, len(form.applied), form.most_tests
        self._shared = np.vstack([form.applied, form.limits]).T.copy()
        parameters, width = len(self._shared) - form.size, self._outputs + self._tests
        self._own = np.zeros((4, parameters, form.size + width - self._shared.shape[1]))
        self._tables: list[Array] = []
        self.large = parameters * width > _LARGE_TABLE
        self._children = np.zeros((4, self._tests), np.uint16)
        self._law_at, self.roots = np.zeros(4, np.intp), np.zeros(4, np.intp)
        self.capacity = max(4, _MAX_BYTES // (8 * parameters * width))
        self._node_capacity = min(2**16, _MAX_BYTES // self._children[0].nbytes + 4)
        self.laws: list[Law] = []
        self._nodes = 0

    @property
    def full(self) -> bool:
        return bool(len(self.laws) == self.capacity or self._nodes == self._node_capacity)

    def add(self, law: Law) -> int:
        """Store a law and return its number."""
        number, size = len(self.laws), self._size
        if number == len(self.roots):
            self.roots, self._own = (
                _grown(each, self.capacity) for each in (self.roots, self._own)
            )
        own = self._own[number]
        own[Query.ONE] = -1.0  # unused tests always pass
        own[:, : size + len(law.tests)] = np.vstack([law.solution, law.tests]).T
        shared = own[:, :size] @ self._shared[:size] + self._shared[size:]
        self._tables.append(np.hstack([shared, own[:, size:]]))
        self.laws.append(law)
        self.roots[number] = self._new_node(number)
        return number

    def link(self, gap: int, law: int) -> None:
        """File a law at the gap where a search ended."""
        if gap != NO_GAP and not self._children.item(gap) and self._nodes < self._node_capacity:
            child = self._new_node(law)
            self._children.flat[gap] = child

    def find_after(self, law: int, p: Array) -> tuple[int, Array, float] | int:
        """`find` from the root of the last law. Mostly that law still holds."""
        values: Array = p.dot(self._tables[law])
        tests = values[self._outputs :]
        worst = tests.argmax()
        if (excess := tests.item(worst)) <= SOLVER:
            return law, values, excess
        gap = self.roots.item(law) * self._tests + int(worst)
        child = self._children.item(gap)
        return self.find(p, child, _FEW_LEVELS) if child else gap

    def find(self, p: Array, node: int, levels: range) -> tuple[int, Array, float] | int:
        """From a node: the law that holds, its values and its largest test; or a gap."""
        first = self._outputs
        for _ in levels:
            law = self._law_at.item(node)
            values: Array = p.dot(self._tables[law])
            tests = values[first:]
            worst = tests.argmax()
            if (excess := tests.item(worst)) <= SOLVER:
                return law, values, excess
            gap = node * self._tests + int(worst)
            if not (node := self._children.item(gap)):
                return gap
        return NO_GAP

    def find_each(self, P: Array) -> tuple[Array, Mask, Indices]:
        """The descent from law 0 for all rows: outputs, which were found, the others' gaps."""
        count = len(P)
        outputs, found = np.empty((count, self._outputs)), np.zeros(count, dtype=bool)
        rows, nodes, gaps = np.arange(count), np.zeros(count, np.intp), np.full(count, NO_GAP)
        for level in _MANY_LEVELS:
            if len(rows) <= _FEW_ROWS:
                for row, node in zip(rows.tolist(), nodes.tolist(), strict=True):
                    if isinstance(result := self.find(P[row], node, _MANY_LEVELS[level:]), int):
                        gaps[row] = result
                    else:
                        found[row], outputs[row] = True, result[1][: self._outputs]
                break
            values = self._values(P[rows], self._law_at[nodes]) if level else P @ self._tables[0]
            outputs[rows] = values[:, : self._outputs]
            values[:, : self._outputs] = -1.0
            worst = values.argmax(axis=1)
            found[rows] = passed = values[np.arange(len(rows)), worst] <= SOLVER
            rows, branches = rows[~passed], (nodes * self._tests + worst - self._outputs)[~passed]
            gaps[rows], nodes = branches, self._children.take(branches).astype(np.intp)
            if not nodes.all():
                rows, nodes = rows[nodes > 0], nodes[nodes > 0]
        return outputs, found, gaps

    def _values(self, P: Array, laws: Indices) -> Array:
        own, count = (P[:, None] @ self._own.take(laws, axis=0))[:, 0], self._shared.shape[1]
        values = np.empty((len(P), self._outputs + self._tests))
        np.matmul(np.concatenate((own[:, : self._size], P), 1), self._shared, values[:, :count])
        values[:, count:] = own[:, self._size :]
        return values

    def _new_node(self, law: int) -> int:
        if self._nodes == len(self._children):
            self._children = _grown(self._children, self._node_capacity)
            self._law_at = _grown(self._law_at, self._node_capacity)
        self._law_at[self._nodes] = law
        self._nodes += 1
        return self._nodes - 1


def _grown(array: NDArray[Any], limit: int) -> NDArray[Any]:
    larger = np.zeros((min(2 * len(array), limit), *array.shape[1:]), array.dtype)
    larger[: len(array)] = array
    return larger
