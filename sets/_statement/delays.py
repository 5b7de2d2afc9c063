"""Samples linear dynamics with dead time exactly, by adding past inputs to the state."""

from typing import NamedTuple

import numpy as np

from ..._core.checks import Array, Indices
from ..._core.errors import InvalidArgumentError
from ..._core.limits import MAX_STATES
from ..._core.tolerances import SAME_NUMBER
from .magnitudes import without_subnormals
from .matrices import zero_order_hold


class DelayedDynamics(NamedTuple):
    """Linear dynamics with dead time.

    Column k of B and of D acts on the input with the index `sources[k]`, after the delay
    `delays[k]`.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    sources: Indices
    delays: Array


class SampledDynamics(NamedTuple):
    """The discrete dynamics x⁺ = Ax + Bu and y = Cx, whose last states are past inputs.

    The past values of each input stand together, with the latest value first.
    """

    A: Array
    B: Array
    C: Array
    past: Indices
    """For each state that is a past input, the index of that input."""


def discretise(model: DelayedDynamics, m: int, dt: float | None, kept: Indices) -> SampledDynamics:
    """Returns the discrete dynamics of a model with `m` inputs, whose delays are in periods.

    A continuous model is sampled with a zero-order hold of period `dt`. For a discrete model, `dt`
    is None. At least `kept[i]` past values of input i become states. An output is measured before
    the new input is applied, so D acts on the input that was in force just before.
    """
    n = len(model.A)
    whole = np.floor(model.delays + SAME_NUMBER).astype(np.intp)
    fraction = np.where(model.delays - whole > SAME_NUMBER, model.delays - whole, 0.0)
    # An age is the number of steps since an input was chosen. For each column of B and D, `oldest`
    # is the age of the oldest input value that acts through that column.
    oldest = np.where(fraction > 0, whole + 1, whole)
    age_in_B = np.where(model.B.any(axis=0), oldest, 0)
    age_in_D = np.where(model.D.any(axis=0), np.maximum(oldest, 1), 0)
    # Each input keeps as many past values as its longest delay needs, and at least `kept`.
    lengths = kept.copy()
    np.maximum.at(lengths, model.sources, np.maximum(age_in_B, age_in_D))
    size = n + int(lengths.sum())
    if size > MAX_STATES:
        raise InvalidArgumentError(
            f"with its {size - n} past inputs the plant has {size} states; the limit is "
            f"{MAX_STATES}. A longer period dt needs fewer"
        )
    first = n + np.cumsum(lengths) - lengths

    def column_of(source: int, steps: int) -> int:
        """Returns the index in (x, u) of the value that an input had `steps` steps ago."""
        return int(first[source] + steps - 1 if steps else size + source)

    step = np.zeros((size, size + m))  # the matrix [A B] of the result
    C = np.pad(model.C, ((0, 0), (0, size - n)))
    step[:n, :n], effects = _discretised(model.A, model.B, dt, 1.0)
    for column, source in enumerate(model.sources.tolist()):
        effect = effects[:, column]
        if effect.any():
            # If the delay ends in a fraction of a period, the older input acts for that fraction
            # of the step, and the newer input acts for the remainder.
            newer = _discretised(model.A, model.B[:, [column]], dt, 1 - fraction[column])[1][:, 0]
            step[:n, column_of(source, whole[column])] += newer
            step[:n, column_of(source, oldest[column])] += (effect - newer) * (fraction[column] > 0)
        if age_in_D[column]:
            C[:, column_of(source, age_in_D[column])] += model.D[:, column]
    # In each step, every past input becomes one step older.
    for source, length in enumerate(lengths.tolist()):
        for steps in range(length):
            step[column_of(source, steps + 1), column_of(source, steps)] = 1.0
    step = without_subnormals(step)
    return SampledDynamics(step[:, :size], step[:, size:], C, np.repeat(np.arange(m), lengths))


def _discretised(A: Array, B: Array, dt: float | None, share: float) -> tuple[Array, Array]:
    """Returns the discrete A and B for a share of the period. Discrete matrices stay unchanged."""
    if dt is None or not len(A):
        return A, B
    return zero_order_hold(A, B, share * dt)
