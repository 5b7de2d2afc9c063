"""A bounded convex set, described by how far it reaches from a centre in each direction."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
from scipy.optimize import linprog

from ..._core.checks import Array
from ..._core.errors import NumericalError
from ..._core.tolerances import NEGLIGIBLE, ROUNDING, SAME_CORNER

_RANDOM_DIRECTIONS = 96
"""A set's vertices are sought in this many random directions, besides those of the axes."""


class Extent(ABC):
    """The set of the points centre + basis·v, where v lies in a convex set around zero.

    The *points* are in physical units, and the *coordinates* v have a size of about 1. An array
    holds one point, or one vector of coordinates, per row.
    """

    def __init__(self, centre: Array, basis: Array) -> None:
        self.centre = centre
        self.basis = basis
        self.dimension = int(basis.shape[1])
        self.numbers_needed = self.dimension
        """How many uniform random numbers `sample_boundary` needs to draw one point."""
        sizes = np.linalg.norm(basis, axis=1)
        self._sizes = np.where(sizes > 0, sizes, 1.0)

    def points(self, coordinates: Array) -> Array:
        return self.centre + coordinates @ self.basis.T

    def coordinates(self, points: Array) -> Array:
        """Return for each point the coordinates v with point = centre + basis·v.

        A point that no v gives is first projected, with each of its entries scaled by that entry's
        range.
        """
        inverse = np.linalg.pinv(self.basis / self._sizes[:, None])
        return np.asarray((points - self.centre) / self._sizes @ inverse.T)

    def depths(self, coordinates: Array) -> Array:
        """Return the share of the way from the centre to the boundary at which each point lies."""
        sizes = np.linalg.norm(coordinates, axis=1)
        found = np.zeros(len(sizes))
        off_centre = sizes > 0
        lengths = self.lengths(coordinates[off_centre] / sizes[off_centre, None])
        found[off_centre] = sizes[off_centre] / np.maximum(lengths, ROUNDING)
        return found

    def on_the_edge(self, directions: Array) -> Array:
        """Return the coordinates at which rays from the centre leave the set, one per direction."""
        sizes = np.linalg.norm(directions, axis=1, keepdims=True)
        units = directions / np.maximum(sizes, ROUNDING)
        return np.asarray(units * np.nan_to_num(self.lengths(units), posinf=0.0)[:, None])

    @abstractmethod
    def lengths(self, directions: Array) -> Array:
        """Return how far the set reaches from its centre along each unit direction."""

    @abstractmethod
    def sample_boundary(self, numbers: Array) -> Array:
        """Return random coordinates on the boundary, one for each row of `numbers`.

        Each row holds `self.numbers_needed` uniform random numbers in [0, 1).
        """

    @abstractmethod
    def onto_boundary(self, coordinates: Array) -> Array:
        """Return the coordinates moved away from the centre, onto the boundary of the set.

        A subclass for which that would be slow returns the coordinates unchanged.
        """

    @abstractmethod
    def _farthest(self, directions: Array) -> Array:
        """Return, for each direction d, the coordinates v in the set that maximise d·v."""

    @cached_property
    def corners(self) -> Array:
        """The coordinates of the set's vertices, or of a fixed sample of the vertices."""
        if not self.dimension:
            return np.zeros((1, 0))
        # This legacy generator gives the same numbers in every version of NumPy.
        random = np.random.RandomState(0)
        axes = np.eye(self.dimension)
        # Each axis is tilted a little, so that a single vertex is farthest, and not a whole facet.
        tilts = 0.01 * random.standard_normal((2 * len(axes), len(axes)))
        tilted_axes = np.vstack([axes, -axes]) + tilts
        others = random.standard_normal((_RANDOM_DIRECTIONS, self.dimension))
        return self._distinct(self._farthest(np.vstack([tilted_axes, others])))

    def _distinct(self, coordinates: Array) -> Array:
        """Return the rows without repeats, in an order independent of rounding and the basis."""
        kept = coordinates[:1]
        for row in coordinates[1:]:
            if np.abs(kept - row).max(axis=1, initial=0.0).min() > SAME_CORNER:
                kept = np.vstack([kept, row])
        generic = np.random.RandomState(0).standard_normal(len(self.centre))
        return kept[np.argsort(self.points(kept) / self._sizes @ generic)]


class PolytopeExtent(Extent):
    """The set of the points centre + basis·v, for coordinates v in the polytope {v : Hv ≤ h}.

    `vertices` holds the coordinates of the polytope's vertices, if they are known.
    """

    def __init__(
        self, centre: Array, basis: Array, H: Array, h: Array, vertices: Array | None = None
    ) -> None:
        super().__init__(centre, basis)
        sizes = np.linalg.norm(H, axis=1)
        kept = sizes > NEGLIGIBLE * sizes.max(initial=0.0)
        self._H = H[kept] / sizes[kept, None]
        self._h = np.maximum(h[kept] / sizes[kept], 0.0)
        if vertices is not None:
            self.corners = self._distinct(vertices)

    def lengths(self, directions: Array) -> Array:
        slopes = directions @ self._H.T
        ahead = slopes > ROUNDING
        reaches = np.divide(self._h, slopes, out=np.full(slopes.shape, np.inf), where=ahead)
        return np.asarray(reaches.min(axis=1, initial=np.inf))

    def sample_boundary(self, numbers: Array) -> Array:
        lower, upper = self.corners.min(axis=0), self.corners.max(axis=0)
        return self.on_the_edge(lower + numbers * (upper - lower))

    def onto_boundary(self, coordinates: Array) -> Array:
        return self.on_the_edge(coordinates)

    def _farthest(self, directions: Array) -> Array:
        found = []
        for direction in directions:
            result = linprog(-direction, self._H, self._h, bounds=(None, None))
            if result.status:
                raise NumericalError(f"the search for a corner failed: {result.message}")
            found.append(result.x)
        # The solver's results are only near the boundary, so they are moved exactly onto the
        # boundary.
        return self.on_the_edge(np.array(found))
