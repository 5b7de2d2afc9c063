"""True plants that differ from the model, and the starts and setpoints that suit all of them."""

from .bound import (
    build_robust as build_robust,
    warn_of_unguarded_starts as warn_of_unguarded_starts,
)
from .levels import (
    Uncertainty as Uncertainty,
    measured_rows as measured_rows,
    sensor_ranges as sensor_ranges,
)
from .safe_ranges import (
    MARGIN as MARGIN,
    SafeRanges as SafeRanges,
    jump_effects as jump_effects,
    safe_ranges as safe_ranges,
)
from .true_plants import (
    NonlinearTruePlants as NonlinearTruePlants,
    TolerantTruePlants as TolerantTruePlants,
    TruePlants as TruePlants,
)
