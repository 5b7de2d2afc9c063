"""The inputs of an agent's network: the observation, the last few steps, and an MPC's action."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._core.checks import Array, Indices, as_count
from ..._core.limits import MAX_PREVIEW
from ..._core.tolerances import NEAR_SETPOINT
from ...controllers._base import accept_preview, replace_inputs, share_episodes, try_rows
from ...controllers._memory import Memory
from ...sets._plant import Plant, model_of, output_ranges
from .advisor import advisor_of

MAX_HISTORY = 64
"""The most past steps that a network can be shown."""


@dataclass(frozen=True)
class Features:
    """Scales the state, the setpoint and their difference, so that each has about unit size.

    The difference passes through asinh. Small errors are then visible to the network, and large
    errors do not dominate its other inputs.
    """

    centre: Array
    scale: Array
    error_scale: Array

    @staticmethod
    def of(plant: Plant, zoom: float, observe: str = "state") -> "Features":
        """Return the scaling of a network's inputs for a plant.

        States are scaled by the half-ranges of X, and setpoints by the extent of X_s. Errors are
        scaled by the half-ranges of X divided by `zoom`. With `observe="output"`, the ranges of the
        outputs are used for all three.
        """
        model = model_of(plant).task
        if observe == "output":
            centre = model.quantities.outputs(model.x.centre)
            scale = output_ranges(model)
            return Features(np.tile(centre, 2), np.tile(scale, 2), scale / zoom)
        setpoint_extent = np.ones(model.n)
        if model.theta_vertices is not None:
            setpoint_extent = np.abs(model.theta_vertices @ model.Mx.T).max(axis=0)
        # A state that is the same at all equilibria, such as a speed, keeps the scale of X.
        setpoint_extent[setpoint_extent < NEAR_SETPOINT] = 1.0
        centre, scale = model.x.centre, model.x.scale
        return Features(np.r_[centre, centre], np.r_[scale, scale * setpoint_extent], scale / zoom)

    @property
    def size(self) -> int:
        return 3 * len(self.error_scale)

    def __call__(self, observations: Array) -> Array:
        n = len(self.error_scale)
        errors = (observations[..., :n] - observations[..., n:]) / self.error_scale
        scaled = (observations - self.centre) / self.scale
        return np.concatenate((scaled, np.arcsinh(errors) / 2), axis=-1)


class Perception:
    """Describes the inputs of a network. A `Perceiver` computes them during episodes.

    The inputs come in this order:

    - the scaled measurements, the scaled setpoint and their difference, as `Features` gives them,
    - the difference between each setpoint of the preview and the present setpoint,
    - for each step of the history, the change in the measurements and the action before that
      change,
    - for a residual agent, the action of its advisor, which is the MPC that the agent corrects.
    """

    def __init__(
        self,
        plant: Plant,
        features: Features,
        observe: str = "state",
        history: int = 0,
        advisor: dict[str, Any] | None = None,
        preview: int = 0,
    ) -> None:
        """`advisor` is the stored description of a residual agent's `OffsetFreeMPC`, or None."""
        self.plant = plant
        self.features = features
        self.observe = observe
        self.history = as_count("history", history, 0, MAX_HISTORY)
        self.advisor = advisor
        self.preview = as_count("preview", preview, 0, MAX_PREVIEW)
        measurements = len(features.error_scale)
        self.past_size = history * (measurements + plant.n_inputs)
        self.observation_size = (2 + preview) * measurements
        self.size = features.size + preview * measurements + self.past_size
        if advisor is not None:
            self.size += plant.n_inputs

    @property
    def remembers(self) -> bool:
        """Whether the network's inputs depend on earlier steps of the episode."""
        return bool(self.history or self.advisor)


class Perceiver:
    """Computes the inputs of a network at each step. `memory` holds the past of each episode."""

    def __init__(self, perception: Perception, memory: Memory) -> None:
        self._perception = perception
        self._memory = memory
        self._n = len(perception.features.error_scale)
        self._last = memory.column(np.full(self._n, np.nan))
        self._past = memory.column(np.zeros(perception.past_size))
        self._advisor = None
        if perception.advisor is not None:
            self._advisor = advisor_of(perception.plant, perception.observe, perception.advisor)
            share_episodes(self._advisor, memory)
            accept_preview(self._advisor, perception.preview)

    def __call__(self, observations: Array, episodes: Indices) -> tuple[Array, Array | float]:
        """Return the network's inputs, and the actions of a residual agent's MPC, or else 0.

        Row i of `observations` belongs to the episode with the number `episodes[i]`.
        """
        self._memory.reserve(episodes.max(initial=0) + 1)
        features = self._perception.features
        measured = observations[:, : self._n]
        present, coming = np.hsplit(observations, [2 * self._n])
        parts = [features(present)]
        if steps := self._perception.preview:
            ahead = coming - np.tile(present[:, self._n :], steps)
            parts.append(np.arcsinh(ahead / np.tile(features.error_scale, steps)) / 2)
        if self._perception.history:
            # At the first step the last measurement is NaN, and the change counts as zero.
            changes = np.nan_to_num(measured - self._last[episodes])
            self._past.entries[episodes, : self._n] = np.arcsinh(changes / features.error_scale)
            self._last[episodes] = measured
            parts.append(self._past[episodes])
        if self._advisor is None:
            return np.hstack(parts), 0.0
        advice, _ = try_rows(self._advisor, observations, episodes)
        return np.hstack([*parts, advice]), advice

    def acted(self, actions: Array) -> None:
        """Record the actions that were applied. Row i belongs to episode i."""
        plant = self._perception.plant
        if self._perception.history:
            past = self._past.entries[: len(actions)]
            width = self._n + plant.n_inputs
            # The newest step comes first, so the history shifts to the right by one step.
            past[:, width:] = past[:, :-width].copy()
            past[:, self._n : width] = actions
        if self._advisor is not None:
            region = model_of(plant).region
            replace_inputs(self._advisor, region.inputs.to_physical(region.saturated(actions)))
