"""Reduces a problem, as a user states it in a file or in Python, to one canonical form.

That form is a `System`: x⁺ = Ax + Bu + drift, with the polytopes X and U. Dead time, rate limits
and transfer functions become further states here, so that other code can treat every plant as a
`System`. `Quantities` converts the whole state back to the user's states and outputs.
"""

from .disturbances import DisturbancePaths as DisturbancePaths
from .fields import in_json_types as in_json_types
from .keys import SETTING_KEYS as SETTING_KEYS
from .magnitudes import (
    blame_extreme_number as blame_extreme_number,
    require_finite as require_finite,
    without_subnormals as without_subnormals,
)
from .matrices import (
    as_dynamics as as_dynamics,
    as_output_matrix as as_output_matrix,
    as_period as as_period,
    system_keys as system_keys,
    system_matrices as system_matrices,
    time_base as time_base,
    zero_order_hold as zero_order_hold,
)
from .problem import (
    PathLike as PathLike,
    Problem as Problem,
    problem_of as problem_of,
    read_plant_file as read_plant_file,
)
from .quantities import (
    CHANGE_OF as CHANGE_OF,
    Bound as Bound,
    Label as Label,
    Quantities as Quantities,
    Series as Series,
)
from .system import System as System
