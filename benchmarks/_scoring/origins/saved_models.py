"""Loads models that Stable-Baselines3 has saved.

Loading unpickles a model, and so runs its code.
"""

import inspect
import json
import zipfile
import zlib
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from ...._core.errors import InvalidArgumentError, MissingExtraError
from ..scores import describe
from .detection import different_spaces_message
from .normalisers import statistics_files, statistics_of

_PACKAGES = "stable_baselines3", "sb3_contrib"
"""The packages in which the RL algorithm of a saved model is looked for."""
_DAMAGE = zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, ValueError
"""The errors that reading a damaged file, or a file of another kind, can raise."""


class SavedModel:
    """A saved Stable-Baselines3 model as a policy, behind its `VecNormalize` if it has one.

    The mean and the variance that normalise the observations stay as they were saved. `remark` is a
    sentence for the report that says which normalisation was used, or is None. `is_doubtful` says
    whether that choice could be wrong.
    """

    def __init__(self, path: Path, env: Any, *, batched: bool) -> None:
        self.batched = batched
        self._model = _loaded(path)
        if difference := different_spaces_message(self._model, env):
            raise InvalidArgumentError(
                f"{path.name}: {difference}. Give its wrappers in `wrappers` or with --wrapper"
            )
        self._normaliser, self.remark, self.is_doubtful = statistics_of(path, self._model)

    def predict(self, observation: Any, state: Any = None, episode_start: Any = None) -> Any:
        if self._normaliser is not None:
            observation = self._normaliser.normalize_obs(observation)
        return self._model.predict(observation, state, episode_start, deterministic=True)


def is_model(path: Path) -> bool:
    """Return whether a file is meant as a Stable-Baselines3 model, whatever its suffix."""
    if not path.is_file():
        return False
    try:
        with zipfile.ZipFile(path) as archive:
            # An agent's file is a zip archive too, but its members are .npy files.
            return not any(name.endswith(".npy") for name in archive.namelist())
    except _DAMAGE:
        return path.suffix.lower() == ".zip"


def model_files(path: Path) -> list[Path]:
    """Check a saved RL model, and return its file and those that may hold its `VecNormalize`."""
    _saved_settings(path)
    return [path, *statistics_files(path)]


def _loaded(path: Path) -> Any:
    settings = _saved_settings(path)
    for package in (_PACKAGES[0], settings["module"].partition(".")[0]):
        if package in _PACKAGES and find_spec(package) is None:
            raise MissingExtraError(f"{path.name} needs the package {package}")
    try:
        return _algorithm(settings).load(path, device="cpu")
    except Exception as error:  # unpickling runs the user's code, which can raise anything
        raise InvalidArgumentError(f"cannot load {path}: {describe(error)}") from error


def _saved_settings(path: Path) -> dict[str, Any]:
    """Return the settings of a saved Stable-Baselines3 model, without unpickling anything.

    The added key "module" names the module of the model's policy class.
    """
    try:
        with zipfile.ZipFile(path) as archive:
            settings = dict(json.loads(archive.read("data")))
            return settings | {"module": str(settings["policy_class"]["__module__"])}
    except _DAMAGE:
        raise InvalidArgumentError(f"{path} is not a model of Stable-Baselines3") from None


def _algorithm(settings: dict[str, Any]) -> Any:
    """Return the class, such as PPO, that best fits a saved Stable-Baselines3 model.

    The saved settings do not name the algorithm. The best algorithm offers the policy class that is
    nearest to the model's by inheritance. Among equals, it has the most constructor arguments that
    appear in the settings.
    """
    from stable_baselines3.common.base_class import BaseAlgorithm
    from stable_baselines3.common.save_util import json_to_data

    saved = json_to_data(json.dumps({"policy_class": settings["policy_class"]}))
    ancestors = saved["policy_class"].__mro__

    def fit(algorithm: Any) -> tuple[int, int]:
        policies = [each for each in algorithm.policy_aliases.values() if each in ancestors]
        depth = max((len(each.__mro__) for each in policies), default=0)
        return depth, len(settings.keys() & inspect.signature(algorithm).parameters)

    packages = [import_module(name) for name in _PACKAGES if find_spec(name) is not None]
    algorithms = [
        each
        for package in packages
        for each in vars(package).values()
        if inspect.isclass(each) and issubclass(each, BaseAlgorithm)
    ]
    return max(algorithms, key=fit)
