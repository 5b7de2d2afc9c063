"""Controllers with guarantees, and safety filters for those without."""

from .._core.errors import OutsideDomainError, OutsideDomainWarning
from ._agile.mpc import AgileMPC
from ._base import Controller
from ._contractive import ContractiveMPC
from ._layered.mpc import LayeredMPC
from ._lqr import LQR
from ._mpc import Plan
from ._offset_free.controllers import OffsetFreeMPC
from ._safety.plain import ActionFilter
from ._safety.wrappers import SafetyFilter, VectorSafetyFilter
from ._tracking import TrackingMPC
from ._tube.mpc import TubeMPC

__all__ = [
    "LQR",
    "ActionFilter",
    "AgileMPC",
    "ContractiveMPC",
    "Controller",
    "LayeredMPC",
    "OffsetFreeMPC",
    "OutsideDomainError",
    "OutsideDomainWarning",
    "Plan",
    "SafetyFilter",
    "TrackingMPC",
    "TubeMPC",
    "VectorSafetyFilter",
]
