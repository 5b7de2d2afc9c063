"""Invariant sets under a disturbance w in W that is added to the state each step."""

import numpy as np
from numpy.typing import ArrayLike

from ._budget import Budget
from ._checks import Array, as_number
from ._controllable import Status, published
from ._errors import BudgetError, InvalidArgumentError, NumericalError
from ._hull import Frame
from ._invariant import as_loop, spectral_radius
from ._plant import Plant, as_plant
from ._polytope import Polytope, as_polytope
from ._progress import progress
from ._scaled import Scaled
from ._step import can_enter, eroded, overshoot, scaled_disturbance, step_back
from ._tolerances import (
    CONVERGED,
    INWARD,
    MAX_SET_STEPS,
    MINIMAL_SET,
    ROBUST_MARGINS,
    SET,
)


class RobustInvariantSet(Polytope):
    """A robust control invariant set, and how near it is to the maximal one.

    It contains every set that can be held against W plus a box of `margin` times each state's
    half-range. `status` is "exact" if it is the maximal set (no margin), "tolerance" if that set
    is only approached, and "budget" if the computation fitted its budget only with a wide margin.
    """

    status: Status
    margin: float
    _scaled: Polytope


def robust_invariant_set(plant: Plant, disturbance: Polytope) -> RobustInvariantSet:
    """States of X that admissible inputs can keep in this set for ever, whatever w in W occurs.

    The recursion Ω ← predecessor(Ω, W) descends from X to the maximal such set, but no Ω before
    the limit is invariant. Unless it ends exactly, it goes on against a slightly larger W, which
    makes some Ω invariant for W itself. Every vertex is verified to have an input that holds it.
    """
    model = as_plant(plant)._scaled
    W = scaled_disturbance(model, disturbance)

    def compute() -> RobustInvariantSet:
        region, status, margin = _robust_set(model, W)
        inner, physical = published(model, region)
        result = RobustInvariantSet.__new__(RobustInvariantSet)
        result._set(**physical.__dict__, status=status, margin=margin, _scaled=inner)
        return result

    return plant._once(("robust set", W.H.tobytes(), W.h.tobytes()), compute)


def _robust_set(model: Scaled, W: Polytope) -> tuple[Polytope, Status, float]:
    box = Polytope.from_bounds(-np.ones(model.n), np.ones(model.n))
    start = model.X
    for margin in (0.0, *ROBUST_MARGINS):
        fine = margin <= ROBUST_MARGINS[0]
        if margin:
            region = _descend(model, start, W + margin * box, W + margin / 2 * box)
        else:
            region = _descend(model, start, W, None)
        if region is None:
            start = model.X
            continue
        if region.is_empty and fine:
            raise InvalidArgumentError(
                "disturbance is too large for the plant: from every state it can force a "
                "violation of state_set, whatever the inputs"
            )
        if region.is_empty:
            break
        if margin:
            return region, "tolerance" if fine else "budget", margin
        settled = overshoot(region, step_back(model, region, W)) <= INWARD
        if settled and _holds(model, region, W):
            return region, "exact", 0.0
        start = region
    raise BudgetError(
        "no robust invariant set was found within the budget: the plant has too many states "
        "for explicit sets, or disturbance is too large"
    )


def _descend(
    model: Scaled, region: Polytope, W: Polytope, held: Polytope | None
) -> Polytope | None:
    """Step back against W until the set can be held against `held`, or else has converged.

    None if the budget ends first.
    """
    budget = Budget(model.n)
    with progress("robust invariant set") as report:
        for step in range(1, MAX_SET_STEPS + 1):
            try:
                previous, region = region, step_back(model, region, W)
            except BudgetError:
                break
            size = len(region._geometry.points)
            if not budget.admits(size):
                break
            if not size or (
                overshoot(previous, region) <= CONVERGED
                if held is None
                else _holds(model, region, held)
            ):
                return region
            report(f"step {step}, {size} vertices")
    return None


def _holds(model: Scaled, region: Polytope, W: Polytope) -> bool:
    return can_enter(model, region._geometry.points, eroded(region, W))


def minimal_invariant_set(
    A: ArrayLike, disturbance: Polytope, tolerance: float = MINIMAL_SET
) -> Polytope:
    """An invariant set of x⁺ = Ax + w that contains the minimal one, W ⊕ AW ⊕ A²W ⊕ ….

    Each of its points is within `tolerance` of the minimal set, as a share of that set's range
    along each axis. The method is that of Raković, Kerrigan, Kouramas and Mayne (2005). W may be
    flat and need not contain the origin. The invariance of the result is verified.
    """
    loop = as_loop(A)
    W = as_polytope("disturbance", disturbance, len(loop))
    share = as_number("tolerance", tolerance, CONVERGED, 1.0)
    if (radius := spectral_radius(loop)) >= 1 - SET:
        raise InvalidArgumentError(
            f"A must be stable for disturbances to stay bounded, but its spectral radius is "
            f"{radius:.6g}"
        )
    middle = W.vertices.mean(axis=0)
    rest = np.linalg.solve(np.eye(len(loop)) - loop, middle)
    if W.affine_dimension == 0:
        return Polytope.from_vertices(rest[None])
    W = W.minimal() - middle
    full = W.affine_dimension == W.dimension
    region = _scaled_sum(loop, W, share) if full else _padded_sum(loop, W, share)
    reach = region._support(region.H @ loop) + W._support(region.H)
    if (reach > region.h + SET * region._units).any():
        raise NumericalError("the minimal invariant set failed its verification")
    return region + rest


def _scaled_sum(A: Array, W: Polytope, share: float) -> Polytope:
    """F_s / (1 − α), for the sum F_s of s terms and the first s with AˢW ⊆ αW for a small α."""
    points = W.vertices
    for count in range(1, MAX_SET_STEPS + 1):
        points = points @ A.T
        alpha = float((points @ W.H.T / W.h).max())
        if alpha <= share / (1 + share):
            return _partial_sum(A, W, count) * (1 / (1 - alpha))
    raise _too_slow()


def _padded_sum(A: Array, W: Polytope, share: float) -> Polytope:
    """For a flat W: F_s plus an invariant set for a small box that holds the next term AˢW."""
    points, terms = W.vertices, []
    for _ in range(MAX_SET_STEPS + 1):
        terms.append(points)
        points = points @ A.T
    # The box lies in the subspace that the terms span, which A maps into itself.
    cloud = np.concatenate(terms)
    inward = Frame.around(cloud).inward
    outward = np.linalg.lstsq(cloud @ inward.T, cloud, rcond=None)[0].T
    box = Polytope.from_bounds(-np.ones(len(inward)), 1.0)
    pad = Polytope._hull(_scaled_sum(inward @ A @ outward, box, 1.0).vertices @ outward.T)
    sizes = np.abs(np.array(terms) @ inward.T).max(axis=(1, 2))
    ranges = np.ptp(terms, axis=1).sum(axis=0)
    for count in np.flatnonzero((np.outer(sizes, pad._size) <= share * ranges).all(axis=1))[:1]:
        return _partial_sum(A, W, int(count)) + pad * float(sizes[count])
    raise _too_slow()


def _partial_sum(A: Array, W: Polytope, count: int) -> Polytope:
    total, points, budget = W, W.vertices, Budget(len(A))
    with progress("minimal invariant set") as report:
        for term in range(1, count):
            points = points @ A.T
            total = Polytope._hull_of_sums(total._geometry.points, points)
            size = len(total._geometry.points)
            if not budget.admits(size):
                raise BudgetError(
                    f"the minimal invariant set has {size} vertices after {term + 1} of {count} "
                    "terms; raise tolerance"
                )
            report(f"term {term + 1} of {count}, {size} vertices")
    return total


def _too_slow() -> BudgetError:
    return BudgetError(
        f"A decays too slowly: the minimal invariant set needs more than {MAX_SET_STEPS} terms; "
        "raise tolerance"
    )
