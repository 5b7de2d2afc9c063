"""The sizes of load, noise, mismatch and delay by which the true plant differs from the model."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from ..._core.checks import Array, as_choice, as_count, as_number
from ..._core.errors import InvalidArgumentError, prefix_errors
from ..._core.tolerances import NEAR_SETPOINT
from .._plant import Model, Plant, model_of
from .._statement import as_dynamics

_MAX_DELAY = 50
"""The longest delay, in steps. Each step of delay adds a state per input to the true plant."""


@dataclass(frozen=True)
class Uncertainty:
    """The checked keys of the argument `uncertainty`. See docs/reference/environments.md."""

    load: float = 0.0
    noise: float = 0.0
    mismatch: float = 0.0
    delay: int = 0
    jump_probability: float = 0.01
    models: tuple[Any, ...] = ()
    """Discrete pairs (A, B) as nested tuples. Each true plant is a convex combination of them."""

    @staticmethod
    def of(model: Model, given: Any) -> "Uncertainty":
        """Returns the checked `Uncertainty` of a user's dict. None stands for no uncertainty."""
        given = {} if given is None else given
        known = [each.name for each in fields(Uncertainty)]
        if not isinstance(given, Mapping):
            raise InvalidArgumentError(f"uncertainty must be a dict, got {type(given).__name__}")
        checked: dict[str, Any] = {}
        with prefix_errors("uncertainty"):
            for key, value in given.items():
                if key not in known:
                    raise InvalidArgumentError(
                        f"unknown key {key!r}; the keys are {', '.join(known)}"
                    )
                if key == "models":
                    checked[key] = _vertex_models(model, value)
                elif key == "delay":
                    checked[key] = as_count(key, value, 0, _MAX_DELAY)
                else:
                    most = 0.9 if key == "mismatch" else 1.0
                    checked[key] = as_number(key, value, 0.0, most)
            if checked.get("models") and checked.get("mismatch"):
                raise InvalidArgumentError("models and mismatch both give the true plants")
        return Uncertainty(**checked)

    def as_dict(self) -> dict[str, Any]:
        """Returns the fields as a dict that `Uncertainty.of` accepts."""
        levels = {key: value for key, value in vars(self).items() if key != "models"}
        sampled = [{"A": A, "B": B, "continuous": False} for A, B in self.models]
        if sampled:
            levels["models"] = sampled
        return levels

    @property
    def exact(self) -> bool:
        """Whether there is no uncertainty at all."""
        return not (self.load or self.noise or self.mismatch or self.delay or self.models)

    @property
    def jumps(self) -> bool:
        """Whether the load can change during an episode."""
        return self.load > 0 and self.jump_probability > 0

    def loads(self, model: Model) -> Array:
        """Returns the largest load on each input, in physical units."""
        return self.load * model.region.inputs.scale

    def noises(self, model: Model, rows: Array) -> Array:
        """Returns the largest error of each measurement rows·x, in physical units."""
        return self.noise * sensor_ranges(model, rows)


def sensor_ranges(model: Model, rows: Array) -> Array:
    """Returns the half-range of each measurement rows·x.

    If a measurement combines several states, X may limit it more tightly than their ranges do.
    """
    ranges: Array = np.abs(rows) @ model.region.states.scale
    mixed = np.count_nonzero(rows, axis=1) > 1
    if mixed.any():
        support = model.physical.X.support
        half_widths = (support(rows[mixed]) + support(-rows[mixed])) / 2
        ranges[mixed] = np.minimum(ranges[mixed], half_widths)
    return ranges


def measured_rows(model: Model, observe: str) -> Array:
    """Returns the matrix that maps the whole state to what the sensors measure.

    `observe` is "state" for the user's states, or "output" for the outputs.
    """
    quantities = model.quantities
    if as_choice("observe", observe, ("state", "output")) == "output":
        return quantities.C
    return np.eye(quantities.shown, model.n)


def _vertex_models(model: Model, value: Any) -> tuple[Any, ...]:
    """Returns the checked value of the key `models`, as pairs (A, B) of nested tuples."""
    if model.quantities.shown < model.n or not model.quantities.x_labels:
        raise InvalidArgumentError("models need a plant without added states; use mismatch")
    if not isinstance(value, list | tuple):
        raise InvalidArgumentError(f"models must be a list, got {type(value).__name__}")
    found = []
    for number, each in enumerate(value, 1):
        with prefix_errors(f"entry {number} of models"):
            A, B = as_dynamics(*_sampled_pair(model, each))
            if B.shape != model.B.shape:
                raise InvalidArgumentError(f"B must have shape {model.B.shape}, got {B.shape}")
        found.append(tuple(tuple(map(tuple, matrix.tolist())) for matrix in (A, B)))
    return tuple(found)


def _sampled_pair(model: Model, entry: Any) -> Any:
    """Returns A and B of one entry of `models`, in discrete time and about the operating point."""
    quantities = model.quantities
    if isinstance(entry, Plant):
        if entry.B.shape == model.B.shape:
            following = model_of(entry).physical.step(
                quantities.operating_state, quantities.operating_input
            )
            if (
                np.abs((following - quantities.operating_state) / model.task.x.scale).max()
                > NEAR_SETPOINT
            ):
                raise InvalidArgumentError(
                    "the model's operating point must be one of its equilibria"
                )
        return entry.A, entry.B
    if isinstance(entry, Mapping) and entry.get("continuous") is False:
        return entry.get("A"), entry.get("B")
    if not isinstance(entry, list | tuple) or len(entry) != 2:
        raise InvalidArgumentError("it must be a Plant or a pair (A, B)")
    if (quantities.statement or {}).get("continuous"):
        raise InvalidArgumentError(
            "the plant is stated in continuous time, so a bare pair is ambiguous; give a Plant"
        )
    return entry
