"""The command `setpoint-gym stress`, which searches for avoidable failures of policies."""

import argparse
from collections.abc import Iterator
from contextlib import nullcontext
from pathlib import Path

from ..._core.checks import as_count, as_number
from ..._core.errors import InvalidArgumentError, SetpointGymError
from ..._core.files import atomic_write_together, lock_folder
from ..._core.text import printable
from ...envs._registry import PAPER_IDS
from .._policies import POLICY_NAMES, PolicyChoice, Source, chosen_policies, seeded_generators
from .._scoring import MAX_EPISODES, MAX_SEED, EnvChoice, EvaluationEnv, describe, message_of
from .._stress import (
    BUDGET,
    LEAST_BUDGET,
    TOLERANCE,
    StressResult,
    draw_maps,
    stress_in,
    write_results,
)
from .options import add_env_arguments, add_policy_arguments, chosen_envs, with_filter

_FILES = RESULTS_FILE, MAP_FILE = "stress.json", "map.png"
_USUAL_POLICIES = "layered", "mpct"
"""The policies that are tested if --policy names none."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add_policy_arguments(parser, POLICY_NAMES, " and ".join(_USUAL_POLICIES))
    about = (
        f"the most episodes that the search plays for each policy, at least {LEAST_BUDGET} "
        "(default: %(default)s)"
    )
    add("--budget", type=int, default=BUDGET, metavar="N", help=about)
    about = "the seed that chooses the episodes (default: 0)"
    add("--seed", type=int, default=0, metavar="N", help=about)
    about = (
        "the tracking error, in half-ranges, within which a closed loop counts as having reached "
        "its setpoint (default: %(default)s)"
    )
    add("--tolerance", type=float, default=TOLERANCE, metavar="SHARE", help=about)
    add_env_arguments(parser, "DoubleIntegrator-v0; stress takes one environment")

    add = parser.add_argument_group("files").add_argument
    about = (
        f"the folder for {RESULTS_FILE} and {MAP_FILE}. The map plays up to about 2,500 more "
        "episodes for each policy, whatever the budget (default: no files are written)"
    )
    add("--out", type=Path, metavar="DIR", help=about)
    about = "replace the results in the folder of --out (default: stop with an error)"
    add("--overwrite", action="store_true", help=about)


def run(args: argparse.Namespace) -> int:
    """Test the policies. Return 1 if the search found a failing episode, and otherwise 0."""
    out: Path | None = args.out and args.out.absolute()  # a policy may change the working folder
    as_count("--budget", args.budget, LEAST_BUDGET, MAX_EPISODES)
    as_count("--seed", args.seed, 0, MAX_SEED)
    as_number("--tolerance", args.tolerance, 0.0)
    choices = chosen_envs(args, PAPER_IDS[:1])
    if len(choices) != 1:
        raise InvalidArgumentError(f"stress takes one environment at a time, got {len(choices)}")
    choice = with_filter(choices[0], args.filter)
    policies = chosen_policies(args.policy, choices, args.wrapper, _USUAL_POLICIES)
    named = [policy for policy in policies if policy.named]
    members = list(_members(named or policies, choice))

    results: dict[str, StressResult] = {}
    with lock_folder(out) if out else nullcontext(), seeded_generators(args.seed):
        existing = [name for name in _FILES if out and (out / name).exists()]
        if existing and not args.overwrite:
            raise InvalidArgumentError(
                printable(
                    f"{args.out} holds {existing[0]}; choose another --out or add --overwrite"
                )
            )
        built = [(name, *_built(name, source, choice, args.seed)) for name, source in members]
        for name, evaluation_env, policy in built:
            results[name] = stress_in(
                evaluation_env, policy, args.budget, args.seed, args.tolerance
            )
            print(f"{name} on {choice.label}\n{results[name]}\n", flush=True)
        if out is not None:
            print("Drawing the map, with up to about 2,500 episodes for each policy.", flush=True)
            with atomic_write_together(out) as new:
                write_results(new / RESULTS_FILE, results, environment=choice.record)
                draw_maps(results, new / MAP_FILE)
            print(f"Wrote {' and '.join(_FILES)} in {printable(str(args.out))}")
    found = any(result.cases for result in results.values())
    if found and out is None:
        print("With --out DIR, each case is saved with the seed and the options that replay it.")
    return int(found)


def _members(policies: list[PolicyChoice], choice: EnvChoice) -> Iterator[tuple[str, Source]]:
    """Yield the name and the source of each policy. Each training seed is tested by itself."""
    for policy in policies:
        sources = policy.members(choice)
        for source in sources:
            if len(sources) == 1:
                yield policy.label, source
            elif source.kind == "shipped":
                yield f"{policy.label}, seed {source.seed}", source
            else:
                yield f"{policy.label}, {printable(source.text)}", source


def _built(name: str, source: Source, choice: EnvChoice, seed: int) -> tuple[EvaluationEnv, object]:
    """Build a policy, and return the environment in which it is tested, and the policy."""
    choice = source.environment(choice)
    env = choice.to_play()
    env.action_space.seed(seed)
    try:
        return EvaluationEnv.chosen(choice), source.maker(choice)(env)
    except source.expected_errors as error:
        reason = message_of(error) if isinstance(error, SetpointGymError) else describe(error)
        raise InvalidArgumentError(f"cannot build {name} for {choice.label}: {reason}") from None
