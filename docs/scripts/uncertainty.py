"""OffsetFreeMPC and its model-based rivals under load, noise and mismatch together."""

import io
import json
from contextlib import redirect_stdout
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from _common import LARGER, NONLINEAR, PAPER, flags, make, name, percent, print_rows

from setpoint_gym.benchmarks import evaluate, floor
from setpoint_gym.benchmarks._cli import main as setpoint_gym
from setpoint_gym.controllers import OffsetFreeMPC

LEVELS = {"load": 0.1, "noise": 0.01, "mismatch": 0.1}
POLICIES = (
    "offset-free", "lqi", "layered", "agile", "mpct", "mpct-long", "mpct-tuned", "lqr",
    "feedforward",
)  # fmt: skip
FIXED_EPISODES = 25


def bench(env_id: str, count: int) -> list[Any]:
    levels = [f"{key}={value}" for key, value in LEVELS.items()]
    command = ["bench", "--env", env_id, "--uncertainty", *levels, "--policy", *POLICIES]
    with TemporaryDirectory() as folder, redirect_stdout(io.StringIO()):
        setpoint_gym([*command, "--episodes", str(count), "--out", folder])
        (found,) = json.loads(Path(folder, "results.json").read_bytes())["environments"]
    return list(found["policies"])


def cell(policy: Any) -> str:
    failed = sum(policy["failures"].values())
    return f"{policy['phi']['mean']:.3f}" + (f" ({percent(failed)})" if failed else "")


def over_floor(env_id: str, count: int) -> str:
    if env_id in NONLINEAR:
        return "–"
    fixed = {"episodes": min(count, FIXED_EPISODES), "switch_probability": 0.0}
    policy = OffsetFreeMPC.from_env(make(env_id, uncertainty=LEVELS))
    phi = evaluate(policy, env_id, uncertainty=LEVELS, **fixed).phi
    return f"{phi / floor(env_id, uncertainty=LEVELS, **fixed).mean():.1f}"


def main() -> None:
    args = flags(__doc__, PAPER + LARGER + NONLINEAR, 500, "episodes").parse_args()
    rows = (
        [name(each), *map(cell, bench(each, args.count)), over_floor(each, args.count)]
        for each in args.env
    )
    print_rows(["", *(f"`{each}`" for each in POLICIES), "`offset-free` over floor"], rows)


if __name__ == "__main__":
    main()
