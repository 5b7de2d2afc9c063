"""The labels of figures: the user's names and units, and the plant's time."""

import textwrap
from typing import NamedTuple

import numpy as np

from ..._core.checks import Array
from ...sets import Plant
from ...sets._plant import Model, sampling_of
from ...sets._statement import Label, Series
from .drawing import subscripted


class TimeAxis(NamedTuple):
    """The horizontal axis of a plot: time if the plant has a sampling period, and else steps."""

    period: float | None = None
    unit: str = ""

    @staticmethod
    def of(plant: Plant) -> "TimeAxis":
        return TimeAxis(*sampling_of(plant))

    @property
    def label(self) -> str:
        return "step" if self.period is None else _literal(str(Label("time", self.unit)))

    def at(self, step: int) -> float:
        """Return the position of a step on the axis."""
        return step * (self.period or 1)

    def text_at(self, step: int) -> str:
        """Return the position of a step, with its unit, as text for Matplotlib."""
        return _literal(f"{self.at(step):.10g} {self.unit if self.period else ''}".rstrip())

    def first(self, count: int) -> Array:
        """Return the positions of the steps 0, 1, …, count − 1."""
        return self.at(1) * np.arange(count, dtype=float)


def series_label(model: Model, series: Series) -> Label:
    """Return the label of a state or an output.

    A state without a name takes the label of an output that equals it.
    """
    if _is_default(series.label, series.symbol):
        quantities = model.quantities
        for index, label in enumerate(quantities.y_labels):
            if _is_output(model, series, index) and not _is_default(label, f"y{index + 1}"):
                return label
    return series.label


def output_name(model: Model, index: int, width: int) -> str:
    """Return the name of an output as text for Matplotlib, in at most `width` characters.

    An output without a name takes the name of a state that equals it.
    """
    name = model.quantities.output_label(index).name
    return axis_text(Label(name), f"y{index + 1}", width)


def state_text(model: Model, index: int, width: int) -> str:
    """Return the label of an entry of the whole state, as one line of text for Matplotlib."""
    quantities = model.quantities
    if index < quantities.shown:
        series = model.series[index]
        return axis_text(series_label(model, series), series.symbol, width)
    symbol = f"x{index + 1}"
    first_past_input = model.n - len(quantities.past)
    if index < first_past_input:
        return subscripted(symbol)
    label = quantities.u_labels[quantities.past[index - first_past_input]]
    return axis_text(Label(f"earlier {label.name}", label.unit), symbol, width)


def axis_text(label: Label, symbol: str, width: int, lines: int = 1) -> str:
    """Return a label as text for Matplotlib, in at most `lines` lines of `width` characters.

    A quantity without a name or a unit is shown as its symbol, such as x₁.
    """
    if _is_default(label, symbol):
        return subscripted(symbol)
    text = str(label)
    if lines == 1:
        return _literal(text if len(text) <= width else f"{text[: width - 1]}…")
    return _literal(textwrap.fill(text, width, max_lines=lines, placeholder="…"))


def _is_default(label: Label, symbol: str) -> bool:
    return str(label) == symbol


def _is_output(model: Model, series: Series, index: int) -> bool:
    """Return whether the plotted quantity `series` always equals the output with this index."""
    quantities = model.quantities
    same_row = (quantities.C[index] == series.row).all()
    return bool(same_row and quantities.y_offset[index] == series.offset)


def _literal(text: str) -> str:
    """Escape dollar signs, between which Matplotlib would read the text as a formula."""
    return text.replace("$", r"\$")
