"""Random points of a set, computed as a fixed function of uniform random numbers."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..._core.checks import Array, Indices
from ..._core.tolerances import PERTURBATION, ROUNDING, SET
from .hull import simplices


class Sampler(Protocol):
    """A function from uniform random numbers in [0, 1) to random points.

    `numbers_needed` is the count of random numbers for one point. Each column of that many numbers
    gives one point, which is a column of the result.
    """

    @property
    def numbers_needed(self) -> int: ...

    def __call__(self, numbers: Array) -> Array: ...


@dataclass(frozen=True)
class UniformSampler:
    """A sampler of uniform points in a bounded polytope. It never rejects a draw."""

    numbers_needed: int
    corners: Array
    """The corners of the simplices that fill the set, shaped (corners, coordinates, simplices).

    For a box, the two corners are the lower and the upper bounds.
    """
    shares: Array | None
    """The simplices' cumulative shares of the volume, without the final 1. It is None for a box."""

    @staticmethod
    def of_box(lower: Array, upper: Array) -> "UniformSampler":
        return UniformSampler(len(lower), np.array([lower, upper])[:, :, None], None)

    @staticmethod
    def of_vertices(vertices: Array) -> "UniformSampler":
        """Return a sampler for the convex hull of the vertices.

        Rounding errors affect neither the test for a box nor the triangulation, so a seed gives the
        same points on every computer.
        """
        lower, upper = vertices.min(axis=0), vertices.max(axis=0)
        ranges = upper - lower
        in_corners = np.minimum(vertices - lower, upper - vertices) <= SET * ranges
        if in_corners.all() and len(vertices) == 2 ** int(np.count_nonzero(ranges)):
            return UniformSampler.of_box(lower, upper)
        cells, volumes = simplices(vertices, PERTURBATION)
        shares = np.cumsum(volumes)[:-1] / volumes.sum()
        return UniformSampler(cells.shape[1], cells.transpose(1, 2, 0).copy(), shares)

    def __call__(self, numbers: Array) -> Array:
        point: Array
        if self.shares is None:
            point = self.corners[0] + numbers * (self.corners[1] - self.corners[0])
            return point
        corners = self.corners
        if len(self.shares) or self.numbers_needed == 1:  # otherwise one simplex serves all points
            corners = corners.take(self.shares.searchsorted(numbers[0]), axis=2)
        point = corners[0]
        # A uniform point of a k-dimensional simplex lies r^(1/k) of the way from one corner to a
        # uniform point of the opposite face, where r is uniform in [0, 1).
        for k in range(1, self.numbers_needed):
            point = (point - corners[k]) * (numbers[k] if k == 1 else numbers[k] ** (1 / k))
            point += corners[k]
        return point


@dataclass(frozen=True)
class CornerSampler:
    """A sampler of a box's corners. It picks one end of each axis, and never lists the corners."""

    numbers_needed: int
    bounds: Array

    def __call__(self, numbers: Array) -> Array:
        return np.asarray(np.where(numbers < 0.5, self.bounds[0], self.bounds[1]))


@dataclass(frozen=True)
class VertexSampler:
    """A sampler that picks one of the points in `columns`, each with equal probability."""

    columns: Array
    numbers_needed: int = 1

    def __call__(self, numbers: Array) -> Array:
        chosen: Indices = (numbers[0] * self.columns.shape[1]).astype(np.intp)
        return self.columns[:, chosen]


@dataclass(frozen=True)
class StarSampler:
    """A sampler of points origin + basis·v, for v in a bounded set {v : Hv ≤ h} around zero.

    It needs no vertices, because it stretches the cube from −1 to 1 onto the set along rays from
    zero. It can reach every point of the set. The points are uniform if the set is a box centred on
    zero.
    """

    origin: Array
    basis: Array
    H: Array
    h: Array

    @property
    def numbers_needed(self) -> int:
        return int(self.basis.shape[1])

    def __call__(self, numbers: Array) -> Array:
        cube = 2 * numbers - 1
        used = (self.H @ cube / np.maximum(self.h, ROUNDING)[:, None]).max(axis=0, initial=ROUNDING)
        stretched = cube * np.abs(cube).max(axis=0, initial=0.0) / used
        points: Array = self.origin[:, None] + self.basis @ stretched
        return points


def draw_points(sampler: Sampler, count: int, seed: int | np.random.Generator) -> Array:
    """Return `count` random points from the sampler, one per row."""
    return sampler(np.random.default_rng(seed).random((sampler.numbers_needed, count))).T


def on_rays(origins: Array, near: Array, far: Array, mixes: Array, radii: Array) -> Array:
    """Return one point per row, at the share `radii` of the way from `origins` to an end point.

    Each end point is near + mixes²/2·(far − near). For `mixes` in [0, 1), it lies at most halfway
    from the point `near` to the point `far`, and usually close to `near`.
    """
    ends = near + mixes[:, None] ** 2 / 2 * (far - near)
    points: Array = origins + radii[:, None] * (ends - origins)
    return points
