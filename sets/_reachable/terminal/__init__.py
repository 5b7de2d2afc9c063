"""The terminal conditions of an MPC: tails, and the choice of the default condition."""

from .defaults import (
    ends_at_equilibrium as ends_at_equilibrium,
    scaled_tracking_set as scaled_tracking_set,
    usual_horizon as usual_horizon,
)
from .tails import Tail as Tail, usual_tail as usual_tail
