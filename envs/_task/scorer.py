"""The scoring of a step: its tracking error, whose mean is Φ, and whether it is a violation."""

from itertools import islice
from operator import mul, sub

import numpy as np

from ..._core.checks import Array, Indices, Mask
from ..._core.linalg import row_norms
from ..._core.tolerances import VIOLATION
from ...sets._plant import Index, Model, previous_inputs
from .simulator import Rows


class Scorer:
    """A fast scorer by the state index, for a task whose ranges come from the bounds of X and U.

    The methods take an `outcome`, which holds the next state and then the applied input. It is
    stored transposed, with a column for each episode.
    """

    def __init__(self, model: Model, index: Index, rows: Rows) -> None:
        self._n = model.n
        weights = np.r_[np.diag(index.rows), index.inputs]
        self._weights = None if (weights == 1).all() else weights
        self._across, self._middle = _slabs(model)
        self._across_outcome = np.pad(self._across, ((0, 0), (0, model.m)))
        self._off_centre = bool(self._middle.any())
        self._target = rows.target

    def begin(self, table: Array, which: Indices) -> None:
        """Prepare to score the episodes with the indices `which`, which have just begun."""

    def score(self, outcome: Array, table: Array) -> tuple[Array, Mask]:
        """Return each episode's tracking error at this step, and whether its state is outside X."""
        n = self._n
        gaps = outcome - table[self._target]
        if self._weights is not None:
            gaps *= self._weights[:, None]
        np.abs(gaps, gaps)
        slabs = self._across.dot(outcome[:n])
        if self._off_centre:
            slabs -= self._middle[:, None]
        np.abs(slabs, slabs)
        return _largest(gaps[:n]) + _largest(gaps[n:]), _largest(slabs) > 1.0

    def score_one(self, outcome: Array, column: Array) -> tuple[float, bool]:
        """Return one episode's tracking error at this step, and whether its state is outside X.

        `column` is the episode's part of `Episodes.table`. For a single episode, plain Python is
        faster than NumPy.
        """
        gaps = map(sub, outcome.tolist(), column[self._target].tolist())
        if self._weights is not None:
            gaps = map(mul, gaps, self._weights.tolist())
        sizes = map(abs, gaps)
        # The iterator `sizes` yields the errors of the n states and then those of the inputs. The
        # first `max` consumes the former, and the second gets the latter.
        term = max(islice(sizes, self._n))
        term += max(sizes)
        slabs = self._across_outcome.dot(outcome)
        if self._off_centre:
            slabs -= self._middle
        for position in slabs.tolist():
            if not -1.0 <= position <= 1.0:
                return term, True
        return term, False

    def outside(self, states: Array) -> Mask:
        """Return for each column of `states` whether it is outside X by more than the tolerance."""
        positions = states.T @ self._across.T - self._middle
        return np.asarray(np.abs(positions).max(axis=1) > 1.0)


class GeneralScorer(Scorer):
    """Scores steps by the state index or the output index, for any X, even an unbounded one."""

    def __init__(self, model: Model, index: Index, rows: Rows) -> None:
        self._model = model
        self._index = index
        self._rows = rows
        X = model.physical.X
        self._H = X.H
        self._h = X.h + VIOLATION * row_norms(X.H * model.region.states.scale)

    def begin(self, table: Array, which: Indices) -> None:
        starts = table[self._rows.state, which].T
        table[self._rows.previous, which] = previous_inputs(self._model, starts).T

    def score(self, outcome: Array, table: Array) -> tuple[Array, Mask]:
        """Return each episode's tracking error and violation, and store its input in `table`."""
        index = self._index
        rows = self._rows
        n = self._model.n
        states, inputs = outcome[:n], outcome[n:]
        # The output index measures input moves. The state index measures from the steady input.
        baseline = table[rows.previous] if index.on_moves else table[rows.target][n:]
        terms = index.terms((states - table[rows.setpoint]).T, (inputs - baseline).T)
        table[rows.previous] = inputs
        return terms, self.outside(states)

    def score_one(self, outcome: Array, column: Array) -> tuple[float, bool]:
        term, violated = self.score(outcome, column)
        return float(term), bool(violated)

    def outside(self, states: Array) -> Mask:
        limits = self._h if states.ndim == 1 else self._h[:, None]
        return np.asarray((self._H.dot(states) > limits).any(axis=0))


def scorer_for(model: Model, index: Index, rows: Rows) -> Scorer:
    """Return the fast `Scorer` if it applies to the task, and otherwise a `GeneralScorer`."""
    if model.task.has_ranges or index.on_moves:
        return GeneralScorer(model, index, rows)
    return Scorer(model, index, rows)


def _largest(rows: Array) -> Array:
    """Return the maximum of each column. The result overwrites the first row, for speed."""
    largest: Array = rows[0]
    for index in range(1, len(rows)):
        np.maximum(largest, rows[index], out=largest)
    return largest


def _slabs(model: Model) -> tuple[Array, Array]:
    """Return `across, middle` such that x violates no constraint if |across·x − middle| ≤ 1.

    Each row describes a slab, which is the space between two parallel planes. So two opposite
    facets of X need only one row. The slabs include the tolerance for a violation.
    """
    X = model.physical.X.minimal()
    axes = model.region.states
    units = row_norms(X.H * axes.scale)
    H = X.H / units[:, None]
    upper = X.h / units + VIOLATION
    # If a facet has no opposite facet, the other side of its slab lies well beyond X.
    lower = H @ axes.centre - 2 * np.abs(H) @ axes.scale
    index_by_normal: dict[bytes, int] = {}
    for index, row in enumerate(H):
        # The sums with 0.0 avoid the entry −0.0, whose bytes differ from those of 0.0.
        opposite = index_by_normal.get((0.0 - row).tobytes())
        if opposite is None:
            index_by_normal[(row + 0.0).tobytes()] = index
        else:
            lower[opposite] = -upper[index]
    kept = list(index_by_normal.values())
    half_widths = (upper - lower)[kept] / 2
    across = H[kept] / half_widths[:, None]
    middle = (upper + lower)[kept] / 2 / half_widths
    return across, middle
