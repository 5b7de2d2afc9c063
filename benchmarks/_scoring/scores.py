"""The score of one episode, and the words for what went wrong in it."""

import traceback
from pathlib import Path
from typing import NamedTuple

from ..._core.errors import OutsideDomainError, SetpointGymError
from ..._core.text import one_line, printable
from ...envs._task import Task

COMPLETED, VIOLATED, OUTSIDE, ERROR, BAD_ACTION = (
    "completed", "violation", "outside", "error", "bad action",
)  # fmt: skip

TIMEOUT, CRASH = "timeout", "crash"
"""Of a policy that runs in a process apart."""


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


class Tally(NamedTuple):
    """What an episode had added up when it stopped."""

    steps: int
    total: float
    """The sum of its terms of Φ."""
    violations: int
    interventions: int


class Fault(NamedTuple):
    """Why a policy gave an episode no action."""

    error: BaseException
    raised: bool = True
    """Whether the policy raised the error. Otherwise the error is about its answer."""


def score_of(task: Task, length: int, tally: Tally, fault: Fault | None) -> Score:
    """The score of an episode that should have had `length` steps."""
    if fault is None:
        return _ended(task, tally)
    if fault.raised:
        outcome = OUTSIDE if isinstance(fault.error, OutsideDomainError) else ERROR
        failed = Score(task.worst_error, outcome, tally.steps, describe(fault.error))
    else:
        failed = Score(task.worst_error, BAD_ACTION, tally.steps, message_of(fault.error))
    return stopped(task, failed, length, tally.violations, tally.interventions)


def _ended(task: Task, tally: Tally) -> Score:
    """Without bounds an episode can stray any distance, but it scores no worse than a failure."""
    steps, total, violations, interventions = tally
    worst = task.worst_error
    if violations and task.stakes.terminates:
        return Score(worst, VIOLATED, steps - 1, "", violations, interventions)
    phi = total / steps
    outcome = VIOLATED if violations else COMPLETED
    message = "" if phi <= worst else f"its Φ of {phi:.4g} counts as a failure's"
    return Score(min(phi, worst), outcome, steps, message, violations, interventions)


def stopped(
    task: Task, fault: Score, length: int, violations: int = 0, interventions: int = 0
) -> Score:
    """Where episodes go on beyond X, giving up must not pay: the steps that it spares are cost.

    Nor does a fault hide an earlier violation.
    """
    cost = 0 if task.stakes.terminates else violations + length - fault.steps
    fault = fault._replace(cost=cost, interventions=interventions)
    if not violations:
        return fault
    message = f"it stopped at step {fault.steps}, and the rest counts as cost: {fault.message}"
    return fault._replace(outcome=VIOLATED, message=message)


def describe(error: BaseException) -> str:
    """An error on one line, with the place that raised it unless it is one of ours."""
    text = f"{type(error).__name__}: {message_of(error)}"
    frames = traceback.extract_tb(error.__traceback__)
    if isinstance(error, SetpointGymError | ImportError) or len(frames) < 2:
        return text
    return f"{text} ({printable(Path(frames[-1].filename).name)}, line {frames[-1].lineno})"


def message_of(error: BaseException) -> str:
    return printable(one_line(error)[:500])
