"""The polytope type and its algebra."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._core.checks import Array, as_array, as_count, as_matrix, as_number, as_rows, as_vector
from ..._core.errors import BudgetError, InvalidArgumentError
from ..._core.immutable import Immutable, read_only
from ..._core.linalg import row_norms, without_rounding_errors
from ..._core.tolerances import RANK, ROUNDING, SET
from .boxes import axis_units, box_bounds, box_geometry, box_rows
from .exact import exact_hull, exact_intersection, rational, with_fallback
from .halfspaces import intersection
from .hull import Geometry, hull, in_order, simplices
from .interior import Interior, interior
from .sampling import UniformSampler

_VERTEX_DIMENSIONS = 4
"""Up to this dimension, a set's bounds, emptiness and the like are computed from its vertices.

In higher dimensions there can be too many vertices, so linear programs are used.
"""

_MAX_SUMMED_POINTS = 5_000_000
"""The most pairs of vertices in a Minkowski sum. The sums of all pairs are held in memory."""


class Polytope(Immutable):
    """The convex set {x : Hx ≤ h}. It may be empty, flat or unbounded, and it is immutable.

    For two polytopes, `P & Q` is the intersection, `P + Q` is the Minkowski sum, and `P - Q` is the
    Pontryagin difference {x : x + Q ⊆ P}. `P <= Q` tests whether Q contains P. `M @ P` is the image
    of P under the matrix M. Adding or subtracting a vector translates the set, and `c * P` scales
    it about the origin. In a flat set, each equality appears in `H` as two opposite rows.

    Args:
        H: The matrix of the inequalities Hx ≤ h, with one row for each inequality.
        h: The vector of the right-hand sides, with one entry for each row of `H`.
    """

    H: Array
    h: Array
    _guess: Array | None = None
    """A point that is probably inside the set. If it is, it saves some linear programs."""
    _magnitude: Array | float = 0.0
    """The size of the numbers from which H and h were computed, which sets their rounding errors.

    It is a single number, or has an entry for each axis, or an entry for each row and axis.
    """

    __array_ufunc__ = None  # makes NumPy leave `M @ P` to this class

    def __init__(self, H: ArrayLike, h: ArrayLike) -> None:
        rows = as_array("H", H)
        rows = as_matrix("H", rows.reshape(0, 0) if rows.shape == (0,) else rows)
        self._set(H=rows, h=as_vector("h", h, len(rows)))

    @classmethod
    def from_bounds(cls, lower: ArrayLike, upper: ArrayLike) -> "Polytope":
        """Return the box lower ≤ x ≤ upper.

        Args:
            lower: The lower bounds, as a vector or as one number for all components. Use `-inf` for
                a component without a lower bound.
            upper: The upper bounds, as a vector or as one number for all components. Use `inf` for
                a component without an upper bound.
        """
        low = np.atleast_1d(as_array("lower", lower, infinite=True))
        high = np.atleast_1d(as_array("upper", upper, infinite=True))
        if np.ndim(lower) == 0 or np.ndim(upper) == 0:
            low, high = np.broadcast_arrays(low, high)
        if low.ndim != 1 or low.shape != high.shape or not low.size:
            raise InvalidArgumentError(
                f"lower and upper must be vectors of one length, got shapes {low.shape} and "
                f"{high.shape}"
            )
        crossed = np.flatnonzero((low > high) | (low == np.inf) | (high == -np.inf))
        if len(crossed):
            axis = crossed[0]
            raise InvalidArgumentError(
                f"lower and upper are crossed, which leaves the box empty: component {axis} "
                f"runs from {low[axis]:g} to {high[axis]:g}"
            )
        return cls(*box_rows(low, high))

    @classmethod
    def from_vertices(cls, points: ArrayLike) -> "Polytope":
        """Return the convex hull of some points.

        Args:
            points: The points, one per row. Points that are not vertices of the hull are allowed.
        """
        rows = as_matrix("points", points)
        if not rows.shape[1]:
            raise InvalidArgumentError(f"points must have columns, got shape {rows.shape}")
        return cls._hull(rows)

    @property
    def dimension(self) -> int:
        """The dimension of the space in which the set lies."""
        return int(self.H.shape[1])

    @property
    def affine_dimension(self) -> int:
        """The dimension of the set itself.

        It is less than `dimension` for a flat set, and it is −1 for an empty set.
        """
        if "_geometry" in self.__dict__:
            return self._geometry.dimension
        if self._box is not None:
            lower, upper = self._box
            return -1 if (lower > upper).any() else int((upper > lower).sum())
        if self._by_vertices:
            return self._geometry.dimension
        return -1 if self._interior is None else self._interior.basis.shape[1]

    @property
    def is_empty(self) -> bool:
        """Whether no point satisfies all the inequalities."""
        return self.affine_dimension < 0

    @property
    def is_bounded(self) -> bool:
        """Whether the set fits into a finite box."""
        return self.is_empty or bool(self.dimension and np.isfinite(self.bounds).all())

    @cached_property
    def bounds(self) -> Array:
        """The smallest box around the set. Row 0 has the lower bounds, and row 1 the upper."""
        if self._box is not None and not self.is_empty:
            return read_only(np.array(self._box))
        axes = np.eye(self.dimension)
        return read_only(np.array([-self._support(-axes), self._support(axes)]) + 0.0)

    @cached_property
    def vertices(self) -> Array:
        """The vertices, one per row. In the plane, they are in counter-clockwise order.

        An unbounded set also has `rays`. A set that contains a whole line has no vertices.
        """
        points, rays = self._geometry.points, self.rays
        along = np.abs(self.H @ rays.T) <= RANK * (np.abs(self.H) @ np.abs(rays.T))
        has_line = along.all(axis=0).any()
        return read_only(points[:0].copy() if has_line else in_order(points) + 0.0)

    @property
    def rays(self) -> Array:
        """The extreme directions in which the set is unbounded, one per row."""
        return read_only(self._geometry.rays)

    @cached_property
    def volume(self) -> float:
        """The length, area or volume of the set.

        It is zero for an empty or flat set, and infinite for any other unbounded set.
        """
        if self.affine_dimension < self.dimension:
            return 0.0
        if not self.is_bounded:
            return np.inf
        if self._box is not None:
            return float(np.prod(self._box[1] - self._box[0]))
        return float(simplices(self.vertices)[1].sum())

    def contains(self, points: ArrayLike, tolerance: float = SET) -> Any:
        """Return whether points lie in the set: a bool for one point, or an array of bools.

        Args:
            points: One point, or several points as rows.
            tolerance: How far outside the set a point may lie and still count as inside. It is a
                share of the set's half-range along each axis.
        """
        rows, single = as_rows("points", points, self.dimension)
        share = as_number("tolerance", tolerance, 0.0)
        inside = np.zeros(len(rows), dtype=bool)
        if not self.is_empty:
            rounding = ROUNDING * (np.abs(self.h) + np.abs(rows) @ np.abs(self.H).T)
            inside[:] = (rows @ self.H.T <= self.h + share * self._units + rounding).all(axis=1)
        return bool(inside[0]) if single else inside

    def support(self, directions: ArrayLike) -> Any:
        """Return the maximum of d·x over the set: a float for one direction d, or an array.

        Args:
            directions: One direction d, or several directions as rows.
        """
        rows, single = as_rows("directions", directions, self.dimension)
        values = self._support(rows)
        return float(values[0]) if single else values

    def sample(self, count: int, seed: int | np.random.Generator | None = None) -> Array:
        """Return uniformly distributed random points of the set, one per row.

        The set must be bounded and not empty. A flat set is sampled within its affine hull.

        Args:
            count: The number of points.
            seed: A seed for the random numbers, or a NumPy generator to draw them from.
        """
        if not self.is_bounded:
            raise InvalidArgumentError("cannot sample an unbounded set; intersect it with a box")
        if self.is_empty:
            raise InvalidArgumentError("cannot sample an empty set")
        shape = (self._sampler.numbers_needed, as_count("count", count, 0))
        return self._sampler(np.random.default_rng(seed).random(shape)).T

    def minimal(self) -> "Polytope":
        """Return the same set without redundant inequalities."""
        if self._box is not None and not self.is_empty:
            return Polytope(*box_rows(*self._box))
        if self._by_vertices or self._rows is None or self._interior is None:
            return Polytope._from(self._geometry)
        return Polytope(*self._interior.minimal(*self._rows))

    def project(self, axes: Sequence[int]) -> "Polytope":
        """Return the projection of the set onto some of its axes.

        Args:
            axes: The indices of the axes to keep, in the order that they have in the result.
        """
        chosen = [
            as_count("each of axes", axis, 0, self.dimension - 1)
            for axis in np.atleast_1d(np.asarray(axes, dtype=object))
        ]
        if not chosen or len(set(chosen)) < len(chosen):
            raise InvalidArgumentError(f"axes must list at least one axis, each once: {chosen}")
        if self._box is not None and not self.is_empty:
            return Polytope.from_bounds(self._box[0][chosen], self._box[1][chosen])
        if not self.is_bounded:
            return Polytope._generated(self._geometry.points[:, chosen], self.rays[:, chosen])
        return Polytope._hull(self.vertices[:, chosen], self._size[chosen])

    def __and__(self, other: "Polytope") -> "Polytope":
        if not isinstance(other, Polytope):
            return NotImplemented
        self._require_same_dimension(other)
        result = Polytope(np.vstack([self.H, other.H]), np.r_[self.h, other.h])
        sizes = [np.broadcast_to(part._magnitude, part.H.shape) for part in (self, other)]
        result._set(_magnitude=np.vstack(sizes))
        return result

    def __add__(self, other: "Polytope | ArrayLike") -> "Polytope":
        if not isinstance(other, Polytope):
            shift = as_vector("a translation", other, self.dimension)
            return self._mapped(np.ones(self.dimension), shift)
        self._require_same_dimension(other)
        if self.is_empty or other.is_empty:
            return Polytope._from(Geometry.empty(self.dimension))
        if self._box is not None and other._box is not None:
            return Polytope.from_bounds(*(self.bounds + other.bounds))
        if self.is_bounded and other.is_bounded:
            return Polytope._hull_of_sums(self.vertices, other.vertices)
        sums = Polytope._hull_of_sums(self._geometry.points, other._geometry.points)
        return Polytope._generated(sums.vertices, np.vstack([self.rays, other.rays]))

    __radd__ = __add__

    def __sub__(self, other: "Polytope | ArrayLike") -> "Polytope":
        if not isinstance(other, Polytope):
            return self + -as_vector("a translation", other, self.dimension)
        self._require_same_dimension(other)
        if other.is_empty:
            return Polytope(self.H[:0], self.h[:0])
        reach = other._support(self.H)
        if np.isinf(reach).any():
            return Polytope._from(Geometry.empty(self.dimension))
        result = Polytope(
            self.H, without_rounding_errors(self.h - reach, np.abs(self.H) @ other._size)
        )
        result._set(_magnitude=self._magnitude + other._size)
        return result

    def __mul__(self, factor: float) -> "Polytope":
        scale = np.full(self.dimension, as_vector("a scale factor", factor, 1)[0])
        if scale.all():
            return self._mapped(scale, 0 * scale)
        collapsed: Polytope = np.diag(scale) @ self  # a zero factor cannot be inverted
        return collapsed

    __rmul__ = __mul__

    def __neg__(self) -> "Polytope":
        return self * -1.0

    def __rmatmul__(self, matrix: ArrayLike) -> "Polytope":
        M = as_matrix("M in M @ P", matrix)
        if M.shape[1] != self.dimension or not len(M):
            raise InvalidArgumentError(
                f"M in M @ P must have shape (rows, {self.dimension}), got {M.shape}"
            )
        if len(M) == self.dimension:
            diagonal = np.diag(M)
            if diagonal.all() and np.count_nonzero(M) == len(M):
                return self._mapped(diagonal, 0 * diagonal)
            # A well-conditioned M can be inverted. The image is then {y : HM⁻¹y ≤ h}, which needs
            # no vertices.
            if not (self._by_vertices and self.is_bounded) and np.linalg.cond(M) < SET**-0.5:
                return Polytope(np.linalg.solve(M.T, self.H.T).T, self.h)
        if not self.is_bounded:

            def image(vectors: Array) -> Array:
                return without_rounding_errors(vectors @ M.T, np.abs(vectors) @ np.abs(M).T * 100)

            return Polytope._generated(image(self._geometry.points), image(self.rays))
        size = np.abs(M) @ self._size
        return Polytope._hull(without_rounding_errors(self.vertices @ M.T, size), size)

    def __le__(self, other: "Polytope") -> bool:
        if not isinstance(other, Polytope):
            return NotImplemented
        self._require_same_dimension(other)
        if self.is_empty or other.is_empty:
            return self.is_empty
        rounding = ROUNDING * (np.abs(other.h) + np.abs(other.H) @ self._size)
        return bool((self._support(other.H) <= other.h + SET * other._units + rounding).all())

    def __repr__(self) -> str:
        return f"<Polytope of {len(self.H)} rows in {self.dimension} dimensions>"

    @classmethod
    def _from(cls, geometry: Geometry) -> "Polytope":
        """Return a polytope whose vertices and inequalities are both known already."""
        result = cls.__new__(cls)
        size = np.abs(geometry.points).max(axis=0, initial=0.0)
        result._set(H=geometry.H, h=geometry.h, _geometry=geometry, _magnitude=size)
        return result

    @classmethod
    def _hull(cls, points: Array, magnitude: Array | float = 0.0) -> "Polytope":
        """Return the convex hull of the points, in exact arithmetic if floating point fails."""
        return cls._from(
            with_fallback(lambda: hull(points, magnitude), lambda: exact_hull(rational(points)))
        )

    @classmethod
    def _hull_of_sums(cls, first: Array, second: Array) -> "Polytope":
        """Return the convex hull of all sums of a row of `first` and a row of `second`."""
        if len(first) * len(second) > _MAX_SUMMED_POINTS:
            raise BudgetError(
                f"a sum of sets of {len(first)} and {len(second)} vertices is beyond the budget"
            )
        size = np.abs(first).max(axis=0) + np.abs(second).max(axis=0)
        return cls._hull((first[:, None] + second).reshape(-1, len(size)), size)

    @classmethod
    def _generated(cls, points: Array, rays: Array) -> "Polytope":
        """Return the set conv(points) + cone(rays).

        The inequalities (a, b) with a·x ≤ b on the whole set form a cone. The extreme rays of that
        cone are the facets of the set.
        """
        rays = rays[rays.any(axis=1)]
        if not len(rays):
            return cls._hull(points)
        centre = points.mean(axis=0)
        reach = np.ptp(points, axis=0)
        flat = reach <= RANK * np.abs(centre)
        # An axis along which the points do not vary takes its unit from the rays.
        ray_sizes = np.abs(rays).max(axis=0)
        both_vary = ~flat & (ray_sizes > 0)
        ratio = np.median(reach[both_vary] / ray_sizes[both_vary]) if both_vary.any() else 1.0
        units = np.where(flat, np.where(ray_sizes > 0, ray_sizes * ratio, 1.0), reach)
        local = np.c_[np.where(flat, 0.0, points - centre) / units, -np.ones(len(points))]
        rows = np.vstack([local, np.c_[rays / units, np.zeros(len(rays))]])
        cone = cls(without_rounding_errors(rows / row_norms(rows)[:, None]), np.zeros(len(rows)))
        facets = cone.rays[row_norms(cone.rays[:, :-1]) > RANK]  # without the trivial 0 ≤ b
        return cls(facets[:, :-1], facets[:, -1])._mapped(units, centre).minimal()

    def _mapped(self, scale: Array, shift: Array) -> "Polytope":
        """Return the image under x ↦ scale·x + shift. Known vertices and rays are mapped too."""

        def rows(H: Array, h: Array) -> tuple[Array, Array]:
            H = H / scale
            norms = row_norms(H)
            norms[norms == 0] = 1.0
            return H / norms[:, None], (h + H @ shift) / norms

        result = Polytope(*rows(self.H, self.h))
        result._set(_magnitude=self._magnitude * np.abs(scale) + np.abs(shift))
        if "_geometry" in self.__dict__:
            old = self._geometry
            points = old.points * scale + shift
            rays = old.rays * scale
            H, h = (result.H, result.h) if old.H is self.H else rows(old.H, old.h)
            result._set(_geometry=Geometry(points, rays, H, h, old.dimension))
        return result

    @cached_property
    def _rows(self) -> tuple[Array, Array] | None:
        """H and h without the zero rows of H, or None if a zero row makes the set empty."""
        nonzero = self.H.any(axis=1)
        return None if (self.h[~nonzero] < 0).any() else (self.H[nonzero], self.h[nonzero])

    @property
    def _spread(self) -> Array:
        """For each nonzero row of H, the size of the numbers from which its entry of h came."""
        spread: Array = (np.abs(self.H) * self._magnitude).sum(axis=1)[self.H.any(axis=1)]
        return spread

    @cached_property
    def _box(self) -> tuple[Array, Array] | None:
        """The lower and upper bounds if every inequality bounds a single axis, or else None."""
        return None if self._rows is None else box_bounds(*self._rows, self._spread)

    @property
    def _by_vertices(self) -> bool:
        """Whether the set's properties are computed from its vertices, not by linear programs."""
        return self.dimension <= _VERTEX_DIMENSIONS or "_geometry" in self.__dict__

    @cached_property
    def _interior(self) -> Interior | None:
        return None if self._rows is None else interior(*self._rows, self._spread)

    @cached_property
    def _geometry(self) -> Geometry:
        if self._rows is None:
            return Geometry.empty(self.dimension)
        if self._box is not None:
            return box_geometry(*self._box)
        H, h = self._rows
        return with_fallback(
            lambda: intersection(H, h, self._guess, self._spread),
            lambda: exact_intersection(rational(H), rational(h)),
        )

    @cached_property
    def _sampler(self) -> UniformSampler:
        if self._box is not None:
            return UniformSampler.of_box(*self._box)
        return UniformSampler.of_vertices(self.vertices)

    @cached_property
    def _size(self) -> Array:
        """The largest absolute value among the finite bounds of each axis."""
        size: Array = np.abs(np.where(np.isfinite(self.bounds), self.bounds, 0.0)).max(axis=0)
        return size

    @cached_property
    def _units(self) -> Array:
        """For each inequality, the excess of Hx over h that equals one half-range of the set."""
        return row_norms(self.H * axis_units(self.bounds, self._size))

    def _support(self, directions: Array) -> Array:
        values: Array
        if self.is_empty:
            return np.full(len(directions), -np.inf)
        if self._box is not None:
            lower, upper = self._box
            ends = np.where(directions > 0, upper, np.where(directions < 0, lower, 0.0))
            values = (directions * ends).sum(axis=1)
        elif self._by_vertices or self._interior is None:
            rays = self.rays.T
            escapes = (directions @ rays > RANK * (np.abs(directions) @ np.abs(rays))).any(axis=1)
            values = np.where(escapes, np.inf, (directions @ self._geometry.points.T).max(axis=1))
        else:
            values = np.array([self._interior.support(direction) for direction in directions])
        return values

    def _require_same_dimension(self, other: "Polytope") -> None:
        if other.dimension != self.dimension:
            raise InvalidArgumentError(
                f"the sets must have one dimension, got {self.dimension} and {other.dimension}"
            )


def as_any_polytope(name: str, value: Any, dimension: int) -> Polytope:
    """Check that the argument is a polytope of the given dimension, and return it."""
    if not isinstance(value, Polytope) or value.dimension != dimension:
        raise InvalidArgumentError(
            f"{name} must be a Polytope of dimension {dimension}, got {value!r}"
        )
    return value


def as_nonempty(name: str, value: Any, dimension: int) -> Polytope:
    """Check that the argument is a non-empty polytope of the given dimension, and return it."""
    if not isinstance(value, Polytope):
        raise InvalidArgumentError(f"{name} must be a Polytope, got {type(value).__name__}")
    if value.dimension != dimension:
        raise InvalidArgumentError(f"{name} must have dimension {dimension}, got {value.dimension}")
    if value.is_empty:
        raise InvalidArgumentError(f"{name} is empty")
    return value


def as_polytope(name: str, value: Any, dimension: int) -> Polytope:
    """Check that the argument is a bounded, non-empty polytope of this dimension. Return it."""
    region = as_nonempty(name, value, dimension)
    if not region.is_bounded:
        axis = int(np.flatnonzero(np.isinf(region.bounds).any(axis=0))[0])
        raise InvalidArgumentError(f"{name} is unbounded along component {axis}")
    return region
