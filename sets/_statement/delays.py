"""Linear dynamics with dead time, sampled exactly, with past inputs as further states."""

from typing import NamedTuple

import numpy as np

from ..._core.checks import Array, Indices
from ..._core.errors import InvalidArgumentError
from ..._core.limits import MAX_STATES
from ..._core.tolerances import SAME_NUMBER
from .magnitudes import without_subnormals
from .matrices import zero_order_hold


class Delayed(NamedTuple):
    """Dynamics in which column k of B and D takes input `sources[k]`, `delays[k]` periods late."""

    A: Array
    B: Array
    C: Array
    D: Array
    sources: Indices
    delays: Array


class Sampled(NamedTuple):
    """x⁺ = Ax + Bu and y = Cx. The last states are past inputs, latest first for each input."""

    A: Array
    B: Array
    C: Array
    past: Indices
    """Which input each of those states holds."""


def sampled(model: Delayed, m: int, dt: float | None, kept: Indices) -> Sampled:
    """With a zero-order hold of period `dt`, or without one if the dynamics are discrete.

    At least `kept` past values of each input become states. An output is measured before the new
    input is applied, so D acts on the input that was in force just before.
    """
    n, whole = len(model.A), np.floor(model.delays + SAME_NUMBER).astype(np.intp)
    part = np.where(model.delays - whole > SAME_NUMBER, model.delays - whole, 0.0)
    oldest = whole + (part > 0)
    measured = np.maximum(oldest, 1) * model.D.any(axis=0)
    lengths = kept.copy()
    np.maximum.at(lengths, model.sources, np.maximum(oldest * model.B.any(axis=0), measured))
    if (size := n + int(lengths.sum())) > MAX_STATES:
        raise InvalidArgumentError(
            f"with its {size - n} past inputs the plant has {size} states; the limit is "
            f"{MAX_STATES}. A longer period dt needs fewer"
        )
    first = n + np.cumsum(lengths) - lengths

    def ago(source: int, steps: int) -> int:
        """The column of (x, u) that holds an input from so many steps back."""
        return int(first[source] + steps - 1 if steps else size + source)

    step, C = np.zeros((size, size + m)), np.pad(model.C, ((0, 0), (0, size - n)))
    step[:n, :n], effects = _held(model.A, model.B, dt, 1.0)
    for column, source in enumerate(model.sources.tolist()):
        effect = effects[:, column]
        if effect.any():
            # A fraction of a period late, the older input still acts for that fraction.
            newer = _held(model.A, model.B[:, [column]], dt, 1 - part[column])[1][:, 0]
            step[:n, ago(source, whole[column])] += newer
            step[:n, ago(source, oldest[column])] += (effect - newer) * (part[column] > 0)
        if measured[column]:
            C[:, ago(source, measured[column])] += model.D[:, column]
    for source, length in enumerate(lengths.tolist()):
        for steps in range(length):
            step[ago(source, steps + 1), ago(source, steps)] = 1.0
    step = without_subnormals(step)
    return Sampled(step[:, :size], step[:, size:], C, np.repeat(np.arange(m), lengths))


def _held(A: Array, B: Array, dt: float | None, share: float) -> tuple[Array, Array]:
    return (A, B) if dt is None or not len(A) else zero_order_hold(A, B, share * dt)
