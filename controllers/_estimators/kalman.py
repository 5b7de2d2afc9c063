"""The Kalman filter for the state and for lasting disturbances."""

import math
from functools import cached_property
from typing import Self

import numpy as np
from scipy.linalg import block_diag

from ..._core.checks import Array, Indices
from ..._core.linalg import pinv_and_null_spaces, row_norms
from ..._core.tolerances import NEGLIGIBLE, STEADY_COVARIANCE
from ...sets._plant import Model
from ...sets._uncertain import measured_rows
from .._memory import Memory
from .disturbed import DisturbedModel
from .noise import Noise

_WARM_UP = 100
"""The number of steps after an unknown start at which the filter changes to its steady gain. It
bounds the size of the table of gains."""

_OFF_TABLE = -1
"""This value replaces an episode's index into the table of Kalman gains after a missed reading. The
precomputed gains then no longer apply, so the episode carries its own covariance."""

_ONE = np.ones(1)


class KalmanFilter:
    """A time-varying Kalman filter whose estimate is (x, d, the last input).

    The state x and the input are physical. Each disturbance in d is a multiple of its usual size.

    The gains come from a table, which leads from an unknown start to the steady gain. An episode
    that misses a reading leaves the table, and carries its own covariance until that covariance is
    steady again.

    With `exact`, the filter takes the measured states as they are, and estimates only the others.
    """

    def __init__(
        self, model: Model, observe: str, noise: Noise, memory: Memory, *, exact: bool = False
    ) -> None:
        self._model = model
        self._noise = noise.sensor_noise
        self._exact = exact
        self._disturbed = DisturbedModel.of(model, observe, noise)
        self.effect = self._disturbed.effect
        """The matrix that turns d into a push on the scaled state."""
        self.rows = measured_rows(model, observe)
        """The matrix that turns a physical state into the measurements, apart from an offset."""
        self._offset = model.quantities.y_offset if observe == "output" else 0.0
        n, count = self.effect.shape
        m = model.m
        self.sensors = len(self.rows)
        self.size = n + count + m
        self._places = memory.column(_WARM_UP)
        """Each episode's index into the precomputed Kalman gains, the last of which is steady."""
        self._covariances = memory.column()
        """The covariance of each episode whose missed reading rules out the precomputed gains."""

        # `_prediction` maps (estimate, input, 1) to the next estimate before its measurement.
        A, B, _, _, drift = model.physical
        self._prediction = np.zeros((self.size, self.size + m + 1))
        self._prediction[: n + count, : n + count] = block_diag(A, np.eye(count))
        self._prediction[:n, n : n + count] = model.x.scale[:, None] * self.effect
        self._prediction[:n, self.size :] = np.c_[B, drift]
        self._prediction[-m:, self.size : -1] = np.eye(m)
        # `_to_estimate` maps changes of the scaled own states and of d to changes of the estimate.
        uncertain = np.r_[: model.order, n : n + count]
        units = np.r_[model.x.scale[: model.order], np.ones(count)]
        self._to_estimate = np.eye(self.size)[:, uncertain] * units
        self.steady_gain = self._gain_at(self._disturbed.steady)[0]
        """The steady gain in physical units. It turns the innovation, which is the measurement
        minus its prediction, into a change of the estimate."""
        # `_innovation` and `_steady_step` both act on (estimate, input, 1, measurement).
        expected_reading = self.rows @ self._prediction[:n]
        expected_reading[:, -1] += self._offset
        self._innovation = np.hstack([-expected_reading, np.eye(self.sensors)])
        self._steady_step = self._steady_step_matrix()

    def begin(
        self, measurements: Array, before: Array, is_steady: bool, episodes: Indices
    ) -> Array:
        model = self._model
        quantities = model.quantities
        is_transfer_matrix = not quantities.x_labels
        missing = np.isnan(measurements)
        equilibria = self._nearest_equilibria(measurements)
        usual_input = equilibria[:, model.n :] if is_transfer_matrix else quantities.operating_input
        before = np.where(np.isnan(before), model.region.admissible(usual_input), before)
        disturbances = np.zeros((len(equilibria), self.effect.shape[1]))
        expected = np.hstack(
            [equilibria[:, : model.order], before[:, quantities.past], disturbances, before]
        )
        # A plant that is stated as a transfer matrix is assumed to start in a steady state.
        if (is_steady or is_transfer_matrix) and not missing.any():
            self._places[episodes] = _WARM_UP
            return self._at_steady_state(expected, measurements)
        self._places[episodes] = 0
        return self._each_corrected(expected, measurements, episodes)

    def update(
        self, last: Array, applied: Array, measurements: Array, episodes: int | Indices
    ) -> Array:
        if not isinstance(episodes, int):
            return self._each_corrected(self._predicted(last, applied), measurements, episodes)
        place = self._places.entries.item(episodes)
        if place == _OFF_TABLE or math.isnan(sum(measurements.tolist())):
            return self._corrected(self._predicted(last, applied), measurements, episodes)
        stacked = np.concatenate((last, applied, _ONE, measurements))
        if place == _WARM_UP:
            estimate: Array = self._steady_step.dot(stacked)
            return estimate
        self._places.entries[episodes] = place + 1
        estimate = self._prediction.dot(stacked[: -self.sensors])
        estimate += self._table[0][place].dot(self._innovation.dot(stacked))
        if self._exact:
            estimate[: self.sensors] = measurements
        return estimate

    def prepared(self) -> Self:
        """Return this filter. If episodes are likely to need the table of gains, compute it now.

        The first step of an episode then does not have to wait for the table.
        """
        if self._model.quantities.x_labels:
            _ = self._table
        return self

    def _each_corrected(self, expected: Array, measurements: Array, episodes: Indices) -> Array:
        """Return the predicted estimates of a batch, corrected by the measurements."""
        places = self._places.rows(episodes)
        innovations = measurements - self._reading(expected)
        irregular = places == _OFF_TABLE
        missing = np.isnan(measurements)
        if missing.any():
            irregular |= missing.any(axis=1)
        earliest = places.min(initial=_WARM_UP)
        if earliest == _WARM_UP:
            estimates: Array = expected + innovations.dot(self.steady_gain.T)
        else:
            gains = self._table[0]
            if earliest == places.max():
                estimates = expected + innovations.dot(gains[earliest].T)
            else:
                estimates = expected + np.einsum("rij,rj->ri", gains.take(places, 0), innovations)
            # Episodes that have missed a reading keep their index into the table of gains here,
            # because `_corrected` advances them below.
            self._places[episodes] = np.minimum(places + ~irregular, _WARM_UP)
        if self._exact:
            estimates[:, : self.sensors] = measurements
        for row in irregular.nonzero()[0].tolist():
            estimates[row] = self._corrected(expected[row], measurements[row], int(episodes[row]))
        return estimates

    def _predicted(self, last: Array, applied: Array) -> Array:
        """Return the next estimates as the model predicts them, before any measurement."""
        ones = np.ones((*last.shape[:-1], 1))
        return np.asarray(np.concatenate((last, applied, ones), axis=-1).dot(self._prediction.T))

    def _reading(self, estimates: Array) -> Array:
        """Return the measurements that the model expects for these estimates."""
        return np.asarray(estimates[..., : self._model.n] @ self.rows.T + self._offset)

    def _corrected(self, expected: Array, measurement: Array, episode: int) -> Array:
        """Return one episode's predicted estimate, corrected by the readings that are not NaN."""
        read = ~np.isnan(measurement)
        place = self._places.entries.item(episode)
        if read.all() and place != _OFF_TABLE:
            gain = self.steady_gain if place == _WARM_UP else self._table[0][place]
            self._places[episode] = min(place + 1, _WARM_UP)
        else:
            gain = self._off_the_table(read, place, episode)
        innovation = np.where(read, measurement - self._reading(expected), 0)
        estimate: Array = expected + gain @ innovation
        if self._exact:
            np.copyto(estimate[: self.sensors], measurement, where=read)
        return estimate

    def _off_the_table(self, read: Array, place: int, episode: int) -> Array:
        """Return the gain for an episode that has missed a reading, and advance its covariance."""
        steady = self._disturbed.steady
        if place == _OFF_TABLE:
            covariance = self._covariances[episode]
        elif place == _WARM_UP:
            covariance = steady
        else:
            covariance = self._table[1][place]
        gain, covariance = self._gain_at(covariance, read)
        is_steady = np.allclose(
            np.diag(covariance), np.diag(steady), rtol=STEADY_COVARIANCE, atol=0
        )
        self._places[episode] = _WARM_UP if is_steady else _OFF_TABLE
        self._covariances[episode] = covariance
        return gain

    def _gain_at(self, covariance: Array, read: Array | None = None) -> tuple[Array, Array]:
        """Return the gain in physical units for this covariance, and the next covariance."""
        gain, following = self._disturbed.corrected(covariance, read)
        return self._to_estimate @ gain / self._noise, following

    @cached_property
    def _table(self) -> tuple[Array, list[Array]]:
        """The gains and the covariances, indexed by the number of steps since an unknown start."""
        gains = []
        covariances = [self._disturbed.unknown_start]
        for _ in range(_WARM_UP):
            gain, following = self._gain_at(covariances[-1])
            gains.append(gain)
            covariances.append(following)
        return np.array([*gains, self.steady_gain]), covariances

    def _steady_step_matrix(self) -> Array:
        """Return the matrix that does the steady filter's prediction and correction at once."""
        gain = self.steady_gain.copy()
        if self._exact:
            gain[: self.sensors] = np.eye(self.sensors)
        prediction = np.pad(self._prediction, ((0, 0), (0, self.sensors)))
        return np.asarray(prediction + gain @ self._innovation)

    def _nearest_equilibria(self, measurements: Array) -> Array:
        """Return the physical equilibrium (x, u) that best fits each row of measurements."""
        origin, gain = self._equilibrium_fit
        return np.asarray(origin + np.nan_to_num(measurements - self._reading(origin)) @ gain.T)

    @cached_property
    def _equilibrium_fit(self) -> tuple[Array, Array]:
        """The origin and the gain of the least-squares fit of an equilibrium to a measurement.

        In directions that the measurements do not show, the fit stays at the origin. The origin is
        the central equilibrium, or the operating point for a transfer matrix.
        """
        model = self._model
        quantities = model.quantities
        origin = np.r_[quantities.operating_state, quantities.operating_input]
        if quantities.x_labels:
            origin = np.r_[model.x.centre, model.u.centre]
        rows = self.rows * model.x.scale / self._noise[:, None]
        inverse = pinv_and_null_spaces(rows @ model.Mx, np.abs(rows).max())[0]
        basis = np.vstack([model.x.scale[:, None] * model.Mx, model.u.scale[:, None] * model.Mu])
        return origin, basis @ inverse / self._noise

    def _at_steady_state(self, estimates: Array, measurements: Array) -> Array:
        """Return the estimates, changed to a steady state that explains the measurements.

        The last inputs stay as they are. Only the plant's own states and the disturbances change.
        """
        disturbed = self._disturbed
        model = self._model
        order = model.order
        next_change = self._predicted(estimates, estimates[:, -model.m :]) - estimates
        innovations = (measurements - self._reading(estimates)) / self._noise
        errors = np.hstack([-next_change[:, :order] / model.x.scale[:order], innovations])
        rows = np.vstack([(disturbed.A - np.eye(len(disturbed.A)))[:order], disturbed.C])
        sizes = row_norms(rows).clip(NEGLIGIBLE)
        changes = np.linalg.lstsq(rows / sizes[:, None], (errors / sizes).T)[0]
        estimates = estimates + (self._to_estimate @ changes).T
        if self._exact:
            estimates[:, : self.sensors] = measurements
        return estimates
