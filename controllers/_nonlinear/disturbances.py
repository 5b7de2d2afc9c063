"""Measured disturbances in a nonlinear prediction."""

from typing import NamedTuple

import numpy as np

from ..._core.checks import Array, Indices
from ...sets._plant import Model, WholeStep
from ...sets._statement import DisturbancePaths
from .._estimators import KalmanFilter
from .._memory import Memory
from .._offset_free import DisturbanceFeedforward, WithFeedforward


class Forecast(NamedTuple):
    """What the disturbances do during a plan.

    Each array is indexed by episode and step. In `pushes` and `arriving`, the entry after the
    plan's last step is for the target.
    """

    pushes: Array
    """What the disturbances add to the scaled state."""
    arriving: Array
    """The measured disturbances as the plant's nonlinear equations get them, after their dead
    times. The last axis is empty if the equations take no disturbances."""
    feedforward: Array
    """The transition that the feedforward plans. The MPC's cost charges only deviations from that
    transition."""

    def of(self, rows: Indices) -> "Forecast":
        """Return the forecast for some rows of the batch."""
        return Forecast(*(each[rows] for each in self))

    def for_the_target(self) -> "Forecast":
        """Return a forecast of one step, which has the disturbances that act on the target."""
        return Forecast(*(each[:, -1:] for each in self))


class DisturbancesInEquations(WithFeedforward):
    """The observer for equations that take the measured disturbances as arguments.

    Each disturbance reaches the equations after its own dead time.
    """

    def __init__(
        self,
        model: Model,
        paths: DisturbancePaths,
        feedforward: DisturbanceFeedforward,
        inner: KalmanFilter,
        memory: Memory,
        step: WholeStep,
    ) -> None:
        super().__init__(model, paths, feedforward, inner, memory)
        assert paths.delays is not None
        self._step = step
        self._delays = paths.delays
        self._past = memory.column(
            np.zeros((int(paths.delays.max()) + 2, len(paths.operating_disturbance)))
        )
        """The measured disturbances' recent readings as deviations from the operating point, latest
        first."""

    def begin(
        self, measurements: Array, before: Array, is_steady: bool, episodes: Indices
    ) -> Array:
        deviations = self._deviations.rows(episodes)
        self._past[episodes] = deviations[:, None] if is_steady else 0.0
        self._past.entries[episodes, 0] = deviations
        return super().begin(measurements, before, is_steady, episodes)

    def update(
        self, last: Array, applied: Array, measurements: Array, episodes: int | Indices
    ) -> Array:
        estimates = super().update(last, applied, measurements, episodes)
        past = np.roll(self._past[episodes], 1, axis=-2)
        past[..., 0, :] = self._deviations[episodes]
        self._past[episodes] = past
        return estimates

    def arriving(self, episodes: int | Indices, steps: int) -> Array:
        """Return the disturbances that reach the equations in each of the next `steps` steps.

        Each value is the mean over its step, so a fractional dead time mixes two readings. Future
        readings are assumed to equal the last reading.
        """
        ago = np.maximum(self._delays - np.arange(steps)[:, None], 0.0)
        newer = ago.astype(np.intp)
        each = np.arange(len(self._operating_disturbance))
        past = self._past[episodes]
        newer_values = past[..., newer, each]
        older_values = past[..., newer + 1, each]
        return np.asarray(
            self._operating_disturbance
            + newer_values
            + (ago - newer) * (older_values - newer_values)
        )

    def _push_after(self, last: Array, applied: Array, episodes: int | Indices) -> Array:
        pairs = np.concatenate([last[..., : self._model.n], applied], axis=-1)
        return self._effect(
            pairs, self._operating_disturbance, self.arriving(episodes, 1)[..., 0, :]
        )

    def _effective_changes(self, estimates: Array, earlier: Array, deviations: Array) -> Array:
        """Return the changes of the disturbances that have the same effect in the linear model.

        Each change of a disturbance is scaled by the ratio of its effect at the present state to
        its effect at the operating point, for which the feedforward was designed.
        """
        model = self._model
        changes = np.zeros_like(deviations)
        pairs = np.concatenate([estimates[..., : model.n], estimates[..., -model.m :]], axis=-1)
        before = self._operating_disturbance + earlier
        for index in np.flatnonzero(np.atleast_2d(deviations != earlier).any(axis=0)):
            after = before.copy()
            after[..., index] = self._operating_disturbance[index] + deviations[..., index]
            per_unit = self._feedforward.lasting_push[:, [index]]
            effect = self._effect(pairs, before, after) / model.x.scale
            changes[..., index] = effect @ np.linalg.pinv(per_unit)[0]
            before = after
        return changes

    def _effect(self, pairs: Array, before: Array, after: Array) -> Array:
        """Return how the next states change if the disturbances are `after` and not `before`."""

        def following(values: Array) -> Array:
            each = np.broadcast_to(values, (*pairs.shape[:-1], len(self._operating_disturbance)))
            return self._step.predicted(np.atleast_2d(np.concatenate([pairs, each], axis=-1)))

        return (following(after) - following(before)).reshape(*pairs.shape[:-1], -1)
