"""The check that a computation fits in the computer's memory."""

import os
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path

from ..errors import InvalidArgumentError


def require_memory(what: str, size: float) -> None:
    """Raise `InvalidArgumentError` if `what`, which takes `size` bytes, cannot fit in memory."""
    if size > (most := _memory()):
        raise InvalidArgumentError(
            f"{what} is too large: it would take about {size / 2**30:,.0f} GB of memory, and "
            f"there are {most / 2**30:,.0f}"
        )


@cache
def _memory() -> int:
    """Return the computer's memory in bytes, or the limit of its container if that is smaller."""
    sizes = [2**40]  # Windows has no sysconf, so a terabyte is assumed there
    if sys.platform != "win32":
        sizes = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    with suppress(OSError, ValueError):  # the file may be missing, or may say "max"
        sizes.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(sizes)
