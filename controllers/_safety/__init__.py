"""The safety filter, whose guards replace an unsafe action by the nearest safe action.

The class `Safety` chooses the guard for a plant. The module `wrappers` applies the guard to
environments.
"""

from .choice import (
    NONLINEAR as NONLINEAR,
    Safety as Safety,
    guard_for as guard_for,
    subset_guard as subset_guard,
)
from .replay import Replay as Replay
from .set_guard import SetGuard as SetGuard
from .soft_bounds import MarginRecovery as MarginRecovery
from .tube_guard import NominalStates as NominalStates
