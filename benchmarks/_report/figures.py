"""Figures of episodes, for the HTML report and for `simulate`."""

import io
import math
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._core.checks import Array
from ...envs._rendering import (
    LIMIT,
    SETPOINT,
    TRAIL,
    TimeAxis,
    axis_text,
    draw_layers,
    has_setpoint,
    output_name,
    plotted_series,
    series_label,
    state_text,
)
from ...sets import Plant, Polytope
from ...sets._plant import Model, model_of, output_ranges
from ...sets._statement import Label
from .._scoring import VIOLATED, Score, Trace

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


_COLOURS = "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#4b5563"
"""Colours after the palette of Okabe and Ito, which colour-blind readers can tell apart.

When there are more lines than colours, the colours repeat with other dashes.
"""

_DASHES = {"solid": "-", "dashed": (0, (4, 1.5)), "dotted": (0, (1, 1))}
_INK = "#111827"

_PLANE_LABEL_WIDTH = 30
"""The characters that fit along the vertical axis of the state plane."""

_PANEL_LABEL_WIDTH = 18
"""The characters that fit along the vertical axis of a panel of a time series."""

_LEGEND_NAME_WIDTH = 22
"""The most characters in an output's name, so that two names fit side by side in a legend."""

_MOST_IN_LEGEND = 4
"""The picture of one episode's outputs has a legend only if it shows at most this many."""


def new_figure(**settings: Any) -> "Figure":
    """Return a new figure. Matplotlib is imported only here, so a run without plots skips it."""
    from matplotlib.figure import Figure

    return Figure(**settings)


def line_style(index: int) -> tuple[str, str]:
    """Return the colour and the dashes of the policy with this index, as CSS names them."""
    cycle, position = divmod(index, len(_COLOURS))
    return _COLOURS[position], list(_DASHES)[cycle % len(_DASHES)]


def line_arguments(index: int) -> dict[str, Any]:
    """Return the `line_style` of a policy as keyword arguments for Matplotlib."""
    colour, dashes = line_style(index)
    return {"color": colour, "ls": _DASHES[dashes]}


def plane(plant: Plant, layers: Sequence[Polytope], score: Score, trace: Trace) -> str:
    """Return an SVG picture of one episode of a plant with two states, drawn over the layers."""
    figure = new_figure(figsize=(3.6, 2.5))
    axes = figure.add_axes((0.18, 0.17, 0.8, 0.81))
    draw_layers(axes, plant, layers)
    observations = np.array(trace.observations)
    states = observations[:, :2]
    steps = max(len(observations) - 1, 1)
    setpoints = np.unique(observations[:steps, 2:], axis=0)
    axes.plot(*states.T, color=TRAIL, lw=1.2)
    axes.plot(*setpoints.T, "*", color=SETPOINT, ms=10, mec="white", mew=0.5)
    axes.plot(*states[0], "o", color=TRAIL, ms=5, mec="white", mew=0.5)
    if score.outcome == VIOLATED:
        axes.plot(*np.clip(states[-1], *plant.state_set.bounds), "X", color=_INK, ms=7)
    for index, axis in enumerate((axes.xaxis, axes.yaxis)):
        axis.set_label_text(state_text(model_of(plant), index, _PLANE_LABEL_WIDTH), fontsize=9)
        axis.labelpad = 1
    axes.tick_params(labelsize=8)
    axes.locator_params(nbins=5)
    return as_svg(figure)


def outputs(model: Model, score: Score, trace: Trace, steps: int, time: TimeAxis) -> str:
    """Return an SVG picture of one episode's tracked outputs and their setpoints.

    The values are distances from the central equilibrium, in half-ranges of the setpoints.
    """
    tracked = np.flatnonzero(model.quantities.tracked).tolist()
    has_two_legend_rows = 2 < len(tracked) <= _MOST_IN_LEGEND
    figure = new_figure(figsize=(3.6, 2.2))
    axes = figure.add_axes((0.15, 0.2, 0.81, 0.61 if has_two_legend_rows else 0.68))
    states_and_setpoints = np.array(trace.observations).reshape(-1, 2, model.n)
    values = (states_and_setpoints - model.x.centre) @ model.quantities.C.T / output_ranges(model)
    times = time.first(len(values))
    lines = []
    for position, index in enumerate(tracked):
        colour = line_style(position)[0]
        lines += axes.plot(times, values[:, 0, index], color=colour, lw=1.2)
        axes.plot(times, values[:, 1, index], color=colour, lw=0.8, ls="--", drawstyle="steps-post")
    if score.failure:
        axes.axvline(time.at(score.steps), color=_INK, lw=0.8, ls=":")
    if len(tracked) <= _MOST_IN_LEGEND:
        legend = figure.legend(
            lines,
            ["output"] * len(lines),
            fontsize=8,
            ncols=2,
            handlelength=1,
            labelspacing=0.2,
            loc="upper right",
            frameon=False,
            borderaxespad=0,
        )
        # The outputs' names replace placeholders here, because Matplotlib's `legend` skips a name
        # that begins with an underscore.
        for text, index in zip(legend.get_texts(), tracked, strict=True):
            text.set_text(output_name(model, index, _LEGEND_NAME_WIDTH))
    axes.set(xlim=(0, time.at(steps)), xlabel=time.label)
    axes.tick_params(labelsize=8)
    axes.xaxis.labelpad = 0
    return as_svg(figure)


def time_series(
    model: Model, setpoints: Array, traces: Sequence[Trace], time: TimeAxis
) -> "Figure":
    """Return a figure of the states, outputs and inputs over time, with a line for each episode.

    `traces` holds the recorded episodes. `setpoints` has one row for each step, with the setpoint
    as a state.
    """
    all_series, note = plotted_series(model)
    count = len(all_series) + model.m
    figure, panels = _panels(count, time, len(setpoints))
    if note:
        figure.supxlabel(note)
    # Later lines are thinner, so that equal lines do not hide each other.
    widths = np.linspace(2.2 if len(traces) > 1 else 1.4, 0.8, len(traces))
    styles = [line_arguments(position) | {"lw": width} for position, width in enumerate(widths)]

    for axes, series in zip(panels, all_series, strict=False):
        for trace, style in zip(traces, styles, strict=True):
            states = np.array(trace.observations)[:, : model.n]
            axes.plot(time.first(len(states)), series.of(states), **style)
        if has_setpoint(model, series):
            _draw_stairs(axes, series.of(setpoints), time, color=_INK, ls="--", lw=1, zorder=3)
        _draw_limits(axes, [series.lower, series.upper])
        _label_panel(axes, series_label(model, series), series.symbol)

    for index, axes in enumerate(panels[len(all_series) :]):
        for trace, style in zip(traces, styles, strict=True):
            if trace.inputs:
                _draw_stairs(axes, np.array(trace.inputs)[:, index], time, **style)
        _draw_limits(axes, model.physical.U.bounds[:, index].tolist())
        _label_panel(axes, model.quantities.u_labels[index], f"u{index + 1}")
    return figure


def _panels(count: int, time: TimeAxis, steps: int) -> "tuple[Figure, list[Axes]]":
    """Return a figure and its grid of `count` empty panels, each spanning `steps` steps."""
    if count <= 8:
        columns = 2
    elif count <= 30:
        columns = 3
    else:
        columns = 6
    rows = math.ceil(count / columns)
    row_height = 2.4 if rows <= 2 else 1.7
    size = max(11, 3 * columns), 0.4 + row_height * rows
    figure = new_figure(figsize=size, layout="constrained")
    panels = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    for axes in panels:
        axes.set_xlim(0, time.at(steps))
        axes.tick_params(labelsize=8)
    for axes in panels[-columns:]:
        axes.set_xlabel(time.label)
    return figure, panels


def _label_panel(axes: "Axes", label: Label, symbol: str) -> None:
    axes.set_ylabel(axis_text(label, symbol, _PANEL_LABEL_WIDTH, lines=3))


def _draw_stairs(axes: "Axes", values: Array, time: TimeAxis, **style: Any) -> None:
    """Draw a signal that holds each of its values for one step."""
    axes.stairs(values, time.first(len(values) + 1), baseline=None, **style)


def _draw_limits(axes: "Axes", limits: Sequence[float]) -> None:
    """Draw the bounds as dotted lines. The view stays on the data, so distant bounds are hidden."""
    axes.use_sticky_edges = False
    axes.autoscale_view()
    view = axes.get_ylim()
    for limit in filter(np.isfinite, limits):
        axes.axhline(limit, color=LIMIT, lw=0.8, ls=":")
    axes.set_ylim(view)


def as_svg(figure: "Figure") -> str:
    """Return a figure as SVG.

    Text is stored as text, so the browser can show characters that Matplotlib's font lacks.
    """
    from matplotlib import rc_context

    text = io.StringIO()
    settings: Any = {"svg.hashsalt": "setpoint-gym", "svg.fonttype": "none"}
    with rc_context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        figure.savefig(text, format="svg", metadata={"Date": None, "Creator": None})
    return text.getvalue()
