"""Finds out whether a model of Stable-Baselines3 was trained behind a `VecNormalize`.

Such a model does not record whether its observations were normalised. But it keeps its last
observation in the form that its network saw, and often keeps a raw observation too, as the
environment gave it. The functions here use these facts:

- `VecNormalize` returns float32, whatever type it is given.
- An on-policy model keeps a raw observation only if it is behind a `VecNormalize`.
- An off-policy model always keeps a raw observation. Without a normaliser, the raw observation is
  from the step before the last.
- `set_env`, and loading with an environment, delete the observation that the model saw.
"""

from typing import Any, Literal

import numpy as np

_FAR_NEARER = 4
"""One distance counts as far smaller than another if it is smaller by this factor."""


def trained_on(model: Any) -> Literal["raw", "normalised", "unknown"]:
    """Return whether a Stable-Baselines3 model was trained on raw or normalised observations.

    The result is "unknown" if the observations that the model has kept do not tell.
    """
    raw = _raw(model)
    seen = _seen(model)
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
    # Two successive raw observations have the same setpoint, unless the setpoint switches or the
    # episode ends. A normaliser changes every entry, except an entry that is always zero.
    unchanged = (raw == seen) & (raw != 0)
    return "raw" if unchanged.any() else "unknown"


def is_where_it_trained(model: Any) -> bool:
    """Return whether a Stable-Baselines3 model still has the environment of its last training."""
    return model.env is not None and getattr(model, "_last_obs", None) is not None


def saved_together(normaliser: Any, model: Any) -> bool:
    """Return whether a `VecNormalize` and a trained model hold the same last observation."""
    last = _array(normaliser, "old_obs")
    if last is None:
        return False
    if (seen := _seen(model)) is not None:
        return np.array_equal(normaliser.normalize_obs(last), seen)
    return _is_off_policy(model) and np.array_equal(last, _raw(model))


def seems_to_have_used(normaliser: Any, model: Any) -> bool:
    """Return whether an off-policy RL model seems to have used this `VecNormalize`.

    The model keeps the last observation that it saw, and a raw observation. The result is true if
    the observation that it saw is far nearer to the normalised form of the raw observation than to
    the raw observation itself.
    """
    raw = _raw(model)
    seen = _seen(model)
    if raw is None or seen is None:
        return False
    normalised = normaliser.normalize_obs(raw)
    normalised_distance = np.abs(normalised - seen).max()
    raw_distance = np.abs(raw - seen).max()
    return bool(_FAR_NEARER * normalised_distance < raw_distance)


def _is_off_policy(model: Any) -> bool:
    return hasattr(model, "replay_buffer")


def _seen(model: Any) -> Any:
    """Return the last observation that a Stable-Baselines3 model gave its network, or None."""
    return _array(model, "_last_obs")


def _raw(model: Any) -> Any:
    """Return the unnormalised observation that a Stable-Baselines3 model has kept, or None."""
    return _array(model, "_last_original_obs")


def _array(owner: Any, name: str) -> Any:
    """Return an attribute if it is an array, and otherwise None.

    Some wrappers give a dict of arrays. Such a dict also gives None, because only a part of it may
    be normalised.
    """
    value = getattr(owner, name, None)
    return value if isinstance(value, np.ndarray) else None
