"""The conversion of Gymnasium specs to JSON and back, when their arguments hold plants or sets."""

from dataclasses import replace
from enum import Enum
from typing import Any

import numpy as np
from gymnasium.envs.registration import EnvSpec

from .._core.errors import InvalidArgumentError
from .._core.files import json_safe
from ..sets import Plant, Polytope
from ..sets._plant import model_of
from ..sets._statement import SETTING_KEYS

_KIND = "setpoint_gym"
"""The key that marks a JSON object as written by this package, as a "Plant" or a "Polytope"."""

_VERSION = 1
"""The version of the format in which plants and polytopes are written."""


class _SerialisableSpec(EnvSpec):
    """A spec whose `to_json` can write plants, polytopes and NumPy values."""

    def to_json(self) -> str:
        return EnvSpec.to_json(replace(self, kwargs=_to_json_types(self.kwargs)))


def serialisable_spec(spec: EnvSpec) -> EnvSpec:
    """Return an equivalent spec whose `to_json` can write plants, polytopes and NumPy values."""
    if all(isinstance(each, str | int | float | None) for each in spec.kwargs.values()):
        return spec
    copy = _SerialisableSpec.__new__(_SerialisableSpec)
    vars(copy).update(vars(spec))
    return copy


def from_json_value(value: Any) -> Any:
    """Rebuild a plant or a polytope that `to_json` wrote. Return any other value unchanged."""
    if not isinstance(value, dict) or _KIND not in value:
        return value
    if (version := value.get("version")) != _VERSION:
        raise InvalidArgumentError(f"this spec has version {version}; upgrade setpoint-gym")
    parts = {
        key: from_json_value(part) for key, part in value.items() if key not in (_KIND, "version")
    }
    if "statement" in parts:
        return Plant.from_problem(**parts["statement"])
    if value[_KIND] == "Plant":
        return Plant(**parts)
    return Polytope(np.reshape(parts["H"], (-1, parts["dimension"])), parts["h"])


def _to_json_types(value: Any) -> Any:
    """Return `value` with all plants, polytopes, NumPy values and enums in it as JSON types."""
    if isinstance(value, Plant):
        if value.dynamics is not None:
            raise InvalidArgumentError("a spec in JSON cannot hold the function of this plant")
        parts = {name: getattr(value, name) for name in ("A", "B", "C", "state_set", "input_set")}
        if (statement := model_of(value).quantities.statement) is not None:
            parts = {"statement": _without_settings(statement)}
        return {_KIND: "Plant", "version": _VERSION} | _to_json_types(parts)
    if isinstance(value, Polytope):
        parts = {"dimension": value.dimension, "H": value.H, "h": value.h}
        return {_KIND: "Polytope", "version": _VERSION} | _to_json_types(parts)
    if isinstance(value, dict):
        return {key: _to_json_types(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_to_json_types(item) for item in value]
    if isinstance(value, np.dtype) or value is np.float32 or value is np.float64:
        return np.dtype(value).name
    if isinstance(value, Enum):
        return value.value
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def _without_settings(statement: dict[str, Any]) -> Any:
    """Return the keys of a stated problem as JSON types, without the environment's settings.

    The Gymnasium spec already holds those settings as its own arguments.
    """
    return json_safe({key: value for key, value in statement.items() if key not in SETTING_KEYS})
