"""What the offset-free controllers share: their tuning, their Kalman filter and their aim."""

import inspect
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ..._core.checks import Array, as_choice
from ..._core.errors import InvalidArgumentError
from ...sets._plant import Plant, hidden_factors, model_of
from ...sets._statement import DisturbancePaths
from ...sets._uncertain import Uncertainty
from .._base import Controller
from .._environment import read_env
from .._estimators import Estimator, KalmanFilter, Observer
from .._pipeline import Aim, stated_output_weights
from .aim import DisturbedAim, LinearTargets, Targets
from .default import completed_tuning
from .feedforward import DisturbanceFeedforward, WithFeedforward
from .search import SearchEffort, searched_tuning
from .tuning import Tuning, checked_settings

_NONLINEAR_MISMATCH = 0.15
"""If the true plant is nonlinear but the search for a tuning can simulate only linear plants, the
search assumes at least this mismatch in place of the nonlinearity."""


def levels_to_tune_for(env: Any) -> dict[str, Any]:
    """Return the levels of uncertainty for which a controller with a linear model is tuned.

    The result is the environment's dict `uncertainty`. The mismatch is raised if the true plant is
    nonlinear, unless a list of models or hidden factors already describe how the true plant varies.
    """
    levels: dict[str, Any] = read_env(env, "uncertainty") or {}
    is_simulated = bool(levels.get("models") or hidden_factors(read_env(env, "plant").dynamics))
    if read_env(env, "dynamics") is not None and not is_simulated:
        return levels | {"mismatch": max(levels["mismatch"], _NONLINEAR_MISMATCH)}
    return levels


class OffsetFree(Controller):
    """The base of the laws that take the estimate (x, d, last input) and a setpoint of outputs.

    The argument `given` holds the user's values for the fields of `Tuning`, and None for the
    others.
    """

    batched = True
    _unsearched: tuple[str, ...]
    """The names of the `Coordinates` that the search for a tuning does not vary for this law."""
    _takes_disturbances = False
    """Whether the law predicts with measured disturbances. If so, they are a part of d."""
    _effort = SearchEffort()
    """How many episodes and candidates the search for a tuning uses."""
    _equations: Any = None
    """The nonlinear equations that the law predicts with, if any. The search for a tuning simulates
    them too."""

    def __init__(
        self,
        plant: Plant,
        observe: str,
        estimator: Estimator | None,
        uncertainty: Mapping[str, Any] | None,
        given: Mapping[str, Any],
    ) -> None:
        model = model_of(plant)
        # A user's estimator returns the state, so the Kalman filter then observes the state.
        filter_observes = "state" if estimator is not None else observe
        filter_observes = as_choice("observe", filter_observes, ("state", "output"))
        if given.get("output_weights") is None:
            given = {**given, "output_weights": stated_output_weights(model, None)}
        fixed = checked_settings(model, filter_observes, given)
        tuning = completed_tuning(model, filter_observes, fixed)
        if "sensor_noise" in fixed:
            fixed["sensor_noise"] = tuning.sensor_noise
        if uncertainty is not None:

            def build(tried: Tuning) -> Controller:
                candidate = object.__new__(type(self))
                candidate._equations = self._equations
                candidate._set_up(plant, filter_observes, None, tried)
                return candidate

            levels = Uncertainty.of(model, uncertainty)
            tuning = searched_tuning(
                type(self).__name__,
                model,
                filter_observes,
                levels,
                self._first_tuning(plant, filter_observes, uncertainty, tuning, given),
                fixed,
                self._unsearched,
                build,
                self._effort,
                self._equations,
            )
        self._set_up(plant, observe, estimator, tuning)

    @classmethod
    def from_env(cls, env: Any, **overrides: Any) -> Self:
        """Return the controller for an environment, tuned by a search for its `uncertainty`.

        If the true plant is nonlinear, the search assumes a mismatch of at least 0.15, unless the
        plant has hidden factors or `uncertainty` lists possible true plants under the key "models".
        The controller does not take the environment's horizon.
        If you gave the environment weights Q or T, they decide which output gives way when not all
        setpoints can be reached.

        Args:
            env: A single or vector environment of this package.
            **overrides: Further arguments of the constructor, or replacements for the arguments
                that come from the environment. With `uncertainty=None` there is no search.
        """
        model = model_of(read_env(env, "plant"))
        settings: dict[str, Any] = {"uncertainty": levels_to_tune_for(env)}
        weights = stated_output_weights(model, read_env(env, "T"))
        has_several_outputs = len(model.quantities.C) > 1
        own = {"horizon": None, "output_weights": weights if has_several_outputs else None}
        accepted = inspect.signature(cls).parameters
        settings |= {name: value for name, value in own.items() if name in accepted}
        return super().from_env(env, **settings | overrides)

    @property
    def tuning(self) -> dict[str, Any]:
        """All settings, whether given or chosen by the package, as a dict of JSON types.

        Passing this dict as keyword arguments, with the same plant and `observe`, makes the same
        controller again.
        """
        return self._tuning.as_dict(self._model)

    def control(  # the first two arguments have other names than in the base class
        self,
        measurement: ArrayLike,
        output_setpoint: ArrayLike,
        applied: ArrayLike | None = None,
        measured_disturbance: ArrayLike | None = None,
    ) -> Array:
        """Return the input to apply, in physical units.

        Call this method at every step, and call `reset` before a new run.

        Args:
            measurement: The measured state, or with `observe="output"` the measured outputs. A NaN
                marks a missing reading.
            output_setpoint: The outputs to steer to. An entry may be None if the `setpoint` in the
                plant's definition gives that output no value. For a preview, give a row for this
                step and a row for each coming step. `OffsetFreeMPC` uses all rows, and
                `NonlinearMPC` uses only the first row.
            applied: The input that the plant really got since the last call, if that differs from
                the input that was returned. At the first call, it is the input that has held the
                plant in a steady state so far, and the controller takes over from that input
                without a bump.
            measured_disturbance: The present values of the plant's measured disturbances. If the
                argument is left out, or an entry is NaN, the last value is kept. Before the first
                call, the disturbances are assumed to have been at the operating point. If the first
                call has `applied`, they are instead assumed to have had the given values for a long
                time.
        """
        return Controller.control(self, measurement, output_setpoint, applied, measured_disturbance)

    def _first_tuning(
        self,
        plant: Plant,
        observe: str,
        uncertainty: Mapping[str, Any],
        default: Tuning,
        given: Mapping[str, Any],
    ) -> Tuning:
        """Return the tuning from which the search begins."""
        return default

    def _set_up(
        self, plant: Plant, observe: str, estimator: Estimator | None, tuning: Tuning
    ) -> None:
        """Build the pipeline and the law for a complete tuning."""
        self._tuning = tuning
        Controller.__init__(self, plant, observe=observe, estimator=estimator)
        self._make_law()

    def _make_observer(self, observe: str) -> Observer:
        model = self._model
        paths = model.quantities.disturbances
        self._filter = self._make_filter(observe).prepared()
        self._feedforward = DisturbanceFeedforward.none(model)
        self._disturbed_observer = None
        if paths is None or not self._takes_disturbances:
            return self._filter
        self._feedforward = DisturbanceFeedforward.of(model, paths, self._tuning)
        self._disturbed_observer = self._with_feedforward(paths)
        return self._disturbed_observer

    def _with_feedforward(self, paths: DisturbancePaths) -> WithFeedforward:
        return WithFeedforward(self._model, paths, self._feedforward, self._filter, self._memory)

    def _make_filter(self, observe: str) -> KalmanFilter:
        return KalmanFilter(self._model, observe, self._tuning.noise, self._memory)

    @property
    def _effect(self) -> Array:
        """The matrix from the estimated and measured disturbances to their lasting, scaled push."""
        return np.hstack([self._filter.effect, self._feedforward.effect])

    def _read_disturbance(self, disturbance: Any) -> None:
        if not self._takes_disturbances:
            super()._read_disturbance(disturbance)
        if self._disturbed_observer is None:
            raise InvalidArgumentError(
                "measured_disturbance needs a plant that states how it acts, by the key E or "
                'disturbance_transfer, or in Plant.from_dynamics by operating_point["d"]'
            )
        self._disturbed_observer.read(disturbance)

    def _make_aim(self) -> Aim:
        targets = self._make_targets()
        return DisturbedAim(self._model, self._filter, self._tuning, self._memory, targets)

    def _make_targets(self) -> Targets:
        return LinearTargets(self._model, self._effect, self._tuning)

    def _make_law(self) -> None:
        """Build what the law needs besides its Kalman filter and its aim, such as a solver."""
