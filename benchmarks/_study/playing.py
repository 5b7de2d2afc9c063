"""Playing a chunk, in such a way that a policy which hangs or crashes fails only its episodes."""

import platform
from collections.abc import Callable, Iterator
from contextlib import closing
from typing import Any

import numpy as np

from ..._core.errors import NumericalError, SetpointGymError
from ...sets._plant import model_of
from .._clairvoyant import best_plan_score
from .._policies import Source, seeded_generators
from .._scoring import (
    COMPLETED,
    CRASH,
    TIMEOUT,
    EnvChoice,
    Score,
    Trace,
    describe,
    floors,
    play,
    plays_batches,
    score_after_fault,
    score_episodes,
)
from .children import ChildLostError, allow_time, run_here
from .chunks import Chunk, package_digest

_LEAST_BUILD_SECONDS = 30.0
"""Building a policy may always take this many seconds, however short --timeout is."""

_KEPT_ENVS = 16
"""A worker empties its cache of environments when it holds more than this many, to save memory."""

_known_envs: dict[str, EnvChoice] = {}


class WorkerError(SetpointGymError, RuntimeError):
    """A worker lost its work, for a reason other than a policy's failure in an episode."""


def _floors(choice: EnvChoice, seeds: range) -> list[float]:
    """Return each episode's floor. A floor that cannot be computed is NaN, and the run goes on.

    A nonlinear plant has no floor, so the score of each episode's best plan is returned.
    """
    if choice.task.dynamics is not None:
        env = choice.make()
        return [best_plan_score(env, seed) for seed in seeds]
    try:
        return list(map(float, floors(choice.make(), seeds)))
    except NumericalError:
        if len(seeds) == 1:
            return [np.nan]
    return [phi for seed in seeds for phi in _floors(choice, range(seed, seed + 1))]


def find_starts(choice: EnvChoice, seeds: range) -> None:
    """Compute the sets from which these episodes' starts are drawn. The plant keeps the sets."""
    choice.make_vec(len(seeds)).reset(seed=seeds[0])


def _first_copy(choice: EnvChoice) -> EnvChoice:
    """Return this process's cached copy of the environment `choice`, to reuse its plant's sets."""
    if len(_known_envs) > _KEPT_ENVS:
        _known_envs.clear()
    return _known_envs.setdefault(choice.key, choice)


def compute(
    position: int, chunk: Chunk, run: Callable[..., Iterator[Any]] = run_here
) -> tuple[int, list[Score]]:
    """Play a chunk, and return `position` unchanged together with the chunk's scores.

    `run` executes the work, in this process or in a child process. `position` tells the caller
    which chunk has finished, because chunks finish in any order.
    """
    scores: list[Score] = []
    in_batches = True
    may_retry_after_kill = True
    while len(scores) < len(chunk.seeds):
        try:
            for found in run(_played, chunk, chunk.seeds[len(scores) :], in_batches):
                scores += found
        except ChildLostError as lost:
            if lost.killed and may_retry_after_kill:
                # The system may have killed the process through no fault of the policy, so the
                # chunk starts again, but only once.
                scores = []
                may_retry_after_kill = False
            elif chunk.source is None or not (chunk.source.runs_user_code or lost.timed_out):
                raise WorkerError(f"a worker process died: {lost}") from None
            elif lost.during.episodes > 1:
                # Play the batch's episodes one by one, to find those that are at fault.
                in_batches = False
            else:
                # If the process died or hung outside an episode, all remaining episodes fail.
                count = lost.during.episodes or len(chunk.seeds) - len(scores)
                scores += [lost_score(chunk.choice, lost)] * count
    return position, scores


def lost_score(choice: EnvChoice, lost: ChildLostError) -> Score:
    """Return the score of an episode whose process crashed or ran out of time."""
    message = str(lost) if lost.during.episodes else f"outside any episode, {lost}"
    fault = Score(choice.task.worst_error, TIMEOUT if lost.timed_out else CRASH, 0, message)
    return score_after_fault(choice.task, fault, choice.steps)


def allow_building(timeout: float | None) -> None:
    """Allow ten times an episode's `timeout`, and at least 30 s, for building a policy."""
    allow_time(timeout and max(10 * timeout, _LEAST_BUILD_SECONDS))


def _played(chunk: Chunk, seeds: range, in_batches: bool) -> Iterator[list[Score]]:
    """Play a chunk's episodes with these seeds in a worker, and yield the scores as they finish."""
    if package_digest() != chunk.package:
        raise WorkerError(f"a worker on {platform.node()} has another version of setpoint-gym")
    if chunk.registration is not None:
        chunk.registration.install()
    choice = _first_copy(chunk.choice)
    source = chunk.source
    timeout = chunk.timeout
    if chunk.known is not None:
        model_of(choice.plant).merge_cache(model_of(chunk.known))
    if source is None:
        yield [Score(phi, COMPLETED, 0) for phi in _floors(choice, seeds)]
        return
    choice = source.environment(choice)
    played = choice.at_the_edge() if chunk.at_edge else choice
    with seeded_generators(seeds[0]), closing(choice.to_play()) as env:
        find_starts(played, seeds)  # this computes sets before the time limit begins
        env.action_space.seed(seeds[0])
        allow_building(timeout)
        try:
            policy = source.maker(choice)(env)
        except source.expected_errors as error:
            # The same policy was built without error when the run began, so this error counts
            # against the worker and not against the policy.
            raise WorkerError(
                f"a worker could not build {source.text}: {describe(error)}"
            ) from None
        size = len(seeds) if in_batches and plays_batches(policy, choice) else 1
        for first in range(0, len(seeds), size):
            allow_time(timeout and size * timeout, size)
            yield score_episodes(policy, played, seeds[first : first + size])


def replay_episode(
    choice: EnvChoice, source: Source, seed: int, timeout: float | None
) -> Iterator[tuple[Score, Trace]]:
    """Play one episode again, and yield its score and its recorded steps for the HTML report."""
    choice = source.environment(choice)
    trace = Trace()
    with seeded_generators(seed), closing(choice.to_play()) as env:
        allow_building(timeout)
        policy = source.maker(choice)(env)
        allow_time(timeout, 1)
        yield play(policy, env, seed, trace=trace), trace
