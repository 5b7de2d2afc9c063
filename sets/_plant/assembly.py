"""A system's model, put together from the controllers' scale and the task's ranges."""

from .._motion import stated_motion
from .._polytope import Polytope
from .._statement import Quantities, System
from .model import Model
from .scaling import scaled_by_bounds
from .task_ranges import stated_task


def assembled(system: System, quantities: Quantities) -> Model:
    if quantities.is_bare and (model := scaled_by_bounds(system, quantities)) is not None:
        return model
    return stated_task(system, quantities, stated_motion(system, quantities))


def with_constraints(model: Model, X: Polytope, U: Polytope) -> Model:
    """The same plant and task under other constraints."""
    system = model.physical._replace(X=X, U=U)
    if not model.task.is_stated:
        return assembled(system, model.quantities)
    return stated_task(system, model.quantities, model.task.motion)
