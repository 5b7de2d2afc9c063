"""The package's own threads, and those of the linear algebra library."""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

from ..checks import as_count
from .cores import usable_cores

THREADS = "SETPOINT_GYM_THREADS"
"""The name of the environment variable by which a user sets the number of threads."""

_MOST_THREADS = 4
"""The most threads that are used by default. More would mostly wait for the interpreter's lock."""


def threads() -> int:
    """Return the number of threads among which the rows of a batch are shared.

    The user can set the number in an environment variable. By default there is one thread for each
    core that this process may use, up to `_MOST_THREADS`.
    """
    if text := os.environ.get(THREADS):
        return as_count(THREADS, int(text) if text.isdecimal() else text)
    return min(usable_cores(), _MOST_THREADS)


def run_in_threads(work: Callable[[Any], None], arguments: Sequence[Any]) -> None:
    """Call `work` once with each argument, and run each call in a separate thread.

    All new threads end before this function returns, so a later fork of the process is safe.
    """
    if len(arguments) == 1:
        return work(arguments[0])
    with ThreadPoolExecutor(len(arguments) - 1) as pool:
        others = [pool.submit(work, each) for each in arguments[1:]]
        work(arguments[0])
        for other in others:
            other.result()


class _OneBlasThread:
    """A context in which the linear algebra library (BLAS) uses only one thread.

    Idle BLAS threads keep their cores busy, which would delay the package's own threads. The
    context may be nested, and several threads may enter it at once.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._original_counts = [library.get_num_threads() for library in _blas()]
                self._set_thread_counts([1] * len(self._original_counts))
            self._users += 1

    def __exit__(self, *details: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._set_thread_counts(self._original_counts)

    def _set_thread_counts(self, counts: list[int]) -> None:
        for library, before, count in zip(_blas(), self._original_counts, counts, strict=True):
            if before > 1:
                library.set_num_threads(count)


one_blas_thread = _OneBlasThread()


@cache
def _blas() -> Any:
    """Return threadpoolctl's handles of the BLAS libraries that are loaded at the first call."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas").lib_controllers
