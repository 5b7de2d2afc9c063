"""Convex hulls and triangulations of points, in floating point."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.spatial import ConvexHull, QhullError

from ..._core.checks import Array, Indices, Mask
from ..._core.errors import BudgetError, NumericalError
from ..._core.limits import MAX_HULL_FACETS, MAX_INCIDENCES
from ..._core.linalg import row_norms, without_rounding_errors
from ..._core.tolerances import INCIDENCE, ROUNDING, SET
from .budget import most_facets


@dataclass(frozen=True)
class Geometry:
    """The two minimal descriptions of a set: conv(points) + cone(rays) = {x : Hx ≤ h}."""

    points: Array
    rays: Array
    H: Array
    h: Array
    dimension: int
    """The dimension of the set's affine hull, or −1 for the empty set."""

    @staticmethod
    def empty(size: int) -> "Geometry":
        none = np.zeros((0, size))
        return Geometry(none, none, np.zeros((1, size)), -np.ones(1), -1)


@dataclass(frozen=True)
class Frame:
    """Local coordinates y = to_local·(x − centre) for a cloud of points.

    In these coordinates the cloud is not flat, and it reaches to about ±1 along every axis.
    """

    centre: Array
    to_local: Array
    normals: Array
    """The directions, as rows, in which the points do not vary."""
    noise: float
    """The largest rounding error of the points, in the local coordinates."""
    reach: Array
    """The largest distance of a point from the centre, along each original axis."""
    rounding: Array
    """The rounding error of the points, along each original axis."""

    @staticmethod
    def around(points: Array, magnitude: Array | float = 0.0) -> "Frame":
        """Return coordinates in which the points are centred and reach to about ±1.

        `magnitude` is, for each axis, the size of the numbers from which the points were computed.
        It determines their rounding errors.
        """
        size = points.shape[1]
        centre = points[0] + (points - points[0]).mean(axis=0)
        offsets = points - centre
        reach = np.abs(offsets).max(axis=0)
        rounding = ROUNDING * np.maximum(np.abs(centre) + reach, magnitude)
        varying = reach > rounding
        axes = np.eye(size)[varying] / reach[varying, None]
        principal_axes = axes
        if varying.any():
            scaled = offsets @ axes.T
            rotation = np.linalg.svd(scaled, full_matrices=len(points) < size)[2]
            principal_axes = without_rounding_errors(rotation) @ axes
        width = np.abs(offsets @ principal_axes.T).max(axis=0)
        width_error = np.abs(principal_axes) @ rounding
        full = width > width_error + INCIDENCE
        return Frame(
            centre,
            principal_axes[full] / width[full, None],
            np.vstack([np.eye(size)[~varying], principal_axes[~full]]),
            float((width_error[full] / width[full]).max(initial=0.0)),
            reach,
            rounding,
        )

    def local(self, points: Array) -> Array:
        return (points - self.centre) @ self.to_local.T


def hull(points: Array, magnitude: Array | float = 0.0) -> Geometry:
    """Return the convex hull of the points, which may be flat.

    `magnitude` is, for each axis, the size of the numbers from which the points were computed.
    """
    size = points.shape[1]
    if not len(points):
        return Geometry.empty(size)
    frame = Frame.around(points, magnitude)
    normals, offsets, corners = facets(frame.local(points), frame.noise / 10)
    H = np.vstack([normals @ frame.to_local, frame.normals, -frame.normals])
    # Entries of H that are only rounding errors are set to zero. Otherwise they would mislead
    # later computations, which estimate the unit of each axis from H.
    weights = np.abs(H) * frame.reach
    rounding = np.abs(H) @ frame.rounding / 10
    negligible = weights < SET * weights.max(axis=1, keepdims=True)
    H[(weights <= rounding[:, None]) & negligible] = 0.0
    h = H @ frame.centre
    h[: len(offsets)] += offsets
    norms = row_norms(H)
    return Geometry(
        points[corners], np.zeros((0, size)), H / norms[:, None], h / norms, len(frame.to_local)
    )


def facets(points: Array, noise: float = 0.0) -> tuple[Array, Array, Indices]:
    """Return the unit normals and offsets of a hull's facets, and the indices of its vertices.

    The points must be well scaled and must not be flat. `noise` is their rounding error.
    """
    size = points.shape[1]
    if size == 0:
        return np.zeros((0, 0)), np.zeros(0), np.array([0])
    if size == 1:
        ends = np.array([points.argmax(), points.argmin()])
        return np.array([[1.0], [-1.0]]), points[ends, 0] * [1, -1], ends
    result = qhull(points)
    planes = np.unique(result.equations, axis=0) if size > 2 else result.equations
    normals, offsets = planes[:, :-1], -planes[:, -1]
    corners = result.vertices.astype(np.intp)
    if len(normals) * len(corners) > MAX_INCIDENCES:
        raise BudgetError(
            f"a convex hull of {len(corners)} vertices and {len(normals)} facets is beyond the "
            "budget"
        )
    # Rounding splits one facet into several, and turns points inside a facet into vertices. Such
    # facets and vertices are removed, or they would multiply in each operation until Qhull fails.
    excess = normals @ points[corners].T - offsets[:, None]
    if excess.max() > SET + noise:
        raise NumericalError("Qhull returned a hull that leaves out some of its points")
    touching = excess > -(INCIDENCE + noise)
    kept = _maximal(touching)
    kept_corners = _maximal(touching[kept].T)
    return normals[kept], offsets[kept], corners[kept_corners]


def qhull(points: Array) -> ConvexHull:
    """Return Qhull's convex hull of the points, or raise `BudgetError` if it may be too large."""
    count, size = points.shape
    if most_facets(count, size) > MAX_HULL_FACETS:
        raise BudgetError(
            f"a convex hull of {count} points in {size} dimensions is beyond the budget"
        )
    try:
        return ConvexHull(points)
    except QhullError:
        try:  # These options let Qhull merge facets more freely. `facets` verifies the result.
            return ConvexHull(points, qhull_options="Qx Q12 Qs")
        except QhullError as error:
            raise NumericalError(f"Qhull failed: {str(error).splitlines()[0]}") from None


def _maximal(table: Mask) -> Mask:
    """Return a mask of the rows whose true entries are not a subset of another row's.

    Among equal rows, only the first is selected. A row without a true entry is never selected.
    """
    sizes = table.sum(axis=1)
    kept: Mask = sizes > 0
    if len(table) < 200:
        # For a small table, one dense product is quickest. It counts the true entries that each
        # pair of rows shares.
        marks = table.astype(np.float64)
        row, other = np.nonzero(marks @ marks.T == sizes[:, None])
        kept[row[(sizes[other] > sizes[row]) | (other < row)]] = False
        return kept
    # In a large table, repeated rows are dropped, and the other rows are compared in sparse blocks.
    seen: dict[bytes, int] = {}
    packed = np.packbits(table, axis=1)
    kept &= [seen.setdefault(row.tobytes(), index) == index for index, row in enumerate(packed)]
    larger = np.flatnonzero(kept & (sizes > sizes.min()))
    if len(larger) * len(table) > 10 * MAX_INCIDENCES:
        raise BudgetError(f"a degenerate convex hull of {len(table)} faces is beyond the budget")
    compact = sparse.csr_array(table).astype(np.int32)
    block = max(1, MAX_INCIDENCES // 10 // len(table))
    for start in range(0, len(larger), block):
        others = larger[start : start + block]
        shared = (compact @ compact[others].T).tocoo()
        own = sizes[shared.row]
        kept[shared.row[(shared.data == own) & (sizes[others[shared.col]] > own)]] = False
    return kept


def simplices(vertices: Array, nudge: float = 0.0) -> tuple[Array, Array]:
    """Return a triangulation of the hull of the vertices, and the volume of each simplex.

    The triangulation has the shape (simplices, corners of a simplex, coordinates). For a flat set,
    the volumes are correct only up to a common factor.

    If `nudge` is not zero, fixed perturbations of that size decide how a facet is split. Otherwise
    rounding errors decide.
    """
    frame = Frame.around(vertices)
    local = frame.local(vertices)
    dimension = local.shape[1]
    if dimension <= 1:
        ends = vertices[np.sort(facets(local)[2])]
        return ends[None], np.array([np.linalg.norm(ends[-1] - ends[0]) or 1.0])
    if dimension == 2:  # the edges of a polygon are simplices already
        nudge = 0.0
    lengths = 1 + nudge * np.sin(np.arange(len(local)) ** 2.0)
    faces = np.sort(qhull(local * lengths[:, None]).simplices, axis=1)
    faces = faces[np.lexsort(faces.T[::-1])]
    volumes = np.abs(np.linalg.det(local[faces])) / np.prod(np.arange(1.0, dimension + 1))
    if not len(frame.normals):
        volumes /= abs(np.linalg.det(frame.to_local))
    apex = np.broadcast_to(frame.centre, (len(faces), 1, vertices.shape[1]))
    return np.concatenate([apex, vertices[faces]], axis=1), volumes


def in_order(points: Array) -> Array:
    """Return the points in an order that does not depend on rounding errors.

    In the plane the order is counter-clockwise, and otherwise it is lexicographic.
    """
    if len(points) < 2:
        return points
    offsets = points - points.mean(axis=0)
    reach = np.abs(offsets).max(axis=0)
    scaled = offsets / np.where(reach > 0, reach, 1.0)
    order = np.lexsort(scaled.round(7).T[::-1])
    if points.shape[1] == 2 and len(points) > 2:
        angles = np.arctan2(scaled[:, 1], scaled[:, 0])
        order = np.argsort((angles - angles[order[0]]) % (2 * np.pi), kind="stable")
    return points[order]
