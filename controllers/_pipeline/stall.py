"""Whether a loop's error has stopped shrinking, though its law is heading for the setpoint."""

import math
from functools import cached_property

import numpy as np

from ..._core.checks import Array, Indices, Mask
from ...sets._plant import Model
from .._memory import Memory
from .._response import step_response

_CHECKS_PER_MOVE, _SHORTEST_INTERVAL = 6, 16

_WINDOW = 9
"""The checks over which a median is taken. The latest window is compared with the one before."""

_LEAST_GAIN = 0.1
"""An error that shrinks by less than this share from one window to the next has stopped."""

_SETTLED = 0.01
"""A smaller error, in half-ranges, is none."""

_SMALL_CHANGE = 0.05
"""A setpoint that moves by less than this share of the error between two checks is the same."""

_NOISE_BAND = 3.0
"""Neither is an error within so many standard deviations of the sensors' noise."""


class StallWatch:
    """Keeps each episode's errors, at checks some steps apart, since its setpoint last changed.

    `move_steps` is about how long a move takes, by default as the step response shows. If the
    outputs' `noise` is known, any lasting error beyond it counts. Otherwise only one that keeps
    its sign does, since an oscillation cannot be told from noise. By default the errors of all
    tracked outputs are `counted`.
    """

    def __init__(
        self,
        model: Model,
        memory: Memory,
        move_steps: int | None = None,
        noise: Array | None = None,
        counted: Mask | None = None,
    ) -> None:
        self._counted = model.quantities.tracked if counted is None else counted
        self._model, self._move_steps, self._noise = model, move_steps, noise
        outputs = len(model.quantities.C)
        self._setpoints = memory.column(np.full(outputs, np.nan))
        self._errors = memory.column(np.full((2 * _WINDOW, outputs), np.nan))
        """In units of the largest error that is none, latest first."""
        self._stalled_at = memory.column(np.inf)
        """The size of the error when the loop was found to have stalled."""

    @cached_property
    def interval(self) -> int:
        """The steps from one check to the next."""
        response = step_response(self._model)
        move = self._move_steps or max(response.settling_steps, self._model.motion.steps)
        return max((move + response.dead_steps) // _CHECKS_PER_MOVE, _SHORTEST_INTERVAL)

    def note(self, outputs: Array, setpoints: Array, episodes: int | Indices) -> None:
        """A check. A NaN in a setpoint leaves that output free."""
        errors = (outputs - setpoints) * self._per_settled
        errors[np.isnan(setpoints)] = 0.0
        history, last = self._errors[episodes], self._setpoints[episodes]
        if setpoints.tobytes() != last.tobytes():
            changed = self._differ(setpoints, last, history[..., 0, :])
            history[changed] = np.nan
            self._stalled_at[episodes] = np.where(changed, np.inf, self._stalled_at[episodes])
            self._setpoints[episodes] = setpoints
        history[..., 1:, :] = history[..., :-1, :]
        history[..., 0, :] = errors if self._noise is None else np.abs(errors)
        self._errors[episodes] = history

    def restart(self, episodes: int | Indices) -> None:
        self._errors[episodes], self._stalled_at[episodes] = np.nan, np.inf

    def may_have_stalled(self, episode: int) -> bool:
        """A quick test: the checks fill both windows, and most of the latest found an error."""
        history = self._errors.entries[episode]
        if math.isnan(history.item(-1)):
            return False
        return bool(np.count_nonzero(np.abs(history[:_WINDOW]) > 1) > _WINDOW // 2)

    def has_stalled(self, setpoints: Array, episodes: Indices) -> Mask:
        history = self._errors[episodes]
        if np.isnan(history[:, -1]).all():
            return np.zeros(len(episodes), dtype=bool)
        one_sided = (history > 0).all(axis=1) | (history < 0).all(axis=1)  # never with a NaN
        windows = np.sort(np.abs(history).reshape(len(history), 2, _WINDOW, -1), axis=2)
        medians = windows[:, :, _WINDOW // 2]
        recent, earlier = medians[:, 0], medians[:, 1]
        stopped = (recent > 1) & (earlier - recent < np.minimum(_LEAST_GAIN * recent, 1))
        # The error of an oscillation varies from window to window, so the finding stands until
        # that has halved.
        size, found_at = recent.max(axis=1), self._stalled_at[episodes]
        stalled = (one_sided & stopped).any(axis=1) | (size > np.maximum(found_at / 2, 1))
        self._stalled_at[episodes] = np.where(stalled, np.minimum(found_at, size), np.inf)
        return np.asarray(stalled & ~self._differ(setpoints, self._setpoints[episodes], recent))

    def _differ(self, setpoints: Array, others: Array, errors: Array) -> Mask:
        changes = np.abs(setpoints - others) * self._per_settled
        slight = _SMALL_CHANGE * np.fmax(np.abs(errors), 1.0).max(axis=-1, keepdims=True)
        same = (changes <= slight) | (np.isnan(setpoints) & np.isnan(others))
        return np.asarray(~same.all(axis=-1))

    @cached_property
    def _per_settled(self) -> Array:
        settled = _SETTLED * step_response(self._model).ranges
        if self._noise is not None:
            settled = np.maximum(settled, _NOISE_BAND * self._noise)
        counted = self._counted & (settled > 0)
        return np.asarray(counted / np.where(counted, settled, 1.0))
