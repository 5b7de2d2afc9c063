"""Draws from the disturbance set W."""

from dataclasses import dataclass

import numpy as np

from ..sets import Polytope
from ..sets._checks import Array, Indices
from ..sets._domain import Sampler

MODES = ("uniform", "vertices")


@dataclass(frozen=True)
class _BoxCorners:
    """Picks either end of each axis, so the 2ⁿ corners are never listed."""

    needs: int
    bounds: Array

    def __call__(self, numbers: Array) -> Array:
        return np.asarray(np.where(numbers < 0.5, self.bounds[0], self.bounds[1]))


@dataclass(frozen=True)
class _Vertices:
    columns: Array
    needs: int = 1

    def __call__(self, numbers: Array) -> Array:
        chosen: Indices = (numbers[0] * self.columns.shape[1]).astype(np.intp)
        return self.columns[:, chosen]


def disturbance_sampler(region: Polytope, mode: str) -> Sampler:
    """Uniform on the set, or on its vertices."""
    if mode == "uniform":
        return region._sampler
    if region._box is not None:
        return _BoxCorners(region.dimension, region.bounds[:, :, None])
    return _Vertices(region.vertices.T.copy())
