"""The functions for users: `stress`, `assert_safe` and `assert_tracks`."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any, NoReturn

from ..._core.checks import as_count, as_flag, as_number
from ..._core.errors import InvalidArgumentError, SetpointWarning
from ..._core.progress import progress
from .._scoring import ERROR, MAX_EPISODES, EvaluationEnv, Share, Wrappers
from .cases import StressCase, failure_case, stall_case
from .maps import Plane, planes_of
from .replay import replay_lines
from .result import StressResult
from .runs import Run, Runner
from .search import Search

BUDGET = 3000
"""The default number of episodes that the search of `stress` may play."""

LEAST_BUDGET = 10
"""The fewest episodes that `budget` may allow. Each stage of the search then gets at least one."""

TOLERANCE = 0.05
"""The default error, in half-ranges, within which a closed loop has reached its setpoint."""

_MOST_CASES = 5
"""A `StressResult` reports at most this many failures."""

_LONGEST_WAIT = 1_000_000
"""The largest deadline `within` that `assert_tracks` accepts, in steps."""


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
    """Search for episodes in which a policy fails, although other inputs would not have failed.

    The search tries starts at the corners and on the edge of the recoverable set, extreme
    setpoints, switches at critical moments, and extreme disturbances, loads and true plants. If
    nothing fails, an optimiser varies the episodes that came nearest to a bound. A search that
    finds no failure does not prove that the policy is safe.

    The result is a `StressResult`.

    Args:
        policy: An object with `predict`, a function from an observation to an action, or the path
            of a saved Stable-Baselines3 model. Loading a model runs code from its files.
        env: A registered ID, the path of a plant file, or a single environment.
        budget: The most episodes that the search plays, at least 10. More episodes are played to
            simplify a failure, and to give a slow loop time to reach its setpoint.
        seed: The seed that chooses the episodes.
        tolerance: The error, in half-ranges, within which a loop has arrived at its setpoint.
        wrappers: Functions that each take an environment and wrap it, innermost first.
        **env_kwargs: Arguments of `gym.make`. The argument `episode_steps` also sets the time
            limit.
    """
    evaluation_env = _evaluation_env(env, env_kwargs, wrappers)
    return stress_in(evaluation_env, evaluation_env.loaded(policy), budget, seed, tolerance)


def stress_in(
    evaluation_env: EvaluationEnv, policy: Any, budget: int, seed: int, tolerance: float
) -> StressResult:
    """Run `stress` on an environment that has already been made."""
    budget = as_count("budget", budget, LEAST_BUDGET, MAX_EPISODES)
    with _running(evaluation_env, policy, seed, tolerance) as runner:
        with progress("stress") as report:
            search = Search(runner, budget, report, first_only=False)
            search.run()
            report("waiting for slow loops")
            ordinary = runner.with_extended_runs(search.without_unavoidable(search.ordinary))
            edge = runner.with_extended_runs(search.without_unavoidable(search.edge))
            report("shrinking")
            cases = _cases(runner, search)
        stalled = _mildest_stall(ordinary + edge, None)
        stalls = () if stalled is None else (stall_case(runner, stalled, None),)

    @cache
    def planes() -> list[Plane]:
        """Compute the maps of the domain. That takes many episodes, so it is done on demand."""
        with _running(evaluation_env, policy, seed, tolerance) as again:
            return planes_of(again, next(iter(cases + stalls), None))

    failure_numbers = (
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
        first_failure=next(failure_numbers, None) if cases else None,
        settings={
            "environment": getattr(evaluation_env.env.unwrapped.spec, "id", None),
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
    """Raise an `AssertionError` at the first avoidable failure that the search of `stress` finds.

    The message names the bound, the step and the start, and has lines of Python that replay the
    episode. If the policy itself raised an exception, that exception is raised instead, with the
    message as a note. The assertion also fails if more than half of the episodes fail, even without
    a witness.

    Args:
        policy: An object with `predict`, a function from an observation to an action, or the path
            of a saved Stable-Baselines3 model. Loading a model runs code from its files.
        env: A registered ID, the path of a plant file, or a single environment.
        budget: The most episodes that the search plays, at least 10.
        seed: The seed that chooses the episodes.
        wrappers: Functions that each take an environment and wrap it, innermost first.
        **env_kwargs: Arguments of `gym.make`. The argument `episode_steps` also sets the time
            limit.
    """
    __tracebackhide__ = True  # pytest then shows the user's line, and not this function
    budget = as_count("budget", budget, LEAST_BUDGET, MAX_EPISODES)
    evaluation_env = _evaluation_env(env, env_kwargs, wrappers)
    policy = evaluation_env.loaded(policy)
    with (
        _running(evaluation_env, policy, seed, TOLERANCE) as runner,
        progress("assert_safe") as report,
    ):
        search = Search(runner, budget, report, first_only=True)
        search.run()
        failure = search.avoidable_failure(search.runs)
        case = None if failure is None else failure_case(runner, failure)
    if case is not None:
        _fail(case, replay_lines(case, env, env_kwargs, wrappers))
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
    """Raise an `AssertionError` unless the policy stays safe and arrives at its setpoints.

    Each episode has one setpoint. A loop has arrived if its error stays within the tolerance for a
    tenth of an episode. If no disturbance or load pushes the plant, the error must also stay within
    the tolerance until the end. Failures are reported as `assert_safe` reports them.

    Args:
        policy: An object with `predict`, a function from an observation to an action, or the path
            of a saved Stable-Baselines3 model. Loading a model runs code from its files.
        env: A registered ID, the path of a plant file, or a single environment.
        tolerance: The error, in half-ranges, within which a loop has arrived at its setpoint.
        within: The step by which the loop must arrive. By default, a loop that is still moving at
            the end of an episode gets five times the length of an episode.
        edge: Whether half of the episodes begin near the edge of the recoverable set, with an
            extreme setpoint. The other episodes have ordinary starts.
        budget: The number of episodes to play, at least 10.
        seed: The seed that chooses the episodes.
        wrappers: Functions that each take an environment and wrap it, innermost first.
        **env_kwargs: Arguments of `gym.make`. The argument `episode_steps` also sets the time
            limit.
    """
    __tracebackhide__ = True
    budget = as_count("budget", budget, LEAST_BUDGET, MAX_EPISODES)
    within = None if within is None else as_count("within", within, 0, _LONGEST_WAIT)
    edge_starts = budget // 2 if as_flag("edge", edge) else 0
    evaluation_env = _evaluation_env(env, env_kwargs, wrappers)
    policy = evaluation_env.loaded(policy)
    with (
        _running(evaluation_env, policy, seed, tolerance) as runner,
        progress("assert_tracks") as report,
    ):
        search = Search(runner, budget, report, first_only=False)
        search.sample(edge_starts, budget - edge_starts)
        case = None
        if (failure := search.avoidable_failure(search.runs)) is not None:
            case = failure_case(runner, failure)
        elif stalled := _mildest_stall(runner.with_extended_runs(search.runs, within), within):
            case = stall_case(runner, stalled, within)
    if case is not None:
        _fail(case, replay_lines(case, env, env_kwargs, wrappers))
    _require_evidence(search)


def _evaluation_env(env: Any, settings: dict[str, Any], wrappers: Wrappers) -> EvaluationEnv:
    return EvaluationEnv.of(env, settings, wrappers, 0, None)


@contextmanager
def _running(
    evaluation_env: EvaluationEnv, policy: Any, seed: int, tolerance: float
) -> Iterator[Runner]:
    """Check the policy and the arguments, and yield a `Runner` for the policy's trials."""
    seed = as_count("seed", seed, 0)
    if not as_number("tolerance", tolerance, 0.0):
        raise InvalidArgumentError("tolerance must be above 0")
    # The result reports the setpoints that are not reached, so warnings about them are not needed.
    with (
        evaluation_env.adapting_policy(policy),
        warnings.catch_warnings(action="ignore", category=SetpointWarning),
    ):
        yield Runner(policy, evaluation_env, seed, float(tolerance))


def _cases(runner: Runner, search: Search) -> tuple[StressCase, ...]:
    """Return a `StressCase` for each of the most frequent kinds of failure, the simplest first.

    Failures are of one kind if they have the same outcome and break the same bound. Failures that
    did not happen again on replay are returned only if there are no others.
    """
    kinds: dict[tuple[str, str], list[Run]] = {}
    for run in search.runs:
        if run.failed:
            kinds.setdefault(run.kind, []).append(run)
    cases: dict[tuple[str, str | None], StressCase] = {}
    for runs in sorted(kinds.values(), key=len, reverse=True):
        if len(cases) < _MOST_CASES and (fair := search.avoidable_failure(runs)) is not None:
            case = failure_case(runner, fair)
            cases.setdefault((case.outcome, case.bound), case)
    repeating = [case for case in cases.values() if case.repeats] or list(cases.values())
    return tuple(sorted(repeating, key=lambda case: (len(case.options["schedule"]), case.depth)))


def _mildest_stall(runs: Sequence[Run], within: int | None) -> Run | None:
    """Return the run that starts nearest to the centre among those that are safe but late.

    A run is late if it never reached its setpoint, or did so after the step `within`. A run that
    failed when it was played again in a longer episode is preferred. The result is None if no run
    is late.
    """

    def is_late(run: Run) -> bool:
        return run.arrival is None or (within is not None and run.arrival > within)

    stalled = [run for run in runs if not run.failed and is_late(run)]
    return min(stalled, key=lambda run: (not run.longest.failed, run.trial.depth), default=None)


def _fail(case: StressCase, replay: list[str]) -> NoReturn:
    """Raise the error that reports a failed or late episode, with the code that replays it."""
    __tracebackhide__ = True
    message = "\n    ".join([f"{case}\nTo play it again:", *replay])
    if case.outcome == ERROR and case.error is not None:
        case.error.add_note(message)
        raise case.error
    raise AssertionError(message) from case.error


def _require_evidence(search: Search) -> None:
    """Fail the test if most episodes failed, even though no failure was proved to be avoidable."""
    __tracebackhide__ = True
    failed = sum(run.failed for run in search.runs)
    if 2 * failed > len(search.runs):
        raise AssertionError(
            f"The policy failed in {failed} of {len(search.runs)} episodes. No better inputs were "
            "found for those that were examined, so the environment itself may be too hard."
        )
