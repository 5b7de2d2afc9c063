"""The domain of attraction as a picture: the recoverable set, coloured by what a policy does."""

from collections.abc import Sequence
from itertools import combinations
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..._core.checks import Array, Indices
from ..._core.errors import InvalidArgumentError
from ..._core.progress import progress
from ..._core.tolerances import EDGE_SHARE, ROUNDING
from ...sets import Polytope
from ...sets._edge import polytope_extent
from ...sets._statement import Label
from .._scoring import VIOLATED
from .cases import StressCase
from .runs import Run, Runner
from .trials import TrialSpace

if TYPE_CHECKING:
    from matplotlib.axes import Axes

VERDICTS = {
    "arrives": "#7fc4ec",
    "stalls": "#f0d742",
    "gives no action": "#9ca3af",
    "violates": "#d55e00",
}
"""From the best to the worst, in colours that survive colour blindness."""

INK = "#111827"
_MOST_SLICES = 3
_CELLS, _RIM_POINTS = 32, 120
"""Along each side of a map, and around it. A slice has half as many."""

_DEEPEST_CELL = 0.97
"""A cell that the edge cuts is tried at this share of the way to it. Dots show the edge itself."""


class Plane(NamedTuple):
    """A part of the recoverable set through its centre. Arrays end with the user's two values."""

    entries: tuple[int, ...]
    """Of the state. A set with one dimension has one."""
    labels: tuple[Label, ...]
    outline: Array
    mesh: Array
    """The corners of the cells."""
    cells: Indices
    """For each cell the index of its verdict, or −1 outside the set."""
    rim: Array
    rim_verdicts: Indices


def planes_of(runner: Runner, worst: StressCase | None) -> list[Plane]:
    """The whole set if it has at most two dimensions, and else slices.

    Each start is tried with two opposite extreme setpoints, and with that of the worst run.
    """
    space = runner.space
    if not space.starts.dimension:
        raise InvalidArgumentError("this plant has only one start, so there is no map to draw")
    one = space.opposite(space.extreme_setpoints[0])
    setpoints = [one, space.opposite(one)]
    setpoints += [] if worst is None else [worst.trajectory.setpoints[0]]
    if space.starts.dimension == 1:
        return [_line(runner, setpoints)]
    pairs = _coupled_pairs(space)
    coarseness = 1 if space.starts.dimension == 2 else 2
    with progress("map") as report:
        planes: list[Plane] = []
        for pair in pairs:
            report(f"plane {len(planes) + 1} of {len(pairs)}")
            planes.append(_plane(runner, setpoints, pair, coarseness))
    return planes


def _coupled_pairs(space: TrialSpace) -> list[tuple[int, int]]:
    """Pairs of coordinates that drive each other most, such as a position and its speed.

    A coordinate is in one pair only, unless it is the last one left.
    """
    starts, A = space.starts, space.task.model.physical.A
    coupling = np.abs(starts.coordinates(starts.centre + (A @ starts.basis).T))
    coupling = coupling + coupling.T
    ranked = sorted(combinations(range(starts.dimension), 2), key=lambda pair: -coupling[pair])
    pairs: list[tuple[int, int]] = []
    for shared in (0, 1):
        for pair in ranked:
            if len({index for each in pairs for index in each} & set(pair)) == shared:
                pairs.append(pair)
    return sorted(pairs[:_MOST_SLICES])


def _plane(runner: Runner, setpoints: list[Array], pair: tuple[int, int], coarseness: int) -> Plane:
    starts = runner.space.starts
    span = np.eye(starts.dimension)[list(pair)]
    reach = np.abs(starts.on_the_edge(np.vstack([span, -span])) @ span.T).max(axis=0)
    angles = np.linspace(0, 2 * np.pi, _RIM_POINTS // coarseness, endpoint=False)
    directions = np.c_[np.cos(angles), np.sin(angles)] * np.maximum(reach, ROUNDING)
    rim = starts.on_the_edge(directions @ span) @ span.T
    outline = Polytope.from_vertices(np.vstack([rim, starts.corners]) if coarseness == 1 else rim)

    lower, upper = outline.bounds
    lines = np.linspace(lower, upper, _CELLS // coarseness + 1)
    mesh = np.stack(np.meshgrid(*lines.T), axis=-1)
    centres = ((mesh[1:, 1:] + mesh[:-1, :-1]) / 2).reshape(-1, 2)
    inner = polytope_extent(outline, np.ones(2), np.zeros(2))
    at_corners = inner.depths(inner.coordinates(mesh.reshape(-1, 2))).reshape(mesh.shape[:2])
    depths = inner.depths(inner.coordinates(centres))
    nearest = np.lib.stride_tricks.sliding_window_view(at_corners, (2, 2)).min(axis=(2, 3))
    inside = np.minimum(nearest.ravel(), depths) < 1
    tried = centres / np.maximum(depths / _DEEPEST_CELL, 1.0)[:, None]

    cells = np.full(len(centres), -1)
    cells[inside] = _verdicts(runner, setpoints, tried[inside] @ span)
    entries = _entries(runner.space, pair)

    def values(points: Array) -> Array:
        return starts.points(points @ span)[..., entries]

    return Plane(
        entries=entries,
        labels=_labels(runner.space, entries),
        outline=values(outline.vertices),
        mesh=values(mesh),
        cells=cells.reshape(len(mesh) - 1, -1),
        rim=values(EDGE_SHARE * rim),
        rim_verdicts=_verdicts(runner, setpoints, EDGE_SHARE * rim @ span),
    )


def _line(runner: Runner, setpoints: list[Array]) -> Plane:
    """As a strip whose height means nothing."""
    starts, entries = runner.space.starts, _entries(runner.space, (0,))
    ends = starts.on_the_edge(np.array([[-1.0], [1.0]]))
    lines = np.linspace(ends[0], ends[1], 2 * _CELLS + 1)
    values = starts.points(lines)[:, entries[0]]
    mesh = np.stack(np.meshgrid(values, [-1.0, 1.0]), axis=-1)
    return Plane(
        entries=entries,
        labels=_labels(runner.space, entries),
        outline=mesh[[0, 0, 1, 1], [0, -1, -1, 0]],
        mesh=mesh,
        cells=_verdicts(runner, setpoints, (lines[1:] + lines[:-1]) / 2)[None],
        rim=np.c_[starts.points(EDGE_SHARE * ends)[:, entries[0]], np.zeros(2)],
        rim_verdicts=_verdicts(runner, setpoints, EDGE_SHARE * ends),
    )


def _entries(space: TrialSpace, coordinates: Sequence[int]) -> tuple[int, ...]:
    """The user's states that these coordinates move most."""
    model, entries = space.task.model, list[int]()
    moved = np.abs(space.starts.basis / model.region.states.scale[:, None])[
        : model.quantities.shown
    ]
    for coordinate in coordinates:
        moved[entries] = -1.0
        entries.append(int(moved[:, coordinate].argmax()))
    return tuple(entries)


def _labels(space: TrialSpace, entries: Sequence[int]) -> tuple[Label, ...]:
    return tuple(space.task.model.quantities.shown_labels[entry] for entry in entries)


def _verdicts(runner: Runner, setpoints: list[Array], coordinates: Array) -> Indices:
    """For each start, the worst of its runs to these setpoints."""
    space, found = runner.space, []
    for setpoint in setpoints:
        trials = [space.from_the_edge(each, setpoint, 1.0) for each in coordinates]
        found.append(
            [_verdict(run.longest) for run in runner.with_overtime(list(runner.runs(trials)))]
        )
    return np.asarray(np.max(found, axis=0))


def _verdict(run: Run) -> int:
    name = "stalls" if run.arrival is None else "arrives"
    if run.failed:
        name = "violates" if run.outcome == VIOLATED else "gives no action"
    return list(VERDICTS).index(name)


def draw_plane(axes: "Axes", plane: Plane, worst: StressCase | None) -> None:
    from matplotlib.colors import ListedColormap
    from matplotlib.patches import Polygon

    colours: dict[str, Any] = {
        "cmap": ListedColormap(list(VERDICTS.values())),
        "vmin": -0.5,
        "vmax": len(VERDICTS) - 0.5,
    }
    outline = Polygon(plane.outline, fill=False, edgecolor=INK, lw=0.5)
    axes.add_patch(outline)
    cells = np.ma.masked_less(plane.cells, 0)
    axes.pcolormesh(*plane.mesh.transpose(2, 0, 1), cells, **colours).set_clip_path(outline)
    across, up = plane.rim.T
    axes.scatter(across, up, s=14, c=plane.rim_verdicts, lw=0.3, ec="white", zorder=3, **colours)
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
    last = case.step + 1 + (case.outcome == VIOLATED)
    path = case.trajectory.states[:last, plane.entries]
    if len(plane.entries) == 1:
        path = np.c_[path, np.zeros(len(path))]
    axes.plot(*path.T, color=INK, lw=1.3, zorder=4)
    axes.plot(*path[0], "o", color=INK, mec="white", ms=6, zorder=5)
    axes.plot(*path[-1], "X", color=INK, mec="white", ms=9, zorder=5)
