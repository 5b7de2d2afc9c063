"""What the two laws share: the knobs of their tuning, and the LQR that those give.

All of it is scaled, with a row for each episode.
"""

from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import block_diag

from ..._core.checks import Array, Mask
from ..._core.errors import NumericalError
from ..._core.linalg import lqr_gain
from ...sets._plant import Index, Model


class Knobs(NamedTuple):
    """What tuning chooses."""

    price: float
    """Of inputs, beside the errors of the outputs."""
    smoothing: float
    """The price of their changes."""
    damping: float
    """The weight on all states."""
    distrust: float
    """How far the filter expects the state to stray from the model."""
    speed: float
    """How fast its estimate of the disturbance follows."""
    caution: float
    """For the MPC a factor on its back-off, and for LQI one on its integral time."""


class Law(Protocol):
    notes: int
    """The columns of its own memory."""

    def inputs(self, estimates: Array, last: Array, setpoints: Array, notes: Array) -> Array:
        """After the `last` inputs, for setpoints of `error_rows`·x. It may change `notes`."""


class Regulator(NamedTuple):
    """ξ⁺ = Aξ + B·Δu, for ξ = (x, the last input, sums), under Δu = Kξ at the cost ξᵀPξ."""

    A: Array
    B: Array
    K: Array
    P: Array
    R: Array

    @staticmethod
    def of(model: Model, knobs: Knobs, summed: Array, on_sums: float = 0.0) -> "Regulator":
        """The sums are those of summed·x."""
        (n, m), count, errors = model.B.shape, len(summed), error_rows(model)
        A = block_diag(model.A, np.eye(m), np.eye(count))
        A[:n, n : n + m], A[n + m :, :n] = model.B, summed
        B = np.vstack([model.B, np.eye(m), np.zeros((count, m))])
        by_range = np.diag((model.u.scale / model.region.inputs.scale) ** 2)
        on_states = errors.T @ errors + knobs.damping * np.eye(n)
        Q = block_diag(on_states, knobs.price * by_range, on_sums * np.eye(count))
        R = knobs.smoothing * by_range
        if (found := lqr_gain(A, B, Q, R)) is None:
            raise NumericalError("no LQR stabilises the plant with these weights")
        return Regulator(A, B, *found, R)


def error_rows(model: Model) -> Array:
    """The tracked outputs in the units of the output index."""
    return Index.of(model, "output", True).rows * model.x.scale


def rows_on_lags(model: Model) -> Mask:
    """The rows of X that a true plant may break. The others bound past inputs, which are known."""
    return np.asarray(model.X.H[:, : model.n - len(model.quantities.past)].any(axis=1))
