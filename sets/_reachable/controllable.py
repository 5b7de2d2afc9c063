"""The controllable sets S_i, and the properties of them that the layered MPC needs."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, overload

import numpy as np

from ..._core.checks import as_count, as_number
from ..._core.errors import BudgetError, InvalidArgumentError, NumericalError
from ..._core.least_distance import LeastDistance
from ..._core.limits import MAX_SET_STEPS, MAX_VERTICES
from ..._core.linalg import without_rounding_errors
from ..._core.progress import progress
from ..._core.tolerances import CONVERGED, ROUNDING, SET, SET_SHRINK
from .._plant import Model, Plant, model_of
from .._polytope import (
    Budget,
    Polytope,
    as_any_polytope,
    as_polytope,
    growth_to_contain,
    shrunk_set,
)
from .certify import certified_sets
from .step import step_back

Status = Literal["exact", "tolerance", "budget"]


@dataclass(frozen=True, repr=False, eq=False)
class SetSequence(Sequence[Polytope]):
    """A sequence of sets S_0, S_1, …, together with the reason why it ended.

    If S_0 is the equilibrium set X_s, the sets grow, so the last set always lies within S_∞.
    """

    sets: tuple[Polytope, ...]
    """The sets S_0, S_1, …. Indexing the sequence gives the same sets."""
    status: Status
    """Why the sequence ended.

    "exact" means that one more step changes nothing. "tolerance" means that the sets only approach
    their limit, and that one more step changes less than the tolerance. "budget" means that the
    sequence was cut off before it converged.
    """
    certified: bool
    """Whether exact arithmetic has proven that the sets lie inside the true sets."""
    _scaled: tuple[Polytope, ...] = field(default=())
    """The sets S_i in scaled coordinates. It is empty after a check in exact arithmetic."""

    @property
    def converged(self) -> bool:
        """Whether the last set is the limit of the sequence, exactly or within the tolerance."""
        return self.status != "budget"

    @property
    def limit(self) -> Polytope:
        """The last set. Reading it raises `BudgetError` if the sequence has not converged."""
        if not self.converged:
            raise BudgetError(
                f"the sequence had not converged when it was cut off after {len(self) - 1} steps; "
                "take its last set with [-1], or for a small plant raise max_steps or max_vertices"
            )
        return self.sets[-1]

    def every(self, horizon: int) -> tuple[Polytope, ...]:
        """Return the sets S_N, S_2N, … that bound the layers, ending with the last set.

        Args:
            horizon: The horizon N, which is the number of steps between two of the returned sets.
        """
        return tuple(self.sets[i] for i in layer_indices(len(self), as_count("horizon", horizon)))

    def __len__(self) -> int:
        return len(self.sets)

    @overload
    def __getitem__(self, index: int) -> Polytope: ...
    @overload
    def __getitem__(self, index: slice) -> tuple[Polytope, ...]: ...
    def __getitem__(self, index: int | slice) -> Polytope | tuple[Polytope, ...]:
        return self.sets[index]

    def __repr__(self) -> str:
        return f"<SetSequence S_0 to S_{len(self) - 1}, status {self.status!r}>"


def layer_indices(count: int, horizon: int) -> list[int]:
    """Return the indices of S_N, S_2N, … and of the last set, in a sequence of `count` sets S_i."""
    return [*range(horizon, count - 1, horizon), count - 1]


def predecessor(plant: Plant, target: Polytope, disturbance: Polytope | None = None) -> Polytope:
    """Return the states of X that some admissible input takes into `target` in one step.

    Args:
        plant: The plant, whose states and inputs must all be bounded.
        target: The set that the next state must lie in.
        disturbance: The set W of the disturbances that are added to the next state. If it is given,
            a single input must reach `target` for every w in W.
    """
    model = model_of(plant)
    if disturbance is not None:
        target = as_any_polytope("target", target, model.n)
        target = target - as_polytope("disturbance", disturbance, model.n)
    _, physical = inner_estimate(model, step_back(model, _scaled_target(model, target)))
    return physical


def controllable_sets(
    plant: Plant,
    target: Polytope | None = None,
    *,
    tolerance: float = CONVERGED,
    max_steps: int = MAX_SET_STEPS,
    max_vertices: int = MAX_VERTICES,
    certify: bool = False,
) -> SetSequence:
    """Return the sets S_0 = `target` and S_{i+1} = predecessor(S_i), up to their limit.

    Every vertex of every set is verified to have an input that takes it into the previous set.

    The sets grow if the set `target` is control invariant. If `target` is X, they shrink toward the
    maximal control invariant set. The last set is then larger than that set, unless the status is
    "exact".

    Args:
        plant: The plant, whose states and inputs must all be bounded.
        target: The first set S_0. The default is the equilibrium set X_s.
        tolerance: The sequence ends at the first set that the next step changes by less than this
            share of its size.
        max_steps: The number of steps after which the sequence is cut off.
        max_vertices: The sequence is cut off before a set with more vertices than this. A value
            above the default also raises the limits on the total vertices and on the time.
        certify: Whether to prove the sets by repeating the recursion in exact arithmetic. This
            needs the `exact` extra.
    """
    sequence = sequence_of(
        model_of(plant),
        target,
        as_number("tolerance", tolerance, 0.0, 1.0),
        as_count("max_steps", max_steps),
        as_count("max_vertices", max_vertices),
    )
    if certify:
        sets = tuple(certified_sets(plant, target, sequence.sets))
        return replace(sequence, sets=sets, certified=True, _scaled=())
    return sequence


def sequence_of(
    model: Model,
    target: Polytope | None = None,
    tolerance: float = CONVERGED,
    max_steps: int = MAX_SET_STEPS,
    max_vertices: int = MAX_VERTICES,
) -> SetSequence:
    """Return the sets S_i of a model, from S_0 = `target`. The sets from X_s are cached."""
    limits = tolerance, max_steps, max_vertices

    def compute() -> SetSequence:
        first = model.equilibria if target is None else _scaled_target(model, target)
        sets, status = _iterate(model, first, *limits)
        pairs = [(first, model.physical_equilibria if target is None else target)]
        pairs += [inner_estimate(model, each) for each in sets[1:]]
        scaled, physical = zip(*pairs, strict=True)
        return SetSequence(physical, status, False, scaled)

    return model.cached(("sets", *limits), compute) if target is None else compute()


def holding_inputs(plant: Plant, region: Polytope) -> Polytope:
    """Return Ψ(region), the admissible inputs that keep some state of `region` inside it.

    Args:
        plant: The plant whose inputs are considered.
        region: A bounded set of states.
    """
    model = model_of(plant)
    found = scaled_holding_inputs(model, _scaled_target(model, region, "region", clip=False))
    return plant.input_set if found is model.U else model.u.set_to_physical(found)


def scaled_holding_inputs(model: Model, region: Polytope) -> Polytope:
    """Return Ψ(region) = U ∩ B⁻¹(region ⊕ −A·region), in scaled coordinates.

    If every admissible input belongs to that set, the result is the object `model.U` itself.
    """
    if region.is_empty:
        return Polytope.from_vertices(np.zeros((0, model.m)))
    solver = LeastDistance(np.vstack([region.H, region.H @ model.A]))
    if all(
        solver.solve(None, np.r_[region.h, region.h - region.H @ model.B @ u], careful=True)
        for u in model.U.vertices
    ):
        return model.U
    points = region.vertices
    input_effects = Polytope._hull_of_sums(points, -points @ model.A.T)
    H = without_rounding_errors(input_effects.H @ model.B, np.abs(model.B).max() * 100)
    return (Polytope(H, without_rounding_errors(input_effects.h, 100.0)) & model.U).minimal()


def is_contractive(plant: Plant, horizon: int) -> bool:
    """Return whether S_N lies in the interior of S_{N+1}, relative to S_∞.

    The paper gives this as a sufficient condition for its Assumption 5.1. The package's layered MPC
    converges even without it. The condition fails exactly if S_N touches a facet of S_{N+1} beyond
    which S_∞ continues.

    Args:
        plant: The plant, whose states and inputs must all be bounded.
        horizon: The horizon N of the layered MPC.
    """
    sequence = controllable_sets(plant)
    if as_count("horizon", horizon) + 1 >= len(sequence):
        return not sequence.limit.is_empty
    inner, outer, last = (sequence._scaled[i] for i in (horizon, horizon + 1, -1))
    margin = SET * outer._units
    touched = inner._support(outer.H) > outer.h - margin
    return not (touched & (last._support(outer.H) > outer.h + margin)).any()


def _iterate(
    model: Model, first: Polytope, tolerance: float, max_steps: int, max_vertices: int
) -> tuple[list[Polytope], Status]:
    """Return the scaled sets S_i that begin with S_0 = `first`, and why the sequence ended."""
    sets = [first]
    budget = Budget(model.n, max_vertices)
    nested = first is model.equilibria
    with progress("controllable sets") as report:
        while True:
            try:
                following = step_back(model, sets[-1])
            except BudgetError:
                return sets, "budget"
            loss = growth_to_contain(sets[-1], following)
            if nested and loss > CONVERGED:
                raise NumericalError(f"set {len(sets)} does not contain the set before it")
            change = max(growth_to_contain(following, sets[-1]), loss)
            if change <= max(tolerance, SET):
                return sets, "exact" if change <= SET else "tolerance"
            size = len(following._geometry.points)
            if len(sets) > max_steps or not budget.admits(size):
                return sets, "budget"
            report(f"step {len(sets)}, {size} vertices")
            sets.append(following)


def inner_estimate(model: Model, region: Polytope) -> tuple[Polytope, Polytope]:
    """Shrink a scaled set by more than its rounding errors, so that it is an inner estimate.

    Return the shrunk set in scaled coordinates and in physical units.
    """
    inner = shrunk_set(region, SET_SHRINK + ROUNDING * np.abs(model.x.centre / model.x.scale).max())
    return inner, model.x.set_to_physical(inner)


def _scaled_target(
    model: Model, target: Polytope, name: str = "target", *, clip: bool = True
) -> Polytope:
    """Check a user's set, and return it as a bounded set in scaled coordinates.

    An unbounded set is cut to a box if `clip` is true, and is refused otherwise.
    """
    scaled = model.x.set_to_scaled(as_any_polytope(name, target, model.n).minimal())
    if scaled.is_bounded:
        return scaled
    if not clip:
        raise InvalidArgumentError(f"{name} is unbounded")
    # The box contains every state that one step can reach from X, so cutting loses nothing.
    axes = np.vstack([np.eye(model.n), -np.eye(model.n)])
    reach = model.X._support(axes @ model.A) + model.U._support(axes @ model.B)
    return (scaled & Polytope(axes, reach + 1.0)).minimal()
