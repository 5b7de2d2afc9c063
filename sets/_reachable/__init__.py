"""The controllable, invariant and robust sets of a plant.

`Domain` represents the recoverable set S_∞, whether or not explicit sets can be computed.
"""

from .controllable import (
    layer_indices as layer_indices,
    scaled_holding_inputs as scaled_holding_inputs,
)
from .domain import (
    Domain as Domain,
    ExplicitDomain as ExplicitDomain,
    ImplicitDomain as ImplicitDomain,
    domain_of as domain_of,
    setpoint_sampler as setpoint_sampler,
    setpoint_set as setpoint_set,
    start_sampler as start_sampler,
)
from .invariant import scaled_lqr_set as scaled_lqr_set
from .long_paths import LongPath as LongPath, long_path as long_path
from .rays import path_depth as path_depth, path_lengths as path_lengths
from .robust import (
    robust_controllable_sets as robust_controllable_sets,
    robust_set_of as robust_set_of,
    undisturbed_part as undisturbed_part,
)
from .step import scaled_disturbance as scaled_disturbance, step_back as step_back
from .terminal import (
    Tail as Tail,
    ends_at_equilibrium as ends_at_equilibrium,
    scaled_tracking_set as scaled_tracking_set,
    usual_horizon as usual_horizon,
    usual_tail as usual_tail,
)
from .tube import Tube as Tube, tube_for as tube_for
