"""The pictures of `inspect`: a plant's sets along pairs of states, or its starts and setpoints."""

import math
from itertools import combinations

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..._core.checks import Array
from ..._core.tolerances import RANK
from ...envs._rendering import (
    EQUILIBRIA,
    LIMIT,
    SETPOINT,
    TRAIL,
    draw_nested,
    draw_set,
    plotted_series,
)
from ...sets._plant import Plant, model_of
from ...sets._polytope import Polytope, draw_points
from ...sets._reachable import setpoint_sampler
from .inspection import Inspection

_MOST_LAYERS = 24
"""If a plant has more layers than this, only an evenly spaced selection is drawn."""

_WIDEST = 5.0
"""A panel zooms in along an axis if X is over this many times wider than what is drawn in X."""


def draw_inspection(inspection: Inspection, title: str) -> Figure:
    """Return a figure of X, X_s and the layers. Without explicit sets, it shows starts instead."""
    plant = inspection.task.plant
    views = [(0,)] if plant.n_states == 1 else state_pairs(plant)
    columns = 2 if len(views) == 4 else min(len(views), 3)
    rows = math.ceil(len(views) / columns)
    size = (max(3.7 * columns, 6.4), 4.8 if len(views) == 1 else 3.1 * rows + 0.9)
    figure = Figure(figsize=size, layout="constrained")
    for index, view in enumerate(views, 1):
        _panel(figure.add_subplot(rows, columns, index), inspection, list(view))
    what = "starts by the first set that holds them" if inspection.sets is None else "layers"
    projected = ", projected" if plant.n_states > 2 else ""
    figure.suptitle(f"{title}: {what}{projected}, N = {inspection.task.horizon}", parse_math=False)
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=8, frameon=False)
    return figure


def state_pairs(plant: Plant) -> list[tuple[int, ...]]:
    """Return the pairs of states that get a panel.

    With up to four states, these are all pairs. With more, each state is paired with the remaining
    state that drives it most strongly.
    """
    n = plant.n_states
    if n <= 4:
        return list(combinations(range(n), 2))
    change = model_of(plant).A - np.eye(n)
    drive = np.abs(change - change @ change / 2)  # the matrix logarithm of A, to second order
    unpaired = list(range(n))
    pairs: list[tuple[int, ...]] = []
    while unpaired:
        first = unpaired.pop(0)
        # If the number of states is odd, the last state is paired with an earlier one.
        others = unpaired or list(range(first))
        second = others.pop(int(drive[first, others].argmax()))
        pairs.append((first, second))
    return pairs


def _panel(axes: Axes, inspection: Inspection, view: list[int]) -> None:
    """Draw X, X_s and the layers or the starts, projected on the one or two states in `view`."""
    plant = inspection.task.plant
    X = plant.state_set

    def in_plane(points: Array, height: float = 1.0) -> Array:
        """Return points in the panel's plane. For one state, each point becomes a vertical bar."""
        if len(view) == 2:
            return points[:, view]
        return np.array([(point[0], y) for point in points for y in (-height, height)])

    corners = in_plane(X.vertices if plant.n_states <= 3 else X.bounds)
    box = np.array([corners.min(axis=0), corners.max(axis=0)])
    whole = Polytope.from_vertices(corners) if plant.n_states <= 3 else Polytope.from_bounds(*box)
    label = "$X$" if plant.n_states <= 3 else "bounds of $X$"
    draw_set(axes, whole, facecolor="#f3f4f6", edgecolor=LIMIT, label=label)

    if inspection.sets is None:
        points = inspection.starts
        depths = inspection.depths
        distinct_depths = np.unique(depths).tolist()
        for steps, shade in zip(
            distinct_depths, np.linspace(0.0, 0.9, len(distinct_depths)), strict=True
        ):
            x, y = in_plane(points[depths == steps], 0.0).T
            label = f"$S_{{{steps}}}$" if steps else "no path"
            axes.plot(x, y, ".", ms=5, color=colormaps["viridis"](0.25 + 0.75 * shade), label=label)
    else:
        layers = inspection.sets.every(inspection.task.horizon)
        points = layers[-1].vertices
        shown = np.unique(np.linspace(0, len(layers) - 1, _MOST_LAYERS).round().astype(int))
        draw_nested(
            axes, [Polytope.from_vertices(in_plane(layers[k].vertices, 0.7)) for k in shown]
        )

    equilibria = in_plane(plant.equilibria.vertices, 0.3)
    projection = Polytope.from_vertices(equilibria)
    draw_set(axes, projection, fill=False, color=EQUILIBRIA, lw=1.6, zorder=3, label="$X_s$")
    if projection.affine_dimension == 0:
        axes.plot(*equilibria[0], "s", color=EQUILIBRIA, ms=5, zorder=3)

    content = np.vstack([in_plane(points), equilibria])
    content_box = np.array([content.min(axis=0), content.max(axis=0)])
    is_too_wide = np.ptp(box, axis=0) > _WIDEST * np.ptp(content_box, axis=0)
    lower, upper = np.where(is_too_wide, content_box, box)
    pad = 0.05 * (upper - lower)
    axes.set(
        xlim=(lower[0] - pad[0], upper[0] + pad[0]), ylim=(lower[1] - pad[1], upper[1] + pad[1])
    )
    axes.locator_params(nbins=5)
    for axis, index in zip((axes.xaxis, axes.yaxis), view, strict=False):
        axis.set_label_text(inspection.state_labels[index], parse_math=False)
    axes.yaxis.set_visible(len(view) == 2)


def draw_stated(inspection: Inspection, title: str) -> Figure:
    """Return a figure of where the starts and setpoints lie along each state and output."""
    model = inspection.task.model
    starts = inspection.starts
    setpoints = draw_points(setpoint_sampler(model), len(starts), 0)
    series, note = plotted_series(model)
    columns = min(len(series), 4)
    rows = math.ceil(len(series) / columns)
    figure = Figure(figsize=(max(3.0 * columns, 6.4), 1.9 * rows + 1.0), layout="constrained")
    # Random heights spread the dots, so that they do not hide each other.
    heights = np.random.default_rng(1).uniform(-0.3, 0.3, len(starts))
    for index, each in enumerate(series, 1):
        axes = figure.add_subplot(rows, columns, index)
        axes.plot(each.of(starts), 1 + heights, ".", ms=3, color=TRAIL, label="starts")
        rounding = RANK * np.abs(each.row) @ model.x.scale
        values = each.of(setpoints)
        values = np.where(np.abs(values) > rounding, values, 0.0)
        axes.plot(values, heights, ".", ms=3, color=SETPOINT, label="setpoints")
        view = axes.get_xlim()
        for limit in filter(np.isfinite, (each.lower, each.upper)):
            axes.axvline(limit, color=LIMIT, ls=":")
        axes.set(xlim=view, yticks=[])
        axes.locator_params(axis="x", nbins=4)
        axes.set_xlabel(str(each.label), parse_math=False)
    heading = f"{title}: starts and setpoints, with any bounds nearby dotted"
    figure.suptitle(f"{heading}\n{note}".rstrip(), parse_math=False)
    figure.legend(
        *figure.axes[0].get_legend_handles_labels(),
        loc="outside lower center",
        ncols=2,
        frameon=False,
    )
    return figure
