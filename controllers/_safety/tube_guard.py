"""The nominal states of a tube, and the guard that steers inside one."""

import numpy as np

from ..._core.checks import Array, Indices, Mask
from ...sets._plant import Model, model_of
from ...sets._reachable import Tube
from .._continuity import Continuity
from .._memory import Memory
from .set_guard import Guard


class NominalStates:
    """Arrays have one row per episode, in physical units.

    A nominal state is used only if the state is where the last input and some allowed disturbance
    lead, or has not changed. So a new episode needs no announcement.
    """

    def __init__(self, model: Model, tube: Tube, memory: Memory) -> None:
        self._model, self._tube = model, tube
        self._continuity = Continuity(model, 0.0, tube.allowed)
        # The last state, its nominal state, and what each became without a disturbance.
        self._last = memory.column(np.full((4, model.n), np.nan))

    def recall(self, states: Array, episodes: Indices) -> Array:
        """The nominal states. Where none is remembered, it is the state itself."""
        last, nominal, expected, following = self._last[episodes].transpose(1, 0, 2)
        advanced, stayed = self._continuity.steps(states, last, expected)
        return np.where(advanced[:, None], following, np.where(stayed[:, None], nominal, states))

    def feedback(self, states: Array, nominal: Array) -> Array:
        return (states - nominal) @ self._tube.gain.T

    def advance(self, states: Array, episodes: Indices, nominal: Array, planned: Array) -> Array:
        """The inputs to apply for these nominal inputs, which are now remembered."""
        inputs, step = planned + self.feedback(states, nominal), self._model.physical.step
        rows = (states, nominal, step(states, inputs), step(nominal, planned))
        self._last[episodes] = np.array(rows).swapaxes(0, 1)
        return inputs

    def forget(self, episodes: Indices) -> None:
        self._last[episodes] = np.nan


class TubeGuard:
    """Guards the nominal state of a tube. The action may use the room that the feedback leaves."""

    def __init__(self, model: Model, tube: Tube, inner: Guard, memory: Memory) -> None:
        self._regions, self._inner = (model.region, model_of(tube.nominal).region), inner
        self._states = NominalStates(model, tube, memory)

    def correct(self, states: Array, actions: Array) -> tuple[Array, Mask, Mask]:
        (outer, inner), episodes = self._regions, np.arange(len(states))
        nominal = self._states.recall(states, episodes)
        feedback = self._states.feedback(states, nominal)
        wanted = inner.inputs.inward(outer.inputs.outward(actions) - feedback)
        allowed = inner.saturated(wanted)
        planned, changed, lost = self._inner.correct(nominal, allowed)
        changed = changed | (allowed != wanted).any(axis=1)
        inputs = self._states.advance(states, episodes, nominal, inner.inputs.outward(planned))
        self._states.forget(episodes[lost])
        return np.where(changed[:, None], outer.action(inputs), actions), changed, lost
