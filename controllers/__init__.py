"""Controllers with guarantees, and safety filters for those without."""

from ._agile import AgileMPC
from ._base import Plan
from ._contractive import ContractiveMPC
from ._errors import OutsideDomainError, OutsideDomainWarning
from ._filter import SafetyFilter, VectorSafetyFilter
from ._layered import LayeredMPC
from ._lqr import LQR
from ._tracking import TrackingMPC
from ._tube import TubeMPC

__all__ = [
    "LQR",
    "AgileMPC",
    "ContractiveMPC",
    "LayeredMPC",
    "OutsideDomainError",
    "OutsideDomainWarning",
    "Plan",
    "SafetyFilter",
    "TrackingMPC",
    "TubeMPC",
    "VectorSafetyFilter",
]
