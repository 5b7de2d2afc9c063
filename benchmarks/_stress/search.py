"""The stages of the search of `stress`, ordered from the likeliest failures to the rarest."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from itertools import count, islice

import numpy as np
from scipy.constants import golden

from ..._core.checks import Array
from ..._core.tolerances import EDGE_SHARE
from .refine import refine
from .runs import Run, Runner
from .trials import Trial

_BUDGET_SHARES = {"corners": 0.1, "edge": 0.1, "ordinary": 0.07, "probes": 0.35, "switches": 0.2}
"""The share of the search's episodes that each stage plays.

The remainder is spent on varying the trials that came nearest to a bound.
"""

_PROBE_SHARE = 0.25
"""The share of an episode that is played in the stages "corners" and "probes".

Their trials start near the edge of the recoverable set, and a policy that fails from there fails
early.
"""

_SHORTEST_PROBE = 50
"""The fewest steps of a trial in the stages "corners" and "probes", if episodes are that long."""

_BURSTS = 1, 2, 2, 3, 3, 4, 6, 200
"""The possible numbers of switches in a burst, which is a quick series of switches.

Each entry is equally likely. The last entry keeps the setpoint switching for a long time.
"""

_WITNESS_TRIES = 30
"""One call of `Search.avoidable_failure` seeks a witness for at most this many failed runs."""


class _StopError(Exception):
    """Ends the search, because an avoidable failure was found and no more are wanted."""


class Search:
    """Searches for failures in at most `budget` episodes.

    With `first_only`, the search stops at the first avoidable failure. `report` gets progress
    messages.
    """

    def __init__(
        self, runner: Runner, budget: int, report: Callable[[str], None], *, first_only: bool
    ) -> None:
        self._runner = runner
        self._space = runner.space
        self._random = runner.space.random
        self._budget = budget
        self._report = report
        self._first_only = first_only
        self.runs: list[Run] = []
        """All runs so far, in the order in which they were played."""
        self.edge: list[Run] = []
        """The runs from a random sample of edge starts. Each run holds one setpoint."""
        self.ordinary: list[Run] = []
        """The runs from a random sample of ordinary starts. Each run holds one setpoint."""
        self.without_witness: set[Trial] = set()
        """The failed trials for which a witness was sought and not found."""

    def run(self) -> None:
        """Play the stages in order.

        If no stage finds an avoidable failure, an optimiser then varies the trials that came
        nearest to a bound.
        """
        space = self._space
        length = self._runner.length
        counts = {key: max(int(share * self._budget), 1) for key, share in _BUDGET_SHARES.items()}
        probe_steps = min(max(int(_PROBE_SHARE * length), _SHORTEST_PROBE), length)
        try:
            self._play("corners", list(islice(self._corners(), counts["corners"])), probe_steps)
            self.sample(counts["edge"], counts["ordinary"])
            self._play(
                "probes", [self._probe(probe_steps) for _ in range(counts["probes"])], probe_steps
            )
            safe = [run for run in self.runs if not run.failed]
            self._play("switches", [self._switching(safe) for _ in range(counts["switches"])])
            if self.avoidable_failure(self.runs) is None:
                self._first_only = True
                left = self._budget - len(self.runs)
                refine(space, self.runs, left, lambda trials: self._play("near misses", trials))
        except _StopError:
            pass

    def sample(self, edge: int, ordinary: int) -> None:
        """Play `edge` random edge starts and `ordinary` ordinary starts, and keep their runs."""
        space = self._space
        trials = [
            space.from_the_edge(space.boundary_point(), space.extreme_setpoint())
            for _ in range(edge)
        ]
        self.edge = self._play("edge starts", trials)
        self.ordinary = self._play("ordinary starts", [space.ordinary() for _ in range(ordinary)])

    def avoidable_failure(self, runs: Sequence[Run]) -> Run | None:
        """Return one of these runs that failed and has a witness, or None.

        Runs with few switches are preferred, and then runs that start near the centre.
        """
        failures = [run for run in runs if run.failed and run.trial not in self.without_witness]
        failures.sort(key=lambda run: (len(run.trial.setpoints), run.trial.depth, run.step))
        return next((run for run in failures[:_WITNESS_TRIES] if self._has_witness(run)), None)

    def without_unavoidable(self, runs: Sequence[Run]) -> list[Run]:
        """Return the runs without the failures that may have been unavoidable."""
        model_is_exact = self._runner.task.levels is None
        return [run for run in runs if not run.failed or model_is_exact or self._has_witness(run)]

    def _has_witness(self, run: Run) -> bool:
        if self._runner.witness(run.trial) is None:
            self.without_witness.add(run.trial)
        return run.trial not in self.without_witness

    def _play(self, stage: str, trials: Sequence[Trial], steps: int | None = None) -> list[Run]:
        """Play and record the trials of a stage, and return their runs."""
        first = len(self.runs)
        with closing(self._runner.runs(trials, steps)) as runs:
            for run in runs:
                self.runs.append(run)
                self._report(f"{stage}, episode {len(self.runs)} of {self._budget}")
                if self._first_only and run.failed and self._runner.task.levels is None:
                    break  # with an exact model, every failure is avoidable
        played = self.runs[first:]
        if self._first_only and self.avoidable_failure(played) is not None:
            raise _StopError
        return played

    def _corners(self) -> Iterator[Trial]:
        """Yield trials from the corners of the recoverable set, without end.

        Each corner first gets the farthest setpoint and the opposite of that setpoint. Later trials
        get setpoints on the line between these two.
        """
        space = self._space
        corners = self._random.permutation(space.starts.corners)
        for corner in corners:
            far = space.opposite(space.starts.points(corner))
            yield space.from_the_edge(corner, far)
            yield space.from_the_edge(corner, space.opposite(far))
        for turn in count():
            # Multiples of the golden ratio fill the line evenly, however many turns there are.
            share = (0.5 + turn * golden) % 1
            for corner in corners:
                far = space.opposite(space.starts.points(corner))
                setpoint = far + share * (space.opposite(far) - far)
                trial = space.from_the_edge(corner, setpoint)
                yield self._perhaps_harder(trial, 1)

    def _probe(self, steps: int) -> Trial:
        """Return a probe: a random trial that starts near the edge and holds one setpoint."""
        space = self._space
        random = self._random
        depth = EDGE_SHARE if random.random() < 0.75 else 1 - 10 ** random.uniform(-3, -0.5)
        setpoint = space.extreme_setpoint() if random.random() < 0.75 else space.any_setpoint()
        trial = space.from_the_edge(self._edge_point(), setpoint, depth)
        return self._perhaps_harder(trial, self._gap(steps))

    def _edge_point(self) -> Array:
        """Return the coordinates of an edge point, on a random ray or between two corners."""
        space = self._space
        if self._random.random() < 0.5:
            return space.boundary_point()
        first = space.any_of(space.starts.corners)
        second = space.any_of(space.starts.corners)
        between = first + self._random.random() ** 3 * (second - first)
        return np.asarray(space.starts.onto_boundary(between[None])[0])

    def _switching(self, safe: Sequence[Run]) -> Trial:
        """Return a random trial with a burst, which is a quick series of switches.

        The burst begins where one of the `safe` runs was fastest or nearest to a bound, or soon
        after an edge start, or during a transition between two opposite setpoints.
        """
        space = self._space
        random = self._random
        length = self._runner.length
        kind = random.random()
        if kind < 0.4 and safe:
            run = safe[int(random.integers(len(safe)))]
            trial = run.trial
            moment = 1 + int(random.choice(run.critical_steps))
        elif kind < 0.65:
            trial = space.from_the_edge(self._edge_point(), space.extreme_setpoint())
            moment = self._gap(length // 10)
        else:
            start = space.extreme_setpoint()
            trial = space.from_start(start, space.opposite(start))
            moment = 1 + int(random.integers(max(length // 2, 1)))
        setpoints = trial.setpoints | self._burst(trial.setpoints[0], moment)
        return self._perhaps_harder(replace(trial, setpoints=setpoints), moment)

    def _burst(self, setpoint: Array, step: int) -> dict[int, Array]:
        """Return a series of switches from `step` on, as a dict from steps to setpoints.

        The switches are about equally far apart. In most bursts, they alternate between opposite
        extreme setpoints.
        """
        space = self._space
        random = self._random
        length = self._runner.length
        gap = self._gap(length // 4)
        reverses = random.random() < 0.75
        switches = {}
        for _ in range(random.choice(_BURSTS)):
            if step >= length:
                break
            setpoint = space.opposite(setpoint) if reverses else space.any_setpoint()
            switches[step] = setpoint
            step += gap + int(random.integers(1 + gap // 4))
        return switches

    def _gap(self, longest: int) -> int:
        """Return a random number of steps from 1 to `longest`, uniform on a logarithmic scale."""
        return int((max(longest, 1) + 1) ** self._random.random())

    def _perhaps_harder(self, trial: Trial, moment: int) -> Trial:
        """With probability 3/4, give the trial extreme pushes and an extreme true plant.

        Otherwise the trial is returned unchanged. `moment` is the step at which the push may
        change.
        """
        if self._random.random() < 0.25:
            return trial
        return self._space.with_extremes(trial, moment)
