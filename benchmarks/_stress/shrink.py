"""A failure made as plain as it can be: the fewest switches, the mildest start, round numbers."""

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
"""Shares of the way from the centre to a start."""

_DIGITS = 2, 3, 4, 5, 7
_AT_ONCE, _ROUNDS = 24, 12
"""A simplification tries so many trials in a round, and has at most so many rounds."""

Simplification = Callable[[TrialSpace, Run], Iterator[Trial]]
"""Yields simpler trials than a run's, the simplest first."""


def shrunk(runner: Runner, run: Run) -> Run:
    """The simplest run found that fails in the same way, and is still fair."""
    steps: list[tuple[Simplification, int]] = [
        (_fewer_switches, _ROUNDS),
        (_calmer_world, _ROUNDS),
        (_milder_starts, 1),
        (_plainer_starts, _ROUNDS),
        (_fewer_switches, _ROUNDS),
        (_milder_starts, 1),
        (_rounder_starts, 1),
        (_rounder_setpoints, 1),
    ]
    for simplification, rounds in steps:
        for _ in range(rounds):
            trials = list(islice(simplification(runner.space, run), _AT_ONCE))
            alike = [each for each in runner.runs(trials) if each.kind == run.kind]
            simpler = next((each for each in alike if runner.is_fair(each.trial)), None)
            if simpler is None:
                break
            run = simpler
    return run


def _fewer_switches(space: TrialSpace, run: Run) -> Iterator[Trial]:
    trial = run.trial
    steps = sorted(trial.setpoints)
    if len(steps) == 1:
        return

    def keeping(kept: list[int]) -> Trial:
        """The first of those setpoints holds from the start."""
        setpoints = {step: trial.setpoints[step] for step in kept[1:]}
        return replace(trial, setpoints={0: trial.setpoints[kept[0]]} | setpoints)

    def in_time(kept: list[int]) -> Trial:
        """The switches that are left come as much earlier as the first setpoint does."""
        return replace(trial, setpoints={step - kept[0]: trial.setpoints[step] for step in kept})

    seen = [step for step in steps if step <= run.step]
    yield from (keeping([step]) for step in dict.fromkeys([seen[0], seen[-1]]))
    for count in (2, 3, 4, len(seen) // 2):
        if 1 < count < len(seen):
            yield from (keeping(seen[:count]), keeping(seen[-count:]), in_time(seen[-count:]))
    if len(seen) < len(steps):
        yield keeping(seen)
    for size in (2, 1):
        for first in range(len(steps) - size + 1) if size < len(steps) else ():
            yield keeping(steps[:first] + steps[first + size :])


def _calmer_world(space: TrialSpace, run: Run) -> Iterator[Trial]:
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
    trial, centre = run.trial, space.starts.centre
    for share in _MILDER if (trial.start != centre).any() else ():
        start = centre + share * (trial.start - centre)
        yield replace(trial, start=start, depth=share * trial.depth)


def _plainer_starts(space: TrialSpace, run: Run) -> Iterator[Trial]:
    """With one more coordinate at the centre, where that takes the start no nearer to the edge."""
    starts, trial = space.starts, run.trial
    coordinates = starts.coordinates(trial.start[None])[0]
    moved = [index for index in np.argsort(np.abs(coordinates)) if abs(coordinates[index]) > SET]
    deepest = space.depth(trial.start) + SET if moved else 0.0
    halves = [moved[: len(moved) // 2]] if len(moved) > 3 else []
    for indices in [*halves, *([index] for index in moved)]:
        plainer = coordinates.copy()
        plainer[indices] = 0.0
        if (depth := float(starts.depths(plainer[None])[0])) <= deepest:
            yield replace(trial, start=starts.points(plainer), depth=depth)


def _rounder_starts(space: TrialSpace, run: Run) -> Iterator[Trial]:
    trial, model = run.trial, space.task.model
    shown = model.quantities.shown
    own, added = np.split(trial.start, [shown])
    centre, ranges = space.starts.centre[:shown], model.region.states.scale[:shown]
    deepest = max(space.depth(trial.start), EDGE_SHARE)
    for digits in _DIGITS:
        start = np.r_[_rounded(own, centre, ranges, digits), added]
        if not model.quantities.x_labels:
            start = space.whole(start[:shown])
        rounder = replace(trial, start=start, depth=space.depth(start))
        if rounder.depth <= deepest and _is_valid(space, rounder):
            yield rounder


def _rounder_setpoints(space: TrialSpace, run: Run) -> Iterator[Trial]:
    trial, task = run.trial, space.task
    centre = space.as_given(space.extreme_setpoints.mean(axis=0))
    for digits in _DIGITS:
        setpoints = {
            step: _rounded(space.as_given(setpoint), centre, space.setpoint_ranges, digits)
            for step, setpoint in trial.setpoints.items()
        }
        try:
            if task.by_outputs:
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
    """Toward the centre, to so many digits of each range. What is round already stays."""
    unit = 10.0 ** (np.ceil(np.log10(np.maximum(ranges, ROUNDING))) - digits)
    counts = values / unit
    inward = np.where(values > centre, np.floor(counts + SET), np.ceil(counts - SET))
    return np.asarray(np.where(np.abs(values - centre) < unit, np.round(counts), inward) * unit)


def _is_valid(space: TrialSpace, trial: Trial) -> bool:
    try:
        Options.parse(space.task, space.options(trial), 1)
    except InvalidArgumentError:
        return False
    return True
