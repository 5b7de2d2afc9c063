"""Whether a run repeats what an earlier one stored."""

import math
from typing import Any

from ..._core.tolerances import ROUNDING, SAME_SCORE


def repeats(new: Any, stored: Any) -> bool:
    """Whether all that was stored is in the new value too, up to rounding. Both are of JSON types.

    A new table may have more keys, since later releases record more.
    """
    if isinstance(stored, dict):
        return isinstance(new, dict) and not changed_keys(new, stored)
    if isinstance(stored, list):
        return isinstance(new, list) and len(new) == len(stored) and all(map(repeats, new, stored))
    if isinstance(stored, float) and isinstance(new, int | float):
        if math.isnan(stored):
            return math.isnan(new)
        return math.isclose(new, stored, rel_tol=SAME_SCORE, abs_tol=ROUNDING)
    return bool(new == stored)


def changed_keys(new: dict[str, Any], stored: dict[str, Any]) -> list[str]:
    """The keys of a stored table whose values the new one does not repeat."""
    return [key for key in stored if key not in new or not repeats(new[key], stored[key])]
