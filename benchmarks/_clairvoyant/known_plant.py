"""The true plant of an episode, in the form that a planner needs."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..._core.checks import Array
from ..._core.linalg import central_jacobian, without_rounding_errors
from ..._core.tolerances import CENTRAL_DIFFERENCE, RANK, ROUNDING
from ...envs._single import true_state_of
from ...envs._task import Script, Task
from ...sets import Polytope
from ...sets._edge import FeedbackPlan


class Linearised(NamedTuple):
    """The time-varying model x⁺ = A_k x + B_k u + push_k, with one entry for each step k."""

    A: list[Array]
    B: list[Array]
    pushes: Array


class KnownPlant:
    """The true plant of one episode with all of its pushes, in scaled coordinates.

    A *point* is a row that holds a state followed by an input.
    """

    def __init__(self, task: Task, episode: Script) -> None:
        model = task.model
        self.model = model
        self._pushes = episode.pushes
        self.steps = len(episode.pushes)
        self.axes, self._step, self.is_linear = task.simulator.true_plant(episode.true_plant)
        self.size = len(self.axes.scale)
        added_states = ((0, 0), (0, self.size - model.n))
        self.X = Polytope(np.pad(model.X.H, added_states), model.X.h)

    def linearised(self, points: Array) -> Linearised:
        """Return the true plant linearised along `points`, whose row k is (x, u) at step k."""
        if self.is_linear:
            slope = without_rounding_errors(self._slopes(points[:1], 1.0)[0], RANK / ROUNDING)
            A, B = ([part] * len(points) for part in np.hsplit(slope, [self.size]))
            return Linearised(A, B, self.following(points) - points @ slope.T)
        slopes = self._slopes(points, CENTRAL_DIFFERENCE)
        pushes = self.following(points) - np.einsum("kij,kj->ki", slopes, points)
        return Linearised(list(slopes[..., : self.size]), list(slopes[..., self.size :]), pushes)

    def following(self, points: Array) -> Array:
        """Return the next state for each row (x, u) of `points`. Row k gets the push of step k."""
        return self._following(points, self._pushes)

    def play(self, env: Any, plan: FeedbackPlan) -> Iterator[tuple[Array, dict[str, Any]]]:
        """Apply a plan to an environment that was just reset. Yield each action and its `info`."""
        for step in range(self.steps):
            wanted = plan.input(step, self.axes.to_scaled(true_state_of(env)))
            action = self.model.region.action(self.model.u.to_physical(wanted))
            yield action, env.step(action)[-1]

    def _slopes(self, points: Array, step: float) -> Array:
        """Return the Jacobian [A B] at each row (x, u), by central differences of size `step`."""
        pushes = self._pushes[: len(points)]
        increments = np.full(points.shape[1], step)
        return central_jacobian(lambda moved: self._following(moved, pushes), points, increments)

    def _following(self, points: Array, pushes: Array) -> Array:
        states, inputs = np.hsplit(points, [self.size])
        following = self._step(
            self.axes.to_physical(states), self.model.u.to_physical(inputs), pushes
        )
        return self.axes.to_scaled(following)
