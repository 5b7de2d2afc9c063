"""Finds a witness: inputs that keep the constraints, and so prove that a failure was avoidable."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..._core.checks import Array
from ..._core.tolerances import SETTLED_MARGIN
from ...envs._single import true_state_of
from ...envs._task import Task, task_of
from ...sets._edge import FeedbackPlan, max_margin_plan
from .._scoring import ResetOptions, length_of, reset_and_script
from .known_plant import KnownPlant

_LINEARISATIONS = 8
"""The most times that a nonlinear plant is linearised, each time along the latest plan."""


class Witness(NamedTuple):
    """Actions that have completed an episode without a violation, and their physical inputs.

    The actions were played without any wrappers. Both arrays have one row for each step.
    """

    actions: Array
    inputs: Array


def witness_for(env: Any, seed: int, options: ResetOptions) -> Witness | None:
    """Return a witness for the episode of this reset seed, or None if none is found.

    A planner that knows the true plant and all pushes keeps as far from the bounds as it can. Its
    plan counts only if the environment itself completes the episode with that plan.
    """
    bare = env.unwrapped
    steps = length_of(env)
    episode = reset_and_script(bare, seed, steps, options)
    known_plant = KnownPlant(task_of(env), episode)
    for plan in _safest_plans(known_plant, true_state_of(bare)):
        bare.reset(seed=seed, options=options)
        actions, inputs = [], []
        for action, info in known_plant.play(bare, plan):
            if info["cost"]:
                break
            actions.append(action)
            inputs.append(info["input"])
        else:
            return Witness(np.array(actions), np.array(inputs))
    return None


def witness_knowledge(task: Task) -> str:
    """Return a phrase that says what the planner of a witness knows on this task."""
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
    if len(known) == 1:
        return known[0]
    return f"{', '.join(known[:-1])} and {known[-1]}"


def _safest_plans(known_plant: KnownPlant, start: Array) -> Iterator[FeedbackPlan]:
    """Yield plans of the largest margin that keep the constraints of the linearised plant."""
    points = np.zeros((known_plant.steps, known_plant.size + known_plant.model.m))
    last_margin = np.inf
    # A plan that stays near the centre gives up some margin, and at the very edge there is none to
    # give. A linear plant needs no accurate linearisation, so its second plan is not centred.
    attempts = [True, False] if known_plant.is_linear else [True] * _LINEARISATIONS
    for centred in attempts:
        found = max_margin_plan(
            known_plant.axes.to_scaled(start),
            *known_plant.linearised(points),
            known_plant.X,
            known_plant.model.U,
            centred=centred,
        )
        if found is None:
            return
        plan, margin = found
        if margin > -SETTLED_MARGIN:
            yield plan
        elif abs(margin - last_margin) < SETTLED_MARGIN:
            return
        last_margin = margin
        # Outside X a user's dynamics may be undefined, so a plan that leaves X is scaled down.
        points = np.hstack([plan.states[:-1], plan.inputs]) / max(1 - margin, 1.0)
