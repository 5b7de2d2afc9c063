"""A bounded convex set as seen from a point inside it."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
from scipy.optimize import linprog

from ..._core.checks import Array
from ..._core.errors import NumericalError
from ..._core.tolerances import FAINTEST, ROUNDING, SAME_CORNER

_RANDOM_PULLS = 96
"""Corners are sought along each axis, and in so many random directions."""


class Extent(ABC):
    """The points centre + basis·v, for v in a convex set around zero.

    Points are physical and coordinates v are of about unit size. Arrays hold one of them per row.
    """

    def __init__(self, centre: Array, basis: Array) -> None:
        self.centre, self.basis = centre, basis
        self.dimension = int(basis.shape[1])
        self.needs = self.dimension
        """The random numbers that `rim` takes for a point."""
        sizes = np.linalg.norm(basis, axis=1)
        self._sizes = np.where(sizes > 0, sizes, 1.0)

    def points(self, coordinates: Array) -> Array:
        return self.centre + coordinates @ self.basis.T

    def coordinates(self, points: Array) -> Array:
        """Of the nearest points in the set's span, if each entry counts in its own range."""
        inverse = np.linalg.pinv(self.basis / self._sizes[:, None])
        return np.asarray((points - self.centre) / self._sizes @ inverse.T)

    def depths(self, coordinates: Array) -> Array:
        """The share of the way from the centre to the edge at which each point lies."""
        sizes = np.linalg.norm(coordinates, axis=1)
        found, moved = np.zeros(len(sizes)), sizes > 0
        lengths = self.lengths(coordinates[moved] / sizes[moved, None])
        found[moved] = sizes[moved] / np.maximum(lengths, ROUNDING)
        return found

    def on_the_edge(self, directions: Array) -> Array:
        """The coordinates at which the rays in these directions leave the set."""
        sizes = np.linalg.norm(directions, axis=1, keepdims=True)
        units = directions / np.maximum(sizes, ROUNDING)
        return np.asarray(units * np.nan_to_num(self.lengths(units), posinf=0.0)[:, None])

    @abstractmethod
    def lengths(self, directions: Array) -> Array:
        """How far the set reaches along each unit direction."""

    @abstractmethod
    def rim(self, numbers: Array) -> Array:
        """Random coordinates on the edge, from `needs` columns of numbers in [0, 1)."""

    @abstractmethod
    def pushed_out(self, coordinates: Array) -> Array:
        """Points of the set, moved out to its edge if that is quick."""

    @abstractmethod
    def _farthest(self, pulls: Array) -> Array:
        """For each row, the coordinates in the set that have the largest product with it."""

    @cached_property
    def corners(self) -> Array:
        """The coordinates of its vertices, or of a fixed sample of them."""
        if not self.dimension:
            return np.zeros((1, 0))
        # NumPy keeps the stream of this legacy generator the same in every version.
        random, axes = np.random.RandomState(0), np.eye(self.dimension)
        tilted = np.vstack([axes, -axes]) + 0.01 * random.standard_normal(
            (2 * len(axes), len(axes))
        )
        pulls = np.vstack([tilted, random.standard_normal((_RANDOM_PULLS, self.dimension))])
        return self._distinct(self._farthest(pulls))

    def _distinct(self, coordinates: Array) -> Array:
        """Without repeats, and in an order that neither rounding nor the basis changes."""
        kept = coordinates[:1]
        for row in coordinates[1:]:
            if np.abs(kept - row).max(axis=1, initial=0.0).min() > SAME_CORNER:
                kept = np.vstack([kept, row])
        generic = np.random.RandomState(0).standard_normal(len(self.centre))
        return kept[np.argsort(self.points(kept) / self._sizes @ generic)]


class PolytopeExtent(Extent):
    """The set is {v : Hv ≤ h}. `vertices` are its coordinates, if they are known."""

    def __init__(
        self, centre: Array, basis: Array, H: Array, h: Array, vertices: Array | None = None
    ) -> None:
        super().__init__(centre, basis)
        sizes = np.linalg.norm(H, axis=1)
        kept = sizes > FAINTEST * sizes.max(initial=0.0)
        self._H, self._h = H[kept] / sizes[kept, None], np.maximum(h[kept] / sizes[kept], 0.0)
        if vertices is not None:
            self.corners = self._distinct(vertices)

    def lengths(self, directions: Array) -> Array:
        slopes = directions @ self._H.T
        ahead = slopes > ROUNDING
        reaches = np.divide(self._h, slopes, out=np.full(slopes.shape, np.inf), where=ahead)
        return np.asarray(reaches.min(axis=1, initial=np.inf))

    def rim(self, numbers: Array) -> Array:
        lower, upper = self.corners.min(axis=0), self.corners.max(axis=0)
        return self.on_the_edge(lower + numbers * (upper - lower))

    def pushed_out(self, coordinates: Array) -> Array:
        return self.on_the_edge(coordinates)

    def _farthest(self, pulls: Array) -> Array:
        found = []
        for pull in pulls:
            result = linprog(-pull, self._H, self._h, bounds=(None, None))
            if result.status:
                raise NumericalError(f"the search for a corner failed: {result.message}")
            found.append(result.x)
        return self.on_the_edge(np.array(found))  # without the solver's tolerance
