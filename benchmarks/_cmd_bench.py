"""`setpoint-gym bench`."""

import argparse
import tempfile
from pathlib import Path
from typing import Any

from rich.console import Console

from ..sets import InvalidArgumentError
from ..sets._checks import as_count
from ._chunks import Checkpoint
from ._evaluation import MAX_EPISODES, MAX_SEED, episode_seeds
from ._floor import floor_length
from ._options import add_env_arguments, chosen_envs, printable
from ._policies import NAMES, chosen_policies
from ._results import (
    EPISODES_FILE,
    FILES,
    REPORT_FILE,
    RESULTS_FILE,
    require_free,
    write_episodes,
    write_results,
)
from ._runner import Contest, prepare, score
from ._summary import Summary, summarise
from ._tables import show
from ._workers import workers

EPISODES = 50


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--policy",
        action="extend",
        nargs="+",
        default=[],
        metavar="POLICY",
        help=f"any of {', '.join(NAMES)} (default: all, but tube only with a disturbance). To add "
        "your own: module:factory, or the output of `train`, optionally after LABEL=",
    )
    parser.add_argument(
        "--episodes", type=int, default=EPISODES, metavar="N", help="(default: %(default)s)"
    )
    parser.add_argument(
        "--seed", type=int, default=0, metavar="N", help="chooses the episodes (default: 0)"
    )
    add_env_arguments(parser)
    files = parser.add_argument_group("files")
    files.add_argument(
        "--out",
        type=Path,
        metavar="DIR",
        help=f"write {', '.join(FILES)} here; the same command then resumes an interrupted run",
    )
    files.add_argument(
        "--overwrite", action="store_true", help="replace the results of a different run in DIR"
    )
    where = parser.add_argument_group("workers").add_mutually_exclusive_group()
    where.add_argument(
        "--jobs", type=int, default=1, metavar="N", help="local processes; -1 is one for each core"
    )
    where.add_argument("--scheduler", metavar="ADDRESS", help="of a Dask cluster to run on")


def run(args: argparse.Namespace) -> int:
    seeds = episode_seeds(
        as_count("--episodes", args.episodes, 1, MAX_EPISODES),
        as_count("--seed", args.seed, 0, MAX_SEED),
    )
    choices = chosen_envs(args)
    for choice in choices:
        with choice.make() as env:
            floor_length(env)
    policies = chosen_policies(args.policy, any("disturbance" in each.kwargs for each in choices))
    settings = {
        "episodes": args.episodes,
        "seed": args.seed,
        "environments": {choice.label: choice.record for choice in choices},
        "policies": {each.label: [source.text for source in each.sources] for each in policies},
    }
    out: Path | None = args.out
    if out is not None:
        _claim(out, settings, args.overwrite)
    checkpoint = Checkpoint(out and out / "unfinished")
    console, aside = Console(highlight=False), Console(stderr=True, highlight=False)

    with workers(args.jobs, args.scheduler) as compute:
        contests = prepare(choices, policies, seeds, aside)
        if not any(contest.entries for contest in contests):
            name, reason = next(iter(contests[0].unavailable.items()))
            raise InvalidArgumentError(f"cannot build {name} for {choices[0].label}: {reason}")
        try:
            score(contests, compute, checkpoint, aside)
        except KeyboardInterrupt:
            kept = "Repeat the command to resume." if out else "With --out DIR a run can resume."
            aside.print(kept)
            raise
    summaries = [summarise(contest) for contest in contests]
    try:
        if out is not None:  # first, since a reader that closes the pipe ends the printing
            _write(out, settings, contests, summaries)
            checkpoint.discard(chunk for contest in contests for chunk, _ in contest.chunks())
    finally:
        show(console, summaries)
    if out is not None:
        print(f"Wrote {', '.join(FILES)} in {printable(str(out))}")
    ran = {entry.policy.label for contest in contests for entry in contest.entries}
    return int(any(policy.named and policy.label not in ran for policy in policies))


def _claim(out: Path, settings: dict[str, Any], overwrite: bool) -> None:
    """Find out before the work whether its results can be written."""
    if out.exists() and not out.is_dir():
        raise InvalidArgumentError(f"--out must be a folder, but {out} is a file")
    if not overwrite:
        require_free(out, settings)
    out.mkdir(parents=True, exist_ok=True)
    tempfile.TemporaryFile(dir=out).close()


def _write(
    out: Path, settings: dict[str, Any], contests: list[Contest], summaries: list[Summary]
) -> None:
    from ._report import write_report  # it loads Matplotlib

    write_results(out / RESULTS_FILE, settings, summaries)
    write_episodes(out / EPISODES_FILE, contests)
    write_report(out / REPORT_FILE, settings, contests, summaries)
