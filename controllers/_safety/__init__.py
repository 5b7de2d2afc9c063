"""The safety filter: guards that replace an unsafe action by the nearest safe one.

`Safety` picks the guard for a plant, and `wrappers` puts it around environments.
"""

from .choice import (
    NONLINEAR as NONLINEAR,
    Safety as Safety,
    guard_for as guard_for,
    guard_of_some as guard_of_some,
)
from .replay import Replay as Replay
from .set_guard import SetGuard as SetGuard
from .soft_bounds import WayBack as WayBack
from .tube_guard import NominalStates as NominalStates
