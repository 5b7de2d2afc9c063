"""What every controller shares: checks, actions, batches, and settings from an environment."""

import inspect
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._core.checks import Array, Indices, Mask, as_vector
from .._core.errors import InvalidArgumentError, SetpointGymError
from .._core.machine import one_blas_thread
from .._core.text import show
from ..sets._plant import Plant, model_of
from ._memory import Memory
from ._qp import Query
from ._surroundings import changed_signals, read_env
from ._translation import Translator

__all__ = ["is_built_in", "require_readable_observations", "try_rows"]

_FROM_ENV = (
    "plant",
    "horizon",
    "Q",
    "R",
    "T",
    "disturbance",
    "scaled_error",
    "index",
    "uncertainty",
    "observe",
)


_FAR = 1e4
"""A setpoint this many half-ranges away swamps the rest of the cost."""


class _EpisodeNotes:
    """Unlike a property, this leaves a subclass free to use the name for its own attribute."""

    def __get__(self, controller: "Controller | None", kind: type) -> Any:
        if controller is None:
            return self
        notes, episode = controller._notes, controller._episode
        notes[episode] = {} if notes[episode] is None else notes[episode]
        return notes[episode]


class Controller:
    """A feedback law on a plant. Each thread needs its own: calls that overlap are refused.

    To write your own, subclass this and override `control`. You get `predict`, for one observation
    or a batch, and `from_env`. Keep whatever lasts from step to step in `memory`, which is separate
    for each row of a batch.

    Args:
        plant: The plant to control.
    """

    # The package's own controllers override `_input` instead, and `_inputs` to speed up batches.

    observe = "state"
    """What the observations of `predict` must show."""

    memory = _EpisodeNotes()
    """A dict for `control` to keep things in. `reset` and `episode_start` empty it."""

    _changed_signals: str | None = None
    """What a wrapper changes, in the environment that `from_env` was given."""

    def __init__(self, plant: Plant) -> None:
        self._plant, self._model = plant, model_of(plant)
        if type(self).control is Controller.control and type(self)._input is Controller._input:
            raise TypeError(f"{type(self).__name__} must define control(self, state, setpoint)")
        self._n, self._m = plant.n_states, plant.n_inputs
        self._memory, self._episode = Memory(), 0
        self._notes = self._memory.column()
        stated = self._model.quantities.by_outputs
        self._translator = Translator(self._model, self._memory) if stated else None

    @classmethod
    def from_env(cls, env: Any, **overrides: Any) -> Self:
        """The controller for an environment.

        The constructor gets those of `plant`, `horizon`, `Q`, `R`, `T`, `disturbance`,
        `scaled_error`, `index`, `uncertainty` and `observe` that it names.

        Args:
            env: A single or vector environment of this package. If a wrapper's spaces, or its
                `observation` or `action` method, change what passes through, then `control` works
                but `predict` raises.
            **overrides: Further arguments of the constructor, or replacements for those above.
        """
        accepted = inspect.signature(cls).parameters
        if read_env(env, "observe") == "output" and "observe" not in accepted:
            raise InvalidArgumentError(
                f"{cls.__name__} needs the state, but the environment shows only outputs. "
                "OffsetFreeMPC, the policy offset-free, works from those"
            )
        wanted = [name for name in _FROM_ENV if name in accepted and name not in overrides]
        controller = cls(**{name: read_env(env, name) for name in wanted}, **overrides)
        controller._changed_signals = changed_signals(env)
        return controller

    @property
    def plant(self) -> Plant:
        """The plant that the controller was made for."""
        return self._plant

    def control(self, state: ArrayLike, setpoint: ArrayLike) -> Array:
        """The input to apply, in physical units.

        On a stated problem with dead time, rate limits or a transfer matrix, the controller
        remembers the inputs that it returned: apply them, and call `reset` before a new run.

        Args:
            state: The measured state x, or for a transfer matrix the measured outputs.
            setpoint: The state x* to steer to. For a stated problem it is the outputs, of which
                None leaves one free.
        """
        with self._memory:
            if self._translator is None:
                return self._input(Query.checked(state, setpoint, self._n), 0)
            query = self._translator.query(state, setpoint)
            return self._translator.applied(query, self._input(query, 0))

    def predict(
        self,
        observation: ArrayLike,
        state: Any = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = True,
    ) -> tuple[Array, Any]:
        """`(action, state)`, as Stable-Baselines3 calls it. Actions are in [−1, 1].

        Only an input whose bounds are wider than its range of actions can get a larger one.

        Args:
            observation: `[state, setpoint]`, or one per row. Row i is episode i.
            state: Returned as it is.
            episode_start: For each row, whether a new episode begins with it.
            deterministic: Ignored, since controllers always are.
        """
        require_readable_observations(self)
        queries = Query.observed(observation, self._n)
        with self._memory:
            if episode_start is not None:
                self._memory.begin(episode_start, 1 if queries.p.ndim == 1 else len(queries))
            if queries.p.ndim == 1:
                return self._model.region.action(self._input(queries, 0)), state
            actions, failures = _try(self, queries, np.arange(len(queries)))
        for row, error in failures.items():
            error.add_note(f"This is row {row} of the batch; {len(failures)} rows failed.")
            raise error
        return actions, state

    def reset(self) -> None:
        """Forget every episode."""
        with self._memory:
            self._memory.forget()

    def __repr__(self) -> str:
        return f"<{type(self).__name__} on {self._plant!r}>"

    def _input(self, query: Query, episode: int) -> Array:
        """The physical input for a query."""
        quantities, setpoint = self._model.quantities, query.reference
        if quantities.by_outputs:
            setpoint = quantities.outputs(setpoint)
        self._episode, state = episode, query.state[: quantities.shown]
        try:
            return as_vector("the input", self.control(state, setpoint), self._m)
        finally:
            self._episode = 0

    def _inputs(self, queries: Query, episodes: Indices) -> tuple[Array, Mask]:
        """The inputs of those rows that can be answered together, and which they are."""
        return np.zeros((len(queries), self._m)), np.zeros(len(queries), dtype=bool)

    def _refuse_far_setpoint(self, query: Query) -> None:
        if np.abs(self._model.x.inward(query.reference)).max() > _FAR:
            raise InvalidArgumentError(
                f"setpoint {show(query.reference)} is too far outside the state set to solve for"
            ) from None


def require_readable_observations(policy: Any) -> None:
    """Refuse a controller that was made for a wrapper whose signals `predict` would misread."""
    if isinstance(policy, Controller) and policy._changed_signals:
        raise InvalidArgumentError(
            f"{type(policy).__name__}.predict needs the environment's own observations and "
            f"actions, but {policy._changed_signals}; call control with physical values, or for "
            "the bare environment give from_env env.unwrapped"
        )


def try_rows(
    controller: Controller, observations: Array, episodes: Indices
) -> tuple[Array, dict[int, Exception]]:
    """The actions for a batch, and the errors of the rows that have none and get 0."""
    require_readable_observations(controller)
    return _try(controller, Query.observed(observations, controller._n), episodes)


def _try(
    controller: Controller, queries: Query, episodes: Indices
) -> tuple[Array, dict[int, Exception]]:
    region = controller._model.region
    failures: dict[int, Exception] = {}
    with controller._memory, one_blas_thread:
        controller._memory.reserve(episodes.max(initial=0) + 1)
        inputs, found = controller._inputs(queries, episodes)
        for row in np.flatnonzero(~found).tolist():
            try:
                inputs[row] = controller._input(queries[row], int(episodes[row]))
            except SetpointGymError as error:
                inputs[row], failures[row] = region.inputs.centre, error
    return region.action(inputs), failures


def is_built_in(policy: Any) -> bool:
    """Whether `try_rows` stands for `predict`, with no code of a user's that may mix episodes."""
    method = getattr(getattr(policy, "predict", None), "__func__", None)
    return method is Controller.predict and type(policy)._input is not Controller._input
