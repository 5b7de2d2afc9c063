"""The nominal states of a tube, and the guard that keeps the real state inside a tube."""

import numpy as np

from ..._core.checks import Array, Indices, Mask
from ...sets._plant import Model, model_of
from ...sets._reachable import Tube
from .._continuity import Continuity
from .._memory import Memory
from .set_guard import Guard


class NominalStates:
    """Remembers each episode's nominal state, which is the undisturbed centre of the tube.

    Arrays have a physical row for each episode. A remembered nominal state is used only if the real
    state has not changed, or if the last input and an allowed disturbance can explain it. So the
    caller need not announce a new episode.
    """

    def __init__(self, model: Model, tube: Tube, memory: Memory) -> None:
        self._model = model
        self._tube = tube
        self._continuity = Continuity(model, 0.0, tube.allowed)
        # Each episode has four rows: the last state, its nominal state, and the successors of
        # these two states without a disturbance.
        self._last = memory.column(np.full((4, model.n), np.nan))

    def recall(self, states: Array, episodes: Indices) -> Array:
        """Return the nominal state of each episode, or its real state if none is remembered."""
        last, nominal, expected, following = self._last[episodes].transpose(1, 0, 2)
        advanced, stayed = self._continuity.steps(states, last, expected)
        return np.where(advanced[:, None], following, np.where(stayed[:, None], nominal, states))

    def feedback(self, states: Array, nominal: Array) -> Array:
        """Return the tube's feedback on the distance of the states from their nominal states."""
        return (states - nominal) @ self._tube.gain.T

    def advance(self, states: Array, episodes: Indices, nominal: Array, planned: Array) -> Array:
        """Return the inputs to apply for the nominal inputs `planned`, and remember this step."""
        inputs = planned + self.feedback(states, nominal)
        step = self._model.physical.step
        rows = (states, nominal, step(states, inputs), step(nominal, planned))
        self._last[episodes] = np.array(rows).swapaxes(0, 1)
        return inputs

    def forget(self, episodes: Indices) -> None:
        self._last[episodes] = np.nan


class TubeGuard:
    """A guard for a disturbed plant, which keeps the nominal state of a tube safe.

    The wanted input minus the tube's feedback is the wanted nominal input. The guard `inner`
    corrects that nominal input under the tightened constraints.
    """

    def __init__(self, model: Model, tube: Tube, inner: Guard, memory: Memory) -> None:
        self._regions = model.region, model_of(tube.nominal).region
        self._inner = inner
        self._states = NominalStates(model, tube, memory)

    def correct(self, states: Array, actions: Array) -> tuple[Array, Mask, Mask]:
        outer, inner = self._regions
        episodes = np.arange(len(states))
        nominal = self._states.recall(states, episodes)
        feedback = self._states.feedback(states, nominal)
        wanted = inner.inputs.to_scaled(outer.inputs.to_physical(actions) - feedback)
        allowed = inner.saturated(wanted)
        planned, changed, lost = self._inner.correct(nominal, allowed)
        changed = changed | (allowed != wanted).any(axis=1)
        inputs = self._states.advance(states, episodes, nominal, inner.inputs.to_physical(planned))
        self._states.forget(episodes[lost])
        return np.where(changed[:, None], outer.action(inputs), actions), changed, lost
