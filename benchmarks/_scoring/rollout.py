"""Policies in closed loop, one episode at a time or many at once."""

import inspect
import time
import traceback
import warnings
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from gymnasium.spaces import Box

from ..._core.checks import Array, Indices, as_actions
from ..._core.errors import InvalidArgumentError, OutsideDomainError, SetpointGymError
from ..._core.text import brief, one_line, printable
from ...controllers._base import is_built_in, require_readable_observations, try_rows
from ...envs._registry import NAMESPACE
from ...envs._single import tally_of
from ...envs._task import Task, task_of, truth_of
from ...envs._vector import retire
from .caller import Caller
from .environment import EnvChoice
from .wrapping import length_of

CHUNK = 100
"""Episodes in one vector environment."""

COMPLETED, VIOLATED, OUTSIDE, ERROR, BAD_ACTION = (
    "completed", "violation", "outside", "error", "bad action",
)  # fmt: skip

TIMEOUT, CRASH = "timeout", "crash"
"""Of a policy that runs in a process apart."""

ResetOptions = dict[str, Any] | None


class Score(NamedTuple):
    phi: float
    outcome: str
    steps: int
    """The steps that were completed."""
    message: str = ""
    cost: int = 0
    """The steps that ended outside X. Where episodes go on, also those that a fault cut off."""
    interventions: int = 0
    """The steps at which the safety filter changed the action."""

    @property
    def strayed(self) -> bool:
        """Whether it has a failure's Φ for a reason that its outcome does not tell."""
        return bool(self.message) and self.outcome in (COMPLETED, VIOLATED)

    @property
    def failure(self) -> str | None:
        """Of the three kinds that tables count. "outside" is for an episode that began there."""
        if self.outcome == OUTSIDE and not self.steps:
            return "outside"
        return {COMPLETED: None, VIOLATED: "violated"}.get(self.outcome, "other")


@dataclass
class Trace:
    """What happened in an episode, and how long each call of the policy took."""

    observations: list[Array] = field(default_factory=list)
    """The true states beside their setpoints, whatever the policy saw."""
    inputs: list[Array] = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)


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
    return (is_built_in(policy) or _is_batched(policy)) and not choice.wrappers


def check_policy(policy: Any) -> None:
    if isinstance(policy, type):
        raise InvalidArgumentError(f"policy is the class {policy.__name__}; give an instance")
    if not callable(getattr(policy, "predict", policy)):
        raise InvalidArgumentError(
            "policy must have a predict method or be a function of the observation, got "
            f"{type(policy).__name__}"
        )
    require_readable_observations(policy)


def play(
    policy: Any, env: Any, seed: int, options: ResetOptions = None, trace: Trace | None = None
) -> Score:
    """One episode of a single environment. Whatever its wrappers do, Φ is that of the plant."""
    task, length, trace = task_of(env), length_of(env), Trace() if trace is None else trace
    observation, _ = env.reset(seed=seed, options=options)
    trace.observations.append(truth_of(env)[0])
    ask, as_batch = Caller(policy, task.m, 1), _is_batched(policy)
    steps = violations = interventions = 0
    while True:
        try:
            if not steps:
                ask.reset()
            start = time.perf_counter()
            answer = ask(np.asarray(observation)[None] if as_batch else observation)
            trace.seconds.append(time.perf_counter() - start)
        except _expected(policy) as error:
            fault = _raised(task.worst_error, steps, error)
            return stopped(task, fault, length, violations, interventions)
        try:
            action = _as_action(answer, env.action_space, as_batch)
        except Exception as error:
            fault = Score(task.worst_error, BAD_ACTION, steps, message_of(error))
            return stopped(task, fault, length, violations, interventions)
        observation, *_, terminated, truncated, info = env.step(action)  # some add a cost
        before, (steps, total, violations) = steps, tally_of(env)
        interventions += bool(info.get("intervened"))
        trace.observations += [truth_of(env)[0]] * (steps - before)
        trace.inputs += [info.get("input", np.full(task.m, np.nan))] * (steps - before)
        if steps == length or (violations and task.stakes.terminates):
            return _ended(task, steps, total, violations, interventions)
        if terminated or truncated or not before < steps < length:
            raise InvalidArgumentError(
                f"a wrapper ended, restarted or overran the episode at step {steps} of {length}, "
                "so it has no Φ; set its length with episode_steps"
            )


def _as_action(answer: Any, space: Any, as_batch: bool) -> Any:
    if isinstance(space, Box):
        return as_actions(answer, (1, *space.shape) if as_batch else space.shape).reshape(
            space.shape
        )
    if not space.contains(action := answer[0] if as_batch else answer):
        raise InvalidArgumentError(f"action must be in {space}, got {brief(action)}")
    return action


def describe(error: BaseException) -> str:
    """An error on one line, with the place that raised it unless it is one of ours."""
    text = f"{type(error).__name__}: {message_of(error)}"
    frames = traceback.extract_tb(error.__traceback__)
    if isinstance(error, SetpointGymError | ImportError) or len(frames) < 2:
        return text
    return f"{text} ({printable(Path(frames[-1].filename).name)}, line {frames[-1].lineno})"


def _play_together(
    policy: Any, choice: EnvChoice, seeds: Sequence[int], options: ResetOptions
) -> list[Score]:
    count = len(seeds)
    envs: Any = choice.to_play_together(count)
    task, length = task_of(envs), length_of(envs)
    observations, _ = envs.reset(seed=list(seeds), options=options)
    ask, ours = Caller(policy, task.m, count), is_built_in(policy)
    (totals, violations, interventions), live = np.zeros((3, count)), np.arange(count)
    failed: dict[int, Score] = {}

    def still_live() -> Indices:
        return np.setdiff1d(live, list(failed)) if len(live) + len(failed) > count else live

    for step in range(length):
        errors: dict[int, Exception] = {}
        try:
            if step == 0:
                ask.reset()
            if ours:
                answers, errors = try_rows(policy, observations[live], live)
                answers = as_actions(answers, (len(live), task.m))
            else:  # every row keeps its place, so that the policy may keep a state for each
                answers = as_actions(ask(observations.copy()), (count, task.m))[live]
        except _expected(policy) as fault:
            return _replayed(policy, choice, seeds, options, fault)
        for row, error in errors.items():
            column, score = int(live[row]), _raised(task.worst_error, step, error)
            failed[column] = stopped(task, score, length, violations[column], interventions[column])
        actions = np.zeros((count, task.m))
        actions[live] = answers
        live = still_live()
        retire(envs, np.fromiter(failed, np.intp))
        following, _, terminated, _, info = envs.step(actions)
        totals[live] += info["tracking_error"][live]
        violations[live] += info["cost"][live]
        if "intervened" in info:
            interventions[live] += info["intervened"][live]
        for column in live[terminated[live]].tolist():
            failed[column] = _ended(task, step + 1, 0.0, 1, interventions[column])
        live = still_live()
        if not len(live):
            break
        observations[live] = following[live]
    return [
        failed.get(column) or _ended(task, length, *sums)
        for column, sums in enumerate(np.c_[totals, violations, interventions].tolist())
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


def _expected(policy: Any) -> tuple[type[BaseException], ...]:
    """What fails an episode. From a policy of ours, anything else is a bug and must be seen."""
    ours = type(policy).__module__.startswith(f"{NAMESPACE}.") and "predict" not in vars(policy)
    return (SetpointGymError,) if ours else (Exception, SystemExit)


def _is_batched(policy: Any) -> bool:
    """A wrapper that forwards attributes does not inherit the promise."""
    return inspect.getattr_static(policy, "batched", None) is not None and policy.batched is True


def _ended(task: Task, steps: int, total: float, violations: float, interventions: float) -> Score:
    """Without bounds an episode can stray any distance, but it scores no worse than a failure."""
    counts, worst = (int(violations), int(interventions)), task.worst_error
    if violations and task.stakes.terminates:
        return Score(worst, VIOLATED, steps - 1, "", *counts)
    phi = total / steps
    message = "" if phi <= worst else f"its Φ of {phi:.4g} counts as a failure's"
    return Score(min(phi, worst), VIOLATED if violations else COMPLETED, steps, message, *counts)


def stopped(
    task: Task, fault: Score, length: int, violations: float = 0, interventions: float = 0
) -> Score:
    """Where episodes go on beyond X, giving up must not pay: the steps that it spares are cost.

    Nor does a fault hide an earlier violation.
    """
    cost = 0 if task.stakes.terminates else int(violations) + length - fault.steps
    fault = fault._replace(cost=cost, interventions=int(interventions))
    if not violations:
        return fault
    message = f"it stopped at step {fault.steps}, and the rest counts as cost: {fault.message}"
    return fault._replace(outcome=VIOLATED, message=message)


def _raised(worst: float, step: int, error: BaseException) -> Score:
    outcome = OUTSIDE if isinstance(error, OutsideDomainError) else ERROR
    return Score(worst, outcome, step, describe(error))


def message_of(error: BaseException) -> str:
    return printable(one_line(error)[:500])
