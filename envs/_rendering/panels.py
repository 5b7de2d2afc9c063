"""Which of a plant's quantities get a panel in a figure."""

from typing import NamedTuple

import numpy as np

from ...sets._plant import Model
from ...sets._statement import Series

_MOST = 40
"""More panels cannot be read, and take minutes to draw."""


class Plotted(NamedTuple):
    series: list[Series]
    note: str
    """What the figure must say of those that are left out, or an empty string."""


def has_setpoint(model: Model, series: Series) -> bool:
    """Of a stated problem, only the outputs that it tracks have one."""
    quantities = model.quantities
    tracked = quantities.C[quantities.tracked] if quantities.by_outputs else np.eye(model.n)
    return bool((tracked == series.row).all(axis=1).any())


def plotted(model: Model) -> Plotted:
    """If there are too many, those with a setpoint go first, and then those with a bound."""
    listed = model.series
    if len(listed) <= _MOST:
        return Plotted(listed, "")

    def importance(position: int) -> tuple[bool, bool]:
        series = listed[position]
        return has_setpoint(model, series), bool(np.isfinite([series.lower, series.upper]).any())

    kept = sorted(range(len(listed)), key=importance, reverse=True)[:_MOST]
    note = f"Only {_MOST} of the {len(listed):,} states and outputs are shown."
    return Plotted([listed[position] for position in sorted(kept)], note)
