"""What an agent's network is shown: the observation, the last few steps, and an MPC's advice."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._core.checks import Array, as_count
from ..._core.tolerances import NEAR_SETPOINT
from ...controllers._offset_free import loop_of
from ...sets._plant import Plant, model_of, output_ranges
from ...sets._uncertain import measured_rows

MAX_HISTORY = 64


@dataclass(frozen=True)
class Features:
    """What a network sees: the state, the setpoint and their difference, each of about unit size.

    The difference passes through asinh, so that small errors show without large ones swamping
    the rest.
    """

    centre: Array
    scale: Array
    error_scale: Array

    @staticmethod
    def of(plant: Plant, zoom: float, observe: str = "state") -> "Features":
        """States by the range of X, setpoints by that of X_s, errors by 1/zoom of that of X."""
        model = model_of(plant).task
        if observe == "output":
            centre, scale = model.quantities.outputs(model.x.centre), output_ranges(model)
            return Features(np.tile(centre, 2), np.tile(scale, 2), scale / zoom)
        held = np.ones(model.n)
        if model.theta_vertices is not None:
            held = np.abs(model.theta_vertices @ model.Mx.T).max(axis=0)
        held[held < NEAR_SETPOINT] = 1.0
        centre, scale = model.x.centre, model.x.scale
        return Features(np.r_[centre, centre], np.r_[scale, scale * held], scale / zoom)

    @property
    def size(self) -> int:
        return 3 * len(self.error_scale)

    def __call__(self, observations: Array) -> Array:
        n = len(self.error_scale)
        errors = (observations[..., :n] - observations[..., n:]) / self.error_scale
        scaled = (observations - self.centre) / self.scale
        return np.concatenate((scaled, np.arcsinh(errors) / 2), axis=-1)


class Perception:
    """It keeps nothing itself. `memory` has a row for each episode, which begins as zeros.

    The network's inputs are the features, then for each step of the history the change in the
    measurements and the action before it, and then the action that a residual agent corrects.
    """

    def __init__(
        self,
        plant: Plant,
        features: Features,
        observe: str = "state",
        history: int = 0,
        advisor: dict[str, Any] | None = None,
    ) -> None:
        """`advisor` is the design of the `OffsetFreeMPC` of a residual agent."""
        self._model, self.features, self.observe = model_of(plant), features, observe
        self.history, self.advisor = as_count("history", history, 0, MAX_HISTORY), advisor
        self._loop = None if advisor is None else loop_of(self._model, observe, advisor)
        self._n, self._m = len(features.error_scale), plant.n_inputs
        self._sensors = len(measured_rows(self._model, observe))
        past = history * (self._n + self._m)
        self.size = features.size + past + self._m * (advisor is not None)
        ends = np.cumsum([1, self._n, past, self._loop.size if self._loop else 0]).tolist()
        self._last, self._past, self._advisors = map(slice, ends, ends[1:])
        self.memory_size = ends[-1]

    @property
    def remembers(self) -> bool:
        return bool(self.history or self._loop)

    def __call__(self, observations: Array, memory: Array) -> tuple[Array, Array | float]:
        """The network's inputs, and the actions that its outputs are added to."""
        n, parts = self._n, [self.features(observations)]
        if self.history:
            changes = (observations[:, :n] - memory[:, self._last]) * memory[:, :1]
            memory[:, self._past][:, :n] = np.arcsinh(changes / self.features.error_scale)
            memory[:, 0], memory[:, self._last] = 1.0, observations[:, :n]
            parts.append(memory[:, self._past])
        if self._loop is None:
            return np.hstack(parts), 0.0
        setpoints = observations[:, n:]
        if self.observe == "state":
            setpoints = self._model.quantities.outputs(setpoints)
        inputs = self._loop.step(
            memory[:, self._advisors], observations[:, : self._sensors], setpoints
        )
        advice = self._model.region.action(inputs)
        return np.hstack([*parts, advice]), advice

    def acted(self, memory: Array, actions: Array) -> None:
        if self.history:
            past, width = memory[:, self._past], self._n + self._m
            past[:, width:] = past[:, :-width].copy()
            past[:, self._n : width] = actions
        if self._loop is not None:
            region = self._model.region
            inputs = region.inputs.outward(region.saturated(actions))
            self._loop.replace_inputs(memory[:, self._advisors], inputs)
