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
from ._invariant import lqr_invariant_set, maximal_invariant_set, tracking_invariant_set
from ._lqr import lqr
from ._plant import Plant
from ._polytope import Polytope
from ._robust import RobustInvariantSet, minimal_invariant_set, robust_invariant_set

__all__ = [
    "BudgetError",
    "InvalidArgumentError",
    "MissingExtraError",
    "NumericalError",
    "Plant",
    "Polytope",
    "RobustInvariantSet",
    "SetSequence",
    "SetpointGymError",
    "controllable_sets",
    "holding_inputs",
    "is_contractive",
    "lqr",
    "lqr_invariant_set",
    "maximal_invariant_set",
    "minimal_invariant_set",
    "predecessor",
    "robust_invariant_set",
    "tracking_invariant_set",
]
