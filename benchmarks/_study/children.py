"""Child processes that run code which may hang or crash. Their parent watches them.

The children are plain subprocesses, because a Dask worker is a daemon and may not use
`multiprocessing`.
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
"""Work for a child process, as a generator function.

The function, its arguments and the items that it yields must all be picklable.
"""

_IDLE_SECONDS = 600.0
"""A child process ends itself after it has waited this long for work."""

_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", THREADS)
"""The environment variables that limit the threads of BLAS and of this package."""

_to_parent: IO[bytes] | None = None
"""The pipe to the parent if this process is a child, and otherwise None."""


class Allowance(NamedTuple):
    """The time that a child process may take for its next piece of work."""

    seconds: float | None = None
    """The time limit, or None if there is no limit."""
    episodes: int = 0
    """The number of episodes in the work. It is 0 for other work, such as building a policy."""


class ChildLostError(Exception):
    """A child process died, or was killed for taking too long."""

    def __init__(self, during: Allowance, status: int | None) -> None:
        self.during = during
        self.timed_out = status is None
        self.killed = status in (-9, -signal.SIGTERM)
        """Whether SIGKILL or SIGTERM ended the child, as the system does when memory runs out."""
        if status is None:
            super().__init__(f"it took longer than {during.seconds:g} s")
        elif status < 0:
            super().__init__(f"its process ended on signal {-status}, {signal.strsignal(-status)}")
        else:
            super().__init__(f"its process ended with status {status}")


def allow_time(seconds: float | None, episodes: int = 0) -> None:
    """Tell the parent process how long this process may take until its next message.

    The parent kills a child that takes longer. `episodes` is the number of episodes that will be
    played in that time. Outside a child process the call does nothing.
    """
    if _to_parent is not None:
        _send(_to_parent, ("allow", Allowance(seconds, episodes)))


def run_here(job: Job, *arguments: Any) -> Iterator[Any]:
    """Call the generator function `job` in this process, as a stand-in for `Children.run`."""
    return job(*arguments)


class Children:
    """A pool of child processes, with one child for each thread that is in `run`.

    A child that has finished a job is kept for the next job.
    """

    def __init__(self, threads_each: int | None = None) -> None:
        limits = dict.fromkeys(_THREAD_LIMITS, str(threads_each)) if threads_each else {}
        self._environment = limits | dict(os.environ)  # the user's own limits take precedence
        self._all: list[_Child] = []
        self._idle: list[_Child] = []
        self._lock = threading.Lock()
        self._closed = False

    def run(self, job: Job, *arguments: Any) -> Iterator[Any]:
        """Run the generator function `job` in a child process, and yield its items.

        Raises `ChildLostError` if the child dies or takes too long.
        """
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
        """Kill all child processes, and refuse further work."""
        with self._lock:
            self._closed = True
            for child in self._all:
                child.kill()


class _Child:
    """The object through which the parent process talks to one child process."""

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
        with suppress(BrokenPipeError):  # `_next_message` reports a child that has died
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
        """Wait for the next message. Raise `ChildLostError` if the child dies or is too late."""
        deadline = time.monotonic() + (allowance.seconds or math.inf)
        while time.monotonic() < deadline:
            try:
                if (message := self._messages.get(timeout=0.1)) is not None:
                    return message
            except queue.Empty:
                # The pipe may stay open after the child's death, if the child has forked.
                if self.alive:
                    continue
            raise ChildLostError(allowance, self._process.wait())
        raise ChildLostError(allowance, None)

    def kill(self) -> None:
        """Kill the child, and any processes that the child has started."""
        _kill_group(self._process.pid)
        self._process.kill()
        self._process.wait()
        with suppress(OSError):
            if self._process.stdin is not None:
                self._process.stdin.close()


def serve() -> None:
    """Run the jobs that the parent sends. This is the main function of a child.

    The child ends as soon as its parent ends, even in the middle of a job.
    """
    global _to_parent
    # Messages to and from the parent use copies of stdin and stdout, so that a policy that reads or
    # prints cannot disturb the messages.
    from_parent = os.fdopen(os.dup(0), "rb")
    _to_parent = os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)  # what a policy prints goes to stderr
    jobs = _inbox(from_parent, _exit_with_group)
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
    _exit_with_group()


def _exit_with_group() -> None:
    """End this process, and any processes that it has started."""
    _kill_group(os.getpid())
    os._exit(0)


def _kill_group(leader: int) -> None:
    if sys.platform != "win32":
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(leader, signal.SIGKILL)


def _send(pipe: IO[bytes], content: Any) -> None:
    """Write one message: its length in 8 bytes, and then the pickled content."""
    message = pickle.dumps(content)
    pipe.write(len(message).to_bytes(8) + message)
    pipe.flush()


def _inbox(pipe: IO[bytes], on_closing: Callable[[], None]) -> "queue.SimpleQueue[bytes | None]":
    """Return a queue that a thread fills with the messages of a pipe.

    When the pipe closes, the thread calls `on_closing` and then puts None into the queue.
    """
    messages: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()

    def read() -> None:
        with pipe:
            while size := int.from_bytes(pipe.read(8)):
                body = pipe.read(size)
                if len(body) != size:  # the pipe closed in the middle of a message
                    break
                messages.put(body)
        on_closing()
        messages.put(None)

    threading.Thread(target=read, daemon=True).start()
    return messages
