"""`NonlinearMPC`, the offset-free MPC that predicts with a plant's nonlinear equations."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ..._core.checks import Array, Indices, Mask
from ..._core.errors import InvalidArgumentError, NumericalError
from ..._core.limits import MAX_STATES
from ..._core.text import format_vector
from ..._core.tolerances import INTERIOR
from ...sets._plant import (
    Model,
    Plant,
    WholeStep,
    for_prediction,
    hidden_factors,
    model_of,
    takes_disturbances,
)
from ...sets._statement import DisturbancePaths
from .._environment import read_env
from .._estimators import Estimator, KalmanFilter
from .._margins import Margin
from .._offset_free import (
    OffsetFree,
    OffsetFreeMPC,
    SearchEffort,
    Targets,
    Tuning,
    WithFeedforward,
    checked_settings,
)
from .._pipeline import FIRST
from .._plan import Plan, plan_for
from .._qp import Query
from .._response import step_response
from .._solvers import Prediction, Solution
from .disturbances import DisturbancesInEquations, Forecast
from .filter import NonlinearFilter
from .planner import Planner, Plans

_USUAL_HORIZONS = 10, 30
"""The default horizon is the duration of a usual transition, clipped to these limits, plus the
steps until the outputs begin to respond. Dead time, lags and rate limits all add to those steps."""

_EFFORT = SearchEffort(episodes=(6, 12), first_tries=6, strides=1)
"""The effort of the search for a tuning. It is small, because a step of `NonlinearMPC` costs about
a hundred times as much as a step of a linear MPC."""

_EFFORT_WITH_FACTORS = SearchEffort(episodes=(12, 36), first_tries=0, strides=1, each_alone=False)
"""The effort of the search for a tuning if the equations have hidden factors. Such factors need
more episodes, and a full search would then take too long. So the search only refines the tuning
that the much cheaper search of `OffsetFreeMPC` has found."""


class NonlinearMPC(OffsetFree):
    """MPC that predicts with a plant's nonlinear equations, from a Kalman filter's estimate.

    At each step the controller linearises the equations along its last plan, and solves a quadratic
    program. It repeats this, up to ten times, until the plan agrees with the equations. The target
    is the equilibrium of the equations that is nearest to the setpoint. Bounds on states and
    outputs are soft, and the controller sees them only as far as its horizon. So it does not
    guarantee the constraints. If its prediction diverges, it raises `NumericalError`.

    The controller does not look ahead in a preview: it uses only the first row, which is the
    present setpoint. To start a transition early, send the new setpoint early, or use
    `OffsetFreeMPC`.

    Except for `horizon` and `input_reserve`, the settings have the same meanings and defaults as in
    `OffsetFreeMPC`. There is no `tail_steps`. The property `tuning` shows the values in use.

    Args:
        plant: The plant to control. Its linear model gives the filter's gain, the default settings
            and the terminal cost.
        horizon: The number of steps of a prediction. The default is 10 to 30 steps for a usual
            transition, plus the steps until the outputs begin to respond. Dead time, lags and rate
            limits all add to that wait.
        dynamics: A function from rows of states and rows of inputs to the next states, as
            environments take it. By default it is the function of a plant from
            `Plant.from_dynamics`.
        observe: Whether the "state" or only the "output" is measured.
        uncertainty: The levels of uncertainty, as an environment takes them. If they are given, a
            search that simulates the equations under these levels improves the settings that you
            have left out.
        estimator: An `Estimator` of your own. The Kalman filter then takes the estimator's result
            as a measured state, and estimates the disturbances from that state.
        output_weights: The weights on the outputs' errors, which may also be a matrix.
        move_weights: The weight on the change of each input from one step to the next. Larger
            weights calm the actuators.
        sensor_noise: The standard deviation of the noise on each measurement. A larger value calms
            the filter.
        margin: The distance that plans keep from the bounds on states and outputs. A number is a
            share of the room, which is the distance from the central equilibrium to each bound. A
            dict gives distances by name.
        input_weights: The weight on each input's distance from its steady value.
        state_weights: The weight on each state's distance from its steady value.
        input_reserve: If equilibria can lie near a bound on a state or an output, each plan leaves
            this share of the present distance to that bound unused. By default the share is 0,
            unless the equations have hidden factors.
        load: The usual size of a lasting, unmeasured offset of each input.
        model_error: The usual size of a lasting error that the equations make in one step of each
            state, and that no load explains.
        drift: How much the lasting disturbances change in a step, as a share of `load` and
            `model_error`. A larger value makes the filter quicker.
        input_noise: The standard deviation of the white noise that is added to each input.
        process_noise: The standard deviation of the white noise that is added to each state in a
            step.
    """

    _takes_disturbances = True
    _unsearched = "integral_time", "reserve"

    def __init__(
        self,
        plant: Plant,
        horizon: int | None = None,
        *,
        dynamics: Callable[[Array, Array], ArrayLike] | None = None,
        observe: str = "state",
        uncertainty: Mapping[str, Any] | None = None,
        estimator: Estimator | None = None,
        output_weights: ArrayLike | None = None,
        move_weights: ArrayLike | None = None,
        sensor_noise: ArrayLike | None = None,
        margin: Margin | None = None,
        input_weights: ArrayLike | None = None,
        state_weights: ArrayLike | None = None,
        input_reserve: float | None = None,
        load: ArrayLike | None = None,
        model_error: ArrayLike | None = None,
        drift: float | None = None,
        input_noise: ArrayLike | None = None,
        process_noise: ArrayLike | None = None,
    ) -> None:
        model = model_of(plant)
        dynamics = plant.dynamics if dynamics is None else dynamics
        if dynamics is None:
            raise InvalidArgumentError(
                "NonlinearMPC needs equations: pass dynamics, or a plant from Plant.from_dynamics"
            )
        self._equations = for_prediction(model, dynamics)
        self._effort = _EFFORT_WITH_FACTORS if hidden_factors(dynamics) else _EFFORT
        if input_reserve is None and not hidden_factors(dynamics):
            input_reserve = 0.0
        if horizon is None:
            horizon = int(np.clip(model.motion.steps, *_USUAL_HORIZONS))
            horizon += step_response(model).dead_steps
        given = {
            "horizon": horizon,
            "output_weights": output_weights,
            "move_weights": move_weights,
            "input_weights": input_weights,
            "state_weights": state_weights,
            "sensor_noise": sensor_noise,
            "input_noise": input_noise,
            "process_noise": process_noise,
            "load": load,
            "model_error": model_error,
            "drift": drift,
            "margin": margin,
            "input_reserve": input_reserve,
        }
        super().__init__(plant, observe, estimator, uncertainty, given)

    @classmethod
    def from_env(cls, env: Any, **overrides: Any) -> Self:
        """Return the controller for an environment's nominal equations, tuned by a search.

        The search simulates those equations under the environment's levels of `uncertainty`. The
        controller knows nothing of an episode's own true plant or loads.

        Args:
            env: A single or vector environment of this package.
            **overrides: Further arguments of the constructor, or replacements for the arguments
                that come from the environment. With `uncertainty=None` there is no search.
        """
        settings = {"dynamics": read_env(env, "_equations")}
        settings["uncertainty"] = read_env(env, "uncertainty") or {}
        return super().from_env(env, **settings | overrides)

    @property
    def horizon(self) -> int:
        """The number of steps of a prediction."""
        return self._tuning.horizon

    @property
    def tuning(self) -> dict[str, Any]:
        """All settings, whether given or chosen by the package, as a dict of JSON types.

        Passing this dict as keyword arguments, with the same plant, `dynamics` and `observe`, makes
        the same controller again.
        """
        return {key: value for key, value in super().tuning.items() if key != "tail_steps"}

    def plan(
        self,
        measurement: ArrayLike,
        output_setpoint: ArrayLike,
        measured_disturbance: ArrayLike | None = None,
    ) -> Plan:
        """Return the optimal prediction, which is linearised again until it no longer changes.

        The call does not change the controller's estimate or anything else that it remembers.

        Args:
            measurement: The measured state, or with `observe="output"` the measured outputs.
            output_setpoint: The outputs to steer to, in any form that `control` takes. Of a
                preview, only the first row is used.
            measured_disturbance: The present values of the plant's measured disturbances. By
                default the last values are kept.
        """

        def decide(query: Query, episode: int) -> Solution:
            queries = query.like(query.p[None])
            states, inputs, costs = self._plans(queries, FIRST, exact=True)
            self._require_finite(inputs, query)
            return Solution.of(
                Prediction(self._model.u.to_physical(inputs[0]), states[0], costs[0])
            )

        return plan_for(
            self,
            decide,
            self._model.region.admissible,
            measurement,
            output_setpoint,
            measured_disturbance,
        )

    def _first_tuning(
        self,
        plant: Plant,
        observe: str,
        uncertainty: Mapping[str, Any],
        default: Tuning,
        given: Mapping[str, Any],
    ) -> Tuning:
        """Return the default, or with hidden factors the tuning that `OffsetFreeMPC` finds."""
        if not hidden_factors(self._equations):
            return default
        settings = {**given, "horizon": None}
        linear = OffsetFreeMPC(plant, observe=observe, uncertainty=uncertainty, **settings)
        found = checked_settings(model_of(plant), observe, linear.tuning)
        return default.overridden(found | {"horizon": default.horizon})

    def _make_filter(self, observe: str) -> KalmanFilter:
        step = WholeStep(self._model, self._equations)
        return NonlinearFilter(self._model, observe, self._tuning.noise, self._memory, step)

    def _with_feedforward(self, paths: DisturbancePaths) -> WithFeedforward:
        if not takes_disturbances(self._equations):
            return super()._with_feedforward(paths)
        model = self._model
        step = WholeStep(model, self._equations)
        return DisturbancesInEquations(
            model, paths, self._feedforward, self._filter, self._memory, step
        )

    def _make_targets(self) -> Targets:
        return _PlannedTargets(self._model, self._planner)

    @cached_property
    def _planner(self) -> Planner:
        step = WholeStep(self._model, self._equations)
        return Planner(self._model, step, self._tuning, self._memory)

    def _plans(self, queries: Query, episodes: Indices, *, exact: bool = False) -> Plans:
        """Return a plan for each query. A plan that diverges gets one more attempt.

        The last plan can be a bad guess after a large disturbance. The planner discards a plan that
        has diverged, so the second attempt starts from the present state alone.
        """
        planner = self._planner
        forecast = self._forecast(queries, episodes)
        with np.errstate(all="ignore"):  # A plan that overflows is reported by `_require_finite`.
            plans = planner.plans(queries, forecast, episodes, exact=exact)
            rows = np.flatnonzero(~np.isfinite(plans.inputs).all(axis=(1, 2)))
            if len(rows):
                again = planner.plans(queries[rows], forecast.of(rows), episodes[rows], exact=exact)
                for whole, part in zip(plans, again, strict=True):
                    whole[rows] = part
        return plans

    def _require_finite(self, inputs: Array, query: Query) -> None:
        """Raise an error if the planned inputs for a query are not finite."""
        if not np.isfinite(inputs).all():
            estimate = query.state[: self._model.quantities.shown]
            raise NumericalError(
                f"the prediction of NonlinearMPC diverged from the state {format_vector(estimate)}"
                ". The inputs may no longer be able to save the plant from there"
            )

    def _forecast(self, queries: Query, episodes: Indices) -> Forecast:
        """Return what the estimated and the measured disturbances will do during the next plans."""
        model = self._model
        steps = self.horizon
        observer = self._disturbed_observer
        disturbances = queries.state[:, model.n : -model.m]
        feedforward, pushes = self._feedforward.ahead(disturbances, steps + 1)
        if not isinstance(observer, DisturbancesInEquations):
            pushes[:, -1] = 0.0  # at the target only the lasting pushes remain
            pushes += (disturbances @ self._effect.T)[:, None]
            return Forecast(pushes, pushes[..., :0], feedforward)
        # The equations get the measured disturbances, so only the estimated ones act as pushes.
        estimated = self._filter.effect
        pushes[:] = (disturbances[:, : estimated.shape[1]] @ estimated.T)[:, None]
        # The target needs the values after all dead times, and no dead time exceeds MAX_STATES.
        arriving = observer.arriving(episodes, max(steps, MAX_STATES) + 1)
        return Forecast(pushes, arriving[:, [*range(steps), -1]], feedforward)

    def _input(self, query: Query, episode: int) -> Array:
        inputs = self._as_a_batch_of_one(query, episode)
        self._require_finite(inputs, query)
        return inputs

    def _inputs(self, queries: Query, episodes: Indices) -> tuple[Array, Mask]:
        model = self._model
        first = self._plans(queries, episodes).inputs[:, 0]
        admissible = model.region.admissible(model.u.to_physical(first))
        return admissible, np.asarray(np.isfinite(first).all(axis=1))


class _PlannedTargets:
    """Gives the targets that `NonlinearMPC` found in each episode's last step."""

    def __init__(self, model: Model, planner: Planner) -> None:
        self._model = model
        self._planner = planner
        self._room = np.r_[model.X.h, model.U.h].clip(INTERIOR)

    def of(self, query: Query, episode: int) -> Array:
        return np.asarray(self.of_each(query.like(query.p[None]), np.array([episode]))[0])

    def of_each(self, queries: Query, episodes: Indices) -> Array:
        model = self._model
        program = self._planner.target
        pairs = self._planner.targets(episodes)
        outputs = model.quantities.outputs(model.x.to_physical(pairs[:, : model.n]))
        excess = (pairs @ program.rows.T - program.limits) / self._room
        return np.hstack([outputs - queries.reference, excess])
