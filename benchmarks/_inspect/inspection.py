"""The facts about a plant that `inspect` computes: its layers, its speed, and any warnings."""

import warnings
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._core.checks import Array, Indices
from ..._core.errors import InvalidArgumentError, NumericalError, OutsideDomainError
from ..._core.progress import progress
from ..._core.tolerances import SAME_NUMBER
from ...controllers import LayeredMPC, TrackingMPC
from ...envs._task import Task
from ...sets import SetSequence
from ...sets._polytope import draw_points
from ...sets._reachable import (
    ExplicitDomain,
    domain_of,
    path_depth,
    setpoint_sampler,
    start_sampler,
)

SETTLED = 0.01
"""A transition has ended when each state is within this share of its half-range of the setpoint."""
TRANSITIONS = 9
"""The number of random transitions that are simulated. It is odd, so one of them is the median."""

HORIZONS = (*range(1, 13), 15, 20, 30, 40, 60)
"""The horizons that `inspect` tries, to find the shortest that ends transitions in an episode."""

_LONGEST_TRANSITION = 5000
"""A transition is simulated for at most this many steps, however long an episode is."""


@dataclass(frozen=True)
class Inspection:
    """Facts about a task, each computed on first use. `samples` is the number of starts to draw."""

    task: Task
    samples: int

    @property
    def state_labels(self) -> tuple[str, ...]:
        return tuple(map(str, self.task.model.quantities.shown_labels))

    @property
    def input_labels(self) -> tuple[str, ...]:
        return tuple(map(str, self.task.model.quantities.u_labels))

    @property
    def sets(self) -> SetSequence | None:
        """The explicit sets S_i, or None if the plant has implicit layers."""
        domain = domain_of(self.task.model)
        return domain.sets if isinstance(domain, ExplicitDomain) else None

    @cached_property
    def controller(self) -> LayeredMPC | str:
        """The layered MPC with the task's settings, or the reason why it cannot be built."""
        task = self.task
        weights = task.weights
        try:
            return LayeredMPC(task.plant, task.horizon, Q=weights.Q, R=weights.R, T=weights.T)
        except InvalidArgumentError as error:
            return str(error)

    @cached_property
    def starts(self) -> Array:
        """Ordinary starts of the task, one in each row."""
        sampler = start_sampler(self.task.model)
        return sampler(np.random.default_rng(0).random((sampler.numbers_needed, self.samples))).T

    @cached_property
    def depths(self) -> Indices:
        """For each start, the first of N, 2N, 4N, … steps in which it can reach X_s, or else 0.

        N is the task's horizon, raised if it is too short to move the plant between equilibria.
        """
        model = self.task.model
        found = np.zeros(self.samples, np.intp)
        longest = path_depth(model)
        steps = max(self.task.horizon, model.shortest_horizon)
        with progress("layers of the starts") as report:
            while len(left := np.flatnonzero(found == 0)):
                report(f"{steps} steps")
                covered = self._tracking(steps).covers(self.starts[left])
                found[left[covered]] = steps
                if steps >= longest:
                    break
                steps = min(2 * steps, longest)
        return found

    @cached_property
    def transition_limit(self) -> int:
        """The most steps for which a transition is simulated."""
        return min(self.task.episode_steps, _LONGEST_TRANSITION)

    @cached_property
    def transition_steps(self) -> int | None:
        """The median steps between two setpoints with the task's horizon, or None if too many."""
        return self.median_transition(self.task.horizon)

    @cached_property
    def useful_horizon(self) -> tuple[int, int] | None:
        """The shortest useful horizon and the steps of its median transition, or None.

        A horizon is useful if its median transition ends within an episode.
        """
        with progress("shortest useful horizon") as report:
            for horizon in sorted({*HORIZONS, self.task.horizon}):
                report(f"trying {horizon}")
                if (steps := self.median_transition(horizon)) is not None:
                    return horizon, steps
        return None

    def median_transition(self, horizon: int) -> int | None:
        """Return the median number of steps from one random setpoint to another.

        Returns None if most transitions do not end within `transition_limit` steps. MPC for
        tracking is simulated, because a transition between equilibria stays in layer 0, where the
        layered MPC acts in the same way.
        """
        plant = self.task.plant
        model = self.task.model
        if horizon < model.shortest_horizon:
            return None
        policy = self._tracking(horizon)
        equilibria = draw_points(setpoint_sampler(model), TRANSITIONS + 1, 0)
        states, setpoints = equilibria[:-1], equilibria[1:]
        arrived = np.zeros(TRANSITIONS, dtype=bool)
        tolerance = SETTLED * model.region.states.scale
        for step in range(self.transition_limit + 1):
            arrived |= (np.abs(states - setpoints) <= tolerance).all(axis=1)
            if 2 * arrived.sum() > TRANSITIONS:
                return step
            try:
                actions = policy.predict(np.hstack([states, setpoints]))[0]
            except (NumericalError, OutsideDomainError):
                break  # the horizon is so short that the MPC can hardly move the plant
            states = model.physical.step(states, plant.input_from_action(actions))
        return None

    def concerns(self) -> list[str]:
        """Return warnings about the plant and the task's settings."""
        task = self.task
        plant = task.plant
        model = task.model
        found = []
        if isinstance(self.controller, str):
            found.append(f"the layered MPC refuses these settings: {self.controller}")
        elif self.transition_steps is None:
            found.append(
                f"most transitions between setpoints take over {self.transition_limit} steps; "
                "raise horizon or episode_steps, or narrow the bounds, which setpoints range over"
            )
        elif self.transition_steps * task.switch_probability > 1:
            found.append(
                f"a setpoint lasts {1 / task.switch_probability:.0f} steps on average, but a "
                f"transition takes {self.transition_steps}; lower switch_probability or raise "
                "horizon"
            )
        used = np.r_[model.x.scale, model.u.scale]
        stated = np.r_[model.region.states.scale, model.region.inputs.scale]
        labels = np.array(self.state_labels + self.input_labels)
        if len(wide := labels[used < stated * (1 - SAME_NUMBER)]):
            found.append(
                f"the bounds of {', '.join(wide)} look like placeholders. The sets allow for that"
                + (", but the scaled Φ divides by them" if task.index.scaled_error else "")
                + ". A file of version 2 can leave them out"
            )
        if plant.equilibria.affine_dimension == 0:
            found.append("X_s is one point, so the setpoint never changes")
        C = plant.C
        if C is not None and (free := (C @ plant.equilibria).affine_dimension) < len(C):
            found.append(
                f"at equilibrium, only {free} of the {len(C)} outputs can be chosen freely"
            )
        if self.sets is None and (lost := int((self.depths == 0).sum())):
            found.append(f"no path to X_s was found from {lost} of {self.samples} starts")
        return found

    def _tracking(self, horizon: int) -> TrackingMPC:
        """Return MPC for tracking with a terminal equality and the task's weights."""
        Q, R, T = self.task.weights.Q, self.task.weights.R, self.task.weights.T
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*will crawl")  # short horizons are tried on purpose
            return TrackingMPC(self.task.plant, horizon, terminal="equality", Q=Q, R=R, T=T)
