"""What this machine can hold and run at once, and whether its user has pressed Ctrl-C."""

import ctypes
import os
import sys
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from .checks import as_count
from .errors import InvalidArgumentError

THREADS = "SETPOINT_GYM_THREADS"
_MOST_THREADS = 4
"""More would mostly wait for the interpreter."""


def require_memory(what: str, size: float) -> None:
    """Refuse at once what would take more bytes than there are."""
    if size > (most := _memory()):
        raise InvalidArgumentError(
            f"{what} is too large: it would take about {size / 2**30:,.0f} GB of memory, and "
            f"there are {most / 2**30:,.0f}"
        )


@cache
def _memory() -> int:
    sizes = [2**40]
    if sys.platform != "win32":
        sizes = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    with suppress(OSError, ValueError):  # a container's limit
        sizes.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(sizes)


def raise_if_ecos_was_interrupted() -> None:
    """ECOS takes Ctrl-C for itself while it solves, and may then report a mere inaccuracy."""
    if getattr(_ecos_library(), "check_ctrlc", bool)():
        raise KeyboardInterrupt


@cache
def _ecos_library() -> ctypes.CDLL:
    return ctypes.CDLL(sys.modules["_ecos"].__file__)


def threads() -> int:
    """For the rows of a batch: one for each core that this process may use, or as the user says."""
    if text := os.environ.get(THREADS):
        return as_count(THREADS, int(text) if text.isdecimal() else text)
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    return min(cores, _MOST_THREADS)


def side_by_side(work: Callable[[Any], None], arguments: Sequence[Any]) -> None:
    """Call `work` with each argument, in a thread for each. None outlasts the call, or a fork."""
    if len(arguments) == 1:
        return work(arguments[0])
    with ThreadPoolExecutor(len(arguments) - 1) as pool:
        others = [pool.submit(work, each) for each in arguments[1:]]
        work(arguments[0])
        for other in others:
            other.result()


class _OneBlasThread:
    """Within this context BLAS starts no threads, whose idle spinning would keep ours waiting."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._before = [library.get_num_threads() for library in _blas()]
                self._allow([1] * len(self._before))
            self._users += 1

    def __exit__(self, *details: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._allow(self._before)

    def _allow(self, counts: list[int]) -> None:
        for library, before, count in zip(_blas(), self._before, counts, strict=True):
            if before > 1:
                library.set_num_threads(count)


one_blas_thread = _OneBlasThread()


@cache
def _blas() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas").lib_controllers
