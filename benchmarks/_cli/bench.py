"""The command `setpoint-gym bench`, which compares policies on the same episodes."""

import argparse
from contextlib import nullcontext
from pathlib import Path

from rich.console import Console

from ..._core.checks import as_choice, as_count
from ..._core.errors import InvalidArgumentError
from ..._core.files import atomic_write_together, lock_folder
from ..._core.text import printable
from .. import _study as study
from .._policies import POLICY_NAMES, SUITES, PolicyChoice, chosen_policies
from .._report import print_summaries, write_report
from .._scoring import MAX_EPISODES, MAX_SEED, EnvChoice, floor_length, numbered_seeds
from .options import add_env_arguments, add_policy_arguments, chosen_envs, with_filter

EPISODES = 50
"""The default of --episodes."""

_MOST_USUAL_EDGE_EPISODES = 200
"""The default of --edge-episodes is never larger than this."""

_MAX_TIMEOUT = 86_400
"""The largest --timeout, which is one day in seconds."""

_FILES = ", ".join(study.FILES)


class _Default(int):
    """A default value that can be distinguished from the same number given by the user."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    usual = (
        "those of --suite, or else all that suit the environments; these also run if you give "
        "only your own policies"
    )
    add_policy_arguments(parser, POLICY_NAMES, usual)
    about = (
        "run a named set of environments with the policies that suit them, in place of --env and "
        "--plant (default: no suite)"
    )
    add("--suite", choices=tuple(SUITES), help=about)
    about = (
        "the policy with which the other policies are compared (default: the best model-based "
        "policy)"
    )
    add("--reference", metavar="POLICY", help=about)
    about = "the number of episodes for each policy on each environment (default: %(default)s)"
    add("--episodes", type=int, default=EPISODES, metavar="N", help=about)
    about = (
        "the number of further episodes that begin near the edge of the recoverable set "
        f"(default: as many as --episodes, up to {_MOST_USUAL_EDGE_EPISODES})"
    )
    add("--edge-episodes", type=int, metavar="N", help=about)
    about = "the seed that chooses the episodes (default: 0)"
    add("--seed", type=int, default=0, metavar="N", help=about)
    about = (
        "count an episode as failed if it takes longer than this; the episodes then run in child "
        "processes (default: no limit)"
    )
    add("--timeout", type=float, metavar="SECONDS", help=about)
    add_env_arguments(parser, "those of --suite, or the paper's three")

    add = parser.add_argument_group("files").add_argument
    about = (
        f"the folder for {_FILES}; with a folder, repeating the command resumes an interrupted "
        "run (default: no files are written)"
    )
    add("--out", type=Path, metavar="DIR", help=about)
    about = (
        "replace the results of a different run in the folder of --out (default: stop with an "
        "error)"
    )
    add("--overwrite", action="store_true", help=about)

    add = parser.add_argument_group("workers").add_mutually_exclusive_group().add_argument
    about = (
        "the number of local processes that play episodes, or -1 for one on each usable core "
        "(default: your own policies run in this process, and other cores help with the "
        "package's policies)"
    )
    add("--jobs", type=int, default=_Default(1), metavar="N", help=about)
    about = (
        "the address of a Dask scheduler whose workers play the episodes, such as "
        "tcp://127.0.0.1:8786 (default: play on this machine)"
    )
    add("--scheduler", metavar="ADDRESS", help=about)


def run(args: argparse.Namespace) -> int:
    """Run the benchmark. Return 1 if a policy that the user named could not run at all, else 0."""
    out: Path | None = args.out and args.out.absolute()  # a policy may change the working folder
    seeds = numbered_seeds(
        as_count("--episodes", args.episodes, 1, MAX_EPISODES),
        as_count("--seed", args.seed, 0, MAX_SEED),
    )
    edge_episodes = min(len(seeds), _MOST_USUAL_EDGE_EPISODES)
    if args.edge_episodes is not None:
        edge_episodes = as_count("--edge-episodes", args.edge_episodes, 0, MAX_EPISODES)
    edge_seeds = range(seeds.start, seeds.start + edge_episodes)
    if args.timeout is not None and not 0 < args.timeout <= _MAX_TIMEOUT:
        raise InvalidArgumentError(
            f"--timeout must be above 0 and at most {_MAX_TIMEOUT} seconds, got {args.timeout:g}"
        )
    choices = _environments(args)
    env_runs = [_env_run(args, choice, seeds, edge_seeds) for choice in choices]
    usual = SUITES[args.suite].policies if args.suite else ()
    policies = chosen_policies(args.policy, choices, args.wrapper, usual)
    if args.reference is not None:
        as_choice("--reference", args.reference, tuple(each.label for each in policies))
    settings = {
        "episodes": args.episodes,
        "seed": args.seed,
        "environments": {choice.label: choice.record for choice in choices},
        "policies": {each.label: [source.text for source in each.sources] for each in policies},
    }
    if args.timeout:
        settings["timeout"] = args.timeout
    if args.wrapper:
        settings["wrapper"] = args.wrapper
    if args.edge_episodes is not None:
        settings["edge_episodes"] = edge_episodes
    checkpoint = study.Checkpoint(out and out / "unfinished")

    with lock_folder(out) if out else nullcontext():
        if out is not None and not args.overwrite:
            study.require_same_setup(out, settings, choices, policies)
        _play(args, env_runs, policies, checkpoint)
        summaries = [study.summarise(env_run, args.reference) for env_run in env_runs]
        try:
            # The files are written before the tables are printed, because printing fails if the
            # reader of the output has closed the pipe.
            if out is not None:
                with atomic_write_together(out) as new:
                    study.write_data(new, settings, env_runs, summaries)
                    if not args.overwrite:
                        study.require_same_scores(out, new)
                    write_report(new, settings, env_runs, summaries)
                checkpoint.discard(chunk for env_run in env_runs for chunk, _ in env_run.chunks())
        finally:
            print_summaries(Console(highlight=False), summaries)
    if out is not None:
        print(f"Wrote {_FILES} in {printable(str(args.out))}")
    ran = {entry.policy.label for env_run in env_runs for entry in env_run.entries}
    return int(any(policy.named and policy.label not in ran for policy in policies))


def _environments(args: argparse.Namespace) -> list[EnvChoice]:
    if args.suite and (args.env or args.plant):
        raise InvalidArgumentError("--suite chooses the environments, so give no --env or --plant")
    choices = chosen_envs(args, SUITES[args.suite or "paper"].env_ids)
    for choice in choices:
        floor_length(choice.steps)  # raises an error if the episodes are too long for a floor
    return [study.with_contents(with_filter(choice, args.filter)) for choice in choices]


def _needs_child_processes(args: argparse.Namespace) -> bool:
    """Return whether the flags ask that all episodes be played outside this process."""
    return args.jobs != 1 or args.scheduler is not None or args.timeout is not None


def _env_run(
    args: argparse.Namespace, choice: EnvChoice, seeds: range, edge_seeds: range
) -> study.EnvRun:
    """Return the record of the run on one environment, still without results."""
    env_run = study.EnvRun(choice, seeds, args.timeout, edge_seeds)
    if _needs_child_processes(args):
        env_run.registration = study.Registration.of(choice.env_id)
    return env_run


def _play(
    args: argparse.Namespace,
    env_runs: list[study.EnvRun],
    policies: list[PolicyChoice],
    checkpoint: study.Checkpoint,
) -> None:
    """Build the policies, play all the episodes, and store the results in `env_runs`."""
    stderr = Console(stderr=True, highlight=False)
    apart = _needs_child_processes(args)
    helped = isinstance(args.jobs, _Default)
    with study.worker_pool(args.jobs, args.scheduler, apart=apart, helped=helped) as workers:
        study.prepare(env_runs, policies, stderr, apart=apart)
        if not any(env_run.entries for env_run in env_runs):
            name, reason = next(iter(env_runs[0].unavailable.items()))
            label = env_runs[0].choice.label
            raise InvalidArgumentError(f"cannot build {name} for {label}: {reason}")
        try:
            study.score(env_runs, workers, checkpoint, stderr)
        except (KeyboardInterrupt, study.WorkerError):
            if args.out:
                stderr.print("Repeat the command to resume.")
            else:
                stderr.print("With --out DIR a run can resume.")
            raise
    study.find_witnesses(env_runs, stderr)
    if args.out:
        study.replay_worst(env_runs, apart=apart)
