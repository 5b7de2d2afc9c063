"""The ranges of a stated task, beside what its plant can hold."""

from collections.abc import Iterator

import numpy as np

from ..._core.checks import Array
from ..._core.tolerances import FAINTEST, RANK
from ...sets import Plant, Polytope
from ...sets._plant import Model, model_of, setpoint_ranges, start_range

_IMPLAUSIBLE = 0.02
"""A range is warned of if it is less than this share of what the plant can hold."""


def small_ranges(plant: Plant) -> Iterator[str]:
    """A warning for each range of setpoints, and each other one that is given, if it is tiny."""
    model = model_of(plant)
    quantities, task = model.quantities, model.task
    outputs = _held(model, quantities.C, on_inputs=False) + quantities.y_offset
    names = [label.name for label in quantities.y_labels or quantities.x_labels]
    for index in np.flatnonzero(quantities.tracked):
        span, held = setpoint_ranges(task)[:, index], outputs[:, index]
        if np.ptp(held) > FAINTEST * model.motion.y[index]:
            yield from _if_small(f"setpoints of {names[index]}", span, held, "y_range")
    if "x_range" in quantities.given:
        states = _held(model, np.eye(quantities.shown, model.n), on_inputs=False)
        for label, span, held in zip(
            quantities.x_labels, start_range(task).T, states.T, strict=True
        ):
            yield from _if_small(f"starts of {label.name}", span, held, "x_range")
    if "u_range" in quantities.given:
        inputs = _held(model, np.eye(model.m), on_inputs=True)
        actions = task.region.inputs.outward(np.array([[-1.0], [1.0]]))
        for label, span, held in zip(quantities.u_labels, actions.T, inputs.T, strict=True):
            yield from _if_small(f"actions of {label.name}", span, held, "u_range")


def _held(model: Model, rows: Array, *, on_inputs: bool) -> Array:
    """The rows `lower, upper` of rows·x, or of rows·u, over the equilibria, however far."""
    axes, basis = (model.u, model.Mu) if on_inputs else (model.x, model.Mx)
    support, gain = (
        Polytope(model.theta_H, model.theta_h.clip(0)).support,
        rows * axes.scale @ basis,
    )
    return np.asarray(rows @ axes.centre + np.array([-support(-gain), support(gain)]))


def _if_small(what: str, span: Array, held: Array, key: str) -> Iterator[str]:
    if np.isfinite(held).all() and np.ptp(span) < _IMPLAUSIBLE * np.ptp(held):
        lower, upper = np.where(np.abs(held) > RANK * np.ptp(held), held, 0.0)
        yield (
            f"the {what} range from {span[0]:.6g} to {span[1]:.6g}, which is only "
            f"{100 * np.ptp(span) / np.ptp(held):.2g}% of what the plant can hold ({lower:.6g} to "
            f"{upper:.6g}). Episodes and Φ go by that range. Give a wider {key}, or leave out "
            "any bound that the plant does not really have"
        )
