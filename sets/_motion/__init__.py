"""Where a system can rest, how far it moves between rests, and how long that takes."""

from .motion import (
    Motion as Motion,
    broken_bound as broken_bound,
    half_widths as half_widths,
    response_sizes as response_sizes,
    single_bounds as single_bounds,
    stated_motion as stated_motion,
    worst_mode as worst_mode,
)
from .reference_loop import decay_steps as decay_steps
from .rests import Rests as Rests, steady_basis as steady_basis
