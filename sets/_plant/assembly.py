"""Builds the model of a system, by choosing the controllers' scale and the task's ranges."""

from contextlib import suppress
from dataclasses import replace

from ..._core.errors import BudgetError
from .._motion import Motion, stated_motion, whole_range
from .._polytope import Polytope
from .._statement import Quantities, System
from .defaults import has_placeholders
from .model import Model, TaskModel
from .scaling import scaled_by_bounds, scaled_by_motion
from .task_ranges import stated_task


def build_model(system: System, quantities: Quantities, stated: Motion | None = None) -> Model:
    """Returns the model of a system.

    Where the bounds are a suitable scale, their half-ranges are the model's units. Otherwise the
    units are the motion of transitions from the edge of X_s to its middle. `stated` is the motion
    of the task, if that is already known.
    """
    by_bounds = scaled_by_bounds(system, quantities) if quantities.is_bare else None
    if by_bounds is not None:
        if not has_placeholders(by_bounds):
            return by_bounds
        return _over_the_whole_range(TaskModel.like(by_bounds))
    task = stated_task(system, quantities, stated or stated_motion(system, quantities))
    if quantities.is_plain and not quantities.is_bare:
        with suppress(BudgetError):  # The set of equilibria may have too many vertices.
            by_bounds = scaled_by_bounds(system, quantities)
    if by_bounds is None or has_placeholders(by_bounds):
        return _over_the_whole_range(task)
    return replace(by_bounds, region=task.region, _task=task)


def for_longer_transitions(model: Model, duration_factor: int) -> Model:
    """Returns the model that is scaled for transitions `duration_factor` times as long."""
    return model.cached(
        ("duration factor", duration_factor),
        lambda: _over_the_whole_range(model.task, duration_factor),
    )


def _over_the_whole_range(task: TaskModel, duration_factor: int = 1) -> Model:
    """Returns the controllers' model of the plant of `task`, scaled by the plant's motion.

    The motion is that from the edge of X_s to its middle. `duration_factor` multiplies the time
    that such a transition may take.
    """
    system = task.physical
    quantities = task.quantities
    stated = task.motion if task.has_ranges else None
    motion = whole_range(system, quantities, stated, duration_factor)
    model = scaled_by_motion(system, quantities, motion, motion.steady_states, task.region)
    return replace(model, _task=task)


def with_constraints(model: Model, X: Polytope, U: Polytope) -> Model:
    """Returns the model of the same dynamics and task under the physical constraints X and U."""
    task = model.task
    system = model.physical._replace(X=X, U=U)
    return build_model(system, model.quantities, task.motion if task.has_ranges else None)
