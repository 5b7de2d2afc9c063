"""Plays the trials of a stress test, and summarises each of them as a `Run`."""

from collections.abc import Generator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._core.checks import Array
from ..._core.errors import InvalidArgumentError
from ..._core.tolerances import EDGE_SHARE, SAME_EPISODE, STALL
from ...envs._task import task_of
from ...sets._statement import Bound
from .._clairvoyant import Witness, witness_for
from .._scoring import (
    COMPLETED,
    VIOLATED,
    EpisodeResult,
    EvaluationEnv,
    Trajectory,
    length_of,
    reset_and_script,
)
from .trials import Trial, TrialSpace

_EXTENSION_FACTOR = 5
"""A loop that has not settled by the end of an episode is replayed for this many times as long."""

_DWELL_SHARE = 0.1
"""A loop has arrived once it has stayed near its setpoint for this share of an episode."""

_LEAST_DWELL = 5
"""To count as arrived, a loop must stay near its setpoint for at least this many steps.

In a shorter episode, it must stay there for the whole episode.
"""


@dataclass(frozen=True, eq=False)
class Run:
    """The summary of a trial that has been played."""

    trial: Trial
    outcome: str
    """How the episode ended, in the words of `Evaluation.outcomes`."""
    step: int
    """The step, counted from 0, that left X or had no action. Without a failure, the length."""
    broken: Bound | None
    """The bound that was broken, or None if there was no violation."""
    margin: float
    """How near the run came to a bound. A smaller value is a nearer miss.

    The value is the smallest share of the room to a bound that the run left free, divided by 1 −
    `trial.depth`. The depth is 0 for a start at the centre of the recoverable set, and 1 at its
    edge. So the divisor is the share that a good policy can leave free from that start.
    """
    critical_steps: tuple[int, ...]
    """The two steps at which a switch may do most harm.

    They are the step at which the state moved fastest, and the step at which it was nearest to a
    bound.
    """
    arrival: int | None
    """The step from which the loop stayed near its setpoint, or None if it did not arrive."""
    still_moving: bool
    """Whether the tracking error was still changing at the end of the episode."""
    extended_run: "Run | None" = None
    """The run of the same trial in a longer episode, if the loop was given more time."""

    @property
    def failed(self) -> bool:
        return self.outcome != COMPLETED

    @property
    def kind(self) -> tuple[str, str]:
        """The outcome and the broken bound, by which similar failures are grouped."""
        return self.outcome, str(self.broken)

    @property
    def longest(self) -> "Run":
        """The replay of this trial in a longer episode if there was one, and otherwise this run."""
        return self.extended_run or self


class Runner:
    """Plays the trials of one policy, and judges them.

    A loop has arrived if its error stays within `tolerance`, in half-ranges, for `dwell` steps.
    """

    def __init__(
        self, policy: Any, evaluation_env: EvaluationEnv, seed: int, tolerance: float
    ) -> None:
        self.policy = policy
        self.evaluation_env = evaluation_env
        self.tolerance = tolerance
        self.task = task_of(evaluation_env.env)
        self.length = length_of(evaluation_env.env)
        self.space = TrialSpace(self.task, np.random.default_rng(seed))
        self.dwell = min(max(int(_DWELL_SHARE * self.length), _LEAST_DWELL), self.length)
        self._witnesses: dict[Trial, Witness | None] = {}
        self._require_reset_options()

    def runs(self, trials: Sequence[Trial], steps: int | None = None) -> Generator[Run, None, None]:
        """Play the trials and yield their runs. `steps` replaces the usual episode length."""
        if not trials:
            return
        seeds = [trial.reset_seed for trial in trials]
        options: Any = [self.space.options(trial) for trial in trials]
        with self._evaluation_env_for(steps) as evaluation_env:
            played = evaluation_env.play(self.policy, seeds, options, record=True)
            for trial, each in zip(trials, played, strict=True):
                yield self.summarise(trial, each)

    def replay(self, trial: Trial, steps: int | None = None) -> EpisodeResult:
        """Play one trial alone, exactly as `evaluate` plays it."""
        options = self.space.options(trial)
        with self._evaluation_env_for(steps) as evaluation_env:
            [played] = evaluation_env.play(self.policy, [trial.reset_seed], options, record=True)
        return played

    def extended_steps(self, within: int | None) -> int:
        """Return the length of the longer episode in which a slow loop is played again.

        `within` is the step by which the loop must reach its setpoint, or None.
        """
        return _EXTENSION_FACTOR * self.length if within is None else within + self.dwell

    def with_extended_runs(self, runs: Sequence[Run], within: int | None = None) -> list[Run]:
        """Return the runs, after giving more time to those that were still approaching a setpoint.

        A safe run that has not arrived, and whose error is still changing, is played again in a
        longer episode. That sets its `arrival` and `extended_run`. `within` is the deadline in
        steps, or None.
        """
        steps = self.extended_steps(within)
        late = [run for run in runs if not run.failed and run.arrival is None and run.still_moving]
        trials = [run.trial for run in late] if steps > self.length else []
        longer = {run.trial: run for run in self.runs(trials, steps)}
        updated = []
        for run in runs:
            again = longer.get(run.trial)
            if again is None:
                updated.append(run)
            else:
                updated.append(replace(run, arrival=again.arrival, extended_run=again))
        return updated

    def witness(self, trial: Trial) -> Witness | None:
        """Return a witness for the trial, or None if none is found. The result is cached."""
        if trial not in self._witnesses:
            options = self.space.options(trial)
            self._witnesses[trial] = witness_for(self.evaluation_env.env, trial.reset_seed, options)
        return self._witnesses[trial]

    def has_safe_inputs(self, trial: Trial) -> bool:
        """Return whether the trial is known to have inputs that keep the constraints.

        With an exact model, that is proved for every start in the recoverable set. Under
        uncertainty, the trial needs a witness.
        """
        return self.task.levels is None or self.witness(trial) is not None

    def summarise(self, trial: Trial, played: EpisodeResult) -> Run:
        """Return the summary of a trial that was played with its trajectory recorded."""
        score, _, path = played
        assert path is not None
        step = score.steps
        broken = None
        if score.outcome == VIOLATED:
            step = int(self.task.scorer.outside(path.states[1:].T).argmax())
            broken = self._broken_bound(path.states[step + 1])
        room = 1 - self.space.shares_of_room(path.states[1:])
        speeds = np.abs(np.diff(self.task.model.x.to_scaled(path.states), axis=0)).max(axis=1)
        errors = self.errors(path)
        return Run(
            trial=trial,
            outcome=score.outcome,
            step=step,
            broken=broken,
            margin=float(room.min(initial=1.0)) / (1 - min(trial.depth, EDGE_SHARE)),
            critical_steps=(int(speeds.argmax()), int(room.argmin())) if len(room) else (),
            arrival=self._arrival(errors) if score.outcome == COMPLETED else None,
            still_moving=bool(np.ptp(errors[-self.dwell - 1 :]) > STALL * self.tolerance),
        )

    def errors(self, path: Trajectory) -> Array:
        """Return the largest error among the tracked quantities at each step, in half-ranges."""
        task = self.task
        gaps = path.states - path.setpoints
        if task.index.on_moves:
            return np.asarray(np.abs(gaps @ task.index.rows.T).max(axis=1))
        shown = task.model.quantities.shown
        return np.asarray(np.abs(gaps / task.model.region.states.scale)[:, :shown].max(axis=1))

    def _evaluation_env_for(self, steps: int | None) -> AbstractContextManager[EvaluationEnv]:
        if steps is None:
            return nullcontext(self.evaluation_env)
        return self.evaluation_env.with_episode_steps(steps)

    def _arrival(self, errors: Array) -> int | None:
        """Return the first step from which `errors` stay within the tolerance for `dwell` steps.

        The result is None if there is no such step. If nothing pushes the plant, the errors must
        stay within the tolerance until the end of the episode.
        """
        away = np.flatnonzero(errors > self.tolerance)
        # The error is within the tolerance from each step firsts[i] until just before ends[i].
        firsts = np.r_[0, away + 1]
        ends = np.r_[away, len(errors)]
        long_enough = ends - firsts >= self.dwell
        if self.task.push_name is None:
            long_enough[:-1] = False
        return int(firsts[long_enough.argmax()]) if long_enough.any() else None

    def _broken_bound(self, state: Array) -> Bound:
        """Return the bound that the state exceeds most, measured in half-ranges."""
        model = self.task.model
        ranges = model.region.states.scale
        bounds = model.quantities.bounds(model.physical.X)
        return min(bounds, key=lambda each: each.room(state) / np.linalg.norm(each.row * ranges))

    def _require_reset_options(self) -> None:
        """Raise an error if a wrapper does not pass on the start and setpoints given to `reset`."""
        space = self.space
        start = space.starts.points(space.boundary_point() / 2)
        trial = space.from_start(start, space.extreme_setpoint())
        options = space.options(trial)
        env = self.evaluation_env.env
        given = reset_and_script(env, trial.reset_seed, self.length, options)
        asked = reset_and_script(env.unwrapped, trial.reset_seed, self.length, options)
        gaps = np.vstack([given.start - asked.start, given.setpoints - asked.setpoints])
        if np.abs(gaps / self.task.model.region.states.scale).max() > SAME_EPISODE:
            raise InvalidArgumentError(
                "a wrapper does not pass the options of reset on, so no start can be chosen"
            )
