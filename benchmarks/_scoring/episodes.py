"""The plant's side of a closed loop, for a single environment and for a vector environment."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._core.checks import Array, Indices
from ..._core.errors import InvalidArgumentError
from ...envs._single import tally_of
from ...envs._task import Task, task_of, true_states_and_setpoints
from ...envs._vector import mark_unneeded
from .scores import Tally
from .wrapping import length_of

ResetOptions = dict[str, Any] | None
EachOptions = ResetOptions | list[ResetOptions]
"""Reset options that all episodes share, or a list with the options of each episode."""


def options_of(options: EachOptions, episode: int) -> ResetOptions:
    """Return the reset options of the episode with this number."""
    return options[episode] if isinstance(options, list) else options


@dataclass(frozen=True, eq=False, repr=False)
class Trajectory:
    """What the true plant did in an episode, in physical units and with one row for each step.

    There is one more state than there are inputs. If a violation ended the episode, the last state
    lies outside X.
    """

    states: Array
    """The whole states, which are the user's states followed by any that the package adds."""
    setpoints: Array
    """The setpoint of each step, as a whole state."""
    outputs: Array
    """The outputs that belong to `states`."""
    output_setpoints: Array
    """The setpoint of each step, as outputs."""
    inputs: Array
    """The inputs that were applied to the plant."""

    def __repr__(self) -> str:
        return f"<Trajectory of {len(self.inputs)} steps>"


def _trajectory(task: Task, true_rows: ArrayLike, inputs: ArrayLike) -> Trajectory:
    """Build a `Trajectory`. Each row of `true_rows` is a true state followed by its setpoint."""
    states, setpoints = np.hsplit(np.array(true_rows), 2)
    outputs = task.model.quantities.outputs
    applied = np.array(inputs, float).reshape(-1, task.m)
    return Trajectory(states, setpoints, outputs(states), outputs(setpoints), applied)


@dataclass
class Trace:
    """What happened in an episode, and how long each call of the policy took."""

    observations: list[Array] = field(default_factory=list)
    """For each step, the true state followed by the setpoint, whatever the policy saw."""
    inputs: list[Array] = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)


class SingleEpisode:
    """One episode of a single environment, as the plant's side of a `ClosedLoop`.

    The counts of steps and violations, and the sum of the tracking errors, are read from the
    unwrapped environment, so wrappers cannot change them.
    """

    count = 1

    def __init__(self, env: Any, seed: int, options: ResetOptions, trace: Trace | None) -> None:
        self.task = task_of(env)
        self.length = length_of(env)
        self._env = env
        self._seed = seed
        self._options = options
        self._trace = trace
        self._steps = self._violations = self._interventions = 0
        self._total = 0.0

    def start(self) -> Any:
        observation, _ = self._env.reset(seed=self._seed, options=self._options)
        if self._trace is not None:
            self._trace.observations.append(true_states_and_setpoints(self._env)[0])
        return observation

    def advance(self, action: Any, running: Indices) -> tuple[Any, Sequence[int]]:
        """Take a step. Return the observation, and `[0]` if the episode has ended or else `[]`."""
        # Some wrappers return a cost after the reward, as a sixth value.
        observation, *_, terminated, truncated, info = self._env.step(action)
        before = self._steps
        self._steps, self._total, self._violations = tally_of(self._env)
        if info.get("intervened"):
            self._interventions += 1
        if self._trace is not None:
            taken = self._steps - before  # a wrapper may repeat an action
            self._trace.observations += [true_states_and_setpoints(self._env)[0]] * taken
            self._trace.inputs += [info.get("input", np.full(self.task.m, np.nan))] * taken
        if self._steps == self.length or (self._violations and self.task.rewards.terminates):
            return observation, [0]
        if terminated or truncated or not before < self._steps < self.length:
            raise InvalidArgumentError(
                f"a wrapper ended, restarted or overran the episode at step {self._steps} of "
                f"{self.length}, so it has no Φ; set its length with episode_steps"
            )
        return observation, []

    def tallies(self) -> list[Tally]:
        return [Tally(self._steps, self._total, int(self._violations), self._interventions)]

    def trajectory(self, episode: int) -> Trajectory | None:
        if self._trace is None:
            return None
        return _trajectory(self.task, self._trace.observations, self._trace.inputs)


class VectorEpisodes:
    """One episode in each copy of a vector environment, as the plant's side of a `ClosedLoop`.

    An episode that has stopped keeps its last observation, its counts and its sum of errors.
    """

    _observations: Array

    def __init__(self, envs: Any, seeds: Sequence[int], options: EachOptions, record: bool) -> None:
        self.task = task_of(envs)
        self.length = length_of(envs)
        self.count = len(seeds)
        self._envs = envs
        self._seeds = list(seeds)
        self._options = options
        self._steps, self._violations, self._interventions = np.zeros((3, self.count), np.intp)
        self._totals = np.zeros(self.count)
        self._active_count = self.count
        self._record = record
        self._true_rows: list[Array] = []
        self._inputs: list[Array] = []

    def start(self) -> Array:
        self._observations, _ = self._envs.reset(seed=self._seeds, options=self._options)
        if self._record:
            self._true_rows.append(true_states_and_setpoints(self._envs))
        return self._observations

    def advance(self, actions: Array, running: Indices) -> tuple[Array, Sequence[int]]:
        """Take a step. Return the observations, and the numbers of the episodes that ended.

        `actions` has a row for every copy, including the copies whose episodes have stopped.
        """
        if len(running) < self._active_count:
            mark_unneeded(self._envs, np.setdiff1d(np.arange(self.count), running))
            self._active_count = len(running)
        following, _, terminated, _, info = self._envs.step(actions)
        self._steps[running] += 1
        self._totals[running] += info["tracking_error"][running]
        self._violations[running] += info["cost"][running] > 0
        if "intervened" in info:
            self._interventions[running] += info["intervened"][running]
        if self._record:
            self._true_rows.append(true_states_and_setpoints(self._envs))
            self._inputs.append(info["input"].copy())
        ended = terminated[running]
        going_on = running[~ended]
        self._observations[going_on] = following[going_on]
        return self._observations, running[ended].tolist()

    def tallies(self) -> list[Tally]:
        columns = self._steps, self._totals, self._violations, self._interventions
        return [Tally(*row) for row in zip(*(each.tolist() for each in columns), strict=True)]

    def trajectory(self, episode: int) -> Trajectory | None:
        if not self._record:
            return None
        steps = int(self._steps[episode])
        true_rows, inputs = self._recorded
        return _trajectory(self.task, true_rows[: steps + 1, episode], inputs[:steps, episode])

    @cached_property
    def _recorded(self) -> tuple[Array, Array]:
        """The true states and the inputs, each indexed by step and then by episode.

        The value is cached, so it must not be read before all episodes have ended.
        """
        return np.array(self._true_rows), np.reshape(self._inputs, (-1, self.count, self.task.m))
