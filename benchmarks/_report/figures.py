"""Figures of episodes. The report's hold no text of the user's: the page labels them."""

import io
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._core.checks import Array
from ...envs._rendering import (
    LIMIT,
    SETPOINT,
    TRAIL,
    draw_layers,
    has_setpoint,
    plotted,
    subscripted,
)
from ...sets import Plant, Polytope
from ...sets._plant import Model, output_ranges
from .._scoring import VIOLATED, Score, Trace

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


_COLOURS = "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#4b5563"
"""After Okabe and Ito, whose palette survives colour blindness. Further lines are dashed."""

_DASHES = {"solid": "-", "dashed": (0, (4, 1.5)), "dotted": (0, (1, 1))}
_INK = "#111827"


def new_figure(**settings: Any) -> "Figure":
    """Matplotlib is imported on first use, which a run without a report never comes to."""
    from matplotlib.figure import Figure

    return Figure(**settings)


def line_style(index: int) -> tuple[str, str]:
    """The colour and the dashes of a policy, as CSS names them."""
    laps, place = divmod(index, len(_COLOURS))
    return _COLOURS[place], list(_DASHES)[laps % len(_DASHES)]


def drawn_as(index: int) -> dict[str, Any]:
    colour, dashes = line_style(index)
    return {"color": colour, "ls": _DASHES[dashes]}


def plane(plant: Plant, layers: Sequence[Polytope], score: Score, trace: Trace) -> str:
    """One trajectory of a plant with two states, over the layers."""
    figure = new_figure(figsize=(3.6, 2.5))
    axes = figure.add_axes((0.15, 0.17, 0.83, 0.81))
    draw_layers(axes, plant, layers)
    rows = np.array(trace.observations)
    setpoints = np.unique(rows[: max(len(rows) - 1, 1), 2:], axis=0)
    axes.plot(*rows[:, :2].T, color=TRAIL, lw=1.2)
    axes.plot(*setpoints.T, "*", color=SETPOINT, ms=10, mec="white", mew=0.5)
    axes.plot(*rows[0, :2], "o", color=TRAIL, ms=5, mec="white", mew=0.5)
    if score.outcome == VIOLATED:
        axes.plot(*np.clip(rows[-1, :2], *plant.state_set.bounds), "X", color=_INK, ms=7)
    axes.tick_params(labelsize=8)
    axes.locator_params(nbins=5)
    axes.xaxis.labelpad = axes.yaxis.labelpad = 0
    return as_svg(figure)


def outputs(model: Model, score: Score, trace: Trace, steps: int) -> str:
    """One episode's tracked outputs and their setpoints, in half-ranges about the central rest."""
    figure = new_figure(figsize=(3.6, 2.2))
    axes = figure.add_axes((0.15, 0.2, 0.81, 0.68))
    quantities, pairs = model.quantities, np.array(trace.observations).reshape(-1, 2, model.n)
    values = (pairs - model.x.centre) @ quantities.C.T / output_ranges(model)
    for number, index in enumerate(np.flatnonzero(quantities.tracked)):
        colour = line_style(number)[0]
        axes.plot(values[:, 0, index], color=colour, lw=1.2, label=subscripted(f"y{index + 1}"))
        axes.plot(values[:, 1, index], color=colour, lw=0.8, ls="--", drawstyle="steps-post")
    if score.failure:
        axes.axvline(score.steps, color=_INK, lw=0.8, ls=":")
    if len(axes.lines) <= 9:
        figure.legend(
            fontsize=8, ncols=4, handlelength=1, loc="upper right", frameon=False, borderaxespad=0
        )
    axes.set(xlim=(0, steps), xlabel="step")
    axes.tick_params(labelsize=8)
    axes.xaxis.labelpad = 0
    return as_svg(figure)


def time_series(model: Model, setpoints: Array, traces: Sequence[Trace], titled: bool) -> "Figure":
    """Each of the user's quantities and inputs against the step, with a line for each trace."""
    n, quantities = model.n, model.quantities
    series, note = plotted(model)
    panels = len(series) + model.m
    columns = 2 if panels <= 8 else 3 if panels <= 30 else 6
    rows = -(-panels // columns)
    size = max(11, 3 * columns), 0.4 + (2.4 if rows <= 2 else 1.7) * rows
    figure = new_figure(figsize=size, layout="constrained")
    styles: list[dict[str, Any]] = [
        drawn_as(position) | {"lw": width}  # so that equal lines do not hide each other
        for position, width in enumerate(
            np.linspace(2.2 if len(traces) > 1 else 1.4, 0.8, len(traces))
        )
    ]
    if note:
        figure.supxlabel(note)
    for index in range(panels):
        axes = figure.add_subplot(rows, columns, index + 1)
        if index < len(series):
            symbol, label, _, _, *limits = each = series[index]
            for trace, style in zip(traces, styles, strict=True):
                axes.plot(each.of(np.array(trace.observations)[:, :n]), **style)
            if has_setpoint(model, each):
                axes.stairs(each.of(setpoints), baseline=None, color=_INK, ls="--", lw=1, zorder=3)
        else:
            column = index - len(series)
            symbol, label = f"u{column + 1}", quantities.u_labels[column]
            limits = model.physical.U.bounds[:, column].tolist()
            for trace, style in zip(traces, styles, strict=True):
                if trace.inputs:
                    axes.stairs(np.array(trace.inputs)[:, column], baseline=None, **style)
        _draw_limits(axes, limits)
        axes.set(xlim=(0, len(setpoints)), ylabel=subscripted(symbol))
        if titled and str(label) != symbol:
            axes.set_title(str(label), fontsize=9, loc="left", pad=3, parse_math=False)
        axes.tick_params(labelsize=8)
        if index >= panels - columns:
            axes.set_xlabel("step")
    return figure


def _draw_limits(axes: "Axes", limits: Sequence[float]) -> None:
    """The view stays on the data, so a bound shows only where it is near."""
    axes.use_sticky_edges = False
    axes.autoscale_view()
    view = axes.get_ylim()
    for limit in filter(np.isfinite, limits):
        axes.axhline(limit, color=LIMIT, lw=0.8, ls=":")
    axes.set_ylim(view)


def as_svg(figure: "Figure") -> str:
    """Text stays text, so the browser finds the glyphs that Matplotlib's font lacks."""
    from matplotlib import rc_context

    text = io.StringIO()
    settings: Any = {"svg.hashsalt": "setpoint-gym", "svg.fonttype": "none"}
    with rc_context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        figure.savefig(text, format="svg", metadata={"Date": None, "Creator": None})
    return text.getvalue()
