"""Which `VecNormalize` belongs to a saved model. Another's, or none, would give a wrong score.

A model does not name it. But it keeps its last observation as it saw it, and mostly a raw one too.
"""

import pickle
import re
from pathlib import Path
from typing import Any

import numpy as np

from ..._core.errors import InvalidArgumentError
from .._scoring import describe, saw_normalised


def statistics_files(path: Path) -> list[Path]:
    """Those beside a model that may hold its statistics."""
    others = [*sorted(path.parent.glob("*.pkl")), *sorted(path.parent.glob("*/vecnormalize.pkl"))]
    likely = [path.with_name(name) for name in _own_names(path)]
    likely += [
        file
        for file in others
        if file.name.startswith(path.stem) or re.search("norm|stats", file.name, re.IGNORECASE)
    ]
    return [file for file in dict.fromkeys(likely) if file.is_file()]


def statistics_of(path: Path, model: Any) -> tuple[Any, str | None]:
    """The model's `VecNormalize` or None, and what a reader of its score should know."""
    fitting = _fitting(path, model)
    saved_together = [file for file, each in fitting.items() if _ended_alike(each, model)]
    named = [file for file in fitting if file.name in _own_names(path)]
    if known := saved_together or named:
        return fitting[known[0]], f"{path.name} is behind the VecNormalize of {known[0].name}"
    advice = f"save its own as {path.stem}_vecnormalize.pkl"
    if _had_normaliser(model) or any(_explains(each, model) for each in fitting.values()):
        if len(fitting) != 1:
            raise InvalidArgumentError(
                f"{path.name} was trained behind VecNormalize, but no file beside it is known to "
                f"hold its statistics; {advice}"
            )
        ((file, normaliser),) = fitting.items()
        return normaliser, (
            f"{path.name} is behind the VecNormalize of {file.name}. That is a guess, since the "
            f"two were not saved at the same step; {advice}"
        )
    if _may_have_had_normaliser(model):
        return None, (
            f"{path.name} gets raw observations, and does not tell whether it was trained behind "
            f"VecNormalize. If so, its Φ means nothing; {advice}"
        )
    return None, None


def _fitting(path: Path, model: Any) -> dict[Path, Any]:
    found = {}
    for file in statistics_files(path):
        try:
            each = pickle.loads(file.read_bytes())
        except Exception as error:  # it runs the user's code
            if file.name in _own_names(path) or "norm" in file.name.lower():
                raise InvalidArgumentError(f"cannot load {file}: {describe(error)}") from error
            continue
        is_normaliser = any(kind.__name__ == "VecNormalize" for kind in type(each).__mro__)
        if is_normaliser and each.observation_space == model.observation_space:
            found[file] = each
    return found


def _own_names(path: Path) -> list[str]:
    checkpoint = re.sub(r"_(\d+_steps)$", r"_vecnormalize_\1", path.stem)
    return [f"{path.stem}_vecnormalize.pkl", f"{checkpoint}.pkl", f"{path.stem}.pkl"]


def _ended_alike(normaliser: Any, model: Any) -> bool:
    last, seen = getattr(normaliser, "old_obs", None), getattr(model, "_last_obs", None)
    if not (isinstance(last, np.ndarray) and isinstance(seen, np.ndarray)):
        return False
    return np.array_equal(normaliser.normalize_obs(last), seen)


def _had_normaliser(model: Any) -> bool:
    """An on-policy model keeps a raw observation only behind one."""
    kept_raw = getattr(model, "_last_original_obs", None) is not None
    return saw_normalised(model) or (kept_raw and not hasattr(model, "replay_buffer"))


def _last_two(model: Any) -> tuple[Any, Any] | None:
    """An off-policy model's raw and seen observation. With no normaliser, a step parts them."""
    raw, seen = getattr(model, "_last_original_obs", None), getattr(model, "_last_obs", None)
    return (raw, seen) if isinstance(raw, np.ndarray) and isinstance(seen, np.ndarray) else None


def _may_have_had_normaliser(model: Any) -> bool:
    """A step keeps the setpoint, unless it switches or the episode ends. In float64 dtypes tell."""
    if (pair := _last_two(model)) is None:
        return False
    raw, seen = pair
    return bool(raw.dtype == np.float32 and (raw != seen).all())


def _explains(normaliser: Any, model: Any) -> bool:
    """Whether the seen observation is far nearer to the normalised one than to the raw."""
    if (pair := _last_two(model)) is None or not _may_have_had_normaliser(model):
        return False
    raw, seen = pair
    return bool(4 * np.abs(normaliser.normalize_obs(raw) - seen).max() < np.abs(raw - seen).max())
