"""The plant as users state it (`Plant`), and as algorithms see it (`Model`).

This package also holds the plant's equilibria, its default weights and horizon, the LQR and the
index Φ.
"""

from .._motion import (
    broken_bound as broken_bound,
    decay_steps as decay_steps,
    worst_mode as worst_mode,
)
from .assembly import for_longer_transitions as for_longer_transitions
from .defaults import (
    default_horizon as default_horizon,
    positive_definite as positive_definite,
    riccati as riccati,
    slow_horizon_warning as slow_horizon_warning,
    stabilising_gain as stabilising_gain,
    use_bounds_as_ranges as use_bounds_as_ranges,
    usual_ranges as usual_ranges,
)
from .dynamics import (
    Dynamics as Dynamics,
    HiddenFactor as HiddenFactor,
    WholeStep as WholeStep,
    for_prediction as for_prediction,
    hidden_factors as hidden_factors,
    takes_disturbances as takes_disturbances,
    user_function as user_function,
)
from .equilibria import (
    NearestEquilibrium as NearestEquilibrium,
    as_outputs as as_outputs,
    as_states as as_states,
    checked_steady_inputs as checked_steady_inputs,
    equilibrium_near as equilibrium_near,
    equilibrium_with as equilibrium_with,
    steady_inputs as steady_inputs,
    steady_law as steady_law,
    to_whole_states as to_whole_states,
)
from .index import (
    MOVE_PRICE as MOVE_PRICE,
    Index as Index,
    IndexProgram as IndexProgram,
    previous_inputs as previous_inputs,
)
from .model import Model as Model, TaskModel as TaskModel
from .plant import (
    Plant as Plant,
    constrained_plant as constrained_plant,
    fresh_copy as fresh_copy,
    model_of as model_of,
    plant_from_problem as plant_from_problem,
    plant_of as plant_of,
    sampling_of as sampling_of,
    with_equations as with_equations,
)
from .region import EXACT as EXACT, Axes as Axes
from .regulator import Weights as Weights
from .task_ranges import (
    output_ranges as output_ranges,
    setpoint_ranges as setpoint_ranges,
    start_range as start_range,
)
