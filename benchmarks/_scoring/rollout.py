"""Policies in closed loop, one episode at a time or many at once."""

import warnings
from collections.abc import Sequence
from contextlib import closing
from typing import Any

from ..._core.closed_loop import ClosedLoop
from .caller import BatchError, BatchPlayer, SinglePlayer, check_policy, takes_batches
from .environment import EnvChoice
from .episodes import ResetOptions, SingleEpisode, Trace, VectorEpisodes
from .scores import COMPLETED, VIOLATED, Score, describe, score_of

CHUNK = 100
"""Episodes in one vector environment."""


def score_episodes(
    policy: Any, choice: EnvChoice, seeds: Sequence[int], options: ResetOptions = None
) -> list[Score]:
    """The episodes with these reset seeds, on the fastest path that the policy allows."""
    check_policy(policy)
    if plays_batches(policy, choice):
        return [
            score
            for first in range(0, len(seeds), CHUNK)
            for score in _play_together(policy, choice, seeds[first : first + CHUNK], options)
        ]
    with closing(choice.to_play()) as env:
        return [play(policy, env, seed, options) for seed in seeds]


def plays_batches(policy: Any, choice: EnvChoice) -> bool:
    return takes_batches(policy) and not choice.wrappers


def play(
    policy: Any, env: Any, seed: int, options: ResetOptions = None, trace: Trace | None = None
) -> Score:
    """One episode of a single environment. Whatever its wrappers do, Φ is that of the plant."""
    episode = SingleEpisode(env, seed, options, trace)
    seconds = [] if trace is None else trace.seconds
    [score] = _scores(episode, SinglePlayer(policy, episode.task.m, env.action_space, seconds))
    return score


def _play_together(
    policy: Any, choice: EnvChoice, seeds: Sequence[int], options: ResetOptions
) -> list[Score]:
    episodes = VectorEpisodes(choice.to_play_together(len(seeds)), seeds, options)
    try:
        return _scores(episodes, BatchPlayer(policy, episodes.task.m, len(seeds)))
    except BatchError as failure:
        return _replayed(policy, choice, seeds, options, failure.error)


def _scores(
    episodes: SingleEpisode | VectorEpisodes, player: SinglePlayer | BatchPlayer
) -> list[Score]:
    loop = ClosedLoop(episodes, player, episodes.count)
    loop.run(episodes.length)
    return [
        score_of(episodes.task, episodes.length, tally, loop.faults.get(episode))
        for episode, tally in enumerate(episodes.tallies())
    ]


def _replayed(
    policy: Any,
    choice: EnvChoice,
    seeds: Sequence[int],
    options: ResetOptions,
    error: BaseException,
) -> list[Score]:
    """One episode may be to blame for a batch's error, and the others must not fail with it."""
    with closing(choice.to_play()) as env:
        scores = [play(policy, env, seed, options) for seed in seeds]
    if all(score.outcome in (COMPLETED, VIOLATED) for score in scores):
        warnings.warn(
            "the policy failed on a batch but on none of its episodes alone, so they were played "
            f"one at a time: {describe(error)}",
            stacklevel=1,
        )
    return scores
