"""`setpoint-gym paper`: the paper's figures and tables, with its numbers beside ours."""

import argparse
from pathlib import Path

from ..._core.checks import as_count
from .._paper import reproduce
from .._scoring import MAX_EPISODES, MAX_SEED

_MAX_STEPS = 10_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--out", type=Path, default=Path("paper"), metavar="DIR", help="(default: paper)")
    add("--episodes", type=int, default=500, metavar="N", help="starts for Φ (default: 500)")
    add("--episode-steps", type=int, default=100, metavar="N", help="(default: 100)")
    add("--seed", type=int, default=0, help="of the starts (default: 0)")
    add("--format", choices=("png", "pdf", "svg"), default="png", help="of the figures")


def run(args: argparse.Namespace) -> int:
    sample = {
        "episodes": as_count("--episodes", args.episodes, 2, MAX_EPISODES),
        "steps": as_count("--episode-steps", args.episode_steps, 1, _MAX_STEPS),
        "seed": as_count("--seed", args.seed, 0, MAX_SEED),
    }
    text, kept = reproduce(args.out, sample, args.format)
    print(f"{text}\nWrote the figures, tables.md and results.json to {args.out}")
    if kept is not None:
        print(f"The folder held other results, which are now in {kept}")
    return 0
