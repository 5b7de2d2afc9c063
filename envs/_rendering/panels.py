"""The choice of the states and outputs that get a panel in a figure."""

from typing import NamedTuple

import numpy as np

from ...sets._plant import Model
from ...sets._statement import Series

_MAX_PANELS = 40
"""A figure with more panels than this cannot be read, and takes minutes to draw."""


class Plotted(NamedTuple):
    """The states and outputs that a figure shows."""

    series: list[Series]
    note: str
    """A sentence that says how many states and outputs are shown, or empty if all are shown."""


def has_setpoint(model: Model, series: Series) -> bool:
    """Return whether a state or output has a setpoint. In a stated problem, tracked outputs do."""
    quantities = model.quantities
    tracked = quantities.C[quantities.tracked] if quantities.is_stated_problem else np.eye(model.n)
    return bool((tracked == series.row).all(axis=1).any())


def plotted_series(model: Model) -> Plotted:
    """Return the states and outputs to plot, in their usual order.

    If there are too many, those with a setpoint are preferred, and then those with a bound.
    """
    listed = model.series
    if len(listed) <= _MAX_PANELS:
        return Plotted(listed, "")

    def importance(position: int) -> tuple[bool, bool]:
        series = listed[position]
        has_bound = bool(np.isfinite([series.lower, series.upper]).any())
        return has_setpoint(model, series), has_bound

    kept = sorted(range(len(listed)), key=importance, reverse=True)[:_MAX_PANELS]
    note = f"Only {_MAX_PANELS} of the {len(listed):,} states and outputs are shown."
    return Plotted([listed[position] for position in sorted(kept)], note)
