"""What a model of Stable-Baselines3 tells of the `VecNormalize` that it was trained behind.

It does not name one. But it keeps its last observation as it saw it, and often a raw one too:

- `VecNormalize` gives float32, whatever it gets.
- An on-policy model keeps a raw observation only behind a `VecNormalize`.
- An off-policy model always keeps one. With no normaliser, that is the observation before the last.
- `set_env`, and loading with an environment, drop the observation that the model saw.
"""

from typing import Any, Literal

import numpy as np

_FAR_NEARER = 4
"""A factor between two distances."""


def trained_on(model: Any) -> Literal["raw", "normalised", "unknown"]:
    """Which observations the model learnt from, as far as it tells."""
    raw, seen = _raw(model), _seen(model)
    if seen is not None and seen.dtype != np.float32:
        return "raw"
    if getattr(model, "_last_original_obs", None) is None:
        return "raw" if model.num_timesteps else "unknown"
    if not _is_off_policy(model):
        return "normalised"
    if seen is None:
        return "unknown"
    if seen.dtype != raw.dtype:
        return "normalised"
    # A step keeps the setpoint, unless it switches or the episode ends. A normaliser keeps only
    # an entry that is always zero.
    return "raw" if ((raw == seen) & (raw != 0)).any() else "unknown"


def is_where_it_trained(model: Any) -> bool:
    """Whether it is still attached to the environment that it last learnt from."""
    return model.env is not None and getattr(model, "_last_obs", None) is not None


def saved_together(normaliser: Any, model: Any) -> bool:
    """Whether the normaliser's last observation is the model's."""
    last = _array(normaliser, "old_obs")
    if last is None:
        return False
    if (seen := _seen(model)) is not None:
        return np.array_equal(normaliser.normalize_obs(last), seen)
    return _is_off_policy(model) and np.array_equal(last, _raw(model))


def explains(normaliser: Any, model: Any) -> bool:
    """Whether what an off-policy model saw is far nearer to the normalised than to the raw."""
    raw, seen = _raw(model), _seen(model)
    if raw is None or seen is None:
        return False
    normalised = normaliser.normalize_obs(raw)
    return bool(_FAR_NEARER * np.abs(normalised - seen).max() < np.abs(raw - seen).max())


def _is_off_policy(model: Any) -> bool:
    return hasattr(model, "replay_buffer")


def _seen(model: Any) -> Any:
    return _array(model, "_last_obs")


def _raw(model: Any) -> Any:
    return _array(model, "_last_original_obs")


def _array(owner: Any, name: str) -> Any:
    """A dict of arrays, as some wrappers give, counts as None. It may be normalised in part."""
    value = getattr(owner, name, None)
    return value if isinstance(value, np.ndarray) else None
