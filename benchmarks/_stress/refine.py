"""Varies the trials that came near a bound without breaking it, in order to make them fail.

SciPy's differential evolution minimises `Run.margin`, the distance that a run kept from the bounds.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import differential_evolution

from ..._core.checks import Array
from ..._core.tolerances import EDGE_SHARE, NEGLIGIBLE
from .runs import Run
from .trials import Trial, TrialSpace

_POPULATION = 20
"""The number of trials in one generation of the differential evolution."""

_GENERATIONS = 8
"""Each trial that is optimised gets at least this many generations, if the budget allows."""

_NEIGHBOURS = 4
"""A trial's start may move toward this many of the nearest corners of the recoverable set."""

_FREE_SWITCHES = 4
"""The optimiser may change the time and the value of this many of a trial's first setpoints."""


def refine(
    space: TrialSpace,
    runs: Sequence[Run],
    budget: int,
    play: Callable[[Sequence[Trial]], list[Run]],
) -> None:
    """Spend `budget` episodes on varying the safe runs that came nearest to a bound.

    Runs without switches and runs with switches take turns. `play` plays a list of trials.
    """
    safe = sorted((run for run in runs if not run.failed), key=lambda run: run.margin)
    held = [run for run in safe if len(run.trial.setpoints) == 1]
    switching = [run for run in safe if len(run.trial.setpoints) > 1]
    in_turn = [run for pair in zip(held, switching, strict=False) for run in pair] or safe
    count = max(budget // (_POPULATION * _GENERATIONS), 1)
    generations = budget // (_POPULATION * count)
    if not generations:
        return
    for run in in_turn[:count]:
        _evolve(_Neighbourhood(space, run.trial), generations, space.random, play)


def _evolve(
    near: "_Neighbourhood",
    generations: int,
    random: np.random.Generator,
    play: Callable[[Sequence[Trial]], list[Run]],
) -> None:
    """Search the trials in `near` for the trial that comes nearest to a bound, or breaks it."""

    def margins(columns: Array) -> Array:
        """Play the trial that each column describes, and return how near each came to a bound.

        An avoidable failure ends the search inside `play`. So a failure that is returned has no
        witness, and it gets a worse value than all other trials.
        """
        runs = play([near.trial(column) for column in columns.T])
        worst = max((run.margin for run in runs), default=0.0) + 1
        found = [worst if run.failed else run.margin for run in runs]
        return np.array(found + [worst] * (columns.shape[1] - len(found)))

    # The first generation ranges from small changes of the trial to large changes.
    spreads = np.geomspace(0.03, 1.0, _POPULATION)[:, None]
    population = spreads * random.uniform(-1, 1, (_POPULATION, near.size))
    optimiser: Any = differential_evolution  # its stubs differ between versions of SciPy
    optimiser(
        margins,
        [(-1.0, 1.0)] * near.size,
        init=population,
        maxiter=generations - 1,
        tol=0.0,
        polish=False,
        updating="deferred",
        vectorized=True,
        seed=random,
    )


class _Neighbourhood:
    """The trials near a given trial, each described by `size` numbers between −1 and 1.

    Zeros describe the given trial. A start moves only within the recoverable set, and a setpoint
    only toward an extreme setpoint. Both sets are convex, so every such trial is allowed.
    """

    def __init__(self, space: TrialSpace, trial: Trial) -> None:
        self._space = space
        self._trial = trial
        starts = space.starts
        coordinates = starts.coordinates(trial.start[None])
        self._depth = min(float(starts.depths(coordinates)[0]), EDGE_SHARE)
        self._on_edge = starts.on_the_edge(coordinates)[0]
        distances = np.linalg.norm(starts.corners - self._on_edge, axis=1)
        distances[distances < NEGLIGIBLE] = np.inf
        self._corners = starts.corners[distances.argsort()[:_NEIGHBOURS]]
        self._free = sorted(trial.setpoints)[:_FREE_SWITCHES]
        # Each setpoint that may change gets two extreme setpoints as anchors. A negative shift
        # moves it toward the first anchor, and a positive shift toward the second.
        self._anchors = [(space.extreme_setpoint(), space.extreme_setpoint()) for _ in self._free]
        self._parts = np.cumsum([len(self._corners), 1, len(self._free), len(self._free)])
        self.size = int(self._parts[-1]) + 2

    def trial(self, numbers: Array) -> Trial:
        """Return the trial that the numbers describe.

        In order, the numbers move the start toward each nearby corner of the recoverable set,
        change its distance from the centre, shift the setpoints, delay the switches, choose the
        true plant, and delay the change of the push.
        """
        toward, (deeper,), shifts, delays, (plant, push_delay) = np.split(numbers, self._parts)
        starts = self._space.starts
        trial = self._trial
        weights = toward.clip(0) / max(toward.clip(0).sum(), 1.0)
        moved = self._on_edge + weights @ (self._corners - self._on_edge)
        depth = float(np.clip(1 - (1 - self._depth) * 100.0**-deeper, 0.0, EDGE_SHARE))
        return replace(
            trial,
            start=starts.points(depth * starts.onto_boundary(moved[None])[0]),
            depth=depth,
            setpoints=self._setpoints(shifts, delays),
            pushes={_shifted(step, push_delay): push for step, push in trial.pushes.items()},
            true_plant=self._true_plant(plant),
        )

    def _setpoints(self, shifts: Array, delays: Array) -> dict[int, Array]:
        """Return the changed setpoints by step. A delayed switch also delays all later switches."""
        setpoints = {}
        previous_step = 0
        new_step = 0
        for index, (step, setpoint) in enumerate(sorted(self._trial.setpoints.items())):
            gap = step - previous_step
            if index < len(self._free):
                first_anchor, second_anchor = self._anchors[index]
                anchor = second_anchor if shifts[index] > 0 else first_anchor
                setpoint = setpoint + abs(shifts[index]) * (anchor - setpoint)
                gap = _shifted(gap, delays[index])
            previous_step = step
            new_step += gap
            setpoints[new_step] = setpoint
        return setpoints

    def _true_plant(self, number: float) -> int | None:
        """Return the index of the true plant that a `number` between −1 and 1 selects.

        Up to 0, the trial's true plant is kept. The numbers from 0 to 1 span all true plants.
        """
        count = self._space.task.true_plant_count
        if number <= 0 or count == 1:
            return self._trial.true_plant
        return min(int(number * count), count - 1)


def _shifted(step: int, number: float) -> int:
    """Return `step` moved earlier or later by `number * (step + 2)`, for a number from −1 to 1.

    Step 0 does not move, and no other step becomes 0.
    """
    return max(round(step + number * (step + 2)), 1) if step else 0
