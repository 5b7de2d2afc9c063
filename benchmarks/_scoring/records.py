"""Compares the results of a run with the results that an earlier run stored."""

import math
from typing import Any

from ..._core.tolerances import ROUNDING, SAME_SCORE


def matches_stored(new: Any, stored: Any) -> bool:
    """Return whether the new value contains the stored value, up to rounding.

    Both values consist of JSON types. A new dict may have more keys, because later releases record
    more.
    """
    if isinstance(stored, dict):
        return isinstance(new, dict) and not changed_keys(new, stored)
    if isinstance(stored, list):
        return (
            isinstance(new, list)
            and len(new) == len(stored)
            and all(map(matches_stored, new, stored))
        )
    if isinstance(stored, float) and isinstance(new, int | float):
        if math.isnan(stored):
            return math.isnan(new)
        return math.isclose(new, stored, rel_tol=SAME_SCORE, abs_tol=ROUNDING)
    return bool(new == stored)


def changed_keys(new: dict[str, Any], stored: dict[str, Any]) -> list[str]:
    """Return the keys of `stored` that are missing in `new`, or that have another value there."""
    return [key for key in stored if key not in new or not matches_stored(new[key], stored[key])]
