"""Polytopes, plants, and their controllable and invariant sets."""

from ._controllable import (
    SetSequence,
    controllable_sets,
    holding_inputs,
    is_contractive,
    predecessor,
)
from ._errors import (
    BudgetError,
    InvalidArgumentError,
    MissingExtraError,
    NumericalError,
    SetpointGymError,
)
from ._invariant import lqr_invariant_set, tracking_invariant_set
from ._lqr import lqr
from ._plant import Plant
from ._polytope import Polytope

__all__ = [
    "BudgetError",
    "InvalidArgumentError",
    "MissingExtraError",
    "NumericalError",
    "Plant",
    "Polytope",
    "SetSequence",
    "SetpointGymError",
    "controllable_sets",
    "holding_inputs",
    "is_contractive",
    "lqr",
    "lqr_invariant_set",
    "predecessor",
    "tracking_invariant_set",
]
