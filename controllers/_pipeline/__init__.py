"""From a user's arguments to the query that a law answers.

The `Pipeline` asks an observer for the state, and an `Aim` for what to make of the setpoint.
"""

from .aim import Aim as Aim, Status as Status, shortfall_warning as shortfall_warning
from .arguments import Observations as Observations
from .equilibrium import (
    EquilibriumAim as EquilibriumAim,
    stated_output_weights as stated_output_weights,
)
from .pipeline import FIRST as FIRST, Pipeline as Pipeline
from .stall import StallWatch as StallWatch
