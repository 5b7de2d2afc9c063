"""Trials, which are the candidate episodes of a stress test, and the methods that draw them."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..._core.checks import Array
from ..._core.tolerances import EDGE_SHARE, NEGLIGIBLE, ROUNDING, SET
from ...envs._task import Task, UncertainSimulator, script
from ...sets._edge import polytope_extent, recoverable_extent, setpoint_extent
from ...sets._plant import model_of, to_whole_states
from .._scoring import MAX_EPISODES, MAX_SEED

_KEPT_DIGITS = 12
"""The values in reset options are rounded to this many digits of their typical sizes.

Further digits are rounding errors.
"""


@dataclass(frozen=True, eq=False)
class Trial:
    """One candidate episode, in physical units.

    The keys of `setpoints` and `pushes` are steps. Each value holds from its step until the next
    key.
    """

    seed: int
    """The `seed` argument for `evaluate`. It fixes everything that the other fields leave open."""
    start: Array
    depth: float
    """Where the start lies, from 0 at the centre of the recoverable set to 1 at its edge.

    For some trials the value is only a lower bound.
    """
    setpoints: dict[int, Array]
    pushes: dict[int, Array] = field(default_factory=dict)
    """The disturbances or loads. If the dict is empty, the environment draws them at random."""
    true_plant: int | None = None
    """The index of the true plant in the environment's fixed list, or None to draw it."""

    @property
    def reset_seed(self) -> int:
        return self.seed * MAX_EPISODES


class TrialSpace:
    """The starts, setpoints and pushes that a stress test may use on a task.

    The methods draw random trials from these sets. Starts come from the recoverable set, and
    setpoints from the set that the task draws from. An *extreme* value is a corner of its set.
    """

    def __init__(self, task: Task, random: np.random.Generator) -> None:
        self.task = task
        self.random = random
        model = model_of(task.plant)
        self.starts = recoverable_extent(model, task.disturbance, task.levels)
        self._setpoints = setpoint_extent(model, task.disturbance)
        self.extreme_setpoints = self._targets(self._setpoints.corners)

    def options(self, trial: Trial) -> dict[str, Any]:
        """Return the reset options that begin a trial, in the user's own terms and JSON types."""
        model = self.task.model
        ranges = model.region.states.scale
        start = trial.start
        shown = start[: model.quantities.shown]
        # States that the package adds, such as past inputs, are left out if `reset` would fill in
        # the same values.
        if len(shown) < len(start) and (np.abs(self.whole(shown) - start) <= SET * ranges).all():
            start = shown
        options: dict[str, Any] = {"state": _tidy(start, ranges[: len(start)])}
        options["schedule"] = {
            step: _tidy(self.as_given(setpoint), self.setpoint_ranges)
            for step, setpoint in sorted(trial.setpoints.items())
        }
        if trial.pushes and (name := self.task.push_name):
            sizes = np.abs(self.task.push_set.bounds).max(axis=0)
            options[name] = {
                step: _tidy(push, sizes) for step, push in sorted(trial.pushes.items())
            }
        if trial.true_plant is not None:
            options["true_plant"] = trial.true_plant
        return options

    def whole(self, shown: Array) -> Array:
        """Return the whole state at which `reset` starts if it is given only the user's states."""
        return np.asarray(to_whole_states(self.task.model, shown[None])[0])

    def as_given(self, setpoint: Array) -> Array:
        """Return a setpoint as the user gives it: as outputs for a stated problem, or a state."""
        return (
            self.task.model.quantities.outputs(setpoint)
            if self.task.is_stated_problem
            else setpoint
        )

    @cached_property
    def setpoint_ranges(self) -> Array:
        """The typical size of each entry of a setpoint: of each output, or else of each state."""
        model = self.task.model
        ranges = model.region.states.scale
        return np.abs(model.quantities.C) @ ranges if self.task.is_stated_problem else ranges

    def depth(self, start: Array) -> float:
        """Return a start's share of the way from the centre of the recoverable set to its edge."""
        return float(self.starts.depths(self.starts.coordinates(start[None]))[0])

    def is_in_range(self, setpoint: Array) -> bool:
        """Return whether the task could draw this equilibrium as a setpoint."""
        extent = self._setpoints
        centre = self._targets(np.zeros((1, extent.dimension)))
        coordinates = extent.coordinates(extent.centre + setpoint - centre)
        return bool(extent.depths(coordinates)[0] <= self.task.scenarios.setpoint_share + SET)

    def new_seed(self) -> int:
        """Return a random seed for a trial, or 0 if the seed has no effect on this task."""
        return int(self.random.integers(MAX_SEED)) if self.task.scenarios.disturbed else 0

    def ordinary(self) -> Trial:
        """Return a trial with an ordinary start, which holds its first setpoint to the end."""
        seed = int(self.random.integers(MAX_SEED))
        drawn = script(self.task, seed * MAX_EPISODES, 1, with_edges=False)
        if not self.task.scenarios.disturbed:
            seed = 0
        return Trial(seed, drawn.start, self.share_of_room(drawn.start), {0: drawn.setpoints[0]})

    def from_the_edge(
        self, coordinates: Array, setpoint: Array, depth: float = EDGE_SHARE
    ) -> Trial:
        """Return a trial that starts at the share `depth` of the way to the point `coordinates`.

        The point normally lies on the edge of the recoverable set. The trial holds one setpoint.
        """
        return Trial(self.new_seed(), self.starts.points(depth * coordinates), depth, {0: setpoint})

    def from_start(self, start: Array, setpoint: Array) -> Trial:
        """Return a trial with this physical start, which holds one setpoint."""
        return Trial(self.new_seed(), start, self.share_of_room(start), {0: setpoint})

    def boundary_point(self) -> Array:
        """Return the coordinates of a random point on the edge of the recoverable set."""
        if not self.starts.dimension:
            return np.zeros(0)
        return np.asarray(
            self.starts.sample_boundary(self.random.random((1, self.starts.numbers_needed)))[0]
        )

    def extreme_setpoint(self) -> Array:
        """Return a random corner of the set of setpoints."""
        return self.any_of(self.extreme_setpoints)

    def any_setpoint(self) -> Array:
        """Return a random setpoint on the line between two opposite extreme setpoints."""
        first = self.extreme_setpoint()
        second = self.opposite(first)
        return np.asarray(first + self.random.random() * (second - first))

    def opposite(self, state: Array) -> Array:
        """Return the corner of the set of setpoints that is farthest from a state."""
        gaps = (self.extreme_setpoints - state) / self.task.model.region.states.scale
        return np.asarray(self.extreme_setpoints[np.linalg.norm(gaps, axis=1).argmax()])

    def with_extremes(self, trial: Trial, moment: int) -> Trial:
        """Return the trial with an extreme push and an extreme true plant, if the task has them.

        An extreme push is a corner of the set of pushes. An extreme true plant has the least or the
        greatest value of some parameter. In half of the calls, the push is drawn again at the step
        `moment`.
        """
        pushes = {}
        if self.task.push_name is not None:
            pushes[0] = self.any_of(self.extreme_pushes)
            if self.random.random() < 0.5:
                pushes[moment] = self.any_of(self.extreme_pushes)
        plants = self.extreme_plants
        true_plant = int(self.random.choice(plants)) if len(plants) > 1 else None
        return replace(trial, pushes=pushes, true_plant=true_plant)

    @cached_property
    def extreme_pushes(self) -> Array:
        """Corners of the set of disturbances or loads, one in each row."""
        allowed = self.task.push_set
        lower, upper = allowed.bounds
        corners = np.where(self.random.random((64, len(lower))) < 0.5, lower, upper)
        # A box may have too many corners to list, so a random sample of them is used.
        if allowed.contains(corners).all():
            return np.asarray(corners)
        extent = polytope_extent(allowed, np.maximum(upper - lower, ROUNDING))
        return extent.points(extent.corners)

    @cached_property
    def extreme_plants(self) -> list[int]:
        """The indices of the first true plant, and of those in which a parameter is extreme."""
        simulator = self.task.simulator
        if not isinstance(simulator, UncertainSimulator):
            return [0]
        entries = simulator.true_plants.parameters(np.arange(len(simulator.true_plants)))
        varied = entries[np.ptp(entries, axis=1) > NEGLIGIBLE * np.abs(entries).max(axis=1)]
        return sorted({0, *varied.argmin(axis=1).tolist(), *varied.argmax(axis=1).tolist()})

    def shares_of_room(self, states: Array) -> Array:
        """Return for each state the largest share of the room to a bound that it has used.

        The share is 0 at the central equilibrium and 1 on a bound. Rate limits do not count,
        because the actuator keeps them whatever the policy asks for.
        """
        model = self.task.model
        rows = model.X.H[:, : model.order].any(axis=1)
        used = (
            model.x.to_scaled(states) @ model.X.H[rows].T / np.maximum(model.X.h[rows], NEGLIGIBLE)
        )
        return np.asarray(used.max(axis=1, initial=0.0))

    def share_of_room(self, state: Array) -> float:
        return float(self.shares_of_room(state[None])[0])

    def any_of(self, rows: Array) -> Array:
        """Return a random row."""
        return np.asarray(rows[self.random.integers(len(rows))])

    def _targets(self, coordinates: Array) -> Array:
        """Return the setpoints, as states, for coordinates in the set of setpoints."""
        return self.task.scenarios.targets(self._setpoints.points(coordinates).T)[0].T


def _tidy(values: Array, ranges: Array) -> list[float]:
    """Return the values as a list, rounded to `_KEPT_DIGITS` digits of their ranges."""
    places = _KEPT_DIGITS - np.ceil(np.log10(np.maximum(ranges, ROUNDING))).astype(int)
    pairs = zip(values.tolist(), places.tolist(), strict=True)
    return [round(value, place) + 0.0 for value, place in pairs]  # adding 0.0 turns −0.0 into 0.0
