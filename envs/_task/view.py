"""The attributes and functions through which other code reads an environment's task."""

import warnings
from operator import attrgetter
from typing import Any

from gymnasium.envs.registration import EnvSpec

from ..._core.checks import Array
from ...sets._plant import Plant
from ...sets._polytope import Polytope
from .._spec import serialisable_spec
from .task import Task

_IN_USE = "The value that is in use. To change it, make a new environment."
"""The docstring that the API reference shows for each setting."""


class _Setting:
    """An attribute that shows a setting of the task, until the user assigns a value to its name.

    An assignment never changes the task. It gives a warning, except in a user's subclass of the
    environment, which may use the name for something else.
    """

    def __init__(self, path: str) -> None:
        self.read = attrgetter(f"_task.{path}")
        self.__doc__ = _IN_USE

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, env: Any, owner: type | None = None) -> Any:
        if env is None:
            return self
        assigned = vars(env)
        return assigned[self._name] if self._name in assigned else self.read(env)

    def __set__(self, env: Any, value: Any) -> None:
        is_users_class = TaskView not in type(env).__bases__
        if not is_users_class and self._name not in vars(env):
            warnings.warn(
                f"assigning {self._name} does not change how the environment works; to change "
                f"that setting, give {self._name} to gym.make",
                stacklevel=2,
            )
        vars(env)[self._name] = value

    def __delete__(self, env: Any) -> None:
        vars(env).pop(self._name, None)


def _setting(path: str) -> Any:
    """Return a `_Setting`, typed as `Any` so that the attribute can have the type of its value."""
    return _Setting(path)


def _reserved(path: str) -> Any:
    """Return a read-only attribute that shows a setting of the task.

    Only the names that every release has had are read-only. A newer name must be a `_setting`,
    because users' code may already store something under that name.
    """
    return property(attrgetter(f"_task.{path}"), doc=_IN_USE)


class TaskView:
    """The settings of a task as attributes of an environment, for controllers' `from_env`."""

    _task: Task
    _episodes: Any
    _spec: EnvSpec | None = None
    plant: Plant = _reserved("plant")
    horizon: int = _reserved("horizon")
    Q: Array = _reserved("weights.Q")
    R: Array = _reserved("weights.R")
    T: Array = _reserved("weights.T")
    switch_probability: float = _reserved("switch_probability")
    violation_penalty: float = _reserved("rewards.penalty")
    scaled_error: bool = _reserved("index.scaled_error")
    disturbance: Polytope | None = _reserved("disturbance")
    disturbance_mode: str = _reserved("disturbance_mode")

    on_violation: str = _setting("rewards.on_violation")
    alive_bonus: bool = _setting("rewards.alive_bonus")
    index: str = _setting("index.name")
    uncertainty: dict[str, Any] | None = _setting("uncertainty")
    observe: str = _setting("observe")
    dynamics: Any = _setting("dynamics")
    _equations: Any = _setting("equations")
    edge_share: float = _setting("edge_share")
    preview: int = _setting("preview")

    def _read_setting(self, name: str) -> Any:
        """Return a setting of the task, even if a user's attribute or method has the same name."""
        setting = vars(TaskView).get(name)
        return setting.read(self) if isinstance(setting, _Setting) else getattr(self, name)

    def _keep_spec(self, spec: EnvSpec | None) -> None:
        """Store the spec that Gymnasium assigns, in a form that can be written as JSON."""
        self._spec = spec and serialisable_spec(spec)

    spec: Any = property(attrgetter("_spec"), _keep_spec, doc="The spec of this environment.")


def task_of(env: Any) -> Task:
    """Return the task of a `TrackingEnv` or a `TrackingVectorEnv`, which may be wrapped."""
    task: Task = env.unwrapped._task
    return task


def setting_of(env: Any, name: str) -> Any:
    """Return a setting of an environment's task, even if a user's attribute has the same name."""
    return env.unwrapped._read_setting(name)


def true_states_and_setpoints(env: Any) -> Array:
    """Return the row [state, setpoint] of each running episode of `env`, without any noise.

    The rows are for scoring and plotting. They are never given to a policy.
    """
    inner = env.unwrapped
    rows: Array = inner._episodes.table[inner._task.rows.observation].T.copy()
    return rows
