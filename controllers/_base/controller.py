"""The base class of all controllers, which provides `control`, `predict` and `from_env`."""

import inspect
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ..._core.checks import Array, Indices, Mask, as_choice, as_vector
from ..._core.errors import InvalidArgumentError, SetpointGymError
from ..._core.machine import one_blas_thread
from ..._core.text import format_vector
from ...sets._plant import Plant, model_of
from ...sets._uncertain import measured_rows
from .._environment import changed_signals, preview_of, read_env
from .._estimators import (
    AfterEstimator,
    Estimator,
    KalmanFilter,
    MeasuredState,
    Observer,
    exact_readings,
    usual_noise,
)
from .._memory import CurrentEpisodeDict, EpisodeDicts, Memory
from .._pipeline import (
    FIRST,
    Aim,
    EquilibriumAim,
    Lookahead,
    Observations,
    Pipeline,
    as_setpoint_rows,
    has_rows,
)
from .._qp import Query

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
"""The settings that `from_env` passes to a constructor that has arguments of these names."""


_FAR = 1e4
"""A setpoint beyond this many half-ranges swamps the rest of the cost, so solvers may fail."""


class _LastStatus:
    """The descriptor behind `Controller.status`.

    Unlike a property, it lets a subclass assign its own attribute of that name.
    """

    def __get__(self, controller: "Controller | None", kind: type) -> Any:
        if controller is None:
            return self
        with controller._memory:
            return controller._pipeline.reporter.status()


class Controller:
    """A feedback law for a plant, and the base class of all controllers.

    To write your own controller, subclass this class and override `control` with a law on the
    plant's states. You then get `predict` for one observation or a batch, `from_env`, and an
    estimate of the state if only outputs are measured. Keep whatever must last from step to step in
    `memory`, which is separate for each row of a batch.

    Each thread needs its own controller. A call that overlaps another thread's call raises an
    error.

    Args:
        plant: The plant to control.
        observe: "state" if the state is measured, or "output" if only the outputs are measured.
            With "output", a Kalman filter estimates the state, so the controller must be called at
            every step.
        estimator: An `Estimator` of your own, which computes the state from the measurement.
    """

    # The package's own controllers override `_input` in place of `control`, and `_inputs` to speed
    # up batches. They choose their observer in `_make_observer`, and their aim in `_make_aim`. A
    # controller that uses a preview also sets `_lookahead`.

    observe = "state"
    """Whether the observations given to `predict` must show the "state" or the "output"."""

    memory = CurrentEpisodeDict()
    """A dict in which `control` can keep data. `reset` and `episode_start` empty the dict."""

    status: Any = _LastStatus()
    """The `Status` of the last call, or None before any call. A batch gives a status per row."""

    _changed_signals: str | None = None
    """Part of an error message that names a wrapper that changes observations or actions.

    It describes the environment that `from_env` got, and is None if there is no such wrapper.
    """

    _accepted_preview = 0
    """The number of coming setpoints that the observations of the environment show."""

    _lookahead: Lookahead | None = None

    def __init__(
        self, plant: Plant, *, observe: str = "state", estimator: Estimator | None = None
    ) -> None:
        self._plant = plant
        self._model = model_of(plant)
        if type(self).control is Controller.control and has_own_law(self):
            raise TypeError(f"{type(self).__name__} must define control(self, state, setpoint)")
        if estimator is not None and not isinstance(estimator, Estimator):
            raise InvalidArgumentError(
                f"estimator must be an instance of a subclass of Estimator, got {estimator!r}"
            )
        self._n, self._m = plant.n_states, plant.n_inputs
        self._memory = Memory()
        self._own_estimator = estimator
        self._build_pipeline(as_choice("observe", observe, ("state", "output")))

    @classmethod
    def from_env(cls, env: Any, **overrides: Any) -> Self:
        """Build the controller for an environment.

        The constructor gets each of the environment's settings `plant`, `horizon`, `Q`, `R`, `T`,
        `disturbance`, `scaled_error`, `index`, `uncertainty` and `observe` for which it has an
        argument of that name. If the environment shows only outputs, the controller estimates the
        state even if its constructor has no argument `observe`.

        Args:
            env: A single or vector environment of this package. If a wrapper changes the
                observations or the actions, by its spaces or by its `observation` or `action`
                method, then `control` works but `predict` raises an error.
            **overrides: Further arguments of the constructor, or replacements for the environment's
                settings.
        """
        accepted = inspect.signature(cls).parameters
        wanted = [name for name in _FROM_ENV if name in accepted and name not in overrides]
        controller = cls(**{name: read_env(env, name) for name in wanted}, **overrides)
        if read_env(env, "observe") == "output" and "observe" not in {*wanted, *overrides}:
            controller._build_pipeline("output")
        controller._changed_signals = changed_signals(env)
        controller._accepted_preview = preview_of(env)
        return controller

    @property
    def plant(self) -> Plant:
        """The plant that the controller was made for."""
        return self._plant

    def control(
        self,
        state: ArrayLike,
        setpoint: ArrayLike,
        applied: ArrayLike | None = None,
        measured_disturbance: ArrayLike | None = None,
    ) -> Array:
        """Return the input to apply, in physical units.

        The controller remembers its past inputs if only outputs are measured, or if the plant has
        dead time, rate limits or a transfer matrix. In these cases, call `control` at every step,
        and call `reset` before a new run.

        Args:
            state: The measured state x. For a transfer matrix, or with `observe="output"`, give the
                measured outputs. An entry of NaN marks a missing reading, which is skipped.
            setpoint: The state x* to steer to. For a stated problem, or with `observe="output"`,
                give the desired outputs, where an entry of None leaves that output free. To give a
                preview, pass one row for this step and one for each coming step. The last row then
                holds for ever. `AgileMPC`, `TrackingMPC` and `OffsetFreeMPC` use all rows, and the
                other controllers use only the first row.
            applied: The input that the plant really got since the last call, if it differs from the
                input that the last call returned. At the first call, give the input that has held
                the plant so far. The controller then takes over without a bump.
            measured_disturbance: The present value of the measured disturbances. Only
                `OffsetFreeMPC` and `NonlinearMPC` accept this argument. The other controllers raise
                an error.
        """
        pipeline = self._pipeline
        self._memory.enter()
        try:
            query, asked = self._queries(state, setpoint, applied, measured_disturbance)
            inputs = self._input(asked, 0)
            if self._model.quantities.rates is not None:
                inputs = pipeline.clip_to_rate_limits(query, inputs)
            pipeline.reporter.record(query, inputs)
        finally:
            self._memory.leave()
        return inputs

    def predict(
        self,
        observation: ArrayLike,
        state: Any = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = True,
    ) -> tuple[Array, Any]:
        """Return `(action, state)` for an observation, as a policy of Stable-Baselines3 does.

        Actions lie in [−1, 1]. An action can exceed this interval only if the bounds of its input
        are wider than the range that the actions span.

        Args:
            observation: `[state, setpoint]`, or with `observe="output"` the outputs and their
                setpoint. If the environment that was given to `from_env` has a preview, the coming
                setpoints may follow. A batch has one observation per row, and row i belongs to
                episode i.
            state: The recurrent state of Stable-Baselines3. It is returned unchanged.
            episode_start: For each row, whether this observation is the first of a new episode.
            deterministic: This argument is ignored, because controllers are always deterministic.
        """
        if self._changed_signals:
            raise self._changed_signals_error()
        pipeline = self._pipeline
        with self._memory:
            if (query := pipeline.quick_query(observation)) is not None:
                if episode_start is not None:
                    self._memory.begin(episode_start, 1)
                inputs = self._input(query, 0)
                pipeline.reporter.record(query, inputs)
                return self._model.region.action(inputs), state
            observations = pipeline.checked(observation, self._accepted_preview)
            if episode_start is not None:
                self._memory.begin(episode_start, len(observations.shown))
            if observations.single:
                return self._model.region.action(self._input_for_observation(observations)), state
            actions, failures = self._actions_for_batch(
                observations, np.arange(len(observations.shown))
            )
        if failures:
            row, error = next(iter(failures.items()))
            error.add_note(f"This is row {row} of the batch; {len(failures)} rows failed.")
            raise error
        return actions, state

    def reset(self) -> None:
        """Forget what the controller remembers of all episodes."""
        with self._memory:
            self._memory.forget()
            self._pipeline.reporter.reset()

    def __repr__(self) -> str:
        return f"<{type(self).__name__} on {self._plant!r}>"

    def _build_pipeline(self, observe: str) -> None:
        model = self._model
        memory = self._memory
        estimator = self._own_estimator
        observer = self._make_observer(observe if estimator is None else "state")
        if estimator is not None:
            sensors = len(measured_rows(model, observe))
            observer = AfterEstimator(estimator, sensors, observer, memory)
        aim = self._make_aim()
        estimates = observe == "output" or estimator is not None or not aim.takes_states
        # A controller whose law a user wrote gets no name, which turns off the warning about
        # unreachable setpoints. The package cannot know which setpoints such a law reaches.
        name = None if has_own_law(self) else type(self).__name__
        self._episode_dicts = EpisodeDicts(memory)
        self._pipeline = Pipeline(
            model, observe, observer, aim, memory, estimates=estimates, name=name
        )
        if observe != "state":
            self.observe = observe
        if estimates and has_own_law(self):
            # The user's `control` expects a state. So this instance's `control` becomes that of the
            # base class, which estimates the state and then calls the user's method.
            vars(self)["control"] = partial(Controller.control, self)

    def _make_observer(self, observe: str) -> Observer:
        model = self._model
        if observe == "state" and model.quantities.shown == model.order:
            return MeasuredState(model)
        exact = observe == "state"
        noise = exact_readings(model) if exact else usual_noise(model, observe)
        return KalmanFilter(model, observe, noise, self._memory, exact=exact).prepared()

    def _make_aim(self) -> Aim:
        return EquilibriumAim(self._model)

    def _queries(
        self, measurement: Any, setpoint: Any, applied: Any, disturbance: Any
    ) -> tuple[Query, Query]:
        """Turn the arguments of `control` into two queries.

        The first query holds the state and the reference of this step. The second query is the one
        that the law gets. It also takes the preview into account, and its rate-limited past inputs
        are clipped to their bounds.
        """
        pipeline = self._pipeline
        rows = None
        if has_rows(setpoint):
            name = pipeline.argument_names[1]
            rows = as_setpoint_rows(name, setpoint, self._model, pipeline.setpoints_are_outputs)
            setpoint = rows[0]
        read_disturbance = None
        if disturbance is not None:
            read_disturbance = partial(self._read_disturbance, disturbance)
        query = asked = pipeline.query(measurement, setpoint, applied, read_disturbance)
        if self._model.quantities.rates is not None:
            asked = pipeline.clip_past_inputs(query)
        if rows is not None and self._lookahead is not None:
            asked = self._lookahead.anticipating(asked, pipeline.given_references(rows))
        return query, asked

    def _read_disturbance(self, disturbance: Any) -> None:
        raise InvalidArgumentError(
            f"{type(self).__name__} cannot take a measured_disturbance into its prediction; "
            "OffsetFreeMPC and NonlinearMPC can"
        )

    def _with_preview(self, queries: Query, observations: Observations) -> Query:
        """Return the queries that the law gets for a batch, with the preview taken into account."""
        if self._lookahead is None or observations.preview.shape[1] == 1:
            return queries
        return self._lookahead.anticipating(queries, self._pipeline.shown_references(observations))

    def _input_for_observation(self, observations: Observations) -> Array:
        """Return the physical input for a single observation."""
        queries = self._pipeline.queries(observations, FIRST)
        asked = self._with_preview(queries, observations)
        inputs = self._pipeline.limited(queries[0], self._input(asked[0], 0))
        self._pipeline.reporter.record(queries[0], inputs)
        return inputs

    def _actions_for_batch(
        self, observations: Observations, episodes: Indices, *, warn: bool = True
    ) -> tuple[Array, dict[int, Exception]]:
        """Return the actions for a batch, and the error of each row that failed.

        A row that failed gets the action 0.
        """
        region = self._model.region
        failures: dict[int, Exception] = {}
        with self._memory, one_blas_thread:
            self._memory.reserve(episodes.max(initial=0) + 1)
            queries = self._pipeline.queries(observations, episodes)
            asked = self._with_preview(queries, observations)
            inputs, found = self._inputs(asked, episodes)
            for row in (~found).nonzero()[0].tolist():
                try:
                    inputs[row] = self._input(asked[row], int(episodes[row]))
                except SetpointGymError as error:
                    inputs[row], failures[row] = region.inputs.centre, error
            inputs = self._pipeline.limited(queries, inputs)
            self._pipeline.reporter.record_each(queries, inputs, episodes, warn=warn)
        return region.action(inputs), failures

    def _input(self, query: Query, episode: int) -> Array:
        """Return the physical input for a query. The base class calls the user's `control`."""
        quantities = self._model.quantities
        setpoint = query.reference
        if quantities.is_stated_problem:
            setpoint = quantities.outputs(setpoint)
        law = partial(type(self).control, self) if self._pipeline.estimates else self.control
        self._episode_dicts.episode = episode
        try:
            inputs = as_vector("the input", law(query.state[: quantities.shown], setpoint), self._m)
        finally:
            self._episode_dicts.episode = 0
        # The observer must know the input that the plant really gets, so saturate the input here.
        return self._model.region.admissible(inputs) if self._pipeline.estimates else inputs

    def _inputs(self, queries: Query, episodes: Indices) -> tuple[Array, Mask]:
        """Return the physical inputs for a batch, and a mask of the rows that were answered.

        The caller passes each of the other rows to `_input`.
        """
        return np.zeros((len(queries), self._m)), np.zeros(len(queries), dtype=bool)

    def _as_a_batch_of_one(self, query: Query, episode: int) -> Array:
        """Implement `_input` by `_inputs`, for a law that has no separate code for one query."""
        inputs, _ = self._inputs(query.like(query.p[None]), np.array([episode]))
        return np.asarray(inputs[0])

    def _changed_signals_error(self) -> InvalidArgumentError:
        """Return the error of `predict` behind a wrapper that changes observations or actions."""
        return InvalidArgumentError(
            f"{type(self).__name__}.predict needs the environment's own observations and "
            f"actions, but {self._changed_signals}; call control with physical values, or for "
            "the bare environment give from_env env.unwrapped"
        )

    def _refuse_far_setpoint(self, query: Query) -> None:
        if np.abs(self._model.x.to_scaled(query.reference)).max() > _FAR:
            raise InvalidArgumentError(
                f"setpoint {format_vector(query.reference)} is too far outside the state set "
                "to solve for"
            ) from None


def has_own_law(controller: Controller) -> bool:
    """Whether the controller's law is a `control` method that a user wrote."""
    return type(controller)._input is Controller._input
