"""What a plant's file says of the input before the first step."""

import numpy as np

from ..._core.checks import Array
from ..._core.tolerances import SHORTFALL
from ...sets._plant import Model, steady_inputs
from ...sets._uncertain import measured_rows


def stated_input(model: Model, observe: str, measurement: Array, trusts_model: bool) -> Array:
    """The input before the first call of `control`, or NaN where the file does not tell.

    A plant that is at its stated start, and rests there, was held by that start's input.
    Elsewhere `start_input` still counts, except where a controller can tell the input better:
    from the outputs of a transfer matrix whose model it trusts.
    """
    quantities, unknown = model.quantities, np.full(model.m, np.nan)
    stated = quantities.given.get("start_input", unknown)
    if not {"start_input", "start_output"} & quantities.given.keys():
        return unknown
    start, rows = model.task.motion.start, measured_rows(model, observe)
    assert start is not None
    expected = rows @ start + (quantities.y_offset if observe == "output" else 0.0)
    if (np.abs(measurement - expected) <= SHORTFALL * np.abs(rows) @ model.x.scale).all():
        held = steady_inputs(model, start) if np.isnan(stated).any() else stated
        return np.asarray(held)
    return unknown if trusts_model and not quantities.x_labels else stated
