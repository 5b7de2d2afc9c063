"""The minimal invariant set of a stable loop under a disturbance."""

import warnings

import numpy as np
from numpy.typing import ArrayLike

from ..._core.checks import Array, as_number
from ..._core.errors import BudgetError, InvalidArgumentError, NumericalError
from ..._core.limits import MAX_SET_STEPS
from ..._core.linalg import spectral_radius, trajectory
from ..._core.progress import progress
from ..._core.tolerances import CONVERGED, MINIMAL_SET, SET, STABLE
from .._plant import decay_steps
from .._polytope import Budget, Frame, Polytope, as_polytope
from .invariant import as_loop, maximal_invariant

_PLANES = 1000
"""`_coarse_set` bounds an n-dimensional set in this number divided by n² random directions.

The number falls with n because each direction adds more work in a higher dimension.
"""

_SAMPLES = 200
"""The number of random directions in which `_coarse_set` compares its set with the minimal one."""

_MARGIN = 0.005
"""`_coarse_set` widens its bounds by this share, so that finitely many inequalities suffice."""


def minimal_invariant_set(
    A: ArrayLike, disturbance: Polytope, tolerance: float = MINIMAL_SET
) -> Polytope:
    """Return an outer approximation of the minimal invariant set of x⁺ = Ax + w.

    The minimal set is W ⊕ AW ⊕ A²W ⊕ …. The result contains it, and is verified to be invariant
    itself. The method is that of Raković, Kerrigan, Kouramas and Mayne (2005).

    If the requested accuracy needs too many vertices, the result has fewer facets and may miss
    `tolerance`. A warning then says how far the result extends beyond the minimal set.

    Args:
        A: The matrix of a stable closed loop.
        disturbance: The bounded set W of the disturbances that are added to the next state. It may
            be flat, and it need not contain the origin.
        tolerance: The largest distance of a point of the result from the minimal set, as a share of
            the minimal set's range along each axis.
    """
    loop = as_loop(A)
    W = as_polytope("disturbance", disturbance, len(loop))
    share = as_number("tolerance", tolerance, CONVERGED, 1.0)
    if (radius := spectral_radius(loop)) >= 1 - STABLE:
        raise InvalidArgumentError(
            f"A must be stable for disturbances to stay bounded, but its spectral radius is "
            f"{radius:.6g}"
        )
    middle = W.vertices.mean(axis=0)
    equilibrium = np.linalg.solve(np.eye(len(loop)) - loop, middle)
    if W.affine_dimension == 0:
        return Polytope.from_vertices(equilibrium[None])
    W = W.minimal() - middle
    full = W.affine_dimension == W.dimension
    try:
        region = _scaled_sum(loop, W, share) if full else _padded_sum(loop, W, share)
    except BudgetError:
        region, coarseness = _coarse_set(loop, W)
        warnings.warn(
            "the minimal invariant set is too complex, so this is a coarser invariant set around "
            f"it. Its range along each axis is at most {_MARGIN:.1%} wider. In {_SAMPLES} other "
            f"directions it sticks out by up to {coarseness:.1%} of the range",
            stacklevel=2,
        )
    reach = region._support(region.H @ loop) + W._support(region.H)
    if (reach > region.h + SET * region._units).any():
        raise NumericalError("the minimal invariant set failed its verification")
    return region + equilibrium


def _scaled_sum(A: Array, W: Polytope, share: float) -> Polytope:
    """Return the invariant set F_s / (1 − α), for a W that is not flat.

    F_s is the sum of the first s terms W, AW, …. The number s is the smallest for which AˢW ⊆ αW
    holds with an α that is small enough for the tolerance `share`.
    """
    points = W.vertices
    for count in range(1, MAX_SET_STEPS + 1):
        points = points @ A.T
        alpha = float((points @ W.H.T / W.h).max())
        if alpha <= share / (1 + share):
            return _partial_sum(A, W, count) * (1 / (1 - alpha))
    raise BudgetError(f"the sum needs more than {MAX_SET_STEPS} terms")


def _padded_sum(A: Array, W: Polytope, share: float) -> Polytope:
    """Return an invariant set that contains the minimal one, W ⊕ AW ⊕ A²W ⊕ …, for a flat W.

    It is the sum of the first s terms W, AW, …, plus an invariant set for a small box of
    disturbances that contains the next term AˢW. The number s is the smallest that meets the
    tolerance `share`.
    """
    points = W.vertices
    terms = []
    for _ in range(MAX_SET_STEPS + 1):
        terms.append(points)
        points = points @ A.T
    # The box of disturbances lies in the subspace that W, AW, … span, which A maps into itself.
    to_local, from_local = _span(np.concatenate(terms))
    box = Polytope.from_bounds(-np.ones(len(to_local)), 1.0)
    pad = Polytope._hull(_scaled_sum(to_local @ A @ from_local, box, 1.0).vertices @ from_local.T)
    sizes = np.abs(np.array(terms) @ to_local.T).max(axis=(1, 2))
    ranges = np.ptp(terms, axis=1).sum(axis=0)
    sufficient = np.flatnonzero((np.outer(sizes, pad._size) <= share * ranges).all(axis=1))
    if not len(sufficient):
        raise BudgetError(f"the sum needs more than {MAX_SET_STEPS} terms")
    count = int(sufficient[0])
    return _partial_sum(A, W, count) + pad * float(sizes[count])


def _partial_sum(A: Array, W: Polytope, count: int) -> Polytope:
    """Return the sum W ⊕ AW ⊕ … of `count` terms. A count of 0 also gives W."""
    total = W
    points = W.vertices
    budget = Budget(len(A))
    with progress("minimal invariant set") as report:
        for term in range(1, count):
            points = points @ A.T
            total = Polytope._hull_of_sums(total._geometry.points, points)
            size = len(total._geometry.points)
            if not budget.admits(size):
                raise BudgetError(f"the sum has {size} vertices after {term + 1} terms")
            report(f"term {term + 1} of {count}, {size} vertices")
    return total


def _span(cloud: Array) -> tuple[Array, Array]:
    """Return the matrices that map into and out of the subspace spanned by points around zero."""
    to_local = Frame.around(cloud).to_local
    return to_local, np.asarray(np.linalg.lstsq(cloud @ to_local.T, cloud, rcond=None)[0].T, float)


def _coarse_set(A: Array, W: Polytope) -> tuple[Polytope, float]:
    """Return a simple invariant set around the minimal one, W ⊕ AW ⊕ …, and its excess.

    The set is the largest invariant set between some planes that lie just outside the minimal set.
    The excess is the largest distance by which it extends beyond the minimal set in `_SAMPLES`
    random directions, as a share of the minimal set's range.
    """
    terms = trajectory(A, W.vertices.T, decay_steps(A, -np.log(SET))).transpose(0, 2, 1)
    if np.abs(terms[-1]).max() > CONVERGED * np.abs(terms).max():
        raise BudgetError(f"A decays too slowly: its powers outlast {len(terms)} steps") from None
    to_local, from_local = _span(np.concatenate(terms))
    loop = to_local @ A @ from_local
    local = terms @ to_local.T
    size = len(to_local)

    def support(directions: Array) -> Array:
        """Return the maximum of d·x over the set W ⊕ AW ⊕ …, for each direction d."""
        return np.asarray(sum((term @ directions.T).max(axis=0) for term in local))

    def within(normals: Array) -> Polytope:
        """Return the largest invariant set between planes with these normals, on both sides."""
        rows = np.vstack([normals, -normals])
        return Polytope(*maximal_invariant(loop, rows, support(rows) * (1 + _MARGIN), to_local @ W))

    # This legacy generator gives the same numbers in every version of NumPy.
    random = np.random.RandomState(0)
    axes = from_local[from_local.any(axis=1)]
    try:
        outer = within(np.vstack([axes, random.standard_normal((_PLANES // size**2, size))]))
    except BudgetError:
        outer = within(axes)
    samples = random.standard_normal((_SAMPLES, size))
    excess = (outer._support(samples) - support(samples)) / (support(samples) + support(-samples))
    return from_local @ outer, float(excess.max())
