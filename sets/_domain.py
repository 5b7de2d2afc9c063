"""S_∞ as the environments and controllers use it: explicit sets where they are within budget."""

from collections.abc import Callable
from typing import Protocol

from ._checks import Array
from ._controllable import SetSequence, controllable_sets
from ._plant import Plant
from ._polytope import Polytope
from ._step import shrunk
from ._tolerances import SETPOINT_SHRINK

MAX_EXPLICIT_STATES = 3


class Sampler(Protocol):
    """Maps `needs` rows of numbers in [0, 1) to physical states, one per column."""

    @property
    def needs(self) -> int: ...

    __call__: Callable[[Array], Array]


def explicit_sets(plant: Plant) -> SetSequence | None:
    """The controllable sets, or None where they are out of reach."""
    return controllable_sets(plant) if plant.n_states <= MAX_EXPLICIT_STATES else None


def start_sampler(plant: Plant, disturbance: Polytope | None = None) -> Sampler:
    """Where episodes start."""
    return controllable_sets(plant)[-1]._sampler


def setpoint_set(plant: Plant, disturbance: Polytope | None = None) -> Polytope:
    """Where setpoints are drawn from."""
    return shrunk(plant.equilibria, 1 - SETPOINT_SHRINK)
