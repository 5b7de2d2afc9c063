"""Computes maps of the domain of attraction: what a policy does from each start on a grid."""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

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

VERDICTS = {
    "arrives": "#7fc4ec",
    "does not arrive": "#f0d742",
    "gives no action": "#9ca3af",
    "violates": "#d55e00",
}
"""What can happen from a start, from the best to the worst, each with its colour on a map.

People who are colour-blind can tell these colours apart.
"""

_MOST_SLICES = 3
"""A recoverable set with more than two dimensions is shown in at most this many slices."""

_CELLS = 32
"""The number of cells along each side of a map of the domain of attraction.

A slice through a set with more than two dimensions has half as many.
"""

_BOUNDARY_POINTS = 120
"""The number of edge starts around a map of the domain of attraction.

A slice through a set with more than two dimensions has half as many.
"""

_DEEPEST_CELL = 0.97
"""The farthest start of a map's cell, as a share of the distance from the centre to the edge.

The edge of the recoverable set itself is shown by separate dots.
"""


class Plane(NamedTuple):
    """One map of the domain of attraction, in a plane through the centre of the recoverable set.

    In `outline`, `mesh` and `boundary`, the last axis holds the physical values of the two states
    shown.
    """

    entries: tuple[int, ...]
    """The indices of the states on the axes. A set with one dimension has only one index."""
    labels: tuple[Label, ...]
    outline: Array
    """The vertices of the recoverable set within the plane."""
    mesh: Array
    """The corners of the cells of the grid of starts."""
    cells: Indices
    """For each cell, the index of its result in `VERDICTS`, or −1 outside the recoverable set."""
    boundary: Array
    """The edge starts that were tried."""
    boundary_verdicts: Indices
    """For each edge start, the index in `VERDICTS` of the worst that happened from it."""


def planes_of(runner: Runner, worst: StressCase | None) -> list[Plane]:
    """Return one map of the whole recoverable set, or slices if it has over two dimensions.

    Each start is tried with two opposite extreme setpoints, and with the first setpoint of the case
    `worst`.
    """
    space = runner.space
    if not space.starts.dimension:
        raise InvalidArgumentError("this plant has only one start, so there is no map to draw")
    extreme = space.opposite(space.extreme_setpoints[0])
    setpoints = [extreme, space.opposite(extreme)]
    if worst is not None:
        setpoints.append(worst.trajectory.setpoints[0])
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
    """Return the pairs of coordinates that affect each other most, such as position and speed.

    The pairs share no coordinate, except that a coordinate which is left over is paired with a used
    one.
    """
    starts = space.starts
    A = space.task.model.physical.A
    coupling = np.abs(starts.coordinates(starts.centre + (A @ starts.basis).T))
    coupling = coupling + coupling.T
    ranked = sorted(combinations(range(starts.dimension), 2), key=lambda pair: -coupling[pair])
    pairs: list[tuple[int, int]] = []
    for shared in (0, 1):
        for pair in ranked:
            used = {index for each in pairs for index in each}
            if len(used & set(pair)) == shared:
                pairs.append(pair)
    return sorted(pairs[:_MOST_SLICES])


def _plane(runner: Runner, setpoints: list[Array], pair: tuple[int, int], coarseness: int) -> Plane:
    """Return the map of the plane that a pair of coordinates spans.

    The numbers of cells along a side and of edge starts are divided by `coarseness`.
    """
    starts = runner.space.starts

    # Find the outline of the set along rays from the centre.
    span = np.eye(starts.dimension)[list(pair)]
    reach = np.abs(starts.on_the_edge(np.vstack([span, -span])) @ span.T).max(axis=0)
    angles = np.linspace(0, 2 * np.pi, _BOUNDARY_POINTS // coarseness, endpoint=False)
    directions = np.c_[np.cos(angles), np.sin(angles)] * np.maximum(reach, ROUNDING)
    boundary = starts.on_the_edge(directions @ span) @ span.T
    outline = Polytope.from_vertices(
        np.vstack([boundary, starts.corners]) if coarseness == 1 else boundary
    )

    # Lay a grid over the outline. A cell is tried if its centre or one of its corners is inside.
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
        boundary=values(EDGE_SHARE * boundary),
        boundary_verdicts=_verdicts(runner, setpoints, EDGE_SHARE * boundary @ span),
    )


def _line(runner: Runner, setpoints: list[Array]) -> Plane:
    """Return the map of a set with one dimension, as a strip whose height has no meaning."""
    starts = runner.space.starts
    entries = _entries(runner.space, (0,))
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
        boundary=np.c_[starts.points(EDGE_SHARE * ends)[:, entries[0]], np.zeros(2)],
        boundary_verdicts=_verdicts(runner, setpoints, EDGE_SHARE * ends),
    )


def _entries(space: TrialSpace, coordinates: Sequence[int]) -> tuple[int, ...]:
    """Return for each coordinate the index of the user's state that it changes most."""
    model = space.task.model
    effects = np.abs(space.starts.basis / model.region.states.scale[:, None])
    effects = effects[: model.quantities.shown]
    entries: list[int] = []
    for coordinate in coordinates:
        effects[entries] = -1.0  # no state is chosen twice
        entries.append(int(effects[:, coordinate].argmax()))
    return tuple(entries)


def _labels(space: TrialSpace, entries: Sequence[int]) -> tuple[Label, ...]:
    return tuple(space.task.model.quantities.shown_labels[entry] for entry in entries)


def _verdicts(runner: Runner, setpoints: list[Array], coordinates: Array) -> Indices:
    """Return for each start the index in `VERDICTS` of its worst result with these setpoints."""
    space = runner.space
    by_setpoint = []
    for setpoint in setpoints:
        trials = [space.from_the_edge(each, setpoint, 1.0) for each in coordinates]
        runs = runner.with_extended_runs(list(runner.runs(trials)))
        by_setpoint.append([_verdict(run.longest) for run in runs])
    return np.asarray(np.max(by_setpoint, axis=0))


def _verdict(run: Run) -> int:
    """Return the index in `VERDICTS` of what happened in a run."""
    if run.failed:
        name = "violates" if run.outcome == VIOLATED else "gives no action"
    else:
        name = "does not arrive" if run.arrival is None else "arrives"
    return list(VERDICTS).index(name)
