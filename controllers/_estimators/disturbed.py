"""The Kalman filter's model: the plant with lasting disturbances, in scaled coordinates."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ..._core.checks import Array
from ..._core.errors import InvalidArgumentError, NumericalError
from ..._core.linalg import pinv_and_null_spaces, row_norms, unreachable_modes
from ..._core.lqr import lqr_gain
from ..._core.tolerances import NEGLIGIBLE
from ...sets._plant import Model, worst_mode
from ...sets._uncertain import measured_rows
from .noise import Noise

_START_VARIANCE = 1 / 3
"""The variance of each state and each disturbance before the first measurement. It is the variance
of a number that is uniform between −1 and 1, which is the range of a scaled state."""


class DisturbedModel(NamedTuple):
    """The model x⁺ = Ax + Bu + effect·d and d⁺ = d. d has at most one entry per sensor.

    Past inputs are known, so only the plant's own states and d are uncertain. The fields A, C,
    `process` and `steady` cover only those uncertain entries. Each measurement is divided by the
    standard deviation of its noise.
    """

    effect: Array
    """The matrix that turns d into a push on the whole scaled state."""
    A: Array
    C: Array
    process: Array
    """The covariance of the process noise."""
    steady: Array
    """The steady-state covariance of the estimate before a measurement."""

    @staticmethod
    def of(model: Model, observe: str, noise: Noise) -> "DisturbedModel":
        order = model.order
        units = model.x.scale[:order]
        A = model.A[:order, :order]
        C = measured_rows(model, observe)[:, :order] * units / noise.sensor_noise[:, None]
        directions = C / row_norms(C).clip(NEGLIGIBLE)[:, None]
        model.cached(("detectable", observe), lambda: _require_detectable(model, A, directions))

        # In the filter's model a load acts without dead time, because measurements cannot show when
        # it began.
        past = model.quantities.past[:, None] == np.arange(model.m)
        by_input = model.B[:order] + model.A[:order, order:] @ past
        causes = [by_input * noise.load / model.u.scale, np.diag(noise.model_error / units)]
        effect = _distinguishable(A, directions, causes)
        count = effect.shape[1]
        A = np.block([[A, effect], [np.zeros((count, order)), np.eye(count)]])
        C = np.pad(C, ((0, 0), (0, count)))
        from_input_noise = by_input * noise.input_noise / model.u.scale
        on_own_states = from_input_noise @ from_input_noise.T + np.diag(
            (noise.process_noise / units) ** 2 + NEGLIGIBLE**2
        )
        process = block_diag(on_own_states, noise.drift**2 * np.eye(count))
        found = lqr_gain(A.T, C.T, process, np.eye(len(C)))
        if found is None:
            raise NumericalError("could not find a Kalman gain for the plant and its disturbances")
        _, steady = found
        on_whole_state = np.pad(effect, ((0, model.n - order), (0, 0)))
        return DisturbedModel(on_whole_state, A, C, process, steady)

    @property
    def unknown_start(self) -> Array:
        """The covariance of the estimate's error before the first measurement."""
        return _START_VARIANCE * np.eye(len(self.A))

    def corrected(self, covariance: Array, read: Array | None = None) -> tuple[Array, Array]:
        """Return the Kalman gain, and the covariance before the next measurement.

        `covariance` is the covariance before this measurement. `read` is 0 for each reading that is
        missing, and 1 for the other readings.
        """
        C = self.C if read is None else self.C * read[:, None]
        seen = C @ covariance
        gain = np.asarray(np.linalg.solve(seen @ C.T + np.eye(len(C)), seen).T, float)
        kept = np.eye(len(covariance)) - gain @ C
        after = kept @ covariance @ kept.T + gain @ gain.T  # Joseph's form stays symmetric
        return gain, self.A @ after @ self.A.T + self.process


def _distinguishable(A: Array, C: Array, causes: list[Array]) -> Array:
    """Return the effects of those lasting disturbances that the measurements can tell apart.

    Each matrix in `causes` holds possible pushes on the state as columns. The result has one
    combination of these columns for each steady offset of the measurements that no state of the
    undisturbed model explains. An earlier matrix in `causes` is preferred to a later matrix.
    """
    _, _, left_null_space = pinv_and_null_spaces(np.vstack([A - np.eye(len(A)), C]))
    unexplained = left_null_space[: len(A)]
    effects = []
    for cause in causes:
        directions, values, combinations = np.linalg.svd(unexplained.T @ cause)
        count = np.count_nonzero(values > NEGLIGIBLE * np.abs(cause).max())
        effects.append(cause @ combinations[:count].T)
        unexplained = unexplained @ directions[:, count:]
    return np.hstack(effects)


def _require_detectable(model: Model, A: Array, C: Array) -> None:
    hidden = unreachable_modes(A.T, C.T)
    if len(hidden):
        names, value = worst_mode(A.T, hidden, model.quantities)
        raise InvalidArgumentError(
            f"the plant is not detectable: no measurement shows the mode of {names} with the "
            f"eigenvalue {value:.6g} per step, which does not decay"
        )
