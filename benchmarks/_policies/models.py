"""Models that Stable-Baselines3 has saved. Loading one unpickles it, and so runs its code."""

import json
import zipfile
import zlib
from importlib import import_module
from pathlib import Path
from typing import Any

from ..._core.errors import InvalidArgumentError, MissingExtraError
from .._scoring import describe, other_spaces
from .normalisers import statistics_files, statistics_of

_ALGORITHMS = {
    "stable_baselines3.sac": "stable_baselines3:SAC",
    "stable_baselines3.td3": "stable_baselines3:TD3",
    "stable_baselines3.dqn": "stable_baselines3:DQN",
    "sb3_contrib.tqc": "sb3_contrib:TQC",
    "sb3_contrib.crossq": "sb3_contrib:CrossQ",
    "sb3_contrib.common.recurrent": "sb3_contrib:RecurrentPPO",
}
"""By the package of the saved policy's class."""


class SavedModel:
    """A model behind its `VecNormalize` statistics, which stay as they were saved."""

    def __init__(self, path: Path, env: Any, *, batched: bool) -> None:
        self.batched, self._model = batched, _loaded(path)
        if difference := other_spaces(self._model, env):
            raise InvalidArgumentError(
                f"{path.name}: {difference}. See --wrapper, or write a factory"
            )
        self._normaliser, self.remark = statistics_of(path, self._model)

    def predict(self, observation: Any, state: Any = None, episode_start: Any = None) -> Any:
        if self._normaliser is not None:
            observation = self._normaliser.normalize_obs(observation)
        return self._model.predict(observation, state, episode_start, deterministic=True)


def model_files(path: Path) -> list[Path]:
    """The model's, and then those that may hold its statistics."""
    _saved_settings(path)
    return [path, *statistics_files(path)]


def _loaded(path: Path) -> Any:
    algorithm = _algorithm(path)
    try:
        return algorithm.load(path, device="cpu")
    except Exception as error:  # it runs the user's code
        raise InvalidArgumentError(f"cannot load {path}: {describe(error)}") from error


def _saved_settings(path: Path) -> dict[str, Any]:
    try:
        with zipfile.ZipFile(path) as archive:
            settings = dict(json.loads(archive.read("data")))
            return settings | {"module": str(settings["policy_class"]["__module__"])}
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, ValueError):
        raise InvalidArgumentError(f"{path} is not a model of Stable-Baselines3") from None


def _algorithm(path: Path) -> Any:
    settings = _saved_settings(path)
    # A policy class of the user's own says nothing, but the settings do.
    by_setting = {"clip_range": "PPO", "target_entropy": "SAC", "policy_delay": "TD3"}
    names = [name for start, name in _ALGORITHMS.items() if settings["module"].startswith(start)]
    names += [f"stable_baselines3:{name}" for key, name in by_setting.items() if key in settings]
    package, name = [*names, "stable_baselines3:A2C"][0].split(":")
    try:
        return getattr(import_module(package), name)
    except ImportError:
        raise MissingExtraError(f"{path.name} needs the package {package}") from None
