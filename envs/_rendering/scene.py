"""The figure of a running episode: its panels, and the lines that move in them."""

import math
from collections import deque
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._core.checks import Array
from ..._core.limits import MAX_MAGNITUDE
from ..._core.tolerances import ROUNDING
from ...sets._reachable import domain_of
from .._task import Task
from .drawing import LIMIT, SETPOINT, TRAIL, draw_layers, subscripted
from .labels import TimeAxis, state_text
from .panels import has_setpoint, plotted_series

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

Trail = deque[tuple[int, Array]]
"""The latest steps of an episode. Each is the step's number and [state, setpoint, last input]."""

_INPUT_COLOUR = "#1d4ed8"

_PLANE_LABEL_WIDTH = 36
"""The most characters in the label of an axis of the state plane."""

_MAX_WINDOW = 500
"""The most steps that a frame shows. In a longer episode, only the latest steps are shown."""

_ZOOMS = np.array([*10.0 ** np.arange(-5, -1), 0.5, *10.0 ** np.arange(31)])
"""The distances that a panel may show above and below the central equilibrium.

Each distance is a multiple of the width between the bounds of the plotted quantity, or of its range
if a bound is missing. The distances are far apart, so that the axes seldom have to be drawn again.
"""


class Scene:
    """The panels of a figure that shows one episode.

    A task with two states, whose ranges come from its bounds, is shown in the state plane. Any
    other task gets a time series for each state or output. In both cases, each input gets a time
    series.
    """

    def __init__(self, task: Task, figure: "Figure") -> None:
        self.figure = figure
        self._task = task
        self._time = TimeAxis.of(task.plant)
        self._title = figure.suptitle("step 0")
        self._series, note = plotted_series(task.model)
        self._has_setpoint = [has_setpoint(task.model, series) for series in self._series]
        panels = _add_panels(task, figure, self._time)
        state_panels, input_panels = panels[: -task.m], panels[-task.m :]
        if _is_planar(task):
            self._state_lines = self._draw_plane(state_panels[0])
        else:
            self._state_lines = self._draw_series(state_panels)
        self._input_lines = [
            self._draw_input(axes, index) for index, axes in enumerate(input_panels)
        ]
        handles, labels = figure.axes[0].get_legend_handles_labels()
        figure.legend(
            handles, labels, title=note or None, loc="outside lower center", ncols=6, frameon=False
        )
        self.moving = [self._title, *self._state_lines, *self._input_lines]
        """The parts of the figure that change from one frame to the next."""

    def update(self, trail: Trail) -> bool:
        """Plot the recorded steps in `trail`. Return whether the view of any panel changed."""
        n = self._task.n
        observations, inputs = np.hsplit(np.array([values for _, values in trail]), [2 * n])
        times = self._time.first(len(trail))
        for line, values in zip(self._input_lines, inputs.T, strict=True):
            line.set_data(times, values)

        last_step = trail[-1][0]
        first_step = last_step + 1 - len(trail)
        title = f"step {last_step}"
        if self._time.period is not None:
            title += f", time {self._time.text_at(last_step)}"
        if first_step:
            title += f", shown from {self._time.text_at(first_step)}"
        if self._task.scorer.outside(observations[-1, :n, None])[0]:
            title += ": left $X$"
        self._title.set_text(title)

        if _is_planar(self._task):
            path = observations[:, :2]
            setpoint = observations[-1:, 2:]
            state = observations[-1:, :2]
            for line, points in zip(self._state_lines, (path, setpoint, state), strict=True):
                line.set_data(*points.T)
            return False
        # Along each row of `values`, and in the list of lines, states and setpoints alternate.
        values = np.array([series.of(observations.reshape(-1, n)) for series in self._series])
        values[np.logical_not(self._has_setpoint), 1::2] = np.nan  # a NaN is not drawn
        for index, line in enumerate(self._state_lines):
            line.set_data(times, values[index // 2, index % 2 :: 2])
        return self._zoom_to(values)

    def _zoom_to(self, values: Array) -> bool:
        """Fit each panel's vertical axis to its row of `values`. Return whether an axis changed.

        The axes follow the episode, because bounds may be absent or far beyond any state.
        """
        axes_of_states = self._task.model.x
        centre = np.array([series.of(axes_of_states.centre) for series in self._series])
        lower = np.array([series.lower for series in self._series])
        upper = np.array([series.upper for series in self._series])
        half_range = np.array(
            [np.abs(series.row) @ axes_of_states.scale for series in self._series]
        )
        width = np.where(np.isfinite(upper - lower), upper - lower, 2 * half_range + ROUNDING)
        shares = np.fmax.reduce(np.abs(values.T - centre)) / width  # `fmax` ignores NaN
        levels = np.minimum(_ZOOMS.searchsorted(shares), len(_ZOOMS) - 1)
        reach = width * _ZOOMS[levels]
        views = np.c_[np.maximum(lower, centre - reach), np.minimum(upper, centre + reach)]
        views += 0.08 * np.diff(views) * [-1, 1]  # a line on a bound stays clear of the frame
        changed = False
        for axes, (low, high) in zip(self.figure.axes, views, strict=False):
            changed |= axes.get_ylim() != (low, high)
            axes.set_ylim(low, high)
        return changed

    def _draw_plane(self, axes: "Axes") -> list["Line2D"]:
        """Draw X, X_s and the layers. Return empty lines for trajectory, setpoint and state."""
        plant = self._task.plant
        draw_layers(axes, plant, domain_of(self._task.model).layers(self._task.horizon))
        axes.set_xlabel(state_text(self._task.model, 0, _PLANE_LABEL_WIDTH))
        axes.set_ylabel(state_text(self._task.model, 1, _PLANE_LABEL_WIDTH))
        return [
            *axes.plot([], [], ".-", color=TRAIL, lw=1, ms=3),
            *axes.plot([], [], "*", color=SETPOINT, mec="white", ms=16, label="setpoint"),
            *axes.plot([], [], "o", color=TRAIL, mec="white", ms=8, label="state"),
        ]

    def _draw_series(self, panels: list["Axes"]) -> list["Line2D"]:
        """Label the panels. Return two empty lines for each, for the value and the setpoint."""
        lines = []
        for axes, series in zip(panels, self._series, strict=True):
            _label_panel(axes, series.symbol, str(series.label), (series.lower, series.upper))
            lines += axes.plot([], [], color=TRAIL, label="state")
            lines += axes.step([], [], "--", color=SETPOINT, where="post", label="setpoint")
        return lines

    def _draw_input(self, axes: "Axes", index: int) -> "Line2D":
        """Label the panel of the input with this index, and return an empty line for the input."""
        model = self._task.model
        bounds = model.physical.U.bounds[:, index]
        _label_panel(axes, f"u{index + 1}", str(model.quantities.u_labels[index]), bounds)
        # The panel shows a little more than the actions from −1 to 1.
        views = model.region.inputs.to_physical(np.array([[-1.15], [1.15]]))
        axes.set_ylim(views[:, index].tolist())
        return axes.step([], [], color=_INPUT_COLOUR, lw=1)[0]


def window_steps(task: Task) -> int:
    """Return the number of steps that a frame shows."""
    return min(task.episode_steps, _MAX_WINDOW)


def figure_settings(task: Task) -> dict[str, Any]:
    """Return the arguments of `Figure`. Its sides are multiples of 16 pixels, for video codecs."""
    if _is_planar(task):
        width, height = 6.4, 4.8
    else:
        rows, columns = _grid_shape(len(plotted_series(task.model).series) + task.m)
        width = 3.2 * max(2, columns + 1)
        height = 1.6 * max(3, rows)
    return {"figsize": (round(width, 1), round(height, 1)), "dpi": 100, "layout": "constrained"}


def _add_panels(task: Task, figure: "Figure", time: TimeAxis) -> list["Axes"]:
    """Add all panels to the figure and return them. The panels of the inputs come last."""
    if _is_planar(task):
        grid = figure.add_gridspec(2, task.m, height_ratios=(4, 1))
        plane = [figure.add_subplot(grid[0, :])]
        cells = [grid[1, index] for index in range(task.m)]
    else:
        count = len(plotted_series(task.model).series) + task.m
        rows, columns = _grid_shape(count)
        grid = figure.add_gridspec(rows, columns)
        plane = []
        cells = [grid[index % rows, index // rows] for index in range(count)]
    time_series = [figure.add_subplot(cell) for cell in cells]
    for axes, cell in zip(time_series, cells, strict=True):
        is_lowest = cell.is_last_row() or axes is time_series[-1]
        axes.set(xlim=(0, time.at(window_steps(task))), xlabel=time.label if is_lowest else "")
        axes.tick_params(labelsize=8, labelbottom=is_lowest)
    return plane + time_series


def _label_panel(axes: "Axes", symbol: str, name: str, bounds: Any) -> None:
    """Give a time series its title, and draw its lower and upper bounds."""
    is_named = name != symbol
    title = name if is_named else subscripted(symbol)
    axes.set_title(title, loc="left", fontsize=9, pad=3, parse_math=not is_named)
    lower, upper = np.clip(bounds, -MAX_MAGNITUDE, MAX_MAGNITUDE)
    axes.axhline(lower, color=LIMIT, lw=1, ls=":", label="bound")
    axes.axhline(upper, color=LIMIT, lw=1, ls=":", label=None)


def _is_planar(task: Task) -> bool:
    """Return whether the task is shown in the state plane."""
    return task.n == 2 and not task.model.has_ranges


def _grid_shape(panels: int) -> tuple[int, int]:
    """Return the numbers of rows and columns of a grid for this many panels.

    A new column is added for every four panels, up to four columns.
    """
    columns = min(max(math.ceil(panels / 4), 1), 4)
    return math.ceil(panels / columns), columns
