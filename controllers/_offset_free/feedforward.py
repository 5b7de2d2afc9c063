"""Feedforward from measured disturbances.

A change of a disturbance shifts the equilibrium that holds the outputs. The transition to the new
equilibrium is planned apart from the feedback. This feedforward cannot make the loop unstable, so
it may be much quicker than the feedback. The law then charges only the deviation from the planned
transition, but it applies the constraints to the sum of transition and deviation.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ..._core.checks import Array, Indices, as_readings, as_vector
from ..._core.linalg import pinv_and_null_spaces, summed_products, trajectory
from ...sets._plant import Model
from ...sets._statement import DisturbancePaths
from .._estimators import KalmanFilter
from .._memory import Memory
from .._qp import Transient, equilibrium
from .tuning import Tuning

_WEIGHT_SHARE = 1e-3
"""The feedforward uses this share of the tuning's weights on inputs, input moves and states. The
share is small, so that the feedforward cares mostly about the outputs."""


class DisturbanceFeedforward(NamedTuple):
    """A linear system that plans the transition after a change of the measured disturbances.

    Its state is (ζ, δ). δ is the deviation of the measured disturbances from the operating point. ζ
    is the remaining distance to the new equilibrium, in three parts: the scaled state, the last
    input, and the states of the disturbances' own dynamics. ζ decays to zero while δ stays
    constant.
    """

    loop: Array
    """The matrix that advances the remaining distance to the new equilibrium by one step."""
    jump: Array
    """The matrix from a change of the measured disturbances to what that change adds to the
    remaining distance to the new equilibrium."""
    equilibrium_shift: Array
    """The matrix from the measured disturbances, as deviations from the operating point, to the
    shift of the scaled equilibrium (x, u)."""
    fading_push: Array
    """The matrix from the remaining distance to the new equilibrium to the part of the
    disturbances' push on the scaled state that dies away."""
    lasting_push: Array
    """The matrix from the measured disturbances, as deviations from the operating point, to their
    lasting push on the scaled state."""

    @staticmethod
    def none(model: Model) -> "DisturbanceFeedforward":
        """Return a feedforward without any state, for a law without measured disturbances."""
        n, m = model.B.shape
        return DisturbanceFeedforward(
            loop=np.zeros((0, 0)),
            jump=np.zeros((0, 0)),
            equilibrium_shift=np.zeros((n + m, 0)),
            fading_push=np.zeros((n, 0)),
            lasting_push=np.zeros((n, 0)),
        )

    @staticmethod
    def of(model: Model, paths: DisturbancePaths, tuning: Tuning) -> "DisturbanceFeedforward":
        """Return the feedforward of an LQR that knows how the disturbances will push the state."""
        n, m = model.B.shape
        settled = np.linalg.solve(np.eye(len(paths.A)) - paths.A, paths.B)
        from_paths = paths.C / model.x.scale[:, None]
        lasting_push = from_paths @ settled + paths.D / model.x.scale[:, None]
        shift = _equilibrium_with_least_error(model, tuning, lasting_push)

        lqr = tuning._replace(
            move_weights=_WEIGHT_SHARE * tuning.move_weights,
            input_weights=_WEIGHT_SHARE * tuning.input_weights,
            state_weights=_WEIGHT_SHARE * tuning.state_weights,
        ).regulator(model)
        pushes = np.pad(from_paths, ((0, m), (0, 0)))
        # An LQR that knows the coming pushes adds a term to its input move. `gain` gives that term.
        costate = summed_products(lqr.loop.T, lqr.P @ pushes, paths.A)
        gain = -np.linalg.solve(lqr.R + lqr.B.T @ lqr.P @ lqr.B, lqr.B.T @ costate)
        loop = block_diag(lqr.loop, paths.A)
        loop[: n + m, n + m :] = pushes + lqr.B @ gain
        fading_push = np.pad(from_paths, ((0, 0), (n + m, 0)))
        jump = -np.vstack([shift, settled])
        return DisturbanceFeedforward(loop, jump, shift, fading_push, lasting_push)

    @property
    def size(self) -> int:
        """The number of entries in the feedforward's state."""
        return sum(self.jump.shape)

    @property
    def effect(self) -> Array:
        """The matrix from the feedforward's state to the lasting push on the scaled plant state."""
        return np.hstack([0 * self.fading_push, self.lasting_push])

    @property
    def push(self) -> Array:
        """The matrix from the feedforward's state to the next push on the scaled plant state."""
        return np.hstack([self.fading_push, self.lasting_push])

    def transient(self, disturbances: int) -> Transient:
        """Return the feedforward's planned transition in the form that `LongHorizon` takes.

        `disturbances` is the number of entries of d in a query. Those entries end with the
        feedforward's state.
        """
        size = len(self.loop)
        start = np.eye(size, disturbances, disturbances - self.size)
        return Transient(start, self.loop, np.eye(len(self.equilibrium_shift), size))

    def ahead(self, disturbances: Array, steps: int) -> tuple[Array, Array]:
        """Return the feedforward's transition and the push that dies away, by episode and step.

        `disturbances` has a row with the d of each query. A step of the transition holds the scaled
        state and the input that led to that state, both as deviations from the new equilibrium.
        """
        transient = self.transient(disturbances.shape[1])
        fading = trajectory(self.loop, transient.start @ disturbances.T, steps).transpose(2, 0, 1)
        return fading @ transient.pair.T, fading @ self.fading_push.T


def _equilibrium_with_least_error(model: Model, tuning: Tuning, pushes: Array) -> Array:
    """Return for each column of scaled pushes the equilibrium (x, u) whose outputs change least."""
    outputs = tuning.errors(model) @ model.quantities.C * model.x.scale
    resisting = equilibrium(model, np.zeros((model.Mx.shape[1], pushes.shape[1])), pushes)
    theta = (
        -pinv_and_null_spaces(outputs @ model.Mx, np.abs(outputs).max())[0]
        @ outputs
        @ resisting[: model.n]
    )
    return equilibrium(model, theta, pushes)


class WithFeedforward:
    """An observer that is told what the measured disturbances add to each step.

    Its estimate is the estimate of the `inner` filter, with the state of the `feedforward` inserted
    before the last input.
    """

    def __init__(
        self,
        model: Model,
        paths: DisturbancePaths,
        feedforward: DisturbanceFeedforward,
        inner: KalmanFilter,
        memory: Memory,
    ) -> None:
        self._model = model
        self._operating_disturbance = paths.operating_disturbance
        self._feedforward = feedforward
        self._inner = inner
        self._sensor_rows = inner.rows
        self.sensors = inner.sensors
        self.size = inner.size + feedforward.size
        self._own = slice(inner.size - model.m, self.size - model.m)
        """The slice of an estimate that holds the feedforward's state."""
        self._push = model.x.scale[:, None] * feedforward.push
        self._deviations = memory.column(np.zeros(len(paths.operating_disturbance)))
        """The last readings of the measured disturbances, as deviations from the operating
        point."""

    def read(self, disturbance: Any) -> None:
        """Store the `measured_disturbance` of a single call. A NaN keeps the last reading."""
        readings = as_readings("measured_disturbance", disturbance)
        as_vector(
            "measured_disturbance", np.zeros(readings.shape), len(self._operating_disturbance)
        )
        self._deviations[0] = np.where(
            np.isnan(readings), self._deviations[0], readings - self._operating_disturbance
        )

    def begin(
        self, measurements: Array, before: Array, is_steady: bool, episodes: Indices
    ) -> Array:
        """Return the first estimates of some episodes.

        With `is_steady`, the disturbances have had their present values for a long time. Otherwise
        they have just jumped from the operating point to those values.
        """
        model = self._model
        deviations = self._deviations.rows(episodes)
        if not is_steady:
            estimates = self._inner.begin(measurements, before, is_steady, episodes)
            changes = self._effective_changes(estimates, 0 * deviations, deviations)
            return self._joined(estimates, changes @ self._feedforward.jump.T, deviations)
        units = np.r_[model.x.scale, model.u.scale]
        shifts = deviations @ self._feedforward.equilibrium_shift.T * units
        state_shifts, input_shifts = np.hsplit(shifts, [model.n])
        unshifted = measurements - state_shifts @ self._sensor_rows.T
        estimates = self._inner.begin(unshifted, before - input_shifts, is_steady, episodes)
        estimates[:, : model.n] += state_shifts
        estimates[:, -model.m :] += input_shifts
        fading = np.zeros((len(deviations), len(self._feedforward.loop)))
        return self._joined(estimates, fading, deviations)

    def update(
        self, last: Array, applied: Array, measurements: Array, episodes: int | Indices
    ) -> Array:
        feedforward = self._feedforward
        push = self._push_after(last, applied, episodes)
        without_push = measurements - push @ self._sensor_rows.T
        inner_last = np.delete(last, self._own, axis=-1)
        estimates = self._inner.update(inner_last, applied, without_push, episodes)
        estimates[..., : self._model.n] += push

        fading, earlier = np.split(last[..., self._own], [len(feedforward.loop)], axis=-1)
        deviations = self._deviations[episodes]
        changes = self._effective_changes(estimates, earlier, deviations)
        fading = fading @ feedforward.loop.T + changes @ feedforward.jump.T
        return self._joined(estimates, fading, deviations)

    def known_push(self, last: Array) -> Array:
        return last[..., self._own] @ self._push.T

    def _push_after(self, last: Array, applied: Array, episodes: int | Indices) -> Array:
        """Return what the measured disturbances added to the physical state in the last step."""
        return self.known_push(last)

    def _effective_changes(self, estimates: Array, earlier: Array, deviations: Array) -> Array:
        """Return the changes of the measured disturbances that the feedforward must compensate."""
        return deviations - earlier

    def _joined(self, estimates: Array, fading: Array, deviations: Array) -> Array:
        """Return `estimates` with the feedforward's state (`fading`, `deviations`) inserted."""
        first, last_input = np.split(estimates, [self._own.start], axis=-1)
        return np.concatenate([first, fading, deviations, last_input], axis=-1)
