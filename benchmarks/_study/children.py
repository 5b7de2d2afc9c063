"""Child processes for code that may hang or crash, watched by the process that started them.

They are plain subprocesses, since a Dask worker is a daemon and may not use `multiprocessing`.
"""

import math
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import IO, Any, NamedTuple

from ..._core.errors import SetpointGymError
from ..._core.machine import THREADS

Job = Callable[..., Iterator[Any]]
"""A generator function. It, its arguments and what it yields must pickle."""

_IDLE_SECONDS = 600.0
_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", THREADS)
_to_parent: IO[bytes] | None = None


class Allowance(NamedTuple):
    """What a job is about to do, and how long that may take."""

    seconds: float | None = None
    episodes: int = 0


class LostError(Exception):
    """A child died, or was killed for taking too long."""

    def __init__(self, during: Allowance, status: int | None) -> None:
        self.during, self.timed_out = during, status is None
        self.killed = status in (-9, -signal.SIGTERM)
        """Perhaps from outside, as for lack of memory."""
        if status is None:
            super().__init__(f"it took longer than {during.seconds:g} s")
        elif status < 0:
            super().__init__(f"its process ended on signal {-status}, {signal.strsignal(-status)}")
        else:
            super().__init__(f"its process ended with status {status}")


def allow(seconds: float | None, episodes: int = 0) -> None:
    """For a job to call: if it runs in a child, it is killed unless it reports again in time."""
    if _to_parent is not None:
        _send(_to_parent, ("allow", Allowance(seconds, episodes)))


def run_here(job: Job, *arguments: Any) -> Iterator[Any]:
    return job(*arguments)


class Children:
    """As many children as there are threads that call `run`, each kept for the next job."""

    def __init__(self, threads_each: int | None = None) -> None:
        limits = dict.fromkeys(_THREAD_LIMITS if threads_each else (), str(threads_each))
        self._environment = limits | dict(os.environ)
        self._all: list[_Child] = []
        self._idle: list[_Child] = []
        self._lock, self._closed = threading.Lock(), False

    def run(self, job: Job, *arguments: Any) -> Iterator[Any]:
        """What the job yields, or `LostError`."""
        with self._lock:
            if self._closed:
                raise SetpointGymError(
                    "a worker gave up on the run, which had ended or fallen silent"
                )
            self._idle = [child for child in self._idle if child.alive]
            if not self._idle:
                self._idle.append(_Child(self._environment))
                self._all += self._idle
            child = self._idle.pop()
        try:
            yield from child.run(job, arguments)
        except BaseException:
            child.kill()
            with self._lock:
                self._all.remove(child)
            raise
        with self._lock:
            self._idle.append(child)

    def close(self) -> None:
        with self._lock:
            self._closed = True
            for child in self._all:
                child.kill()


class _Child:
    def __init__(self, environment: dict[str, str]) -> None:
        start = f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import serve; serve()"
        self._process = subprocess.Popen(
            [sys.executable, "-c", start, *sys.path],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=environment,
            start_new_session=True,  # so that Ctrl-C reaches the parent alone
        )
        assert self._process.stdout is not None
        self._messages = _inbox(self._process.stdout, lambda: None)

    @property
    def alive(self) -> bool:
        return self._process.poll() is None

    def run(self, job: Job, arguments: tuple[Any, ...]) -> Iterator[Any]:
        assert self._process.stdin is not None
        with suppress(BrokenPipeError):  # its death arrives as a message
            _send(self._process.stdin, (job, arguments))
        allowance = Allowance()
        while True:
            kind, content = pickle.loads(self._next_message(allowance))
            if kind == "error":
                raise content
            if kind == "end":
                return
            allowance = content if kind == "allow" else Allowance()
            if kind == "item":
                yield content

    def _next_message(self, allowance: Allowance) -> bytes:
        deadline = time.monotonic() + (allowance.seconds or math.inf)
        while time.monotonic() < deadline:
            try:
                if (message := self._messages.get(timeout=0.1)) is not None:
                    return message
            except queue.Empty:
                if self.alive:  # a process that it forked may hold the pipe open after its death
                    continue
            raise LostError(allowance, self._process.wait())
        raise LostError(allowance, None)

    def kill(self) -> None:
        """With any processes that it has started."""
        _kill_group(self._process.pid)
        self._process.kill()
        self._process.wait()
        with suppress(OSError):
            if self._process.stdin is not None:
                self._process.stdin.close()


def serve() -> None:
    """A child's whole life. It ends as soon as its parent does, whatever it is doing."""
    global _to_parent
    from_parent, _to_parent = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)  # a policy may print
    jobs = _inbox(from_parent, _leave)
    with suppress(queue.Empty):
        while (message := jobs.get(timeout=_IDLE_SECONDS)) is not None:
            try:
                job, arguments = pickle.loads(message)
                for item in job(*arguments):
                    _send(_to_parent, ("item", item))
                ending: tuple[str, Exception | None] = "end", None
            except SetpointGymError as error:
                ending = "error", error
            except Exception:  # a bug, which the parent raises with this traceback
                ending = "error", RuntimeError(f"in a worker:\n{traceback.format_exc()}")
            sys.stdout.flush()
            _send(_to_parent, ending)
    _leave()


def _leave() -> None:
    _kill_group(os.getpid())
    os._exit(0)


def _kill_group(leader: int) -> None:
    if sys.platform != "win32":
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(leader, signal.SIGKILL)


def _send(pipe: IO[bytes], content: Any) -> None:
    message = pickle.dumps(content)
    pipe.write(len(message).to_bytes(8) + message)
    pipe.flush()


def _inbox(pipe: IO[bytes], on_closing: Callable[[], None]) -> "queue.SimpleQueue[bytes | None]":
    """The messages of a pipe, read by a thread, and then None."""
    messages: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()

    def read() -> None:
        with pipe:
            while (size := int.from_bytes(pipe.read(8))) and len(body := pipe.read(size)) == size:
                messages.put(body)
        on_closing()
        messages.put(None)

    threading.Thread(target=read, daemon=True).start()
    return messages
