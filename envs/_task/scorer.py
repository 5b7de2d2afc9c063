"""What a step is worth: its term of the index, and whether it left X."""

from itertools import islice
from operator import mul, sub

import numpy as np

from ..._core.checks import Array, Indices, Mask
from ..._core.linalg import row_norms
from ..._core.tolerances import VIOLATION
from ...sets._plant import Index, Model, previous_inputs
from .simulator import Rows


class Scorer:
    """Judges outcomes: states above inputs, with a column for each episode.

    This one is for the state index of a task that fills its bounds, and is written for speed.
    """

    def __init__(self, model: Model, index: Index, rows: Rows) -> None:
        weights = np.r_[np.diag(index.rows), index.inputs]
        self._n, self._weights = model.n, None if (weights == 1).all() else weights
        self._across, self._middle = _slabs(model)
        self._across_outcome = np.pad(self._across, ((0, 0), (0, model.m)))
        self._target, self._off_centre = rows.target, bool(self._middle.any())

    def begin(self, table: Array, which: Indices) -> None:
        """These columns have just been given their starts."""

    def score(self, outcome: Array, table: Array) -> tuple[Array, Mask]:
        """For each column, the term and whether X was left."""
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
        """The same for a single column. On a few numbers Python is quicker than NumPy."""
        gaps = map(sub, outcome.tolist(), column[self._target].tolist())
        if self._weights is not None:
            gaps = map(mul, gaps, self._weights.tolist())
        sizes = map(abs, gaps)
        term = max(islice(sizes, self._n))  # of the states, which leaves the inputs
        term += max(sizes)
        slabs = self._across_outcome.dot(outcome)
        if self._off_centre:
            slabs -= self._middle
        for position in slabs.tolist():
            if not -1.0 <= position <= 1.0:
                return term, True
        return term, False

    def outside(self, states: Array) -> Mask:
        return np.asarray(np.abs(states.T @ self._across.T - self._middle).max(axis=1) > 1.0)


class GeneralScorer(Scorer):
    """For either index, and any X."""

    def __init__(self, model: Model, index: Index, rows: Rows) -> None:
        self._model, self._index, self._rows, X = model, index, rows, model.physical.X
        self._H, self._h = X.H, X.h + VIOLATION * row_norms(X.H * model.region.states.scale)

    def begin(self, table: Array, which: Indices) -> None:
        starts = table[self._rows.state, which].T
        table[self._rows.previous, which] = previous_inputs(self._model, starts).T

    def score(self, outcome: Array, table: Array) -> tuple[Array, Mask]:
        index, rows, n = self._index, self._rows, self._model.n
        states, inputs = outcome[:n], outcome[n:]
        usual = table[rows.previous] if index.on_moves else table[rows.target][n:]
        terms = index.terms((states - table[rows.setpoint]).T, (inputs - usual).T)
        table[rows.previous] = inputs
        return terms, self.outside(states)

    def score_one(self, outcome: Array, column: Array) -> tuple[float, bool]:
        term, left = self.score(outcome, column)
        return float(term), bool(left)

    def outside(self, states: Array) -> Mask:
        limits = self._h if states.ndim == 1 else self._h[:, None]
        return np.asarray((self._H.dot(states) > limits).any(axis=0))


def scorer_for(model: Model, index: Index, rows: Rows) -> Scorer:
    kind = GeneralScorer if model.task.is_stated or index.on_moves else Scorer
    return kind(model, index, rows)


def _largest(rows: Array) -> Array:
    largest: Array = rows[0]
    for index in range(1, len(rows)):
        np.maximum(largest, rows[index], out=largest)
    return largest


def _slabs(model: Model) -> tuple[Array, Array]:
    """X and its tolerance as |across·x − middle| ≤ 1, which takes one row for opposite facets."""
    X, axes = model.physical.X.minimal(), model.region.states
    units = row_norms(X.H * axes.scale)
    H, upper = X.H / units[:, None], X.h / units + VIOLATION
    lower = H @ axes.centre - 2 * np.abs(H) @ axes.scale  # well beyond X, for a facet on its own
    kept: dict[bytes, int] = {}
    for index, row in enumerate(H):
        partner = kept.get((0.0 - row).tobytes())
        if partner is None:
            kept[(row + 0.0).tobytes()] = index
        else:
            lower[partner] = -upper[index]
    rows = list(kept.values())
    half = (upper - lower)[rows] / 2
    return H[rows] / half[:, None], (upper + lower)[rows] / 2 / half
