"""Policies in closed loop, one episode at a time or many at once."""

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
"""Episodes in one vector environment."""


class Played(NamedTuple):
    score: Score
    fault: Fault | None
    trajectory: Trajectory | None
    """If it was recorded."""


def score_episodes(
    policy: Any, choice: EnvChoice, seeds: Sequence[int], options: EachOptions = None
) -> list[Score]:
    return [played.score for played in play_episodes(policy, choice, seeds, options)]


def play_episodes(
    policy: Any,
    choice: EnvChoice,
    seeds: Sequence[int],
    options: EachOptions = None,
    *,
    record: bool = False,
) -> Iterator[Played]:
    """The episodes with these reset seeds, on the fastest path that the policy allows."""
    check_policy(policy)
    if not plays_batches(policy, choice):
        with closing(choice.to_play()) as env:
            yield from play_in_turn(policy, env, seeds, options, record=record)
        return
    for first in range(0, len(seeds), CHUNK):
        part = slice(first, first + CHUNK)
        own = options[part] if isinstance(options, list) else options
        yield from _play_together(policy, choice, seeds[part], own, record)


def plays_batches(policy: Any, choice: EnvChoice) -> bool:
    return takes_batches(policy) and not choice.wrappers


def play_in_turn(
    policy: Any, env: Any, seeds: Sequence[int], options: EachOptions, *, record: bool
) -> Iterator[Played]:
    for episode, seed in enumerate(seeds):
        trace = Trace() if record else None
        yield _play_alone(policy, env, seed, options_of(options, episode), trace)


def play(
    policy: Any, env: Any, seed: int, options: ResetOptions = None, trace: Trace | None = None
) -> Score:
    """One episode of a single environment. Whatever its wrappers do, Φ is that of the plant."""
    return _play_alone(policy, env, seed, options, trace).score


def _play_alone(
    policy: Any, env: Any, seed: int, options: ResetOptions, trace: Trace | None
) -> Played:
    episode = SingleEpisode(env, seed, options, trace)
    seconds = [] if trace is None else trace.seconds
    [played] = _run(episode, SinglePlayer(policy, episode.task.m, env.action_space, seconds))
    return played


def _play_together(
    policy: Any, choice: EnvChoice, seeds: Sequence[int], options: EachOptions, record: bool
) -> Iterator[Played]:
    """One episode may be to blame for a batch's error, and the others must not fail with it."""
    episodes = VectorEpisodes(choice.to_play_together(len(seeds)), seeds, options, record)
    try:
        together = _run(episodes, BatchPlayer(policy, episodes.task.m, len(seeds)))
    except BatchError as failure:
        error = failure.error
    else:
        yield from together
        return
    blamed = False
    with closing(choice.to_play()) as env:
        for played in play_in_turn(policy, env, seeds, options, record=record):
            blamed |= played.score.outcome not in (COMPLETED, VIOLATED)
            yield played
    if not blamed:
        warnings.warn(
            "the policy failed on a batch but on none of its episodes alone, so they were played "
            f"one at a time: {describe(error)}",
            stacklevel=1,
        )


def _run(
    episodes: SingleEpisode | VectorEpisodes, player: SinglePlayer | BatchPlayer
) -> list[Played]:
    loop = ClosedLoop(episodes, player, episodes.count)
    loop.run(episodes.length)
    found = []
    for episode, tally in enumerate(episodes.tallies()):
        fault = loop.faults.get(episode)
        score = score_of(episodes.task, episodes.length, tally, fault)
        found.append(Played(score, fault, episodes.trajectory(episode)))
    return found
