"""A Kalman filter for the state and a slowly changing disturbance. All of it is scaled."""

import numpy as np
from scipy.linalg import block_diag

from ..._core.checks import Array, Indices
from ..._core.errors import InvalidArgumentError, NumericalError
from ..._core.linalg import lqr_gain, split, unreachable_modes
from ..._core.tolerances import FAINTEST, ROUNDING
from ...sets._plant import Model, worst_mode
from ...sets._uncertain import Uncertainty, measured_rows, sensor_ranges
from .law import Knobs

_LEAST_LOAD, _LEAST_MISMATCH, _LEAST_NOISE = 0.02, 0.02, 1e-3
"""Whatever the stated levels, so that the filter never stops listening, nor differentiates."""

_WARM_UP = 100


class Estimator:
    """x⁺ = Ax + Bu + effect·d and d⁺ = d, with as many entries in d as there are measurements.

    An estimate is (x, d), with a row for each episode.
    """

    def __init__(self, model: Model, observe: str, levels: Uncertainty, knobs: Knobs) -> None:
        n, rows = model.n, measured_rows(model, observe)
        self._sizes = sensor_ranges(model, rows).clip(ROUNDING)
        offset = model.quantities.y_offset if observe == "output" else 0.0
        self._central = rows @ model.x.centre + offset
        C = rows * model.x.scale / self._sizes[:, None]
        _require_detectable(model, C)

        by_load, by_mismatch = _causes(model, levels)
        self.effect = _distinguishable(model.A, C, [by_load, by_mismatch])
        count = self.effect.shape[1]
        self._A = np.block([[model.A, self.effect], [np.zeros((count, n)), np.eye(count)]])
        self._B, self._C = np.pad(model.B, ((0, count), (0, 0))), np.pad(C, ((0, 0), (0, count)))
        drifting = knobs.speed**2 * max(levels.jump_probability, 0.01) * np.eye(count)
        straying = knobs.distrust**2 * by_mismatch @ by_mismatch.T
        process = block_diag(straying + FAINTEST**2 * np.eye(n), drifting)
        noise = max(levels.noise, _LEAST_NOISE) ** 2 / 3 * np.eye(len(C))

        # The first steps have the gains of the time-varying filter, which finds the start quickly.
        lags = np.arange(n) < n - len(model.quantities.past)
        covariance, gains = block_diag(np.diag(lags * 0.3), np.eye(count) / 3), []
        steady = lqr_gain(self._A.T, self._C.T, process, noise)
        if steady is None:
            raise NumericalError("could not find a Kalman gain for the plant and its disturbances")
        for step in range(_WARM_UP + 1):
            covariance = steady[1] if step == _WARM_UP else covariance
            seen = self._C @ covariance
            gains.append(np.linalg.solve(seen @ self._C.T + noise, seen).T)
            kept = np.eye(n + count) - gains[-1] @ self._C
            after = kept @ covariance @ kept.T + gains[-1] @ noise @ gains[-1].T
            covariance = self._A @ after @ self._A.T + process
        self._gains, self._model = np.array(gains), model
        self._rest_for, self.size = model.Mx @ split(C @ model.Mx, np.abs(C).max())[0], n + count

    def first(self, measurements: Array) -> Array:
        """What is expected before the first measurement: a rest, with the usual past inputs."""
        model = self._model
        states = self._scaled(measurements) @ self._rest_for.T
        if len(past := model.quantities.past) and model.quantities.x_labels:
            states[:, -len(past) :] = model.x.inward(model.quantities.idle)[-len(past) :]
        return np.hstack([states, np.zeros((len(states), self.size - model.n))])

    def corrected(self, expected: Array, measurements: Array, steps: Indices) -> Array:
        surprises = self._scaled(measurements) - expected @ self._C.T
        steps = np.minimum(steps, _WARM_UP)
        if len(steps) and (steps == steps[0]).all():
            return np.asarray(expected + surprises @ self._gains[steps[0]].T)
        return np.asarray(expected + (self._gains[steps] @ surprises[..., None])[..., 0])

    def predicted(self, estimates: Array, inputs: Array) -> Array:
        return np.asarray(estimates @ self._A.T + inputs @ self._B.T)

    def _scaled(self, measurements: Array) -> Array:
        scaled: Array = (measurements - self._central) / self._sizes
        return scaled


def _causes(model: Model, levels: Uncertainty) -> tuple[Array, Array]:
    """As columns, what the largest loads and a usual error of the model do to the next state."""
    past, region = model.quantities.past, model.region
    lags, inputs = model.n - len(past), region.inputs.scale / model.u.scale
    by_input = model.B + model.A[:, lags:] @ (past[:, None] == np.arange(model.m))
    mismatch = max(levels.mismatch, _LEAST_MISMATCH, 0.1 * bool(levels.models or levels.delay))
    by_load = by_input * inputs * np.hypot(max(levels.load, _LEAST_LOAD), mismatch / 2)
    usual = np.minimum(model.motion.x / model.x.scale, 1.0)
    changes = np.abs(model.A - np.eye(model.n)) @ usual + np.abs(by_input) @ inputs
    by_load[lags:] = 0.0
    return by_load, np.diag(changes * mismatch / 20)[:, :lags]


def _distinguishable(A: Array, C: Array, causes: list[Array]) -> Array:
    """Mixes of the causes, one for each way in which measurements can rest amiss.

    Whatever the first cause can explain is put down to it.
    """
    unexplained, effects = split(np.vstack([A - np.eye(len(A)), C]))[2][: len(A)], []
    for cause in causes:
        ways, values, mixes = np.linalg.svd(unexplained.T @ cause)
        count = np.count_nonzero(values > FAINTEST * np.abs(cause).max())
        effects.append(cause @ mixes[:count].T)
        unexplained = unexplained @ ways[:, count:]
    return np.hstack(effects)


def _require_detectable(model: Model, C: Array) -> None:
    if len(hidden := unreachable_modes(model.A.T, C.T)):
        names, value = worst_mode(model.A.T, hidden, model.quantities)
        raise InvalidArgumentError(
            f"the plant is not detectable: no measurement shows the mode of {names} with the "
            f"eigenvalue {value:.6g} per step, which does not decay"
        )
