"""The vertices and rays of a set that is given by inequalities, in floating point."""

import numpy as np

from ..._core.checks import Array
from ..._core.errors import NumericalError
from ..._core.linalg import row_norms, without_rounding_errors
from ..._core.tolerances import INCIDENCE, ROUNDING, SET
from .hull import Geometry, facets
from .interior import Interior, interior, interior_around
from .planar import polygon

_OFF_CENTRE = 100.0
"""The factor by which a polytope's interior point may be off centre before it is moved.

The factor compares how far the set reaches from the point away from a facet and toward that facet.
Vertices that are computed around a badly centred point lose precision.
"""

_GUESS_OFF_CENTRE = 1e6
"""A guess of a polytope's interior point is rejected if it is off centre by this factor.

The factor compares how far the set reaches from the point away from a facet and toward that facet.
"""


def intersection(H: Array, h: Array, guess: Array | None, spread: Array) -> Geometry:
    """Return the vertices, rays and facets of the set {x : Hx ≤ h}. No row of H may be zero.

    If `guess`, by default the origin, lies inside the set, no linear program is needed to find an
    interior point. `spread` is, for each row, the size of the numbers from which its entry of h was
    computed. That size sets the entry's rounding error.
    """
    size = H.shape[1]
    inside = interior_around(H, h, np.zeros(size) if guess is None else guess, spread)
    if inside is not None:
        if size == 2:
            found = polygon(H, h, inside, _noise(H, h, spread, inside))
            if found is not None:
                return found
        try:
            found = _by_polarity(H, h, spread, inside)
            # Seen from a badly centred guess, a distant facet can look like no facet at all. So
            # the result is trusted only if it is bounded and the guess is fairly central.
            if not len(found.rays):
                row_values = inside.G @ (found.points - inside.point).T
                if row_values.min() > -_GUESS_OFF_CENTRE:
                    return found
        except NumericalError:
            pass
    inside = interior(H, h, spread)
    return Geometry.empty(size) if inside is None else _by_polarity(H, h, spread, inside)


def _noise(H: Array, h: Array, spread: Array, inside: Interior) -> float:
    """Return the largest rounding error in Hx ≤ h, relative to h − Hx at the interior point."""
    rounding = ROUNDING / 10 * (np.abs(h) + np.abs(H) @ np.abs(inside.point) + spread)
    distances = h - H @ inside.point
    return float((rounding[inside.rows] / distances[inside.rows]).max(initial=0.0))


def _by_polarity(H: Array, h: Array, spread: Array, inside: Interior) -> Geometry:
    """Return the vertices, rays and facets of {x : Hx ≤ h}, computed from its polar set.

    Around the interior point the set is {y : Gy ≤ 1}. Its polar set is the convex hull of the
    origin and the rows of G. A facet of that hull gives a vertex of the set, or a ray if the facet
    passes through the origin.
    """
    for attempt in range(4):
        frame, lines = inside.whitened()
        count, rank = frame.G.shape
        noise = _noise(H, h, spread, frame)
        if rank == 0:
            local_vertices = np.zeros((1, 0))
            local_rays = np.zeros((0, 0))
            kept = frame.rows[:0]
            break
        stretch = row_norms(frame.G).max()
        normals, offsets, corners = facets(np.vstack([frame.G / stretch, np.zeros(rank)]), noise)
        # The change of coordinates in `whitened` magnifies the rounding errors of the inequalities.
        # A facet that is within those errors of the origin counts as passing through the origin.
        rounding = np.abs(H[frame.rows]) @ np.abs(frame.basis).sum(axis=1) * ROUNDING / 10
        rounding /= (h - H @ frame.point)[frame.rows] * stretch
        finite = offsets > INCIDENCE + rounding.max()
        local_vertices = normals[finite] / (offsets[finite, None] * stretch)
        local_rays = normals[~finite]
        kept = frame.rows[np.sort(corners[corners < count])]
        if not len(local_vertices):
            raise NumericalError("vertex enumeration found no vertex")
        if len(local_rays) or len(lines) or attempt == 3:
            break
        if (frame.G @ local_vertices.T).min() > -_OFF_CENTRE:
            break
        inside = frame.moved(local_vertices.mean(axis=0)).refreshed(H, h)
    if not len(local_rays) and len(local_vertices) <= rank:
        raise NumericalError("vertex enumeration lost vertices to rounding")

    # Map the vertices back to the original coordinates, and verify them.
    size = np.abs(frame.point) + np.abs(local_vertices).max(axis=0) @ np.abs(frame.basis).T
    points = without_rounding_errors(frame.point + local_vertices @ frame.basis.T, size)
    rows, bounds = H[frame.rows], h[frame.rows]
    allowed = (SET + 10 * noise) * (bounds - rows @ frame.point) + INCIDENCE * np.abs(rows) @ size
    if ((rows @ points.T).max(axis=1) > bounds + allowed).any():
        raise NumericalError("vertex enumeration returned a point outside the set")

    # Map the rays back to the original coordinates. A line becomes two opposite rays, and an
    # equality becomes two opposite inequalities.
    rays = local_rays @ frame.basis.T
    rays[np.abs(rays) <= INCIDENCE * np.abs(frame.basis).sum(axis=1)] = 0.0
    rays = np.vstack([rays, lines, -lines])
    rays = without_rounding_errors(rays / np.abs(rays).max(axis=1, keepdims=True))
    level = frame.normals @ points.mean(axis=0)
    H = np.vstack([H[kept], frame.normals, -frame.normals])
    h = np.r_[h[kept], level, -level]
    return Geometry(points, rays, H, h, inside.basis.shape[1])
