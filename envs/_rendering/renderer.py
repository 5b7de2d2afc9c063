"""Pictures of running episodes. Figures are made on first use and never pickled."""

import logging
import time
from collections import deque
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from ..._core.checks import Array
from ..._core.limits import MAX_MAGNITUDE
from ..._core.tolerances import ROUNDING
from ...sets._reachable import domain_of
from .._task import Task
from .drawing import LIMIT, SETPOINT, TRAIL, draw_layers, subscripted
from .panels import plotted

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

_INPUT = "#1d4ed8"
_MAX_WINDOW = 500
_ZOOMS = np.array([*10.0 ** np.arange(-5, -1), 0.5, *10.0 ** np.arange(31)])
"""Shares of a state's range that a time series may show on either side of the middle."""


class Renderer:
    """Keeps the recent trail of each episode, and draws it."""

    def __init__(self, task: Task, count: int) -> None:
        self._task = task
        self._trails: list[deque[tuple[int, Array]]] = [
            deque(maxlen=_window(task) + 1) for _ in range(count)
        ]
        self._scene: _Scene | None = None
        self._background: Any = None
        self._shown = 0.0

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_scene": None, "_background": None}

    def record(self, index: int, step: int, observation: Array, applied: Array) -> None:
        """`applied` is the input that led to this step."""
        if step == 0:
            self._trails[index].clear()
        self._trails[index].append(
            (step, np.r_[observation, applied if step else np.nan * applied])
        )

    def frame(self, index: int) -> NDArray[np.uint8]:
        if self._scene is None:
            from matplotlib.backends.backend_agg import FigureCanvasAgg
            from matplotlib.figure import Figure

            self._scene = _Scene(self._task, Figure(**_figure_settings(self._task)))
            for artist in self._scene.moving:
                artist.set_animated(True)
            FigureCanvasAgg(self._scene.figure)
            self._background = None
        canvas: Any = self._scene.figure.canvas
        if self._scene.update(self._trails[index]) or self._background is None:
            canvas.draw()
            self._background = canvas.copy_from_bbox(self._scene.figure.bbox)
        canvas.restore_region(self._background)
        for artist in self._scene.moving:
            self._scene.figure.draw_artist(artist)
        return np.array(canvas.buffer_rgba(), dtype=np.uint8)[:, :, :3].copy()

    def show(self, interval: float) -> None:
        if self._scene is None:
            from matplotlib import pyplot

            self._scene = _Scene(self._task, pyplot.figure(**_figure_settings(self._task)))
            if self._scene.figure.canvas.required_interactive_framework:
                self._scene.figure.show()
            else:
                logging.getLogger("setpoint_gym").warning(
                    'no window can be opened here; use render_mode="rgb_array"'
                )
        canvas = self._scene.figure.canvas
        self._scene.update(self._trails[0])
        if canvas.required_interactive_framework:
            canvas.draw_idle()
            canvas.flush_events()
            time.sleep(max(0.0, self._shown + interval - time.monotonic()))
            self._shown = time.monotonic()

    def close(self) -> None:
        if self._scene is not None and self._scene.figure.canvas.manager is not None:
            from matplotlib import pyplot

            pyplot.close(self._scene.figure)
        self._scene = None


class _Scene:
    """The state plane for two bounded states, and otherwise a time series of each quantity.

    The inputs follow as time series.
    """

    def __init__(self, task: Task, figure: "Figure") -> None:
        self.figure, self._task = figure, task
        self._title = figure.suptitle("step 0")
        self._shown, note = plotted(task.model)
        panels = _panels(task, figure)
        states, inputs = panels[: -task.m], panels[-task.m :]
        self._lines = self._plane(states[0]) if _is_planar(task) else self._series(states)
        self._inputs = [self._input(axes, index) for index, axes in enumerate(inputs)]
        handles, labels = figure.axes[0].get_legend_handles_labels()
        figure.legend(
            handles, labels, title=note or None, loc="outside lower center", ncols=6, frameon=False
        )
        self.moving = [self._title, *self._lines, *self._inputs]

    def update(self, trail: deque[tuple[int, Array]]) -> bool:
        """Move the lines. Returns whether the axes changed too."""
        n, last = self._task.n, trail[-1][0]
        rows, inputs = np.hsplit(np.array([values for _, values in trail]), [2 * n])
        for line, values in zip(self._inputs, inputs.T, strict=True):
            line.set_data(np.arange(len(rows)), values)
        first, left = last + 1 - len(rows), self._task.scorer.outside(rows[-1, :n, None])[0]
        self._title.set_text(
            f"step {last}" + (f", shown from {first}" if first else "") + (": left $X$" * int(left))
        )
        if _is_planar(self._task):
            parts = (rows[:, :2], rows[-1:, 2:], rows[-1:, :2])
            for line, part in zip(self._lines, parts, strict=True):
                line.set_data(*part.T)
            return False
        model = self._task.model
        values = np.array([each.of(rows.reshape(-1, n)) for each in self._shown])
        for index, line in enumerate(self._lines):
            line.set_data(np.arange(len(rows)), values[index // 2, index % 2 :: 2])
        # Bounds may be absent, or far beyond any state, so the view follows the episode.
        centre, lower, upper, usual = np.array(
            [
                (s.of(model.x.centre), s.lower, s.upper, np.abs(s.row) @ model.x.scale)
                for s in self._shown
            ]
        ).T
        span = np.where(np.isfinite(upper - lower), upper - lower, 2 * usual + ROUNDING)
        shares = np.abs(values.T - centre).max(axis=0) / span
        reach = span * _ZOOMS[np.minimum(_ZOOMS.searchsorted(shares), len(_ZOOMS) - 1)]
        views = np.c_[np.maximum(lower, centre - reach), np.minimum(upper, centre + reach)]
        views += 0.08 * np.diff(views) * [-1, 1]
        changed = False
        for axes, (low, high) in zip(self.figure.axes, views, strict=False):
            changed |= axes.get_ylim() != (low, high)
            axes.set_ylim(low, high)
        return changed

    def _plane(self, axes: "Axes") -> list["Line2D"]:
        plant = self._task.plant
        draw_layers(axes, plant, domain_of(self._task.model).layers(self._task.horizon))
        return [
            *axes.plot([], [], ".-", color=TRAIL, lw=1, ms=3),
            *axes.plot([], [], "*", color=SETPOINT, mec="white", ms=16, label="setpoint"),
            *axes.plot([], [], "o", color=TRAIL, mec="white", ms=8, label="state"),
        ]

    def _series(self, panels: list["Axes"]) -> list["Line2D"]:
        lines = []
        for axes, each in zip(panels, self._shown, strict=True):
            _label(axes, each.symbol, str(each.label), (each.lower, each.upper))
            lines += axes.plot([], [], color=TRAIL, label="state")
            lines += axes.step([], [], "--", color=SETPOINT, where="post", label="setpoint")
        return lines

    def _input(self, axes: "Axes", index: int) -> "Line2D":
        model = self._task.model
        bounds = model.physical.U.bounds[:, index]
        _label(axes, f"u{index + 1}", str(model.quantities.u_labels[index]), bounds)
        axes.set_ylim(model.region.inputs.outward(np.array([[-1.15], [1.15]]))[:, index].tolist())
        return axes.step([], [], color=_INPUT, lw=1)[0]


def _panels(task: Task, figure: "Figure") -> list["Axes"]:
    """The plane or a time series for each quantity, and then one for each input."""
    if _is_planar(task):
        grid = figure.add_gridspec(2, task.m, height_ratios=(4, 1))
        plane, cells = [figure.add_subplot(grid[0, :])], [grid[1, index] for index in range(task.m)]
    else:
        rows, columns = _grid(count := len(plotted(task.model).series) + task.m)
        grid = figure.add_gridspec(rows, columns)
        plane, cells = [], [grid[index % rows, index // rows] for index in range(count)]
    series = [figure.add_subplot(cell) for cell in cells]
    for axes, cell in zip(series, cells, strict=True):
        lowest = cell.is_last_row() or axes is series[-1]
        axes.set(xlim=(0, _window(task)), xlabel="step" if lowest else "")
        axes.tick_params(labelsize=8, labelbottom=lowest)
    return plane + series


def _label(axes: "Axes", symbol: str, name: str, bounds: Any) -> None:
    named = name != symbol
    title = name if named else subscripted(symbol)
    axes.set_title(title, loc="left", fontsize=9, pad=3, parse_math=not named)
    for limit, label in zip(
        np.clip(bounds, -MAX_MAGNITUDE, MAX_MAGNITUDE), ("bound", None), strict=True
    ):
        axes.axhline(limit, color=LIMIT, lw=1, ls=":", label=label)


def _is_planar(task: Task) -> bool:
    return task.n == 2 and not task.model.is_stated


def _window(task: Task) -> int:
    return min(task.episode_steps, _MAX_WINDOW)


def _grid(states: int) -> tuple[int, int]:
    """Rows and columns of time series."""
    columns = max(-(-states // 4), 1) if states <= 16 else 4
    return -(-states // columns), columns


def _figure_settings(task: Task) -> dict[str, Any]:
    """Both sides are multiples of 16 pixels, as video codecs want."""
    rows, columns = _grid(len(plotted(task.model).series) + task.m)
    size = (6.4, 4.8) if _is_planar(task) else (3.2 * max(2, columns + 1), 1.6 * max(3, rows))
    return {"figsize": (round(size[0], 1), round(size[1], 1)), "dpi": 100, "layout": "constrained"}
