"""The matrices of a plant: their checks, their sampling, and other libraries' forms of them."""

from .other_libraries import (
    system_keys as system_keys,
    system_matrices as system_matrices,
    time_base as time_base,
)
from .sampling import as_period as as_period, zero_order_hold as zero_order_hold
from .shapes import (
    as_columns as as_columns,
    as_dynamics as as_dynamics,
    as_output_matrix as as_output_matrix,
    output_matrix as output_matrix,
)
