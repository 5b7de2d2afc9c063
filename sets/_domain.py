"""S_∞ as the environments and controllers use it: explicit sets where they are within budget."""

import warnings
from typing import Protocol

from ._checks import Array, as_choice
from ._controllable import SetSequence, controllable_sets
from ._errors import NumericalError
from ._paths import Rays
from ._plant import Plant
from ._polytope import Polytope
from ._step import shrunk
from ._tolerances import MAX_EXPLICIT_STATES, MAX_EXPLICIT_VERTICES, SETPOINT_SHRINK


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


def start_sampler(plant: Plant, disturbance: Polytope | None = None) -> Sampler:
    """Where episodes start."""
    sequence = explicit_sets(plant)
    return sequence[-1]._sampler if sequence else rays(plant)


def setpoint_set(plant: Plant, disturbance: Polytope | None = None) -> Polytope:
    """Where setpoints are drawn from."""
    return shrunk(plant.equilibria, 1 - SETPOINT_SHRINK)
