"""A user's own environment ID, which worker processes must be told about.

`register_plant` registers an ID only in the process that calls it, and a worker is a new process.
The user may also give the same ID another plant in the next run, so its name does not identify it.
"""

import hashlib
import io
import json
import pickle
from dataclasses import replace
from pathlib import Path
from types import FunctionType
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from ..._core.errors import InvalidArgumentError
from ...envs._registry import NAMESPACE
from ...sets._plant import Model, user_function
from .._policies import digest_of
from .._scoring import EnvChoice, describe, to_json_types

_PROBES = 64
"""The number of points (x, u) at which a user's equations are evaluated, to detect a change."""

_INNER_FUNCTIONS = "f", "func", "__wrapped__"
"""The attributes in which a user's own wrappers often keep the equations."""

_installed: dict[str, bytes] = {}
"""The pickled spec of each ID that `Registration.install` has registered in this process."""


class Registration(NamedTuple):
    """An entry of Gymnasium's registry, in a form that can be sent to a worker."""

    env_id: str
    pickled_spec: bytes

    @staticmethod
    def of(env_id: str) -> "Registration | None":
        """Return the entry of an ID, or None for the package's IDs, which every worker knows."""
        if env_id.startswith(f"{NAMESPACE}/"):
            return None
        pickled = io.BytesIO()
        try:
            _PicklerForWorkers(pickled).dump(gym.spec(env_id))
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            raise InvalidArgumentError(
                f"{env_id} cannot be sent to worker processes: {error}. Define its functions at "
                "the top level of a module that can be imported, or leave out --jobs, --timeout "
                "and --scheduler"
            ) from None
        return Registration(env_id, pickled.getvalue())

    def install(self) -> None:
        """Register the ID in this process, unless the user has registered it here.

        A scheduler's worker outlives a run, so an entry from an earlier run is replaced.
        """
        is_outdated = _installed.get(self.env_id, self.pickled_spec) != self.pickled_spec
        if self.env_id in gym.registry and not is_outdated:
            return
        try:
            gym.registry[self.env_id] = pickle.loads(self.pickled_spec)
        except Exception as error:  # unpickling imports the user's modules
            raise InvalidArgumentError(
                f"a worker could not load {self.env_id}: {describe(error)}"
            ) from None
        _installed[self.env_id] = self.pickled_spec


def with_contents(choice: EnvChoice) -> EnvChoice:
    """Return the environment `choice` with a digest of its plant and settings in `contents`.

    An ID of this package always means the same, so its `choice` is returned unchanged.
    """
    if choice.env_id.startswith(f"{NAMESPACE}/"):
        return choice
    spec = gym.spec(choice.env_id)
    settings = to_json_types(spec.kwargs)
    if (equations := choice.task.equations) is not None:
        settings["dynamics"] = _source_digest(equations), _probed(equations, choice.task.model)
    text = json.dumps([settings, spec.max_episode_steps, spec.additional_wrappers], default=repr)
    return replace(choice, contents=hashlib.sha256(text.encode()).hexdigest())


def _source_digest(equations: Any) -> str:
    """Return a digest of the files that define a step function, as far as they can be found."""
    function = user_function(equations)
    inner_functions = [getattr(function, name, None) for name in _INNER_FUNCTIONS]
    parts = [function, type(function).__call__, *inner_functions]
    codes = filter(None, (getattr(part, "__code__", None) for part in parts))
    files = dict.fromkeys(Path(code.co_filename) for code in codes)
    return digest_of(files)


def _probed(equations: Any, model: Model) -> list[Any]:
    """Return the next states that a step function gives for some fixed states and inputs.

    The results reveal a change of any parameters that the function takes from outside its source
    file.
    """
    shares = np.random.RandomState(0).uniform(-1, 1, (_PROBES, model.n + model.m))
    states = model.x.to_physical(shares[:, : model.n].clip(*model.X.bounds))[:, : model.order]
    inputs = model.u.to_physical(shares[:, model.n :].clip(*model.U.bounds))
    results = []
    for state, applied in zip(states, inputs, strict=True):
        try:
            with np.errstate(all="ignore"):
                results.append(np.asarray(equations(state[None], applied[None])).tolist())
        except Exception:  # The user's function need not be defined where no episode goes.
            results.append(None)
    return results


class _PicklerForWorkers(pickle.Pickler):
    """Refuses the functions and classes of the running script, which a worker cannot import."""

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, FunctionType | type) and value.__module__ == "__main__":
            raise pickle.PicklingError(f"{value.__name__} is defined in the script that is running")
        return NotImplemented
