"""Controllers with guarantees, and safety filters for policies that have no guarantees."""

import sys

from .._core.errors import OutsideDomainError, OutsideDomainWarning, SetpointWarning
from ._agile.mpc import AgileMPC
from ._base import Controller
from ._contractive import ContractiveMPC
from ._estimators import Estimator
from ._layered.mpc import LayeredMPC
from ._lqr import LQR
from ._nonlinear.mpc import NonlinearMPC
from ._offset_free.mpc import OffsetFreeMPC
from ._pipeline import Status
from ._plan import Plan
from ._safety.action_filter import ActionFilter
from ._safety.wrappers import SafetyFilter, VectorSafetyFilter
from ._tracking import TrackingMPC
from ._tube.mpc import TubeMPC

__all__ = [
    "LQR",
    "ActionFilter",
    "AgileMPC",
    "ContractiveMPC",
    "Controller",
    "Estimator",
    "LayeredMPC",
    "NonlinearMPC",
    "OffsetFreeMPC",
    "OutsideDomainError",
    "OutsideDomainWarning",
    "Plan",
    "SafetyFilter",
    "SetpointWarning",
    "Status",
    "TrackingMPC",
    "TubeMPC",
    "VectorSafetyFilter",
]

# Stored Gymnasium specs look for `SafetyFilter` in these modules. The name of a module that no
# longer exists becomes an alias of this package.
for _released in ("_filter", "_safety", "_safety.wrappers"):
    sys.modules.setdefault(f"{__name__}.{_released}", sys.modules[__name__])
