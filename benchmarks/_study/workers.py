"""The workers that play chunks: this process, local child processes, or a Dask cluster."""

import threading
import time
import uuid
import warnings
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, as_completed
from contextlib import closing, contextmanager, suppress
from functools import partial
from typing import Any

from ..._core.checks import as_count
from ..._core.errors import InvalidArgumentError, MissingExtraError, SetpointGymError
from ..._core.machine import threads, usable_cores
from .._scoring import Score, describe
from .children import Children
from .chunks import Chunk, package_digest
from .playing import WorkerError, compute

Finished = Generator[tuple[int, list[Score]], None, None]
Workers = Callable[[dict[int, Chunk]], Finished]
"""A function that plays a dict of numbered chunks, and yields (number, scores) as each ends."""

_STEPS_FOR_A_HELPER = 100_000
"""The number of environment steps to play for which it pays to start one extra process.

A process takes about a second to start, and needs a few hundred megabytes.
"""

_CONNECT_SECONDS = 10
"""How long to wait for the Dask scheduler to answer."""

_WORKER_SECONDS = 60
"""How long to wait for the cluster's first worker at the start of a run."""

_LAST_WORKER_SECONDS = 20
"""How long the Dask cluster may have no workers before `bench` stops with an error."""

_SILENCE_SECONDS = 15.0
"""A Dask worker gives up a run after it has heard nothing from `bench` for this long."""

_runs: dict[str, "_RunOnWorker"] = {}
"""On a Dask worker, the runs that it has taken part in, by their IDs."""


@contextmanager
def worker_pool(
    jobs: int, scheduler: str | None, *, apart: bool, helped: bool
) -> Iterator[Workers]:
    """Yield a function that plays chunks, on the workers that --jobs and --scheduler ask for.

    With `apart`, child processes play all chunks, even if `jobs` is 1. Otherwise this process plays
    the chunks, and with `helped` extra processes may take some of them.
    """
    if scheduler is not None:
        with _connected(scheduler) as client:
            _check_cluster(client, scheduler)
            yield partial(_on_cluster, client)
    elif apart:
        yield partial(_on_cores, jobs if jobs == -1 else as_count("--jobs", jobs))
    else:
        yield _here_with_help if helped else _here


def _here(chunks: dict[int, Chunk]) -> Finished:
    for position, chunk in chunks.items():
        yield compute(position, chunk)


def _here_with_help(chunks: dict[int, Chunk]) -> Finished:
    """Play chunks in this process, with help from extra processes if there is enough work.

    The extra processes take only chunks that need none of the user's code.
    """
    ours = {position: chunk for position, chunk in chunks.items() if chunk.is_built_in}
    steps = sum(len(chunk.seeds) * chunk.choice.steps for chunk in ours.values())
    helpers = min(threads() - 1, steps // _STEPS_FOR_A_HELPER)
    if not helpers:
        yield from _here(chunks)
        return
    with _submitted(ours, helpers, 1) as futures:
        # This process plays the user's chunks first, and then those that no helper has begun.
        others = [position for position in chunks if position not in ours]
        for position in [*others, *futures]:
            # A future can be cancelled only while no helper has begun it.
            if position not in ours or (position in futures and futures[position].cancel()):
                futures.pop(position, None)
                yield compute(position, chunks[position])
            finished = [key for key, future in futures.items() if future.done()]
            for key in finished:
                yield futures.pop(key).result()
        yield from (future.result() for future in as_completed(futures.values()))


def _on_cores(jobs: int, chunks: dict[int, Chunk]) -> Finished:
    """Play the chunks in `jobs` child processes, or in one for each core if `jobs` is -1.

    There are no more processes than cores, except that two are always allowed.
    """
    cores = usable_cores()
    count = cores if jobs == -1 else min(jobs, max(cores, 2))
    with _submitted(chunks, count, max(cores // count, 1)) as futures:
        yield from (future.result() for future in as_completed(futures.values()))


@contextmanager
def _submitted(
    chunks: dict[int, Chunk], count: int, threads_each: int
) -> Iterator[dict[int, Future[Any]]]:
    """Give the chunks to `count` child processes, and yield futures under the keys of `chunks`.

    The slowest chunks start first, so that no child works on alone for long at the end. Each chunk
    carries what has been computed from its plant, such as the tunings.
    """
    pool = ThreadPoolExecutor(count)
    try:
        with closing(Children(threads_each)) as children:
            yield {
                position: pool.submit(compute, position, chunk.with_plant(), children.run)
                for position, chunk in sorted(
                    chunks.items(), key=lambda item: -item[1].step_seconds
                )
            }
    finally:
        pool.shutdown(cancel_futures=True)


def _on_cluster(client: Any, chunks: dict[int, Chunk]) -> Finished:
    """Play the chunks on the workers of a Dask cluster."""
    import distributed

    run = uuid.uuid4().hex
    futures = client.map(_on_worker, list(chunks), list(chunks.values()), run=run, pure=False)
    finishing: Any = distributed.as_completed
    finished = finishing(futures, loop=client.loop)
    last_seen = time.monotonic()
    try:
        while not finished.is_empty():
            if client.run(_still_running, run, on_error="ignore"):
                last_seen = time.monotonic()
            elif time.monotonic() - last_seen > _LAST_WORKER_SECONDS:
                raise WorkerError(f"the cluster has had no worker for {_LAST_WORKER_SECONDS} s")
            else:
                warnings.warn("the cluster has no workers left; waiting for one", stacklevel=1)
            time.sleep(0.1)
            for future in finished.next_batch(block=False):
                yield future.result()
    except (distributed.KilledWorker, CancelledError, OSError) as error:
        raise WorkerError(f"the cluster lost work: {describe(error)}") from error
    finally:
        if client.status == "running":
            with suppress(OSError):
                client.cancel(futures)
                client.run(_end_run, run, on_error="ignore")


class _RunOnWorker:
    """The child processes that a Dask worker keeps for one run.

    Each run gets new processes, so that it never uses modules that an earlier run imported.
    """

    def __init__(self) -> None:
        self.children = Children()
        self.heard = time.monotonic()
        threading.Thread(target=self._watch, daemon=True).start()

    def _watch(self) -> None:
        """Kill the children when `bench` has been silent for too long."""
        while time.monotonic() - self.heard < _SILENCE_SECONDS:
            time.sleep(0.2)
        self.children.close()


def _run_named(run: str) -> _RunOnWorker:
    return _runs.get(run) or _runs.setdefault(run, _RunOnWorker())


def _on_worker(position: int, chunk: Chunk, run: str) -> tuple[int, list[Score]]:
    return compute(position, chunk, _run_named(run).children.run)


def _still_running(run: str) -> None:
    """Tell a Dask worker that the run is still going on."""
    _run_named(run).heard = time.monotonic()


def _end_run(run: str) -> None:
    _run_named(run).children.close()


def _connected(address: str) -> Any:
    """Return a Dask client that is connected to the scheduler at this address."""
    try:
        import distributed
    except ImportError as error:
        raise MissingExtraError(
            "--scheduler needs Dask: in your clone, pip install '.[cluster]'"
        ) from error
    if not address.strip():
        raise InvalidArgumentError("--scheduler needs an address, such as tcp://127.0.0.1:8786")
    connect: Any = distributed.Client
    try:
        return connect(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, RuntimeError) as error:
        raise WorkerError(f"cannot reach a Dask scheduler at {address}: {error}") from error


def _check_cluster(client: Any, address: str) -> None:
    """Raise `WorkerError` unless there are workers, all with this version of the package."""
    try:
        client.wait_for_workers(1, timeout=_WORKER_SECONDS)
        digests = client.run(package_digest)
    except SetpointGymError:
        raise
    except Exception as error:
        raise WorkerError(
            f"the cluster at {address} needs workers with setpoint-gym: {describe(error)}"
        ) from error
    for worker, digest in digests.items():
        if digest != package_digest():
            raise WorkerError(f"the worker {worker} has another version of setpoint-gym")
