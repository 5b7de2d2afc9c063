"""The command `setpoint-gym simulate`, which runs and plots one closed loop."""

import argparse
from dataclasses import replace
from pathlib import Path

from ..._core.checks import as_count
from ..._core.errors import InvalidArgumentError
from ..._core.files import atomic_write_together, lock_folder
from ..._core.text import markdown_table, printable, short_repr
from ...envs._rendering import TimeAxis
from .._policies import POLICY_NAMES, PolicyChoice, chosen_policies, seeded_generators
from .._scoring import EnvChoice, SavedModel
from .._simulate import Run
from .options import add_preview_argument, file_or_id, preview_setting
from .uncertainty import add_uncertainty_arguments, with_uncertainty

_MAX_STEPS = 1_000_000
"""The largest number of steps that a run may have."""

_CONFIRMING = 0.1
"""Outputs count as settled only if they stay settled for this last share of the run.

Otherwise they may only be passing through the setpoint when the run ends.
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    about = (
        "a plant file in TOML, JSON or MATLAB's .mat format, or the ID of an environment (required)"
    )
    add("plant", metavar="FILE", help=about)
    ours = ", ".join(POLICY_NAMES)
    about = (
        f"the policy to run: one of {ours}, or your own as module:Class, module:factory, a "
        "Stable-Baselines3 model.zip or the output of `train` (default: agile)"
    )
    add("--policy", default="agile", help=about)
    about = (
        "the number of steps to simulate (default: the length of an episode, or for a stated "
        "problem twice the duration of a typical transition if that is longer)"
    )
    add("--steps", type=int, metavar="N", help=about)
    add_preview_argument(add)
    add_uncertainty_arguments(add)
    about = "the folder for run.csv and run.png (default: the current folder)"
    add("--out", type=Path, default=Path(), metavar="DIR", help=about)


def run(args: argparse.Namespace) -> int:
    """Simulate the plant. Return 1 if the episode failed, and otherwise 0."""
    if args.steps is not None:
        as_count("--steps", args.steps, 1, _MAX_STEPS)
    if args.out.exists() and not args.out.is_dir():
        raise InvalidArgumentError(f"--out must be a folder, but {args.out} is a file")
    out = args.out.absolute()  # a policy may change the working folder
    choice, _ = file_or_id(args.plant, {"switch_probability": 0.0, **preview_setting(args)})
    choice, *others = with_uncertainty(choice, args)
    if others:
        raise InvalidArgumentError("simulate takes one level for each --uncertainty; bench sweeps")
    wanted = chosen_policies([args.policy], [choice])[-1]
    steps = args.steps or _default_steps(choice)
    if steps > _MAX_STEPS:
        raise InvalidArgumentError(
            f"{printable(args.plant)}: episode_steps is {short_repr(steps)}, but simulate runs "
            f"at most {_MAX_STEPS} steps. Give a shorter run with --steps"
        )
    length = {"episode_steps": steps, "max_episode_steps": steps}
    choice = replace(choice, kwargs=choice.kwargs | length)
    out.mkdir(parents=True, exist_ok=True)
    found, remark = _played(wanted, choice)
    title = f"{choice.label} with {wanted.label}"
    time = TimeAxis.of(choice.plant)
    with lock_folder(out), atomic_write_together(out) as new:
        found.write_csv(new / "run.csv")
        found.draw(new / "run.png", title, time)

    print(f"{title}, {steps} steps")
    if remark:
        print(printable(remark))
    print(_verdict(found, time))
    table = found.bound_distances()
    if len(table) > 1:  # the first row is the header
        print(f"\n{markdown_table(table)}\n")
    print(f"Wrote run.csv and run.png in {printable(str(args.out))}")
    return int(found.score.failure is not None)


def _default_steps(choice: EnvChoice) -> int:
    model = choice.task.model
    if model.has_ranges:
        return max(choice.steps, 2 * model.motion.steps)
    return choice.steps


def _played(wanted: PolicyChoice, choice: EnvChoice) -> tuple[Run, str | None]:
    """Play the policy, and return the run and any note on a user's saved RL model.

    The policy lives only inside this function, so that its memory is free again for the plot.
    """
    with seeded_generators(0):
        policy = wanted.members(choice)[0].maker(choice)(choice.make())
        found = Run.of(policy, choice)
        remark = policy.remark if isinstance(policy, SavedModel) else None
        return found, remark


def _verdict(found: Run, time: TimeAxis) -> str:
    """Return a sentence that gives the settling time, or says why the run stopped."""
    score = found.score
    steps = found.settling_steps
    if score.failure == "violated":
        return f"Stopped: the input of step {score.steps} led to a violation."
    if score.failure:
        return f"Stopped at step {score.steps}: {score.message}"
    if steps is None:
        return "Settling time: not reached. If the outputs are still moving, try more --steps."
    if steps > (1 - _CONFIRMING) * score.steps:
        return (
            f"Settling time: not reached for certain. Only from step {steps} on is each output "
            "within 2% of its largest error."
        )
    counted = "1 step" if steps == 1 else f"{steps} steps"
    if time.period is not None:
        elapsed = f"{time.at(steps):.4g} {time.unit}".rstrip()
        counted += f" (t = {elapsed})"
    return f"Settling time: {counted}, until each output stays within 2% of its largest error."
