"""S_∞ as the environments and controllers use it: explicit sets where they are within budget."""

import warnings
from typing import Protocol

from ._checks import Array, as_choice
from ._controllable import SetSequence, controllable_sets
from ._errors import BudgetError, InvalidArgumentError, NumericalError
from ._paths import Rays
from ._plant import Plant
from ._polytope import Polytope, as_polytope
from ._robust import RobustInvariantSet, robust_invariant_set
from ._step import shrunk
from ._tolerances import MAX_EXPLICIT_STATES, MAX_EXPLICIT_VERTICES, SETPOINT_SHRINK
from ._tube import tube_for


class Sampler(Protocol):
    """Maps `needs` rows of numbers in [0, 1) to physical states, one per column."""

    @property
    def needs(self) -> int: ...

    def __call__(self, numbers: Array) -> Array: ...


def explicit_sets(plant: Plant) -> SetSequence | None:
    """The controllable sets, or None where the layers stay implicit."""

    def within_budget() -> SetSequence | None:
        if plant.n_states > MAX_EXPLICIT_STATES:
            return None
        try:
            sequence = controllable_sets(plant, max_vertices=MAX_EXPLICIT_VERTICES)
        except NumericalError:
            return None
        return sequence if sequence.converged else None

    return plant._once("explicit sets", within_budget)


def chosen_sets(plant: Plant, representation: str) -> SetSequence | None:
    """`explicit_sets`, unless the user overrides the choice."""
    if as_choice("representation", representation, ("auto", "explicit", "implicit")) == "implicit":
        return None
    sequence = explicit_sets(plant)
    if sequence is None and representation == "explicit":
        sequence = controllable_sets(plant)
        if not sequence.converged:
            warnings.warn(
                f"the controllable sets have not converged after {len(sequence) - 1} steps, so "
                "the domain is only a part of S_∞",
                stacklevel=3,
            )
    return sequence


def rays(plant: Plant) -> Rays:
    return plant._once("rays", lambda: Rays(plant._scaled, plant._scaled_equilibria))


def extreme_states(plant: Plant) -> Array:
    """Physical states whose hull, with X_s, holds every start of an undisturbed episode."""
    sequence = explicit_sets(plant)
    return sequence[-1].vertices if sequence else plant._scaled.x.outward(rays(plant).ends())


def robust_set(plant: Plant, disturbance: Polytope) -> RobustInvariantSet | None:
    """The robust control invariant set, or None where it is out of reach."""

    def within_budget() -> RobustInvariantSet | None:
        try:
            return robust_invariant_set(plant, disturbance) if explicit_sets(plant) else None
        except (BudgetError, NumericalError):
            return None

    W = as_polytope("disturbance", disturbance, plant.n_states)
    return plant._once(("explicit robust set", W.H.tobytes(), W.h.tobytes()), within_budget)


def start_sampler(plant: Plant, disturbance: Polytope | None = None) -> Sampler:
    """Where episodes start."""
    if disturbance is not None:
        held = robust_set(plant, disturbance)
        return (
            start_sampler(tube_for(plant, disturbance).nominal) if held is None else held._sampler
        )
    sequence = explicit_sets(plant)
    return sequence[-1]._sampler if sequence else rays(plant)


def setpoint_set(plant: Plant, disturbance: Polytope | None = None) -> Polytope:
    """Where setpoints are drawn from: under a disturbance, the equilibria that can be held."""
    equilibria = plant.equilibria
    if disturbance is not None:
        try:
            equilibria = tube_for(plant, disturbance).nominal.equilibria
        except InvalidArgumentError:
            # Saturating inputs can hold a state against more than a linear feedback can.
            held = robust_set(plant, disturbance)
            if held is None or (equilibria := (equilibria & held).minimal()).is_empty:
                raise
    return shrunk(equilibria, 1 - SETPOINT_SHRINK)
