"""`stress`, `assert_safe` and `assert_tracks`."""

import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any, NoReturn

import numpy as np

from ..._core.checks import as_count, as_flag, as_number
from ..._core.errors import InvalidArgumentError, SetpointWarning
from ..._core.progress import progress
from .._scoring import ERROR, MAX_EPISODES, Arena, Share, Wrappers, is_name
from .cases import StressCase, failure_case, stall_case
from .maps import Plane, planes_of
from .result import StressResult
from .runs import Run, Runner
from .search import Search

BUDGET, LEAST_BUDGET = 3000, 10
TOLERANCE = 0.05
_MOST_CASES = 5
_LONGEST_WAIT = 1_000_000


def stress(
    policy: Any,
    env: Any,
    *,
    budget: int = BUDGET,
    seed: int = 0,
    tolerance: float = TOLERANCE,
    wrappers: Wrappers = (),
    **env_kwargs: Any,
) -> StressResult:
    """Search for episodes in which a policy fails, although other inputs would not have.

    It tries the corners and the edge of the recoverable set, extreme setpoints, switches at bad
    moments, and the worst disturbances, loads and true plants. If nothing fails, an optimiser
    sharpens the near misses. Finding nothing is no proof that there is nothing to find.

    Args:
        policy: As for `evaluate`.
        env: As for `evaluate`: an ID, the path of a plant file, or a single environment.
        budget: The most episodes that the search plays. Shrinking a case plays some more, and so
            does waiting for a slow loop to arrive.
        seed: Chooses the episodes.
        tolerance: The error, in half-ranges, within which a loop has arrived.
        wrappers: As for `evaluate`.
        **env_kwargs: Arguments of `gym.make`. Here `episode_steps` sets the time limit too.
    """
    return stress_in(_arena(env, env_kwargs, wrappers), policy, budget, seed, tolerance)


def stress_in(arena: Arena, policy: Any, budget: int, seed: int, tolerance: float) -> StressResult:
    budget = as_count("budget", budget, LEAST_BUDGET, MAX_EPISODES)
    with _running(arena, policy, seed, tolerance) as runner:
        with progress("stress") as report:
            search = Search(runner, budget, report, first_only=False)
            search.run()
            report("waiting for slow loops")
            ordinary = runner.with_overtime(search.counted(search.ordinary))
            edge = runner.with_overtime(search.counted(search.edge))
            report("shrinking")
            cases = _cases(runner, search)
        stalled = _mildest_stall(ordinary + edge, None)
        stalls = () if stalled is None else (stall_case(runner, stalled, None),)

    @cache
    def planes() -> list[Plane]:
        with _running(arena, policy, seed, tolerance) as again:
            return planes_of(again, next(iter(cases + stalls), None))

    failures = (
        number
        for number, run in enumerate(search.runs, 1)
        if run.failed and run.trial not in search.without_witness
    )
    return StressResult(
        cases=cases,
        stalls=stalls,
        ordinary_safe=Share(sum(not run.failed for run in ordinary), len(ordinary)),
        ordinary_arrives=Share(sum(run.arrival is not None for run in ordinary), len(ordinary)),
        edge_safe=Share(sum(not run.failed for run in edge), len(edge)),
        edge_arrives=Share(sum(run.arrival is not None for run in edge), len(edge)),
        without_witness=len(search.without_witness),
        episodes=len(search.runs),
        first_failure=next(failures, None) if cases else None,
        settings={
            "environment": getattr(arena.env.unwrapped.spec, "id", None),
            "episode_steps": runner.length,
            "seed": int(seed),
            "budget": budget,
            "tolerance": runner.tolerance,
        },
        _planes=planes,
    )


def assert_safe(
    policy: Any,
    env: Any,
    *,
    budget: int = 1000,
    seed: int = 0,
    wrappers: Wrappers = (),
    **env_kwargs: Any,
) -> None:
    """Fail a test at the first avoidable failure that the search of `stress` finds.

    The `AssertionError` names the bound, the step and the start, and has the lines that replay the
    episode. An exception of the policy's own comes through instead, with those lines as a note.

    Args:
        policy: As for `evaluate`.
        env: As for `evaluate`: an ID, the path of a plant file, or a single environment.
        budget: The most episodes that the search plays.
        seed: Chooses the episodes.
        wrappers: As for `evaluate`.
        **env_kwargs: Arguments of `gym.make`. Here `episode_steps` sets the time limit too.
    """
    __tracebackhide__ = True  # pytest then shows the user's line, and not this function
    budget = as_count("budget", budget, LEAST_BUDGET, MAX_EPISODES)
    arena = _arena(env, env_kwargs, wrappers)
    with _running(arena, policy, seed, TOLERANCE) as runner, progress("assert_safe") as report:
        search = Search(runner, budget, report, first_only=True)
        search.run()
        failure = search.fair_failure(search.runs)
        case = None if failure is None else failure_case(runner, failure)
    if case is not None:
        _fail(case, _replay_lines(case, env, env_kwargs, wrappers))
    _require_evidence(search)


def assert_tracks(
    policy: Any,
    env: Any,
    *,
    tolerance: float = TOLERANCE,
    within: int | None = None,
    edge: bool = True,
    budget: int = 200,
    seed: int = 0,
    wrappers: Wrappers = (),
    **env_kwargs: Any,
) -> None:
    """Fail a test unless the policy stays safe and arrives, in episodes with one setpoint each.

    A loop has arrived if its error stays within the tolerance for a tenth of an episode. Where no
    disturbance or load pushes the plant, it must also stay until the end. Failures are reported
    as by `assert_safe`.

    Args:
        policy: As for `evaluate`.
        env: As for `evaluate`: an ID, the path of a plant file, or a single environment.
        tolerance: The error that counts as arrived, in half-ranges.
        within: The step by which it must arrive. By default a loop that is still moving gets five
            times the length of an episode.
        edge: Whether half of the episodes begin near the edge of the recoverable set, with an
            extreme setpoint. The others are the environment's own.
        budget: The episodes.
        seed: Chooses them.
        wrappers: As for `evaluate`.
        **env_kwargs: Arguments of `gym.make`. Here `episode_steps` sets the time limit too.
    """
    __tracebackhide__ = True
    budget = as_count("budget", budget, LEAST_BUDGET, MAX_EPISODES)
    within = None if within is None else as_count("within", within, 0, _LONGEST_WAIT)
    from_the_edge = budget // 2 if as_flag("edge", edge) else 0
    arena = _arena(env, env_kwargs, wrappers)
    with _running(arena, policy, seed, tolerance) as runner, progress("assert_tracks") as report:
        search = Search(runner, budget, report, first_only=False)
        search.sample(from_the_edge, budget - from_the_edge)
        case = None
        if (failure := search.fair_failure(search.runs)) is not None:
            case = failure_case(runner, failure)
        elif stalled := _mildest_stall(runner.with_overtime(search.runs, within), within):
            case = stall_case(runner, stalled, within)
    if case is not None:
        _fail(case, _replay_lines(case, env, env_kwargs, wrappers))
    _require_evidence(search)


def _arena(env: Any, settings: dict[str, Any], wrappers: Wrappers) -> Arena:
    return Arena.of(env, settings, wrappers, 0, None)


@contextmanager
def _running(arena: Arena, policy: Any, seed: int, tolerance: float) -> Iterator[Runner]:
    seed = as_count("seed", seed, 0)
    if not as_number("tolerance", tolerance, 0.0):
        raise InvalidArgumentError("tolerance must be above 0")
    # The result tells of setpoints that are not reached.
    with (
        arena.admitting(policy),
        warnings.catch_warnings(action="ignore", category=SetpointWarning),
    ):
        yield Runner(policy, arena, seed, float(tolerance))


def _cases(runner: Runner, search: Search) -> tuple[StressCase, ...]:
    """One for each kind of failure, of the commonest kinds."""
    kinds: dict[tuple[str, str], list[Run]] = {}
    for run in search.runs:
        if run.failed:
            kinds.setdefault(run.kind, []).append(run)
    cases: dict[tuple[str, str | None], StressCase] = {}
    for runs in sorted(kinds.values(), key=len, reverse=True):
        if len(cases) < _MOST_CASES and (fair := search.fair_failure(runs)) is not None:
            case = failure_case(runner, fair)
            cases.setdefault((case.outcome, case.bound), case)
    repeating = [case for case in cases.values() if case.repeats] or list(cases.values())
    return tuple(sorted(repeating, key=lambda case: (len(case.options["schedule"]), case.depth)))


def _mildest_stall(runs: Sequence[Run], within: int | None) -> Run | None:
    """One that failed in overtime comes first."""

    def is_late(run: Run) -> bool:
        return run.arrival is None or (within is not None and run.arrival > within)

    stalled = [run for run in runs if not run.failed and is_late(run)]
    return min(stalled, key=lambda run: (not run.longest.failed, run.trial.depth), default=None)


def _fail(case: StressCase, replay: list[str]) -> NoReturn:
    __tracebackhide__ = True
    message = "\n    ".join([f"{case}\nTo play it again:", *replay])
    if case.outcome == ERROR and case.error is not None:
        case.error.add_note(message)
        raise case.error
    raise AssertionError(message) from case.error


def _require_evidence(search: Search) -> None:
    """A test must not pass just because no failure could be proved avoidable."""
    __tracebackhide__ = True
    failed = sum(run.failed for run in search.runs)
    if 2 * failed > len(search.runs):
        raise AssertionError(
            f"The policy failed in {failed} of {len(search.runs)} episodes. No better inputs were "
            "found for those that were examined, so the environment itself may be too hard."
        )


def _replay_lines(
    case: StressCase, env: Any, settings: dict[str, Any], wrappers: Wrappers
) -> list[str]:
    """As Python. An object that has no literal goes by the name of its argument."""
    arguments = ["policy", repr(os.fspath(env)) if is_name(env) else "env", "1", str(case.seed)]
    arguments += ["options=options", "trajectories=True"]
    arguments += ["wrappers=wrappers"] if wrappers else []
    comments = []
    if case.episode_steps is not None and is_name(env):
        settings = settings | {"episode_steps": case.episode_steps}
        settings.pop("max_episode_steps", None)
    elif case.episode_steps is not None:
        comments = [f"# Make env with max_episode_steps = episode_steps = {case.episode_steps}."]
    for name, value in settings.items():
        value = np.dtype(value).name if name == "dtype" else value
        arguments.append(f"{name}={value!r}" if _is_literal(value) else f"{name}={name}")
    return [
        "from setpoint_gym.benchmarks import evaluate",
        *comments,
        f"options = {case.options!r}",
        f"result = evaluate({', '.join(arguments)})",
    ]


def _is_literal(value: Any) -> bool:
    if isinstance(value, dict):
        return all(map(_is_literal, [*value, *value.values()]))
    if isinstance(value, list | tuple):
        return all(map(_is_literal, value))
    return type(value) in (bool, int, float, str, type(None))
