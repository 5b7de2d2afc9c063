"""The score of one episode, and the names of its possible outcomes."""

import traceback
from pathlib import Path
from typing import NamedTuple

from ..._core.errors import OutsideDomainError, SetpointGymError
from ..._core.text import one_line, printable
from ...envs._task import Task

COMPLETED = "completed"
VIOLATED = "violation"
OUTSIDE = "outside"
ERROR = "error"
BAD_ACTION = "bad action"

# Only a policy that runs in a separate process can have the outcomes TIMEOUT and CRASH.
TIMEOUT = "timeout"
CRASH = "crash"


class Score(NamedTuple):
    """The index Φ of one episode, and how the episode ended."""

    phi: float
    outcome: str
    steps: int
    """The number of steps that were completed."""
    message: str = ""
    cost: int = 0
    """The number of steps that ended outside X.

    With `on_violation="continue"`, the steps that remain after an error of the policy count too.
    """
    interventions: int = 0
    """The number of steps at which the safety filter changed the action."""

    @property
    def has_strayed(self) -> bool:
        """Whether the episode has the Φ of a failure for a reason that its outcome does not show.

        Either the measured Φ exceeded the score of a failure and was capped, or the policy stopped
        giving valid actions after a violation.
        """
        return bool(self.message) and self.outcome in (COMPLETED, VIOLATED)

    @property
    def failure(self) -> str | None:
        """The kind of failure that tables count: "violated", "outside", "other", or None.

        The kind is "outside" only if the episode began outside the controller's domain.
        """
        if self.outcome == OUTSIDE and not self.steps:
            return "outside"
        if self.outcome == COMPLETED:
            return None
        return "violated" if self.outcome == VIOLATED else "other"


class Tally(NamedTuple):
    """The totals of an episode when it stopped: steps, errors, violations and filtered actions."""

    steps: int
    total: float
    """The sum of the tracking errors of all steps. Φ is their mean."""
    violations: int
    interventions: int


class Fault(NamedTuple):
    """The reason why a policy gave no valid action in an episode."""

    error: BaseException
    raised: bool = True
    """True if the policy raised the error, and False if the error rejects the policy's answer."""


def score_of(task: Task, length: int, tally: Tally, fault: Fault | None) -> Score:
    """Return the score of an episode whose full length is `length` steps."""
    if fault is None:
        return _score_without_fault(task, tally)
    if fault.raised:
        outcome = OUTSIDE if isinstance(fault.error, OutsideDomainError) else ERROR
        failed = Score(task.worst_error, outcome, tally.steps, describe(fault.error))
    else:
        failed = Score(task.worst_error, BAD_ACTION, tally.steps, message_of(fault.error))
    return score_after_fault(task, failed, length, tally.violations, tally.interventions)


def _score_without_fault(task: Task, tally: Tally) -> Score:
    """Return the score of an episode in which the policy always gave an action.

    A plant without bounds can have any Φ, so Φ is capped at the score of a failure.
    """
    steps, total, violations, interventions = tally
    worst = task.worst_error
    if violations and task.rewards.terminates:
        return Score(worst, VIOLATED, steps - 1, "", violations, interventions)
    phi = total / steps
    outcome = VIOLATED if violations else COMPLETED
    message = "" if phi <= worst else f"its Φ of {phi:.4g} counts as a failure's"
    return Score(min(phi, worst), outcome, steps, message, violations, interventions)


def score_after_fault(
    task: Task, fault: Score, length: int, violations: int = 0, interventions: int = 0
) -> Score:
    """Complete the score `fault` of an episode in which the policy stopped giving valid actions.

    The `cost` of a score is its number of steps outside X. If episodes continue after a violation,
    the steps that remain of `length` count as cost too, so that a policy gains nothing by giving
    up. If there was a violation before the policy stopped, the outcome is "violation".
    """
    cost = 0 if task.rewards.terminates else violations + length - fault.steps
    fault = fault._replace(cost=cost, interventions=interventions)
    if not violations:
        return fault
    message = f"it stopped at step {fault.steps}, and the rest counts as cost: {fault.message}"
    return fault._replace(outcome=VIOLATED, message=message)


def describe(error: BaseException) -> str:
    """Return an error as one line of text.

    The text names the file and the line that raised the error, except for errors of this package,
    import errors, and errors that were raised where they were caught.
    """
    text = f"{type(error).__name__}: {message_of(error)}"
    frames = traceback.extract_tb(error.__traceback__)
    if isinstance(error, SetpointGymError | ImportError) or len(frames) < 2:
        return text
    return f"{text} ({printable(Path(frames[-1].filename).name)}, line {frames[-1].lineno})"


def message_of(error: BaseException) -> str:
    """Return an error's message as one short, printable line."""
    return printable(one_line(error)[:500])
