"""The stages of the search, from the likeliest failures to the rarest."""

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
"""What is left goes to the near misses."""

_PROBE_SHARE, _SHORTEST_PROBE = 0.25, 50
"""A start on the edge is lost early if at all, so most are played for this share of an episode."""

_BURSTS = 1, 2, 2, 3, 3, 4, 6, 200
"""The numbers of switches in a row, each as likely as the others. The last shakes the plant."""

_WITNESS_TRIES = 30
"""So many failures of one kind are tried for a witness, the mildest first."""


class _StopError(Exception):
    """The search has what it was asked for."""


class Search:
    """Plays at most `budget` episodes. With `first_only` it ends at a failure that is fair."""

    def __init__(
        self, runner: Runner, budget: int, report: Callable[[str], None], *, first_only: bool
    ) -> None:
        self._runner, self._space, self._random = runner, runner.space, runner.space.random
        self._budget, self._report, self._first_only = budget, report, first_only
        self.runs: list[Run] = []
        self.edge: list[Run] = []
        self.ordinary: list[Run] = []
        """These two are samples of the starts, each with one setpoint that is held."""
        self.without_witness: set[Trial] = set()

    def run(self) -> None:
        space, length = self._space, self._runner.length
        counts = {key: max(int(share * self._budget), 1) for key, share in _BUDGET_SHARES.items()}
        short = min(max(int(_PROBE_SHARE * length), _SHORTEST_PROBE), length)
        try:
            self._play("corners", list(islice(self._corners(), counts["corners"])), short)
            self.sample(counts["edge"], counts["ordinary"])
            self._play("probes", [self._probe(short) for _ in range(counts["probes"])], short)
            safe = [run for run in self.runs if not run.failed]
            self._play("switches", [self._switching(safe) for _ in range(counts["switches"])])
            if self.fair_failure(self.runs) is None:
                self._first_only = True
                left = self._budget - len(self.runs)
                refine(space, self.runs, left, lambda trials: self._play("near misses", trials))
        except _StopError:
            pass

    def sample(self, edge: int, ordinary: int) -> None:
        space = self._space
        trials = [
            space.from_the_edge(space.rim_point(), space.extreme_setpoint()) for _ in range(edge)
        ]
        self.edge = self._play("edge starts", trials)
        self.ordinary = self._play("ordinary starts", [space.ordinary() for _ in range(ordinary)])

    def fair_failure(self, runs: Sequence[Run]) -> Run | None:
        """Of these runs, a failure with a witness. Few switches and a mild start are preferred."""
        failures = [run for run in runs if run.failed and run.trial not in self.without_witness]
        failures.sort(key=lambda run: (len(run.trial.setpoints), run.trial.depth, run.step))
        return next((run for run in failures[:_WITNESS_TRIES] if self._has_witness(run)), None)

    def counted(self, runs: Sequence[Run]) -> list[Run]:
        """Without the failures that may have been unavoidable."""
        is_proved = self._runner.task.levels is None
        return [run for run in runs if not run.failed or is_proved or self._has_witness(run)]

    def _has_witness(self, run: Run) -> bool:
        if self._runner.witness(run.trial) is None:
            self.without_witness.add(run.trial)
        return run.trial not in self.without_witness

    def _play(self, stage: str, trials: Sequence[Trial], steps: int | None = None) -> list[Run]:
        first = len(self.runs)
        with closing(self._runner.runs(trials, steps)) as runs:
            for run in runs:
                self.runs.append(run)
                self._report(f"{stage}, episode {len(self.runs)} of {self._budget}")
                if self._first_only and run.failed and self._runner.task.levels is None:
                    break  # with an exact model, any failure is a fair one
        played = self.runs[first:]
        if self._first_only and self.fair_failure(played) is not None:
            raise _StopError
        return played

    def _corners(self) -> Iterator[Trial]:
        """Each corner with the farthest setpoint and its opposite, and then with those between."""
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
                trial = space.from_the_edge(corner, far + share * (space.opposite(far) - far))
                yield self._perhaps_harder(trial, 1)

    def _probe(self, steps: int) -> Trial:
        """From near the edge, with one setpoint."""
        space, random = self._space, self._random
        depth = EDGE_SHARE if random.random() < 0.75 else 1 - 10 ** random.uniform(-3, -0.5)
        setpoint = space.extreme_setpoint() if random.random() < 0.75 else space.any_setpoint()
        trial = space.from_the_edge(self._edge_point(), setpoint, depth)
        return self._perhaps_harder(trial, self._gap(steps))

    def _edge_point(self) -> Array:
        """On a random ray, or between two corners."""
        space = self._space
        if self._random.random() < 0.5:
            return space.rim_point()
        first, second = space.any_of(space.starts.corners), space.any_of(space.starts.corners)
        between = first + self._random.random() ** 3 * (second - first)
        return np.asarray(space.starts.pushed_out(between[None])[0])

    def _switching(self, safe: Sequence[Run]) -> Trial:
        """A burst of switches: at a bad moment of a safe run, at the edge, or in a long move."""
        space, random, length = self._space, self._random, self._runner.length
        kind = random.random()
        if kind < 0.4 and safe:
            run = safe[int(random.integers(len(safe)))]
            trial, moment = run.trial, 1 + int(random.choice(run.moments))
        elif kind < 0.65:
            trial = space.from_the_edge(self._edge_point(), space.extreme_setpoint())
            moment = self._gap(length // 10)
        else:
            start = space.extreme_setpoint()
            trial = space.at_rest(start, space.opposite(start))
            moment = 1 + int(random.integers(max(length // 2, 1)))
        setpoints = trial.setpoints | self._burst(trial.setpoints[0], moment)
        return self._perhaps_harder(replace(trial, setpoints=setpoints), moment)

    def _burst(self, setpoint: Array, step: int) -> dict[int, Array]:
        """Mostly reversals between opposite extremes, at gaps that are alike."""
        space, random, length = self._space, self._random, self._runner.length
        gap, reverses, switches = self._gap(length // 4), random.random() < 0.75, {}
        for _ in range(random.choice(_BURSTS)):
            if step >= length:
                break
            setpoint = space.opposite(setpoint) if reverses else space.any_setpoint()
            switches[step] = setpoint
            step += gap + int(random.integers(1 + gap // 4))
        return switches

    def _gap(self, longest: int) -> int:
        """From 1 step up to about the longest, with each order of magnitude as likely."""
        return int((max(longest, 1) + 1) ** self._random.random())

    def _perhaps_harder(self, trial: Trial, moment: int) -> Trial:
        """A quarter keep the disturbances and the true plant that their seed gives."""
        if self._random.random() < 0.25:
            return trial
        return self._space.in_a_hard_world(trial, moment)
