"""Pictures of running episodes. Figures are made on first use and never pickled."""

import logging
import time
from collections import deque
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from ..sets._checks import Array
from ..sets._domain import explicit_sets
from ._drawing import LIMIT, SETPOINT, TRAIL, draw_layers
from ._task import Task

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FIGURE: dict[str, Any] = {"figsize": (6.4, 4.8), "dpi": 100, "layout": "constrained"}


class Renderer:
    """Keeps the recent trail of each episode, and draws it."""

    def __init__(self, task: Task, count: int) -> None:
        self._task = task
        self._trails: list[deque[tuple[int, Array]]] = [
            deque(maxlen=task.episode_steps + 1) for _ in range(count)
        ]
        self._scene: _Scene | None = None
        self._background: Any = None
        self._shown = 0.0

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_scene": None, "_background": None}

    def record(self, index: int, step: int, observation: Array) -> None:
        if step == 0:
            self._trails[index].clear()
        self._trails[index].append((step, observation.copy()))

    def frame(self, index: int) -> NDArray[np.uint8]:
        if self._scene is None:
            from matplotlib.backends.backend_agg import FigureCanvasAgg
            from matplotlib.figure import Figure

            self._scene = _Scene(self._task, Figure(**_FIGURE))
            for artist in self._scene.moving:
                artist.set_animated(True)
            blank: Any = FigureCanvasAgg(self._scene.figure)
            blank.draw()
            self._background = blank.copy_from_bbox(self._scene.figure.bbox)
        canvas: Any = self._scene.figure.canvas
        self._scene.update(self._trails[index])
        canvas.restore_region(self._background)
        for artist in self._scene.moving:
            self._scene.figure.draw_artist(artist)
        return np.array(canvas.buffer_rgba(), dtype=np.uint8)[:, :, :3].copy()

    def show(self, interval: float) -> None:
        if self._scene is None:
            from matplotlib import pyplot

            self._scene = _Scene(self._task, pyplot.figure(**_FIGURE))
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
    """The state plane for two states, and otherwise one time series per state."""

    def __init__(self, task: Task, figure: "Figure") -> None:
        self.figure, self._n, self._window = figure, task.n, task.episode_steps
        plant = task.plant
        self._title = figure.suptitle("step 0")
        if task.n == 2:
            axes = figure.subplots()
            sets = explicit_sets(plant)
            draw_layers(axes, plant, () if sets is None else sets.every(task.horizon))
            self._lines = [
                *axes.plot([], [], ".-", color=TRAIL, lw=1, ms=3),
                *axes.plot([], [], "*", color=SETPOINT, mec="white", ms=16, label="setpoint"),
                *axes.plot([], [], "o", color=TRAIL, mec="white", ms=8, label="state"),
            ]
        else:
            columns = -(-task.n // 4)
            grid = figure.subplots(-(-task.n // columns), columns, sharex=True, squeeze=False)
            self._lines = []
            for index, axes in enumerate(grid.T.flat):
                axes.set_visible(index < task.n)
                if index < task.n:
                    for bound in plant.state_set.bounds[:, index]:
                        axes.axhline(bound, color=LIMIT, lw=0.8, ls=":")
                    axes.set(xlim=(0, self._window), ylabel=f"$x_{{{index + 1}}}$")
                    axes.margins(y=0.08)
                    self._lines += axes.plot([], [], color=TRAIL, label="state")
                    self._lines += axes.step([], [], "--", color=SETPOINT, where="post")
                    self._lines[-1].set_label("setpoint")
            for axes in grid[-1]:
                axes.set_xlabel("step")
        handles, labels = figure.axes[0].get_legend_handles_labels()
        figure.legend(handles, labels, loc="outside lower center", ncols=6, frameon=False)
        self.moving = [self._title, *self._lines]

    def update(self, trail: deque[tuple[int, Array]]) -> None:
        n, last = self._n, trail[-1][0]
        rows = np.array([observation for _, observation in trail])
        first = last + 1 - len(rows)
        self._title.set_text(f"step {last}" + (f", shown from {first}" if first > 0 else ""))
        if n == 2:
            parts = (rows[:, :2], rows[-1:, 2:], rows[-1:, :2])
            for line, part in zip(self._lines, parts, strict=True):
                line.set_data(*part.T)
        else:
            for index, line in enumerate(self._lines):
                line.set_data(np.arange(len(rows)), rows[:, index // 2 + n * (index % 2)])
