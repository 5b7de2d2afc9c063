"""Describes a failure or a stall to the user.

A stall is an episode in which the policy keeps the constraints, but does not arrive at its setpoint
in time.
"""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..._core.checks import Array
from ..._core.text import distinguishing_digits, printable
from ...sets._statement import Label
from .._clairvoyant import Witness, witness_knowledge
from .._scoring import BAD_ACTION, ERROR, OUTSIDE, VIOLATED, EpisodeResult, Trajectory
from .runs import Run, Runner
from .shrink import shrink_failure

STALLED = "stall"

_LISTED_SWITCHES = 5
"""A description lists at most this many setpoints, and only counts the others."""

_FAULTS = {OUTSIDE: "had no action", ERROR: "raised", BAD_ACTION: "gave an invalid action"}
"""The words that follow "The policy" for each outcome in which it gave no valid action."""


@dataclass(frozen=True, eq=False, repr=False)
class StressCase:
    """An episode in which a policy failed or did not arrive at its setpoint.

    `evaluate(policy, env, 1, case.seed, options=case.options)` plays the episode again. Printing a
    case tells what happened, in the plant's own names and units.
    """

    seed: int
    """The `seed` that replays the episode in `evaluate`. For `reset`, multiply it by 1,000,000."""
    options: dict[str, Any]
    """The reset options, with the start and every setpoint."""
    episode_steps: int | None
    """The episode's length if it was extended to let a slow loop arrive, and otherwise None."""
    outcome: str
    """The episode's outcome, which is "violation", "outside", "error", "bad action" or "stall".

    "outside" means that the state was outside the controller's domain. "stall" means that the
    policy kept the constraints, but did not reach its setpoint in time.
    """
    step: int
    """The step, counted from 0, that left X or had no action, or else the episode's length."""
    bound: str | None
    """The bound that was broken, as text, or None if there was no violation."""
    depth: float
    """Where the start lies, from 0 at the centre of the recoverable set to 1 at its edge."""
    description: str
    """What happened, in sentences. Printing the case shows this text."""
    repeats: bool
    """Whether the policy failed again when the episode was replayed. A random policy may not."""
    witness_actions: Array | None
    """Actions that complete the episode safely without wrappers, or None if none are known."""
    witness_inputs: Array | None
    """The physical inputs that belong to `witness_actions`."""
    witness_knew: str | None
    """A phrase that says what was known in advance when the witness was planned."""
    trajectory: Trajectory
    """What the true plant did under the policy, when the episode was replayed."""
    error: BaseException | None = field(default=None)
    """The exception that the policy raised, or None."""

    def __str__(self) -> str:
        return self.description

    def __repr__(self) -> str:
        return f"<StressCase: {self.outcome} at step {self.step}, options={self.options}>"


def as_record(case: StressCase) -> dict[str, Any]:
    """Return a `StressCase` in JSON types, without its trajectory and its exception."""
    copied_fields = (
        "seed",
        "options",
        "episode_steps",
        "outcome",
        "step",
        "bound",
        "depth",
        "description",
        "repeats",
    )
    record = {name: getattr(case, name) for name in copied_fields}
    if case.witness_actions is not None and case.witness_inputs is not None:
        record["witness"] = {
            "knew": case.witness_knew,
            "actions": case.witness_actions.tolist(),
            "inputs": case.witness_inputs.tolist(),
        }
    return dict(json.loads(json.dumps(record)))


def failure_case(runner: Runner, run: Run) -> StressCase:
    """Return the `StressCase` for a failed run that has a witness.

    The run is first simplified by `shrink_failure`. The case shows the simplified run if that run
    fails again and has a witness too. Otherwise the case shows the original run.
    """
    for candidate in dict.fromkeys([shrink_failure(runner, run), run]):
        played = runner.replay(candidate.trial)
        again = runner.summarise(candidate.trial, played)
        if again.failed and (witness := runner.witness(candidate.trial)) is not None:
            return _case(runner, again, played, _what_failed(runner, again, played), witness)
    what = f"broke the bound {run.broken}" if run.broken else _FAULTS[run.outcome]
    headline = f"The policy {what} at step {run.step}, but not when that episode was replayed."
    return _case(runner, run, played, headline, runner.witness(run.trial), repeats=False)


def stall_case(runner: Runner, run: Run, within: int | None) -> StressCase:
    """Return the `StressCase` for a run that was safe, but reached its setpoint late or never.

    If the run was played again in a longer episode, it may have failed there. `within` is the
    deadline in steps, if there is one.
    """
    steps = None if run.extended_run is None else runner.extended_steps(within)
    played = runner.replay(run.trial, steps)
    again = runner.summarise(run.trial, played)
    path = played.trajectory
    assert path is not None
    if again.failed:
        headline = (
            f"The policy had not arrived after {runner.length} steps, so it was given {steps}. "
            + _what_failed(runner, again, played)
        )
    elif again.arrival is not None:
        headline = f"The policy arrived at step {again.arrival}, and not within {within} steps."
    else:
        headline = (
            f"The policy did not arrive. After {len(path.inputs)} steps it was at "
            f"{_setpoint(runner, path.states[-1])}. Its error was up to "
            f"{runner.errors(path)[-runner.dwell :].max():.3g} half-ranges in the last "
            f"{runner.dwell} steps, where {runner.tolerance:g} counts as arrived."
        )
    return _case(runner, again, played, headline, None, steps=steps)


def _case(
    runner: Runner,
    run: Run,
    played: EpisodeResult,
    headline: str,
    witness: Witness | None,
    *,
    repeats: bool = True,
    steps: int | None = None,
) -> StressCase:
    """Build a `StressCase` whose description begins with `headline`."""
    assert played.trajectory is not None
    trial = run.trial
    depth = runner.space.depth(trial.start)
    options = runner.space.options(trial)
    knew = witness_knowledge(runner.task)
    lines = [headline, *_circumstances(runner, run, depth)]
    if witness is not None:
        lines.append(
            f"It could have been avoided: other inputs keep every constraint for all "
            f"{runner.length} steps. The program that found them knew {knew}."
        )
    return StressCase(
        seed=trial.seed,
        options=options,
        episode_steps=steps,
        outcome=run.outcome if run.failed else STALLED,
        step=run.step,
        bound=None if run.broken is None else printable(str(run.broken)),
        depth=depth,
        description="\n".join(map(printable, lines)),
        repeats=repeats,
        witness_actions=None if witness is None else witness.actions,
        witness_inputs=None if witness is None else witness.inputs,
        witness_knew=None if witness is None else knew,
        trajectory=played.trajectory,
        error=played.fault.error if played.fault and played.fault.raised else None,
    )


def _what_failed(runner: Runner, run: Run, played: EpisodeResult) -> str:
    """Return a sentence that names the broken bound or the policy's error, and its step."""
    if run.outcome != VIOLATED:
        return f"The policy {_FAULTS[run.outcome]} at step {run.step}: {played.score.message}"
    bound = run.broken
    path = played.trajectory
    assert bound is not None
    assert path is not None
    value = float(path.states[run.step + 1] @ bound.row + bound.offset)
    digits = distinguishing_digits(np.array([value, bound.limit]), 4)
    return f"The policy broke the bound {bound} at step {run.step}, with {value:.{digits}g}."


def _circumstances(runner: Runner, run: Run, depth: float) -> list[str]:
    """Return sentences about the trial's start, setpoints, pushes and true plant."""
    trial = run.trial
    task = runner.task
    quantities = task.model.quantities
    start = _named(quantities.shown_labels, trial.start, task.model.region.states.scale)
    lines = [f"Start: {start}. That is {depth:.1%} of the way to the edge of the recoverable set."]
    switches = sorted(trial.setpoints.items())
    for step, setpoint in switches[:_LISTED_SWITCHES]:
        lines.append(f"Setpoint from step {step}: {_setpoint(runner, setpoint)}.")
    if len(switches) > _LISTED_SWITCHES:
        lines.append(f"There are {len(switches) - _LISTED_SWITCHES} more switches.")
    labels = quantities.u_labels if task.push_name == "load" else quantities.shown_labels
    for step, push in sorted(trial.pushes.items()):
        name = str(task.push_name).capitalize()
        lines.append(f"{name} from step {step}: {_named(labels, push, np.abs(push))}.")
    if trial.true_plant is not None:
        lines.append(f"True plant: number {trial.true_plant} of the environment's fixed ones.")
    return lines


def _setpoint(runner: Runner, state: Array) -> str:
    """Return a state as text, in the form in which the user gives setpoints."""
    space = runner.space
    quantities = runner.task.model.quantities
    labels = quantities.shown_labels
    if runner.task.is_stated_problem and quantities.y_labels:
        labels = tuple(map(quantities.output_label, range(len(quantities.y_labels))))
    return _named(labels, space.as_given(state), space.setpoint_ranges)


def _named(labels: Sequence[Label], values: Array, ranges: Array) -> str:
    """Return the values as text with names and units, rounded to five digits of each range."""
    parts = []
    for label, value, size in zip(labels, values.tolist(), ranges.tolist(), strict=False):
        places = 5 - int(np.ceil(np.log10(size or 1.0)))
        rounded = round(value, places) + 0.0  # adding 0.0 turns −0.0 into 0.0
        parts.append(f"{label.name} = {rounded:.12g} {label.unit}".strip())
    return ", ".join(parts)
