"""How far the truth may be from the model."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from ..._core.checks import Array, as_choice, as_count, as_number
from ..._core.errors import InvalidArgumentError, naming
from ..._core.tolerances import NEAR_SETPOINT
from .._plant import Model, Plant, model_of
from .._statement import as_dynamics

_MAX_DELAY = 50


@dataclass(frozen=True)
class Uncertainty:
    """The keys of the argument `uncertainty`, which docs/uncertainty.md explains."""

    load: float = 0.0
    noise: float = 0.0
    mismatch: float = 0.0
    delay: int = 0
    jump_probability: float = 0.01
    models: tuple[Any, ...] = ()
    """Pairs (A, B) as nested tuples."""

    @staticmethod
    def of(model: Model, given: Any) -> "Uncertainty":
        given = {} if given is None else given
        known = [each.name for each in fields(Uncertainty)]
        if not isinstance(given, Mapping):
            raise InvalidArgumentError(f"uncertainty must be a dict, got {type(given).__name__}")
        checked: dict[str, Any] = {}
        with naming("uncertainty"):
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
                    checked[key] = as_number(key, value, 0.0, 0.9 if key == "mismatch" else 1.0)
            if checked.get("models") and checked.get("mismatch"):
                raise InvalidArgumentError("models and mismatch both give the true plants")
        return Uncertainty(**checked)

    def as_dict(self) -> dict[str, Any]:
        """What `of` takes."""
        levels = {key: value for key, value in vars(self).items() if key != "models"}
        sampled = [{"A": A, "B": B, "continuous": False} for A, B in self.models]
        return levels | ({"models": sampled} if sampled else {})

    @property
    def exact(self) -> bool:
        return not (self.load or self.noise or self.mismatch or self.delay or self.models)

    @property
    def jumps(self) -> bool:
        return self.load > 0 and self.jump_probability > 0

    def loads(self, model: Model) -> Array:
        """The largest offset of each input, in physical units."""
        return self.load * model.region.inputs.scale

    def noises(self, model: Model, rows: Array) -> Array:
        """The largest error of each measurement rows·x, in physical units."""
        return self.noise * sensor_ranges(model, rows)


def sensor_ranges(model: Model, rows: Array) -> Array:
    """The half-range of each measurement rows·x. A mix of states may have bounds of its own."""
    ranges: Array = np.abs(rows) @ model.region.states.scale
    if (mixed := np.count_nonzero(rows, axis=1) > 1).any():
        support = model.physical.X.support
        ranges[mixed] = np.minimum(
            ranges[mixed], (support(rows[mixed]) + support(-rows[mixed])) / 2
        )
    return ranges


def measured_rows(model: Model, observe: str) -> Array:
    """What sensors measure: the user's states, or the outputs."""
    quantities = model.quantities
    if as_choice("observe", observe, ("state", "output")) == "output":
        return quantities.C
    return np.eye(quantities.shown, model.n)


def _vertex_models(model: Model, value: Any) -> tuple[Any, ...]:
    if model.quantities.shown < model.n or not model.quantities.x_labels:
        raise InvalidArgumentError("models need a plant without added states; use mismatch")
    if not isinstance(value, list | tuple):
        raise InvalidArgumentError(f"models must be a list, got {type(value).__name__}")
    found = []
    for number, each in enumerate(value, 1):
        with naming(f"entry {number} of models"):
            A, B = as_dynamics(*_sampled_pair(model, each))
            if B.shape != model.B.shape:
                raise InvalidArgumentError(f"B must have shape {model.B.shape}, got {B.shape}")
        found.append(tuple(tuple(map(tuple, matrix.tolist())) for matrix in (A, B)))
    return tuple(found)


def _sampled_pair(model: Model, entry: Any) -> Any:
    """A vertex model's A and B, in discrete time and about the model's operating point."""
    quantities = model.quantities
    if isinstance(entry, Plant):
        if entry.B.shape == model.B.shape:
            moved = model_of(entry).physical.step(quantities.idle, quantities.idle_input)
            if np.abs((moved - quantities.idle) / model.task.x.scale).max() > NEAR_SETPOINT:
                raise InvalidArgumentError("it must rest at the model's operating point")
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
