"""The computing time of a policy, and the share of the ordinary starts that its domain covers."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._core.checks import Array
from ...envs._task import task_of, true_states_and_setpoints
from ...sets._plant import fresh_copy, model_of
from ...sets._reachable import domain_of
from .._rl import Agent
from .._scoring import EnvChoice, Score, Trace, misleading_score_warning, play
from .children import allow_time
from .playing import allow_building

TIMED_CALLS = 1000
"""The timing of a policy stops after the episode in which it has been called this often."""

_TIMED_EPISODES = 25
"""The most episodes over which a policy is timed. A failing policy gets few calls in each."""

_COVERAGE_STATES = 1000
"""The number of starts on which a policy's domain is measured, if the plant has explicit sets."""

_FEWER_STATES = 200
"""The number of starts on which a policy's domain is measured, if the plant has implicit layers.

Testing a start takes longer there than with explicit sets.
"""


@dataclass(frozen=True)
class Cost:
    """The computing times of a policy, in seconds. A time is None if it was not measured."""

    offline: float | None
    """The time to build the policy, including its sets."""
    timed_calls: int
    median_step: float | None
    p99_step: float | None
    worst_step: float | None
    mean_step: float | None


@dataclass(frozen=True)
class Profile:
    """A policy's computing times, domain and first episode, which `bench` finds before scoring."""

    cost: Cost
    covered: float | None
    """The share of the starts that the policy's method `covers` accepts, if it has that method."""
    horizon: int | None
    first: tuple[Score, Trace]
    """The score and the recorded steps of the first episode, for the HTML report's pictures."""
    remark: str | None = None
    """Why the policy could not be timed, or why its score may mislead."""

    @staticmethod
    def lost(choice: EnvChoice, seed: int, score: Score) -> "Profile":
        """Return the profile of a policy whose process crashed or hung while it was timed."""
        env = choice.make()
        env.reset(seed=seed)
        trace = Trace([true_states_and_setpoints(env)[0]])
        remark = f"it could not be timed, as {score.message}"
        return Profile(Cost(None, 0, None, None, None, None), None, None, (score, trace), remark)


def profile(
    maker: Callable[[Any], Any],
    choice: EnvChoice,
    seeds: Sequence[int],
    states: Array,
    timeout: float | None = None,
) -> Profile:
    """Build a policy with `maker`, and measure its computing times and its domain.

    The policy is built on a copy of the plant without computed sets, so that the time to build it
    includes the sets. `states` are the starts on which its domain is measured.
    """
    with choice.to_play() as given, choice.to_play() as env:
        task_of(given).plant = fresh_copy(task_of(env).plant)
        given.action_space.seed(seeds[0])
        env.reset(seed=0)
        allow_building(timeout)
        start = time.perf_counter()
        policy = maker(given)
        offline = time.perf_counter() - start
        # The episodes may use the sets that building the policy has computed.
        model_of(task_of(env).plant).merge_cache(model_of(task_of(given).plant))
        played: list[tuple[Score, Trace]] = []
        seconds: list[float] = []
        for seed in seeds[:_TIMED_EPISODES]:
            trace = Trace()
            allow_time(timeout, 1)
            played.append((play(policy, env, seed, trace=trace), trace))
            seconds += trace.seconds
            if len(seconds) >= TIMED_CALLS:
                break
        allow_building(timeout)
        covered = _covered(policy, states)
    # An agent gets no offline time, because building it only reads a file, and says nothing about
    # how long its training took.
    cost = _cost(None if isinstance(policy, Agent) else offline, seconds)
    horizon = getattr(policy, "horizon", None)
    if type(horizon) is not int:
        horizon = None
    return Profile(cost, covered, horizon, played[0], misleading_score_warning(policy, env))


def _cost(offline: float | None, step_seconds: list[float]) -> Cost:
    if not step_seconds:
        return Cost(offline, 0, None, None, None, None)
    median, p99, worst = np.percentile(step_seconds, [50, 99, 100]).tolist()
    return Cost(offline, len(step_seconds), median, p99, worst, float(np.mean(step_seconds)))


def coverage_states(choice: EnvChoice, first_seed: int) -> Array:
    """Return starts of the undisturbed environment, one in each row."""
    model = choice.task.model
    count = _COVERAGE_STATES if domain_of(model).representation == "explicit" else _FEWER_STATES
    envs = choice.make_vec(count, disturbance=None)
    envs.reset(seed=first_seed)
    return true_states_and_setpoints(envs)[:, : model.n]


def _covered(policy: Any, states: Array) -> float | None:
    """Return the share of the states in the policy's domain, or None if the policy cannot tell."""
    covers = getattr(policy, "covers", None)
    if not callable(covers):
        return None
    inside = np.asarray(covers(states.copy()))
    if inside.shape != (len(states),) or inside.dtype != bool:
        raise ValueError(f"covers must return a bool for each of {len(states)} rows of states")
    return float(inside.mean())
