"""Operations on polytopes that the package uses but that are not part of the public interface."""

import numpy as np

from ..._core.checks import Array
from ..._core.tolerances import INCIDENCE
from .polytope import Polytope
from .sampling import CornerSampler, Sampler, VertexSampler


def vertex_mean(region: Polytope) -> Array:
    """Return the mean of the vertices."""
    point: Array = region._geometry.points.mean(axis=0)
    return point


def uniform_sampler(region: Polytope) -> Sampler:
    return region._sampler


def vertex_sampler(region: Polytope) -> Sampler:
    """Return a sampler that picks a random vertex of the set."""
    if region._box is not None:
        return CornerSampler(region.dimension, region.bounds[:, :, None])
    return VertexSampler(region.vertices.T.copy())


def key_of(region: Polytope) -> tuple[bytes, bytes]:
    """Return a key for caches. Two sets have equal keys if they have identical H and h."""
    return region.H.tobytes(), region.h.tobytes()


def pontryagin_difference(region: Polytope, disturbance: Polytope) -> Polytope:
    """Return the points x for which x + w lies in `region` for every w in `disturbance`.

    The result carries a guess of an interior point, which saves time later.
    """
    if region.is_empty:
        return region
    result = region - disturbance
    result._set(_guess=vertex_mean(region) - disturbance.bounds.mean(axis=0))
    return result


def growth_to_contain(inner: Polytope, outer: Polytope) -> float:
    """Return the share by which `outer` must grow about its vertices' mean to contain `inner`."""
    if inner.is_empty or outer.is_empty:
        return 0.0 if inner.is_empty else np.inf
    if inner.affine_dimension > outer.affine_dimension:
        return np.inf
    depth = outer.h - outer.H @ vertex_mean(outer)
    if outer.affine_dimension < outer.dimension:
        depth = np.where(depth > INCIDENCE * outer._units, depth, outer._units)
    reach = (outer.H @ inner._geometry.points.T).max(axis=1)
    return float(((reach - outer.h) / depth).max())


def shrunk_set(region: Polytope, share: float) -> Polytope:
    """Return the set shrunk toward the mean of its vertices by a share of its size."""
    if region.is_empty:
        return region
    return region._mapped(np.full(region.dimension, 1 - share), share * vertex_mean(region))
