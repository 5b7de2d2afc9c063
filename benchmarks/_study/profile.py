"""What a policy costs, and how much of S_∞ it covers."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._core.checks import Array
from ...envs._task import task_of, truth_of
from ...sets._plant import fresh_copy, model_of
from ...sets._reachable import domain_of
from .._rl import Agent
from .._scoring import EnvChoice, Score, Trace, doubt_about, play
from .children import allow
from .playing import allow_building

TIMED_CALLS = 1000
_TIMED_EPISODES = 25
_COVERAGE_STATES, _FEWER_STATES = 1000, 200


@dataclass(frozen=True)
class Cost:
    """Times are in seconds, and None where there is nothing to time."""

    offline: float | None
    timed_calls: int
    median_step: float | None
    p99_step: float | None
    worst_step: float | None
    mean_step: float | None


@dataclass(frozen=True)
class Profile:
    cost: Cost
    covered: float | None
    horizon: int | None
    first: tuple[Score, Trace]
    """The first episode, for the figures."""
    remark: str | None = None
    """Why it could not be timed, or why its score may mislead."""

    @staticmethod
    def lost(choice: EnvChoice, seed: int, score: Score) -> "Profile":
        (env := choice.make()).reset(seed=seed)
        trace = Trace([truth_of(env)[0]])
        remark = f"it could not be timed, as {score.message}"
        return Profile(Cost(None, 0, None, None, None, None), None, None, (score, trace), remark)


def profile(
    maker: Callable[[Any], Any],
    choice: EnvChoice,
    seeds: Sequence[int],
    states: Array,
    timeout: float | None = None,
) -> Profile:
    """Build a policy on a plant that has computed nothing yet, and time single calls of it."""
    with choice.to_play() as given, choice.to_play() as env:
        task_of(given).plant = fresh_copy(task_of(env).plant)
        given.action_space.seed(seeds[0])
        env.reset(seed=0)
        allow_building(timeout)
        start = time.perf_counter()
        policy = maker(given)
        offline = time.perf_counter() - start
        model_of(task_of(env).plant).adopt(model_of(task_of(given).plant))
        played: list[tuple[Score, Trace]] = []
        seconds: list[float] = []
        for seed in seeds[:_TIMED_EPISODES]:
            trace = Trace()
            allow(timeout, 1)
            played.append((play(policy, env, seed, trace=trace), trace))
            seconds += trace.seconds
            if len(seconds) >= TIMED_CALLS:
                break
        allow_building(timeout)
        covered = _covered(policy, states)
    median, p99, worst = np.percentile(seconds, [50, 99, 100]).tolist() if seconds else [None] * 3
    # Reading an agent's file says nothing about what its training took.
    building = None if isinstance(policy, Agent) else offline
    cost = Cost(
        building, len(seconds), median, p99, worst, float(np.mean(seconds)) if seconds else None
    )
    horizon = getattr(policy, "horizon", None)
    horizon = horizon if type(horizon) is int else None
    return Profile(cost, covered, horizon, played[0], doubt_about(policy, env))


def coverage_states(choice: EnvChoice, first_seed: int) -> Array:
    """Starts of the undisturbed environment, one per row."""
    model = choice.task.model
    count = _COVERAGE_STATES if domain_of(model).representation == "explicit" else _FEWER_STATES
    (envs := choice.make_vec(count, disturbance=None)).reset(seed=first_seed)
    return truth_of(envs)[:, : model.n]


def _covered(policy: Any, states: Array) -> float | None:
    if not callable(covers := getattr(policy, "covers", None)):
        return None
    inside = np.asarray(covers(states.copy()))
    if inside.shape != (len(states),) or inside.dtype != bool:
        raise ValueError(f"covers must return a bool for each of {len(states)} rows of states")
    return float(inside.mean())
