"""Draws the maps of the domain of attraction with Matplotlib."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._scoring import VIOLATED
from .cases import StressCase
from .maps import VERDICTS, Plane

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_INK = "#111827"
"""The colour of the recoverable set's outline, and of the trajectory that is drawn on a map."""

_LEGEND_ENTRY_INCHES = 1.6
"""The width that an entry of the legend needs. A narrow figure gets a legend of several rows."""


def draw_plane(axes: "Axes", plane: Plane, worst: StressCase | None) -> None:
    """Draw a map of the domain of attraction, with the trajectory of `worst` unless it is None."""
    from matplotlib.colors import ListedColormap
    from matplotlib.patches import Polygon

    colours: dict[str, Any] = {
        "cmap": ListedColormap(list(VERDICTS.values())),
        "vmin": -0.5,
        "vmax": len(VERDICTS) - 0.5,
    }
    outline = Polygon(plane.outline, fill=False, edgecolor=_INK, lw=0.5)
    axes.add_patch(outline)
    cells = np.ma.masked_less(plane.cells, 0)
    axes.pcolormesh(*plane.mesh.transpose(2, 0, 1), cells, **colours).set_clip_path(outline)
    across, up = plane.boundary.T
    axes.scatter(
        across, up, s=14, c=plane.boundary_verdicts, lw=0.3, ec="white", zorder=3, **colours
    )
    axes.set_xlabel(str(plane.labels[0]), parse_math=False)
    if len(plane.labels) == 1:
        axes.set(yticks=[], ylim=(-4, 4))
    else:
        axes.set_ylabel(str(plane.labels[1]), parse_math=False)
    if worst is not None:
        _draw_run(axes, plane, worst)
    axes.use_sticky_edges = False
    axes.margins(0.05)
    axes.locator_params(nbins=5)


def _draw_run(axes: "Axes", plane: Plane, case: StressCase) -> None:
    """Draw a case's trajectory, from a dot at its start to a cross at its end."""
    state_count = case.step + 1
    if case.outcome == VIOLATED:
        state_count += 1  # include the state outside X
    path = case.trajectory.states[:state_count, plane.entries]
    if len(plane.entries) == 1:
        path = np.c_[path, np.zeros(len(path))]
    axes.plot(*path.T, color=_INK, lw=1.3, zorder=4)
    axes.plot(*path[0], "o", color=_INK, mec="white", ms=6, zorder=5)
    axes.plot(*path[-1], "X", color=_INK, mec="white", ms=9, zorder=5)


def add_legend(figure: "Figure") -> None:
    """Add the legend below the maps. It explains the colours of the starts and the trajectory."""
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    handles: list[Any] = [Patch(color=colour, label=name) for name, colour in VERDICTS.items()]
    handles.append(Line2D([], [], color=_INK, marker="X", label="a failing episode"))
    figure.legend(
        title="The worst that happens from each start, for extreme setpoints",
        title_fontsize=9,
        handles=handles,
        loc="outside lower center",
        ncols=min(len(handles), int(figure.get_figwidth() / _LEGEND_ENTRY_INCHES)),
        frameon=False,
        fontsize=9,
    )
