"""Warnings about ranges of a stated problem that cover only a tiny part of the equilibria."""

from collections.abc import Iterator

import numpy as np

from ..._core.checks import Array
from ..._core.tolerances import NEGLIGIBLE, RANK
from ...sets import Plant, Polytope
from ...sets._plant import Model, model_of, setpoint_ranges, start_range

_IMPLAUSIBLE = 0.02
"""A range gets a warning if it is less than this share of the range over all equilibria."""


def small_ranges(plant: Plant) -> Iterator[str]:
    """Yield a warning for each range that covers only a tiny part of the plant's equilibria.

    The ranges of setpoints are always checked. The ranges of starts and of actions are checked only
    if the user gave them.
    """
    model = model_of(plant)
    quantities = model.quantities
    task = model.task
    outputs = _steady_range(model, quantities.C, on_inputs=False) + quantities.y_offset
    names = [label.name for label in quantities.y_labels or quantities.x_labels]
    for index in np.flatnonzero(quantities.tracked):
        span = setpoint_ranges(task)[:, index]
        steady = outputs[:, index]
        if np.ptp(steady) > NEGLIGIBLE * model.motion.y[index]:
            yield from _if_small(f"setpoints of {names[index]}", span, steady, "y_range")
    if "x_range" in quantities.given:
        states = _steady_range(model, np.eye(quantities.shown, model.n), on_inputs=False)
        for label, span, steady in zip(
            quantities.x_labels, start_range(task).T, states.T, strict=True
        ):
            yield from _if_small(f"starts of {label.name}", span, steady, "x_range")
    if "u_range" in quantities.given:
        inputs = _steady_range(model, np.eye(model.m), on_inputs=True)
        actions = task.region.inputs.to_physical(np.array([[-1.0], [1.0]]))
        for label, span, steady in zip(quantities.u_labels, actions.T, inputs.T, strict=True):
            yield from _if_small(f"actions of {label.name}", span, steady, "u_range")


def _steady_range(model: Model, rows: Array, *, on_inputs: bool) -> Array:
    """Return the lowest and highest values of rows·x over all equilibria, as two rows.

    With `on_inputs`, the values are those of rows·u for the steady inputs u. A value may be
    infinite.
    """
    axes, basis = (model.u, model.Mu) if on_inputs else (model.x, model.Mx)
    support = Polytope(model.theta_H, model.theta_h.clip(0)).support
    gain = rows * axes.scale @ basis
    return np.asarray(rows @ axes.centre + np.array([-support(-gain), support(gain)]))


def _if_small(what: str, span: Array, steady: Array, key: str) -> Iterator[str]:
    """Yield a warning if the range `span` is tiny beside the range `steady` of the equilibria."""
    if np.isfinite(steady).all() and np.ptp(span) < _IMPLAUSIBLE * np.ptp(steady):
        lower, upper = np.where(np.abs(steady) > RANK * np.ptp(steady), steady, 0.0)
        yield (
            f"the {what} range from {span[0]:.6g} to {span[1]:.6g}, which is only "
            f"{100 * np.ptp(span) / np.ptp(steady):.2g}% of what the plant can hold "
            f"({lower:.6g} to {upper:.6g}). Episodes and Φ use that range. Give a wider {key}, "
            "or leave out any bound that the plant does not really have"
        )
