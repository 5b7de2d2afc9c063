"""An environment's spec as JSON, with plants and sets written out."""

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

_KIND, _VERSION = "setpoint_gym", 1


class _PortableSpec(EnvSpec):
    def to_json(self) -> str:
        return EnvSpec.to_json(replace(self, kwargs=_written(self.kwargs)))


def portable(spec: EnvSpec) -> EnvSpec:
    """The same spec, whose `to_json` works whatever its arguments are."""
    if all(isinstance(each, str | int | float | None) for each in spec.kwargs.values()):
        return spec
    found = _PortableSpec.__new__(_PortableSpec)
    vars(found).update(vars(spec))
    return found


def revived(value: Any) -> Any:
    """The plant or the set that `to_json` wrote. Anything else stays as it is."""
    if not isinstance(value, dict) or _KIND not in value:
        return value
    if (version := value.get("version")) != _VERSION:
        raise InvalidArgumentError(f"this spec has version {version}; upgrade setpoint-gym")
    parts = {key: revived(part) for key, part in value.items() if key not in (_KIND, "version")}
    if "statement" in parts:
        return Plant.from_problem(**parts["statement"])
    if value[_KIND] == "Plant":
        return Plant(**parts)
    return Polytope(np.reshape(parts["H"], (-1, parts["dimension"])), parts["h"])


def _written(value: Any) -> Any:
    if isinstance(value, Plant):
        if value.dynamics is not None:
            raise InvalidArgumentError("a spec in JSON cannot hold the function of this plant")
        parts = {name: getattr(value, name) for name in ("A", "B", "C", "state_set", "input_set")}
        if (statement := model_of(value).quantities.statement) is not None:
            parts = {"statement": _of_plant(statement)}
        return {_KIND: "Plant", "version": _VERSION} | _written(parts)
    if isinstance(value, Polytope):
        parts = {"dimension": value.dimension, "H": value.H, "h": value.h}
        return {_KIND: "Polytope", "version": _VERSION} | _written(parts)
    if isinstance(value, dict):
        return {key: _written(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_written(item) for item in value]
    if isinstance(value, np.dtype) or value is np.float32 or value is np.float64:
        return np.dtype(value).name
    if isinstance(value, Enum):
        return value.value
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def _of_plant(statement: dict[str, Any]) -> Any:
    """Without a file's settings, which are arguments of the environment by now."""
    return json_safe({key: value for key, value in statement.items() if key not in SETTING_KEYS})
