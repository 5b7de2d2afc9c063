"""Simplifies a failure: fewer switches, a start nearer to the centre, and round numbers."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from ..._core.checks import Array
from ..._core.errors import InvalidArgumentError
from ..._core.tolerances import EDGE_SHARE, ROUNDING, SET
from ...envs._task import Options
from ...sets._plant import equilibrium_with
from .runs import Run, Runner
from .trials import Trial, TrialSpace

_MILDER = 0.0, 0.2, 0.4, 0.5, 0.6, 0.7, 0.8, 0.85, 0.9, 0.93, 0.96, 0.98, 0.99, 0.995
"""The starts that are tried in place of a failed trial's start.

Each is a share of the distance from the centre of the recoverable set to the failed start.
"""

_DIGITS = 2, 3, 4, 5, 7
"""The numbers of digits to which starts and setpoints are rounded, the fewest first."""

_AT_ONCE = 24
"""The most simpler variants of a failed trial that are played in one attempt to simplify it."""

_ROUNDS = 12
"""The most times in a row that one kind of simplification is applied to a failed trial."""

Simplification = Callable[[TrialSpace, Run], Iterator[Trial]]
"""A function that yields trials which are simpler than a run's trial, the simplest first."""


def shrink_failure(runner: Runner, run: Run) -> Run:
    """Return the simplest run found that has the outcome and the broken bound of `run`.

    Only runs whose failure is avoidable are considered.
    """
    stages: list[tuple[Simplification, int]] = [
        (_fewer_switches, _ROUNDS),
        (_simpler_pushes, _ROUNDS),
        (_milder_starts, 1),
        (_plainer_starts, _ROUNDS),
        (_fewer_switches, _ROUNDS),
        (_milder_starts, 1),
        (_rounder_starts, 1),
        (_rounder_setpoints, 1),
    ]
    for simplification, rounds in stages:
        for _ in range(rounds):
            trials = list(islice(simplification(runner.space, run), _AT_ONCE))
            alike = [each for each in runner.runs(trials) if each.kind == run.kind]
            simpler = next((each for each in alike if runner.has_safe_inputs(each.trial)), None)
            if simpler is None:
                break
            run = simpler
    return run


def _fewer_switches(space: TrialSpace, run: Run) -> Iterator[Trial]:
    """Yield the run's trial with some of its setpoints left out."""
    trial = run.trial
    steps = sorted(trial.setpoints)
    if len(steps) == 1:
        return

    def keeping(kept: list[int]) -> Trial:
        """Return the trial with only these steps' setpoints. The first holds from step 0."""
        setpoints = {step: trial.setpoints[step] for step in kept[1:]}
        return replace(trial, setpoints={0: trial.setpoints[kept[0]]} | setpoints)

    def keeping_earlier(kept: list[int]) -> Trial:
        """Return the trial with only these setpoints, shifted so that the first is at step 0."""
        return replace(trial, setpoints={step - kept[0]: trial.setpoints[step] for step in kept})

    # The policy saw only the setpoints up to the step of its failure.
    seen = [step for step in steps if step <= run.step]
    yield from (keeping([step]) for step in dict.fromkeys([seen[0], seen[-1]]))
    for count in (2, 3, 4, len(seen) // 2):
        if 1 < count < len(seen):
            yield keeping(seen[:count])
            yield keeping(seen[-count:])
            yield keeping_earlier(seen[-count:])
    if len(seen) < len(steps):
        yield keeping(seen)
    # Leave out two successive setpoints, and then single setpoints.
    for size in (2, 1):
        if size < len(steps):
            for first in range(len(steps) - size + 1):
                yield keeping(steps[:first] + steps[first + size :])


def _simpler_pushes(space: TrialSpace, run: Run) -> Iterator[Trial]:
    """Yield the run's trial without any push, and then with each of its pushes held constant."""
    trial = run.trial
    if space.task.push_name is None:
        return
    nothing = np.zeros(space.task.push_set.dimension)
    is_calm = len(trial.pushes) == 1 and not trial.pushes[0].any()
    if not is_calm and space.task.push_set.contains(nothing):
        yield replace(trial, pushes={0: nothing})
    if len(trial.pushes) > 1:
        yield from (replace(trial, pushes={0: push}) for push in trial.pushes.values())


def _milder_starts(space: TrialSpace, run: Run) -> Iterator[Trial]:
    """Yield the run's trial with starts on the line from the centre to its own start."""
    trial = run.trial
    centre = space.starts.centre
    if (trial.start == centre).all():
        return
    for share in _MILDER:
        start = centre + share * (trial.start - centre)
        yield replace(trial, start=start, depth=share * trial.depth)


def _plainer_starts(space: TrialSpace, run: Run) -> Iterator[Trial]:
    """Yield the run's trial with some coordinates of its start set to those of the centre.

    A start that would lie nearer to the edge is left out.
    """
    starts = space.starts
    trial = run.trial
    coordinates = starts.coordinates(trial.start[None])[0]
    nonzero = [index for index in np.argsort(np.abs(coordinates)) if abs(coordinates[index]) > SET]
    deepest = space.depth(trial.start) + SET if nonzero else 0.0
    groups = [[index] for index in nonzero]
    if len(nonzero) > 3:
        groups.insert(0, nonzero[: len(nonzero) // 2])  # first try the smallest half together
    for indices in groups:
        plainer = coordinates.copy()
        plainer[indices] = 0.0
        if (depth := float(starts.depths(plainer[None])[0])) <= deepest:
            yield replace(trial, start=starts.points(plainer), depth=depth)


def _rounder_starts(space: TrialSpace, run: Run) -> Iterator[Trial]:
    """Yield the run's trial with the user's states of its start rounded."""
    trial = run.trial
    model = space.task.model
    shown = model.quantities.shown
    own, added = np.split(trial.start, [shown])
    centre = space.starts.centre[:shown]
    ranges = model.region.states.scale[:shown]
    deepest = max(space.depth(trial.start), EDGE_SHARE)
    for digits in _DIGITS:
        start = np.r_[_rounded(own, centre, ranges, digits), added]
        if not model.quantities.x_labels:
            start = space.whole(start[:shown])
        rounder = replace(trial, start=start, depth=space.depth(start))
        if rounder.depth <= deepest and _is_valid(space, rounder):
            yield rounder


def _rounder_setpoints(space: TrialSpace, run: Run) -> Iterator[Trial]:
    """Yield the run's trial with all of its setpoints rounded."""
    trial = run.trial
    task = space.task
    centre = space.as_given(space.extreme_setpoints.mean(axis=0))
    for digits in _DIGITS:
        setpoints = {
            step: _rounded(space.as_given(setpoint), centre, space.setpoint_ranges, digits)
            for step, setpoint in trial.setpoints.items()
        }
        try:
            if task.is_stated_problem:
                setpoints = {
                    step: equilibrium_with(task.model, "setpoint", outputs)
                    for step, outputs in setpoints.items()
                }
        except InvalidArgumentError:
            continue
        rounder = replace(trial, setpoints=setpoints)
        if all(map(space.is_in_range, setpoints.values())) and _is_valid(space, rounder):
            yield rounder


def _rounded(values: Array, centre: Array, ranges: Array, digits: int) -> Array:
    """Return the values rounded toward `centre`, to the first `digits` digits of `ranges`.

    A value that is already round stays as it is. A value within one unit of the last digit from the
    centre is rounded to the nearest.
    """
    unit = 10.0 ** (np.ceil(np.log10(np.maximum(ranges, ROUNDING))) - digits)
    counts = values / unit
    inward = np.where(values > centre, np.floor(counts + SET), np.ceil(counts - SET))
    near_centre = np.abs(values - centre) < unit
    return np.asarray(np.where(near_centre, np.round(counts), inward) * unit)


def _is_valid(space: TrialSpace, trial: Trial) -> bool:
    """Return whether `reset` accepts the options of the trial."""
    try:
        Options.parse(space.task, space.options(trial), 1)
    except InvalidArgumentError:
        return False
    return True
