"""Models that Stable-Baselines3 has saved. Loading one unpickles it, and so runs its code."""

import json
import pickle
import re
import zipfile
import zlib
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from ..._core.errors import InvalidArgumentError, MissingExtraError
from .._scoring import other_spaces, saw_normalised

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
        self.batched, self._model = batched, _algorithm(path).load(path, device="cpu")
        if difference := other_spaces(self._model, env):
            raise InvalidArgumentError(f"{path.name}: {difference}. See --wrapper")
        file, self._normaliser = _statistics(path, self._model)
        self.remark = f"it is behind the VecNormalize of {file.name}" if file else None

    def predict(self, observation: Any, state: Any = None, episode_start: Any = None) -> Any:
        if self._normaliser is not None:
            observation = self._normaliser.normalize_obs(observation)
        return self._model.predict(observation, state, episode_start, deterministic=True)


def model_files(path: Path) -> list[Path]:
    """The model's, and then those beside it that may hold its statistics, likeliest first."""
    _saved_settings(path)
    others = [*sorted(path.parent.glob("*.pkl")), *sorted(path.parent.glob("*/vecnormalize.pkl"))]
    likely = [path.with_name(name) for name in _own_names(path)]
    likely += [file for file in others if re.search("norm|stats", file.name, re.IGNORECASE)]
    return [path, *(file for file in dict.fromkeys(likely) if file.is_file())]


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


def _statistics(path: Path, model: Any) -> tuple[Path | None, Any]:
    """The file and its `VecNormalize`, if any. Those of another model would give a wrong score."""
    loaded = {file: pickle.loads(file.read_bytes()) for file in model_files(path)[1:]}
    fitting = {
        file: each
        for file, each in loaded.items()
        if type(each).__name__ == "VecNormalize"
        and each.observation_space == model.observation_space
    }
    saved_together = [file for file, each in fitting.items() if _ended_alike(each, model)]
    named = [file for file in fitting if file.name in _own_names(path)]
    only = list(fitting) if len(fitting) == 1 and _had_normaliser(model) else []
    if chosen := saved_together or named or only:
        return chosen[0], fitting[chosen[0]]
    if _had_normaliser(model):
        raise InvalidArgumentError(
            f"{path.name} was trained behind VecNormalize, but no file beside it is known to hold "
            f"its statistics. Save them as {path.stem}_vecnormalize.pkl"
        )
    return None, None


def _had_normaliser(model: Any) -> bool:
    """An on-policy model keeps a raw observation only behind one."""
    kept_raw = getattr(model, "_last_original_obs", None) is not None
    return saw_normalised(model) or (kept_raw and not hasattr(model, "replay_buffer"))


def _ended_alike(normaliser: Any, model: Any) -> bool:
    last, seen = getattr(normaliser, "old_obs", None), getattr(model, "_last_obs", None)
    if not (isinstance(last, np.ndarray) and isinstance(seen, np.ndarray)):
        return False
    return np.array_equal(normaliser.normalize_obs(last), seen)


def _own_names(path: Path) -> list[str]:
    checkpoint = re.sub(r"_(\d+_steps)$", r"_vecnormalize_\1", path.stem)
    return [f"{path.stem}_vecnormalize.pkl", f"{checkpoint}.pkl", f"{path.stem}.pkl"]
