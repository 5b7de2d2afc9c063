"""`setpoint-gym train`."""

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
from ..._core.files import sole_use
from .._rl import AGENT_FILE, TRAINABLE_NAMES, Recipe, Training, best_of, is_filtered, recipe_for
from .options import add_env_arguments, chosen_envs


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    about = (
        "a filtered one trains and runs behind the safety filter, and residual corrects "
        "OffsetFreeMPC (default: ppo)"
    )
    add("--agent", choices=TRAINABLE_NAMES, default="ppo", help=about)
    add("--seed", type=int, default=0, help="the training seed (default: 0)")
    defaults = ", ".join(f"{recipe_for(name).steps} for {name}" for name in ("ppo", "sac"))
    add("--steps", type=int, metavar="N", help=f"environment steps in all (default: {defaults})")
    about = "change settings, such as learning_rate=0.001 or width=128"
    add("--set", action="extend", nargs="+", metavar="NAME=VALUE", help=about)
    add("--out", type=Path, metavar="DIR", help="a new folder (default: runs/ENV_AGENT_SEED)")
    add("--resume", action="store_true", help="continue this training if the folder holds it")
    add_env_arguments(parser)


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
        # A missing extra or a lack of memory ends the command before any output.
        import_module(".._rl.sb3", __package__)
        recipe.require_memory(choices[0].task.n, choices[0].task.m)
        with sole_use(folder), _progress(training, args.agent, recipe.round_ends[-1]) as report:
            training.run(report)
    best, last = best_of(training.curve), training.curve[-1]
    print(f"Trained for {last.steps:,} steps, with {last.training_violations:,} violations.")
    print(
        f"Kept the agent of step {best.steps:,}: Φ = {best.phi:.4g} on "
        f"{recipe.validation_episodes:,} validation episodes, {best.violation_rate:.1%} of them "
        "with a violation."
    )
    print(f"Wrote {AGENT_FILE}, curve.csv and curve.png in {folder}")
    return 0


def _command(args: argparse.Namespace, recipe: Recipe) -> str:
    """The command that repeats this training. It names every setting, as defaults may change."""
    words = ["setpoint-gym", "train", "--agent", args.agent, "--seed", str(args.seed)]
    parser = argparse.ArgumentParser()
    add_env_arguments(parser)
    for name, default in vars(parser.parse_args([])).items():
        if (value := getattr(args, name)) != default:
            words.append(f"--{name.replace('_', '-')}")
            if value is not True:
                words += map(str, value if isinstance(value, list) else [value])
    return shlex.join([*words, "--set", *(f"{k}={v}" for k, v in asdict(recipe).items())])


@contextmanager
def _progress(training: Training, title: str, total: int) -> Iterator[Callable[[int], None]]:
    """A bar on a terminal, and elsewhere a line for each round."""
    from rich.console import Console
    from rich.progress import Progress

    console, curve = Console(stderr=True, highlight=False), training.curve
    shown = len(curve)
    start = curve[-1].steps if curve else 0
    if start:
        console.print(f"Resuming from step {start:,}.")

    def report(steps: int) -> None:
        nonlocal shown
        bar.update(task, completed=steps)
        if len(curve) > shown:
            shown, point = len(curve), curve[-1]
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
