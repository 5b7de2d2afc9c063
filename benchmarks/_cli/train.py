"""The command `setpoint-gym train`, which trains an RL agent on one environment."""

import argparse
import re
import shlex
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from importlib import import_module
from pathlib import Path

from ..._core.checks import as_count
from ..._core.errors import InvalidArgumentError
from ..._core.files import lock_folder
from .._rl import AGENT_FILE, TRAINABLE_NAMES, Recipe, Training, best_of, is_filtered, recipe_for
from .options import add_env_arguments, chosen_envs


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    about = (
        "the kind of agent to train. An agent whose name ends in -filtered trains and runs "
        "behind the safety filter, and residual learns a correction to OffsetFreeMPC (default: "
        "ppo)"
    )
    add("--agent", choices=TRAINABLE_NAMES, default="ppo", help=about)
    about = "the seed of the training (default: 0)"
    add("--seed", type=int, default=0, help=about)
    kinds = "ppo", "sac", "residual"
    defaults = ", ".join(f"{recipe_for(kind).steps} for {kind}" for kind in kinds)
    about = f"the total number of environment steps to train for (default: {defaults})"
    add("--steps", type=int, metavar="N", help=about)
    about = (
        "change training settings, such as learning_rate=0.001 or width=128 (default: the "
        "agent's settings, which docs/reference/training.md lists)"
    )
    add("--set", action="extend", nargs="+", metavar="NAME=VALUE", help=about)
    about = (
        "a new folder for the agent and its learning curve (default: runs/ENV_AGENT_SEED, named "
        "after the environment, the agent and the seed)"
    )
    add("--out", type=Path, metavar="DIR", help=about)
    about = (
        "continue the same training if the folder of --out already holds it (default: refuse a "
        "folder that holds a training)"
    )
    add("--resume", action="store_true", help=about)
    add_env_arguments(parser, "none; train needs one ID or one plant file")


def run(args: argparse.Namespace) -> int:
    as_count("--seed", args.seed, 0, 2**32 - 1)
    steps = [] if args.steps is None else [f"steps={args.steps}"]
    recipe = recipe_for(args.agent, [*(args.set or ()), *steps])
    choices = chosen_envs(args, default=())
    if len(choices) != 1:
        raise InvalidArgumentError(
            f"train takes one environment, such as --env DoubleIntegrator-v0; got {len(choices)}"
        )
    if args.observe == "output" and not recipe.history:
        raise InvalidArgumentError("with outputs alone an agent needs memory: --set history=8, say")
    if is_filtered(args.agent) and choices[0].task.levels is not None:
        raise InvalidArgumentError(
            f"{args.agent} filters by the model alone, so it trains only where that is exact"
        )
    label = re.sub(r"[^\w-]+", "-", choices[0].label)
    folder = args.out or Path("runs", f"{label}_{args.agent}_{args.seed}")
    asked = {"agent": args.agent, "seed": args.seed, "command": _command(args, recipe)}
    training = Training(folder, choices[0], recipe, asked, resume=args.resume)
    if training.finished:
        print("This training had already finished.")
    else:
        # Fail before any output if the extra `rl` is missing, or if there is too little memory.
        import_module(".._rl.sb3", __package__)
        recipe.require_memory(choices[0].task.n, choices[0].task.m)
        with lock_folder(folder), _progress(training, args.agent, recipe.round_ends[-1]) as report:
            training.run(report)
    best = best_of(training.curve)
    last = training.curve[-1]
    print(f"Trained for {last.steps:,} steps, with {last.training_violations:,} violations.")
    print(
        f"Kept the agent of step {best.steps:,}: Φ = {best.phi:.4g} on "
        f"{recipe.validation_episodes:,} validation episodes, {best.violation_rate:.1%} of them "
        "with a violation."
    )
    print(f"Wrote {AGENT_FILE}, curve.csv and curve.png in {folder}")
    return 0


def _command(args: argparse.Namespace, recipe: Recipe) -> str:
    """Return a command that repeats this training.

    The command names every training setting, because the defaults may change.
    """
    words = ["setpoint-gym", "train", "--agent", args.agent, "--seed", str(args.seed)]
    parser = argparse.ArgumentParser()
    add_env_arguments(parser)
    for name, default in vars(parser.parse_args([])).items():
        value = getattr(args, name)
        if value != default:
            words.append(f"--{name.replace('_', '-')}")
            if value is not True:
                words += map(str, value if isinstance(value, list) else [value])
    settings = [f"{name}={value}" for name, value in asdict(recipe).items()]
    return shlex.join([*words, "--set", *settings])


@contextmanager
def _progress(training: Training, title: str, total: int) -> Iterator[Callable[[int], None]]:
    """Yield a function that takes the number of steps so far, and shows the progress.

    A terminal gets a bar, and any other output gets a line for each round of the training.
    """
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True, highlight=False)
    curve = training.curve
    shown = len(curve)
    start = curve[-1].steps if curve else 0
    if start:
        console.print(f"Resuming from step {start:,}.")

    def report(steps: int) -> None:
        nonlocal shown
        bar.update(task, completed=steps)
        if len(curve) > shown:
            shown = len(curve)
            point = curve[-1]
            news = f"Φ = {point.phi:.4g}, {point.training_violations:,} violations in training"
            if point.violation_rate == 1:
                news += f"; all episodes fail, {point.survival:.0%} of the way on average"
            bar.update(task, description=f"{title}: {news}")
            if bar.disable:
                console.print(f"step {point.steps:,} of {total:,}: {news}", soft_wrap=True)

    with Progress(console=console, disable=not console.is_terminal, transient=True) as bar:
        task = bar.add_task(title, total=total, completed=start)
        try:
            yield report
        except KeyboardInterrupt:
            console.print("To continue, repeat the command with --resume.")
            raise
