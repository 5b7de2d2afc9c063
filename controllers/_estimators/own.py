"""An estimator that a user writes."""

import numpy as np
from numpy.typing import ArrayLike

from ..._core.checks import Array, Indices, as_vector
from ...sets._plant import Plant, model_of
from .._memory import EpisodeNotes, Memory, Notebook
from .observer import Observer


class Estimator:
    """Turns measurements into the state. Subclass this, and override `estimate`.

    Any controller takes one as its argument `estimator`. The controller then treats the estimate
    as a measured state, and adds the states of dead time and rate limits itself.

    Args:
        plant: The plant whose state is estimated.
    """

    memory = EpisodeNotes()
    """A dict for `estimate` to keep things in. Each episode has its own, which begins empty."""

    def __init__(self, plant: Plant) -> None:
        model_of(plant)
        if type(self).estimate is Estimator.estimate:
            raise TypeError(
                f"{type(self).__name__} must define estimate(self, measurement, applied)"
            )
        self._plant, self._notebook = plant, Notebook(Memory())

    @property
    def plant(self) -> Plant:
        """The plant that the estimator was made for."""
        return self._plant

    def estimate(self, measurement: Array, applied: Array | None) -> ArrayLike:
        """The plant's own states now, in physical units. For a transfer matrix, its outputs.

        Args:
            measurement: The states or the outputs, as the controller's `observe` says. A NaN is a
                missing reading.
            applied: The input since the last measurement. At the first step of an episode it is
                None, unless the caller of `control` gave it.
        """
        raise NotImplementedError


class AfterEstimator:
    """An observer whose measurement of the state is what a user's estimator returns."""

    def __init__(self, estimator: Estimator, sensors: int, inner: Observer, memory: Memory) -> None:
        self._estimator, self._inner, self._notebook = estimator, inner, Notebook(memory)
        self.sensors, self.size = sensors, inner.size

    def begin(self, measurements: Array, before: Array, at_rest: bool, episodes: Indices) -> Array:
        applied = list(before) if at_rest else [None] * len(before)
        states = np.array([*map(self._state, measurements, applied, episodes.tolist())])
        return self._inner.begin(states, before, at_rest, episodes)

    def update(
        self, last: Array, applied: Array, measurements: Array, episodes: int | Indices
    ) -> Array:
        if isinstance(episodes, int):
            states = self._state(measurements, applied, episodes)
        else:
            states = np.array([*map(self._state, measurements, applied, episodes.tolist())])
        return self._inner.update(last, applied, states, episodes)

    def _state(self, measurement: Array, applied: Array | None, episode: int) -> Array:
        estimator = self._estimator
        estimator._notebook, self._notebook.episode = self._notebook, episode
        state = estimator.estimate(measurement.copy(), None if applied is None else applied.copy())
        name = f"the result of {type(estimator).__name__}.estimate"
        return as_vector(name, state, self._inner.sensors)
