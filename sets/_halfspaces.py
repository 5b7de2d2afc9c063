"""From facets to vertices and rays, in floating point."""

from itertools import product

import numpy as np

from ._checks import Array
from ._errors import BudgetError, NumericalError
from ._hull import Geometry, facets
from ._interior import Interior, interior, seen_from
from ._linalg import cleaned, row_norms
from ._planar import polygon
from ._tolerances import INCIDENCE, ROUNDING, SET

_MAX_BOX_DIMENSION = 20
_OFF_CENTRE = 100.0


def box_bounds(H: Array, h: Array) -> tuple[Array, Array] | None:
    """The lower and upper bounds, if every row bounds a single axis."""
    if ((H != 0).sum(axis=1) != 1).any():
        return None
    ratio = np.divide(h[:, None], H, out=np.zeros_like(H), where=H != 0)
    lower = np.where(H < 0, ratio, -np.inf).max(axis=0, initial=-np.inf)
    upper = np.where(H > 0, ratio, np.inf).min(axis=0, initial=np.inf)
    # Bounds that cross by rounding alone meet.
    with np.errstate(invalid="ignore"):
        meet = np.isfinite(upper) & (np.abs(upper - lower) <= ROUNDING * np.abs(upper))
    return np.where(meet, upper, lower) + 0.0, upper + 0.0


def box_rows(lower: Array, upper: Array) -> tuple[Array, Array]:
    axes = np.eye(len(lower))
    H, h = np.vstack([axes, -axes]) + 0.0, np.r_[upper, -lower] + 0.0
    return H[np.isfinite(h)], h[np.isfinite(h)]


def box_geometry(lower: Array, upper: Array) -> Geometry:
    size = len(lower)
    if (lower > upper).any():
        return Geometry.empty(size)
    dimension = int((upper > lower).sum())
    if dimension > _MAX_BOX_DIMENSION:
        raise BudgetError(f"a box of dimension {dimension} has too many vertices to list")
    ends = [
        sorted({end for end in pair if np.isfinite(end)}) or [0.0]
        for pair in zip(lower, upper, strict=True)
    ]
    rays = np.vstack([np.eye(size)[np.isinf(upper)], -np.eye(size)[np.isinf(lower)]])
    return Geometry(np.array(list(product(*ends))), rays, *box_rows(lower, upper), dimension)


def intersection(
    H: Array, h: Array, guess: Array | None = None, magnitude: Array | float = 0.0
) -> Geometry:
    """The set {x : Hx ≤ h}, for H without zero rows.

    A `guess` inside the set saves the linear programs. `magnitude` is the size, per axis, of the
    numbers that the rows were computed from.
    """
    size = H.shape[1]
    inside = seen_from(H, h, np.zeros(size) if guess is None else guess, magnitude)
    if inside is not None:
        if size == 2 and (found := polygon(H, h, inside.point)) is not None:
            return found
        try:
            found = _by_polarity(H, h, inside)
            if not len(found.rays):  # from a lopsided guess, a far facet can look like none
                return found
        except NumericalError:
            pass
    inside = interior(H, h, magnitude)
    return Geometry.empty(size) if inside is None else _by_polarity(H, h, inside)


def _by_polarity(H: Array, h: Array, inside: Interior) -> Geometry:
    """The facets of the hull of G's rows and the origin are the set's vertices and rays."""
    for attempt in range(4):
        frame, lines = inside.whitened()
        count, rank = frame.G.shape
        blur = ROUNDING / 10 * (np.abs(h) + np.abs(H) @ np.abs(frame.point))[frame.rows]
        noise = float((blur / (h - H @ frame.point)[frame.rows]).max(initial=0.0))
        if rank == 0:
            local, directions, kept = np.zeros((1, 0)), np.zeros((0, 0)), frame.rows[:0]
            break
        stretch = row_norms(frame.G).max()
        normals, offsets, corners = facets(np.vstack([frame.G / stretch, np.zeros(rank)]), noise)
        finite = offsets > INCIDENCE
        local = normals[finite] / (offsets[finite, None] * stretch)
        directions, kept = normals[~finite], frame.rows[np.sort(corners[corners < count])]
        if not len(local):
            raise NumericalError("vertex enumeration found no vertex")
        if len(directions) or len(lines) or attempt == 3:
            break
        if (frame.G @ local.T).min() > -_OFF_CENTRE:
            break
        inside = frame.moved(local.mean(axis=0))
    if (frame.G @ local.T).max(initial=0.0) > 1 + SET + 10 * noise:
        raise NumericalError("vertex enumeration returned a point outside the set")
    spread = np.abs(frame.point) + np.abs(local).max(axis=0) @ np.abs(frame.basis).T
    points = cleaned(frame.point + local @ frame.basis.T, spread)
    rays = np.vstack([directions @ frame.basis.T, lines, -lines])
    rays = cleaned(rays / np.abs(rays).max(axis=1, keepdims=True))
    level = frame.normals @ points.mean(axis=0)
    return Geometry(
        points,
        rays,
        np.vstack([H[kept], frame.normals, -frame.normals]),
        np.r_[h[kept], level, -level],
        inside.basis.shape[1],
    )
