"""Plays policies in closed loop, either one episode at a time or in batches."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import closing
from typing import Any, NamedTuple

from ..._core.closed_loop import ClosedLoop
from .caller import BatchError, BatchPlayer, SinglePlayer, check_policy, takes_batches
from .environment import EnvChoice
from .episodes import (
    EachOptions,
    ResetOptions,
    SingleEpisode,
    Trace,
    Trajectory,
    VectorEpisodes,
    options_of,
)
from .scores import COMPLETED, VIOLATED, Fault, Score, describe, score_of

CHUNK = 100
"""The most episodes that one vector environment plays as a batch."""


class EpisodeResult(NamedTuple):
    """The result of one episode."""

    score: Score
    fault: Fault | None
    """The reason why the policy gave no action, or None if it always gave one."""
    trajectory: Trajectory | None
    """The trajectory, or None if it was not recorded."""


def score_episodes(
    policy: Any, choice: EnvChoice, seeds: Sequence[int], options: EachOptions = None
) -> list[Score]:
    """Play one episode for each reset seed, and return the scores."""
    return [played.score for played in play_episodes(policy, choice, seeds, options)]


def play_episodes(
    policy: Any,
    choice: EnvChoice,
    seeds: Sequence[int],
    options: EachOptions = None,
    *,
    record: bool = False,
) -> Iterator[EpisodeResult]:
    """Play one episode for each reset seed, in batches if `plays_batches` allows that."""
    check_policy(policy)
    if not plays_batches(policy, choice):
        with closing(choice.to_play()) as env:
            yield from play_in_turn(policy, env, seeds, options, record=record)
        return
    for first in range(0, len(seeds), CHUNK):
        part = slice(first, first + CHUNK)
        part_options = options[part] if isinstance(options, list) else options
        yield from _play_together(policy, choice, seeds[part], part_options, record)


def plays_batches(policy: Any, choice: EnvChoice) -> bool:
    """Return whether the policy can play this environment in batches. Wrappers prevent that."""
    return takes_batches(policy) and not choice.wrappers


def play_in_turn(
    policy: Any, env: Any, seeds: Sequence[int], options: EachOptions, *, record: bool
) -> Iterator[EpisodeResult]:
    """Play one episode for each reset seed, one after another in a single environment."""
    for episode, seed in enumerate(seeds):
        trace = Trace() if record else None
        yield _play_alone(policy, env, seed, options_of(options, episode), trace)


def play(
    policy: Any, env: Any, seed: int, options: ResetOptions = None, trace: Trace | None = None
) -> Score:
    """Play one episode of a single environment, and return its score.

    Φ is measured on the plant, whatever the wrappers do. If a `trace` is given, it is filled in.
    """
    return _play_alone(policy, env, seed, options, trace).score


def _play_alone(
    policy: Any, env: Any, seed: int, options: ResetOptions, trace: Trace | None
) -> EpisodeResult:
    episode = SingleEpisode(env, seed, options, trace)
    seconds = [] if trace is None else trace.seconds
    player = SinglePlayer(policy, episode.task.m, env.action_space, seconds)
    [played] = _run(episode, player)
    return played


def _play_together(
    policy: Any, choice: EnvChoice, seeds: Sequence[int], options: EachOptions, record: bool
) -> Iterator[EpisodeResult]:
    """Play the episodes as one batch.

    If the policy fails on the batch, the episodes are played again one at a time. A single episode
    may have caused the error, and the other episodes must not fail with it.
    """
    episodes = VectorEpisodes(choice.to_play_together(len(seeds)), seeds, options, record)
    try:
        together = _run(episodes, BatchPlayer(policy, episodes.task.m, len(seeds)))
    except BatchError as failure:
        error = failure.error
    else:
        yield from together
        return
    failed_alone = False
    with closing(choice.to_play()) as env:
        for played in play_in_turn(policy, env, seeds, options, record=record):
            if played.score.outcome not in (COMPLETED, VIOLATED):
                failed_alone = True
            yield played
    if not failed_alone:
        warnings.warn(
            "the policy failed on a batch but on none of its episodes alone, so they were played "
            f"one at a time: {describe(error)}",
            stacklevel=1,
        )


def _run(
    episodes: SingleEpisode | VectorEpisodes, player: SinglePlayer | BatchPlayer
) -> list[EpisodeResult]:
    """Run the closed loop to its end, and return the result of each episode."""
    loop = ClosedLoop(episodes, player, episodes.count)
    loop.run(episodes.length)
    found = []
    for episode, tally in enumerate(episodes.tallies()):
        fault = loop.faults.get(episode)
        score = score_of(episodes.task, episodes.length, tally, fault)
        found.append(EpisodeResult(score, fault, episodes.trajectory(episode)))
    return found
