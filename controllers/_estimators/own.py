"""The base class of a user's own estimator, and the observer that calls such an estimator."""

import numpy as np
from numpy.typing import ArrayLike

from ..._core.checks import Array, Indices, as_array, as_vector
from ...sets._plant import Plant, model_of
from .._memory import CurrentEpisodeDict, EpisodeDicts, Memory
from .observer import KnowsPushes, Observer


class Estimator:
    """Turns measurements into the state. Subclass this, and override `estimate`.

    Every controller takes an estimator as its argument `estimator`. The controller then treats the
    estimate as a measured state. The controller itself adds the past inputs that represent dead
    time and rate limits.

    Write your filter with `expected`, `reading`, `A` and `C`. These four members work on the
    plant's own states, without past inputs. `expected` and `reading` also allow for the operating
    point and the dead time, which you would have to handle yourself with `plant.A` and `plant.B`.

    Args:
        plant: The plant whose state is estimated.
    """

    memory = CurrentEpisodeDict()
    """A dict in which `estimate` can keep values. Each episode begins with its own empty dict."""

    def __init__(self, plant: Plant) -> None:
        model = model_of(plant)
        self._model = model
        if type(self).estimate is Estimator.estimate:
            raise TypeError(
                f"{type(self).__name__} must define estimate(self, measurement, applied)"
            )
        self._plant = plant
        self._episode_dicts = EpisodeDicts(Memory())
        self._push = np.zeros(model.order)
        """What the inputs, the measured disturbances and the operating point added to the plant's
        own states in the last step."""

    @property
    def plant(self) -> Plant:
        """The plant that the estimator was made for."""
        return self._plant

    @property
    def A(self) -> Array:
        """The matrix from the plant's own states to their next values, for the design of a gain."""
        return self._model.physical.A[: self._model.order, : self._model.order]

    @property
    def C(self) -> Array:
        """The matrix from the plant's own states to the outputs, for the design of a gain."""
        return self._model.quantities.C[:, : self._model.order]

    def expected(self, state: ArrayLike) -> Array:
        """Return the model's prediction of the present state. Call this only inside `estimate`.

        The prediction uses the inputs that reached the plant in the last step, after any dead time.

        Args:
            state: The plant's own states one step ago.
        """
        return self.A @ as_vector("state", state, len(self.A)) + self._push

    def reading(self, state: ArrayLike) -> Array:
        """Return the outputs that the model has in a state.

        Args:
            state: The plant's own states.
        """
        own = as_vector("state", state, len(self.A))
        quantities = self._model.quantities
        return quantities.outputs(np.r_[own, quantities.operating_state[len(own) :]])

    def estimate(self, measurement: Array, applied: Array | None) -> ArrayLike:
        """Return the present values of the plant's own states, in physical units.

        The states of a transfer matrix are its outputs, followed by its internal states. For such a
        plant it is enough to return the outputs.

        Args:
            measurement: The measured states, or the measured outputs if the controller has
                `observe="output"`. A NaN is a missing reading.
            applied: The input that was applied since the last measurement. At the first step of an
                episode it is None, unless the caller of `control` gave `applied`.
        """
        raise NotImplementedError


class AfterEstimator:
    """An observer that calls a user's estimator, and passes the result to an `inner` observer.

    The inner observer takes that result as a measurement of the state.
    """

    def __init__(self, estimator: Estimator, sensors: int, inner: Observer, memory: Memory) -> None:
        self._estimator = estimator
        self._inner = inner
        self._episode_dicts = EpisodeDicts(memory)
        self.sensors = sensors
        self.size = inner.size

    def begin(
        self, measurements: Array, before: Array, is_steady: bool, episodes: Indices
    ) -> Array:
        states = [
            self._state(measurement, None, applied if is_steady else None, episode)
            for measurement, applied, episode in zip(
                measurements, before, episodes.tolist(), strict=True
            )
        ]
        return self._inner.begin(np.array(states), before, is_steady, episodes)

    def update(
        self, last: Array, applied: Array, measurements: Array, episodes: int | Indices
    ) -> Array:
        if isinstance(episodes, int):
            states = self._state(measurements, last, applied, episodes)
        else:
            states = np.array([*map(self._state, measurements, last, applied, episodes.tolist())])
        return self._inner.update(last, applied, states, episodes)

    def _state(
        self, measurement: Array, last: Array | None, applied: Array | None, episode: int
    ) -> Array:
        """Call the user's estimator for one episode, and return its checked result."""
        estimator = self._estimator
        model = estimator._model
        estimator._episode_dicts = self._episode_dicts
        self._episode_dicts.episode = episode
        if last is not None and applied is not None:
            past_inputs = np.r_[np.zeros(model.order), last[model.order : model.n]]
            push = model.physical.step(past_inputs, applied)
            if isinstance(self._inner, KnowsPushes):
                push += self._inner.known_push(last)
            estimator._push = push[: model.order]
        state = estimator.estimate(measurement.copy(), None if applied is None else applied.copy())
        name = f"the result of {type(estimator).__name__}.estimate"
        size = self._inner.sensors
        if as_array(name, state).shape == (model.order,):
            return as_vector(name, state, model.order)[:size]
        return as_vector(name, state, size)
