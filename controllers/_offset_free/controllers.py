"""`OffsetFreeMPC`, and the LQR with integral action that it is compared with."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ..._core.checks import Array, as_count, as_number, as_rows, as_vector
from ..._core.errors import InvalidArgumentError
from ..._core.machine import one_blas_thread
from ...sets._plant import Model, Plant, as_outputs
from ...sets._uncertain import Uncertainty, measured_rows
from .._base import Controller, require_readable_observations
from .._surroundings import read_env
from .estimator import Estimator
from .integral import IntegralAction
from .law import Knobs, Law
from .loop import Loop
from .soft_tracking import SoftTracking
from .tuning import tuned

_HORIZON, _LONGEST_HORIZON = 5, 100
_USUAL = {"load": 0.1, "noise": 0.001, "mismatch": 0.15, "jump_probability": 0.0}


class _Observing(Controller, ABC):
    """A controller on measurements and output setpoints. It must be called at every step."""

    batched = True

    def __init__(self, plant: Plant, observe: str, uncertainty: Mapping[str, Any] | None) -> None:
        super().__init__(plant)
        model, self.observe = self._model, observe
        self._sensors = len(measured_rows(model, observe))
        self._levels = levels = Uncertainty.of(
            model, _USUAL if uncertainty is None else uncertainty
        )

        def build(knobs: Knobs) -> Loop:
            estimator = Estimator(model, observe, levels, knobs)
            return Loop(model, estimator, self._law(estimator, knobs))

        name, key = type(self).__name__, ("knobs", self._design(), observe, levels)
        with one_blas_thread:
            self._knobs = model.once(key, lambda: tuned(name, model, observe, levels, build))
        self._loop = build(self._knobs)
        self._columns = self._memory.column(np.zeros(self._loop.size))

    @classmethod
    def from_env(cls, env: Any, **overrides: Any) -> Self:
        """The controller for an environment's plant, `observe` and `uncertainty`.

        It takes a nonlinear truth for a mismatch of at least 0.15, and keeps its own horizon.

        Args:
            env: A single or vector environment of this package.
            **overrides: Further arguments of the constructor, or replacements for those above.
        """
        levels = read_env(env, "uncertainty") or {}
        if read_env(env, "dynamics") is not None and not levels.get("models"):
            levels = levels | {"mismatch": max(levels["mismatch"], 0.15)}
        own = {"horizon": None} if "horizon" in inspect.signature(cls).parameters else {}
        return super().from_env(env, **own | {"uncertainty": levels} | overrides)

    @abstractmethod
    def _law(self, estimator: Estimator, knobs: Knobs) -> Law: ...

    def _design(self) -> Any:
        """What, beside the levels, its tuning depends on."""
        return type(self)

    def control(self, measurement: ArrayLike, output_setpoint: ArrayLike) -> Array:
        """The input to apply, in physical units. Apply each, and call `reset` before a new run.

        Args:
            measurement: The measured state, or with `observe="output"` the measured outputs.
            output_setpoint: The outputs to steer to. None may stand for one that the plant's
                own setpoint leaves free.
        """
        measured = as_vector("measurement", measurement, self._sensors)
        setpoints, single = as_outputs("output_setpoint", output_setpoint, self._model)
        if not single or np.isnan(setpoints[0, self._model.quantities.tracked]).any():
            raise InvalidArgumentError(
                "output_setpoint must give one value for each tracked output"
            )
        first: Array = self._step(measured[None], setpoints)[0]
        return first

    def predict(
        self,
        observation: ArrayLike,
        state: Any = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = True,
    ) -> tuple[Array, Any]:
        require_readable_observations(self)
        by_outputs = self.observe == "output"
        half = self._sensors if by_outputs else self._n
        rows, single = as_rows("observation", observation, 2 * half)
        setpoints = rows[:, half:] if by_outputs else self._model.quantities.outputs(rows[:, half:])
        with self._memory:
            if episode_start is not None:
                self._memory.begin(episode_start, len(rows))
            actions = self._model.region.action(self._step(rows[:, : self._sensors], setpoints))
        return (actions[0] if single else actions), state

    def _step(self, measurements: Array, setpoints: Array) -> Array:
        with self._memory:
            self._memory.reserve(count := len(measurements))
            return self._loop.step(self._columns.entries[:count], measurements, setpoints)


class OffsetFreeMPC(_Observing):
    """MPC for tracking on a Kalman filter's estimate of the state and of a disturbance.

    It keeps a back-off from the constraints and softens those on states, so it always has an
    answer, and no guarantee. It tunes itself on simulated plants of the stated levels.

    The offset is zero if load and setpoint stay constant, there is no noise, the loop comes to
    rest, and the setpoint can be held within the back-off (Pannocchia and Rawlings, 2003).

    Args:
        plant: The model. It must be detectable from what is measured.
        horizon: The steps whose inputs are free. The prediction goes on for a few whole moves.
        observe: Whether the "state" or only the "output" is measured.
        uncertainty: The levels to tune for, as in the environment. By default a constant load
            of 0.1, a mismatch of 0.15 and noise of 0.001.
    """

    def __init__(
        self,
        plant: Plant,
        horizon: int | None = None,
        *,
        observe: str = "state",
        uncertainty: Mapping[str, Any] | None = None,
    ) -> None:
        self._horizon = as_count(
            "horizon", _HORIZON if horizon is None else horizon, 1, _LONGEST_HORIZON
        )
        super().__init__(plant, observe, uncertainty)

    @property
    def horizon(self) -> int:
        """The steps whose inputs are free."""
        return self._horizon

    def _design(self) -> Any:
        return type(self), self._horizon

    def _law(self, estimator: Estimator, knobs: Knobs) -> Law:
        return SoftTracking(self._model, estimator.effect, self._levels, knobs, self._horizon)


class LQI(_Observing):
    """The same filter, and an LQR with integral action and anti-windup, tuned the same way."""

    def __init__(
        self, plant: Plant, *, observe: str = "state", uncertainty: Mapping[str, Any] | None = None
    ) -> None:
        super().__init__(plant, observe, uncertainty)

    def _law(self, estimator: Estimator, knobs: Knobs) -> Law:
        return IntegralAction(self._model, knobs)


def design_for(env: Any) -> dict[str, Any]:
    """In JSON types, all that makes the `OffsetFreeMPC` of an environment, its tuning included."""
    controller = OffsetFreeMPC.from_env(env)
    levels, knobs = controller._levels.as_dict(), controller._knobs._asdict()
    return {"horizon": controller.horizon, "uncertainty": levels, "knobs": knobs}


def loop_of(model: Model, observe: str, design: Mapping[str, Any]) -> Loop:
    """The closed loop of such a design."""
    levels = Uncertainty.of(model, design["uncertainty"])
    knobs = Knobs(**{key: as_number(key, value, 0.0) for key, value in design["knobs"].items()})
    estimator = Estimator(model, observe, levels, knobs)
    horizon = as_count("horizon", design["horizon"], 1, _LONGEST_HORIZON)
    return Loop(model, estimator, SoftTracking(model, estimator.effect, levels, knobs, horizon))
