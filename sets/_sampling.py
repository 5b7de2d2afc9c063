"""Uniform points of a set, as a fixed function of uniform numbers."""

from dataclasses import dataclass

import numpy as np

from ._checks import Array
from ._hull import simplices
from ._tolerances import LAYER, SET


@dataclass(frozen=True)
class UniformSampler:
    """Maps `needs` rows of numbers in [0, 1) to points, one per column, without rejection."""

    needs: int
    corners: Array
    """Shape (corners, size, simplices), or for a box the rows `lower, upper`."""
    shares: Array | None
    """Cumulative volumes of the simplices."""

    @staticmethod
    def of_box(lower: Array, upper: Array) -> "UniformSampler":
        return UniformSampler(len(lower), np.array([lower, upper])[:, :, None], None)

    @staticmethod
    def of_vertices(vertices: Array) -> "UniformSampler":
        """Rounding does not change the method, so a seed gives the same points on any machine."""
        lower, upper = vertices.min(axis=0), vertices.max(axis=0)
        ranges = upper - lower
        in_corners = np.minimum(vertices - lower, upper - vertices) <= SET * ranges
        if in_corners.all() and len(vertices) == 2 ** int(np.count_nonzero(ranges)):
            return UniformSampler.of_box(lower, upper)
        cells, volumes = simplices(vertices, LAYER)
        shares = np.cumsum(volumes)[:-1] / volumes.sum()
        return UniformSampler(cells.shape[1], cells.transpose(1, 2, 0).copy(), shares)

    def __call__(self, numbers: Array) -> Array:
        point: Array
        if self.shares is None:
            point = self.corners[0] + numbers * (self.corners[1] - self.corners[0])
            return point
        corners = self.corners
        if len(self.shares) or self.needs == 1:  # a lone simplex broadcasts
            corners = corners.take(self.shares.searchsorted(numbers[0]), axis=2)
        point = corners[0]
        # A uniform point of a cone lies U^(1/k) of the way from its apex to one of its base.
        for k in range(1, self.needs):
            point = (point - corners[k]) * (numbers[k] if k == 1 else numbers[k] ** (1 / k))
            point += corners[k]
        return point
