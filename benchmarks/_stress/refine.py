"""Near misses made nearer, by SciPy's differential evolution on their margin."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import differential_evolution

from ..._core.checks import Array
from ..._core.tolerances import EDGE_SHARE, FAINTEST
from .runs import Run
from .trials import Trial, TrialSpace

_POPULATION = 20
_GENERATIONS = 8
"""The least that a near miss gets, if the budget allows."""

_NEIGHBOURS = 4
"""The start may move toward so many corners."""

_FREE_SWITCHES = 4
"""So many of the first setpoints may move, in time and in value."""


def refine(
    space: TrialSpace,
    runs: Sequence[Run],
    budget: int,
    play: Callable[[Sequence[Trial]], list[Run]],
) -> None:
    """Spend the budget on the safe runs of least margin, with and without switches in turn."""
    safe = sorted((run for run in runs if not run.failed), key=lambda run: run.margin)
    held = [run for run in safe if len(run.trial.setpoints) == 1]
    switching = [run for run in safe if len(run.trial.setpoints) > 1]
    in_turn = [run for pair in zip(held, switching, strict=False) for run in pair] or safe
    count = max(budget // (_POPULATION * _GENERATIONS), 1)
    generations = budget // (_POPULATION * count)
    for run in in_turn[:count] if generations else ():
        _evolve(_Neighbourhood(space, run.trial), generations, space.random, play)


def _evolve(
    near: "_Neighbourhood",
    generations: int,
    random: np.random.Generator,
    play: Callable[[Sequence[Trial]], list[Run]],
) -> None:
    def margins(columns: Array) -> Array:
        """A fair failure ends the search in `play`, so any that comes back leads nowhere."""
        runs = play([near.trial(column) for column in columns.T])
        worst = max((run.margin for run in runs), default=0.0) + 1
        found = [worst if run.failed else run.margin for run in runs]
        return np.array(found + [worst] * (columns.shape[1] - len(found)))

    spreads = np.geomspace(0.03, 1.0, _POPULATION)[:, None]
    first = spreads * random.uniform(-1, 1, (_POPULATION, near.size))
    optimiser: Any = differential_evolution  # its stubs differ between versions of SciPy
    optimiser(
        margins,
        [(-1.0, 1.0)] * near.size,
        init=first,
        maxiter=generations - 1,
        tol=0.0,
        polish=False,
        updating="deferred",
        vectorized=True,
        seed=random,
    )


class _Neighbourhood:
    """The trials around one, by numbers in [−1, 1] of which zeros give that trial.

    Starts and setpoints only move toward other fair ones. The sets are convex, so they stay fair.
    """

    def __init__(self, space: TrialSpace, trial: Trial) -> None:
        self._space, self._trial = space, trial
        starts = space.starts
        coordinates = starts.coordinates(trial.start[None])
        self._depth = min(float(starts.depths(coordinates)[0]), EDGE_SHARE)
        self._on_edge = starts.on_the_edge(coordinates)[0]
        distances = np.linalg.norm(starts.corners - self._on_edge, axis=1)
        distances[distances < FAINTEST] = np.inf
        self._corners = starts.corners[distances.argsort()[:_NEIGHBOURS]]
        self._free = sorted(trial.setpoints)[:_FREE_SWITCHES]
        self._anchors = [(space.extreme_setpoint(), space.extreme_setpoint()) for _ in self._free]
        self._parts = np.cumsum([len(self._corners), 1, len(self._free), len(self._free)])
        self.size = int(self._parts[-1]) + 2

    def trial(self, numbers: Array) -> Trial:
        toward, (deeper,), shifts, delays, (plant, jump) = np.split(numbers, self._parts)
        starts, trial = self._space.starts, self._trial
        weights = toward.clip(0) / max(toward.clip(0).sum(), 1.0)
        moved = self._on_edge + weights @ (self._corners - self._on_edge)
        depth = float(np.clip(1 - (1 - self._depth) * 100.0**-deeper, 0.0, EDGE_SHARE))
        return replace(
            trial,
            start=starts.points(depth * starts.pushed_out(moved[None])[0]),
            depth=depth,
            setpoints=self._setpoints(shifts, delays),
            pushes={_shifted(step, jump): push for step, push in trial.pushes.items()},
            true_plant=self._true_plant(plant),
        )

    def _setpoints(self, shifts: Array, delays: Array) -> dict[int, Array]:
        """A switch that moves takes the later ones with it."""
        found, before, moved_to = {}, 0, 0
        for index, (step, setpoint) in enumerate(sorted(self._trial.setpoints.items())):
            gap = step - before
            if index < len(self._free):
                anchor = self._anchors[index][int(shifts[index] > 0)]
                setpoint = setpoint + abs(shifts[index]) * (anchor - setpoint)
                gap = _shifted(gap, delays[index])
            before, moved_to = step, moved_to + gap
            found[moved_to] = setpoint
        return found

    def _true_plant(self, number: float) -> int | None:
        """The lower half of the numbers keep it, and the others pick any."""
        count = self._space.task.true_plants
        if number <= 0 or count == 1:
            return self._trial.true_plant
        return min(int(number * count), count - 1)


def _shifted(step: int, number: float) -> int:
    """Step 0 stays, and no other becomes it."""
    return max(round(step + number * (step + 2)), 1) if step else 0
