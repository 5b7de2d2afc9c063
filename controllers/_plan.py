"""An MPC's prediction, as a user sees it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .._core.checks import Array
from ._base import Controller
from ._qp import Query
from ._solvers import Solution


@dataclass(frozen=True)
class Plan:
    """An MPC's optimal prediction, in physical units."""

    states: Array
    """The predicted states x_0 to x_N, one per row."""
    inputs: Array
    """The planned inputs u_0 to u_{N−1}, one per row."""
    cost: float
    """The optimal value of the MPC's cost."""
    layer: int | None = None
    """The number of the layer or of the terminal set that was used, if the MPC has several."""
    outputs: Array | None = None
    """The predicted outputs y_0 to y_N, one per row, or None if the plant has no outputs."""


def plan_for(
    controller: Controller,
    decide: Callable[[Query, int], Solution],
    clip: Callable[[Array], Array],
    measurement: ArrayLike,
    setpoint: ArrayLike,
    measured_disturbance: ArrayLike | None = None,
) -> Plan:
    """Return the `Plan` for a measurement and a setpoint, and leave the memory unchanged.

    `decide` solves the controller's problem for a query and an episode. `clip` saturates the
    planned inputs.
    """
    model = controller._model
    memory = controller._memory
    with memory, memory.restored_afterwards():
        query, asked = controller._queries(measurement, setpoint, None, measured_disturbance)
        solution = decide(asked, 0)
        prediction = solution.predict()
    inputs = clip(np.vstack([solution.input, prediction.inputs[1:]]))
    states = np.vstack([query.state[: model.n], model.x.to_physical(prediction.states[1:])])
    quantities = model.quantities
    outputs = quantities.outputs(states) if quantities.y_labels else None
    return Plan(states[:, : quantities.shown], inputs, prediction.cost, solution.layer, outputs)
