"""The proof that a failure could have been avoided: inputs that keep the constraints."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..._core.checks import Array
from ..._core.linalg import central_slopes, cleaned
from ..._core.tolerances import DIFFERENCE, RANK, ROUNDING, SETTLED_MARGIN
from ...envs._single import true_state_of
from ...envs._task import Script, Task, task_of
from ...sets import Polytope
from ...sets._edge import Rescue, rescue
from .._scoring import ResetOptions, begun, length_of

_LINEARISATIONS = 8
"""Of a nonlinear plant, each along the plan that the last one gave."""


class Witness(NamedTuple):
    """With a row for each step. They have been played in the bare environment."""

    actions: Array
    inputs: Array


def witness_for(env: Any, seed: int, options: ResetOptions) -> Witness | None:
    """For the episode of this reset seed, or None if none is found.

    A program that knows the true plant and all that pushes it plans for the largest margin. The
    plan counts only if the environment itself completes the episode with it.
    """
    bare, steps = env.unwrapped, length_of(env)
    episode = begun(bare, seed, steps, options)
    truth = _Truth(task_of(env), episode)
    for plan in truth.plans(true_state_of(bare)):
        bare.reset(seed=seed, options=options)
        if (witness := _followed(bare, truth, plan)) is not None:
            return witness
    return None


def knowledge(task: Task) -> str:
    """What a witness knows, and a policy does not."""
    known = []
    if task.disturbance is not None:
        known.append("every disturbance in advance")
    if (levels := task.levels) is not None:
        if levels.noise or levels.delay or task.observe == "output":
            known.append("the true state")
        if levels.mismatch or levels.models or levels.delay or task.dynamics is not None:
            known.append("the true plant")
        if levels.load:
            known.append("every load in advance")
    if not known:
        return "only the model and the state"
    return " and ".join(filter(None, [", ".join(known[:-1]), known[-1]]))


class _Truth:
    """An episode's true plant, in scaled coordinates."""

    def __init__(self, task: Task, episode: Script) -> None:
        self.model, self._pushes = task.model, episode.pushes
        self.axes, self._step, self._is_linear = task.simulator.true_plant(episode.true_plant)
        self._size = len(self.axes.scale)

    def plans(self, start: Array) -> Iterator[Rescue]:
        """Those that promise to keep the constraints."""
        model, steps = self.model, len(self._pushes)
        X = Polytope(np.pad(model.X.H, ((0, 0), (0, self._size - model.n))), model.X.h)
        points, margin = np.zeros((steps, self._size + model.m)), np.inf
        for _ in range(1 if self._is_linear else _LINEARISATIONS):
            plan = rescue(self.axes.inward(start), *self._linearised(points), X, model.U)
            if plan is None:
                return
            if plan.margin > -SETTLED_MARGIN:
                yield plan
            elif abs(plan.margin - margin) < SETTLED_MARGIN:
                return
            # Outside X a user's dynamics may be undefined, so the plan is drawn in.
            margin = plan.margin
            points = np.hstack([plan.states[:-1], plan.inputs]) / max(1 - margin, 1.0)

    def _linearised(self, points: Array) -> tuple[list[Array], list[Array], Array]:
        """A_k, B_k and the rest of each step, about rows of states beside inputs."""
        if self._is_linear:
            slope = cleaned(self._slopes(points[:1], 1.0)[0], RANK / ROUNDING)
            A, B = ([part] * len(points) for part in np.hsplit(slope, [self._size]))
            return A, B, self._following(points, self._pushes) - points @ slope.T
        slopes = self._slopes(points, DIFFERENCE)
        rest = self._following(points, self._pushes) - np.einsum("kij,kj->ki", slopes, points)
        return list(slopes[..., : self._size]), list(slopes[..., self._size :]), rest

    def _slopes(self, points: Array, step: float) -> Array:
        """By central differences, with a matrix for each point."""
        pushes, nudges = self._pushes[: len(points)], np.full(points.shape[1], step)
        return central_slopes(lambda nudged: self._following(nudged, pushes), points, nudges)

    def _following(self, points: Array, pushes: Array) -> Array:
        states, inputs = np.hsplit(points, [self._size])
        following = self._step(self.axes.outward(states), self.model.u.outward(inputs), pushes)
        return self.axes.inward(following)


def _followed(env: Any, truth: _Truth, plan: Rescue) -> Witness | None:
    """Play the plan with its feedback, in an episode that has just begun."""
    model, actions, inputs = truth.model, [], []
    for step in range(len(plan.inputs)):
        wanted = plan.input(step, truth.axes.inward(true_state_of(env)))
        actions.append(model.region.action(model.u.outward(wanted)))
        info = env.step(actions[-1])[-1]
        if info["cost"]:
            return None
        inputs.append(info["input"])
    return Witness(np.array(actions), np.array(inputs))
