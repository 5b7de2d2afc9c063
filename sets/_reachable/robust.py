"""Robust sets, which allow for a disturbance w in W that is added to the state at each step."""

import numpy as np

from ..._core.errors import BudgetError, InvalidArgumentError
from ..._core.limits import MAX_SET_STEPS
from ..._core.progress import progress
from ..._core.tolerances import CONVERGED, ROBUST_MARGINS, SET_SHRINK
from .._plant import Model, Plant, model_of
from .._polytope import Budget, Polytope, growth_to_contain, key_of, pontryagin_difference
from .controllable import Status, inner_estimate
from .step import can_enter, scaled_disturbance, step_back


class RobustInvariantSet(Polytope):
    """A robust control invariant set, with a statement of how close it is to the maximal one.

    The set contains every set that is robust control invariant for a slightly larger disturbance.
    That disturbance is W plus a box of `margin` times each state's half-range.

    `status` is "exact" if the set is the maximal set, so that `margin` is zero. It is "tolerance"
    if the recursion only approaches the maximal set, and `margin` is tiny. It is "budget" if the
    computation needed a larger `margin` to stay within its limits on vertices and steps.
    """

    status: Status
    margin: float
    _scaled: Polytope


def robust_invariant_set(plant: Plant, disturbance: Polytope) -> RobustInvariantSet:
    """Return a set in which admissible inputs can keep the state for ever, for all w in W.

    The set lies in X. The recursion Ω ← predecessor(Ω, W) shrinks X toward the maximal such set,
    but no Ω before the limit is invariant. If the recursion does not reach its limit exactly, it
    continues with a slightly larger W. That gives an Ω that is invariant for W itself. Every vertex
    of the result is verified to have an input that keeps the next state in the set.

    Args:
        plant: The plant, whose states and inputs must all be bounded.
        disturbance: The bounded set W of the disturbances that are added to the next state.
    """
    return robust_set_of(model_of(plant), disturbance)


def robust_set_of(model: Model, disturbance: Polytope) -> RobustInvariantSet:
    """Return the robust control invariant set of a model, which is cached for each W."""
    W = scaled_disturbance(model, disturbance)

    def compute() -> RobustInvariantSet:
        region, status, margin = _robust_set(model, W)
        inner, physical = inner_estimate(model, region)
        result = RobustInvariantSet.__new__(RobustInvariantSet)
        result._set(**physical.__dict__, status=status, margin=margin, _scaled=inner)
        return result

    return model.cached(("robust set", key_of(W)), compute)


def undisturbed_part(model: Model, held: RobustInvariantSet, disturbance: Polytope) -> Polytope:
    """Return the scaled states x for which x + w lies in the set `held` for every w in W."""
    return pontryagin_difference(held._scaled, scaled_disturbance(model, disturbance))


def robust_controllable_sets(model: Model, target: Polytope, W: Polytope) -> list[Polytope]:
    """Return a sequence of scaled sets that begins with the set `target`.

    From each set, some admissible input reaches the previous set in one step, for every w in W. The
    sequence ends when it stops growing or reaches its limits on vertices and steps.
    """
    sets = [target]
    budget = Budget(model.n)
    with progress("robust controllable sets") as report:
        while len(sets) <= MAX_SET_STEPS:
            try:
                following = step_back(model, sets[-1], W)
            except BudgetError:
                break
            fits = budget.admits(len(following._geometry.points))
            if not fits or growth_to_contain(following, sets[-1]) <= CONVERGED:
                break
            sets.append(following)
            report(f"step {len(sets)}")
    return sets


def _robust_set(model: Model, W: Polytope) -> tuple[Polytope, Status, float]:
    """Return a scaled robust control invariant set, its status, and the widening of W.

    The widening is the half-width of the box that had to be added to W for the recursion to end.
    """
    box = Polytope.from_bounds(-np.ones(model.n), np.ones(model.n))
    start = model.X
    for margin in (0.0, *ROBUST_MARGINS):
        margin_is_tiny = margin <= ROBUST_MARGINS[0]
        if margin:
            region = _descend(model, start, W + margin * box, W + margin / 2 * box)
        else:
            region = _descend(model, start, W, None)
        if region is None:
            start = model.X
            continue
        if region.is_empty and margin_is_tiny:
            raise InvalidArgumentError(
                "disturbance is too large for the plant: from every state it can force a "
                "violation of state_set, whatever the inputs"
            )
        if region.is_empty:
            break
        if margin:
            return region, "tolerance" if margin_is_tiny else "budget", margin
        settled = growth_to_contain(region, step_back(model, region, W)) <= SET_SHRINK
        if settled and _is_invariant(model, region, W):
            return region, "exact", 0.0
        start = region
    raise BudgetError(
        "no robust invariant set was found within the budget: the plant has too many states "
        "for explicit sets, or disturbance is too large"
    )


def _descend(
    model: Model, region: Polytope, W: Polytope, smaller_W: Polytope | None
) -> Polytope | None:
    """Repeatedly replace the set by the states that can reach it in one step for every w in W.

    The recursion ends when the set is empty, or when it is invariant for `smaller_W`. If
    `smaller_W` is None, convergence replaces that second condition. The result is the last set, or
    None if a limit on vertices or steps is reached first.
    """
    budget = Budget(model.n)
    with progress("robust invariant set") as report:
        for step in range(1, MAX_SET_STEPS + 1):
            previous = region
            try:
                region = step_back(model, previous, W)
            except BudgetError:
                break
            size = len(region._geometry.points)
            if not budget.admits(size):
                break
            if not size:
                return region
            if smaller_W is None:
                finished = growth_to_contain(previous, region) <= CONVERGED
            else:
                finished = _is_invariant(model, region, smaller_W)
            if finished:
                return region
            report(f"step {step}, {size} vertices")
    return None


def _is_invariant(model: Model, region: Polytope, W: Polytope) -> bool:
    """Return whether each vertex has an input that keeps it in the set for every w in W."""
    return can_enter(model, region._geometry.points, pontryagin_difference(region, W))
