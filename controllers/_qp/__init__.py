"""The quadratic programs (QPs) of the controllers.

The module `problems` writes each problem once, as a `Program` whose parameters are a `Query`.
"""

from .long_horizon import (
    LongHorizon as LongHorizon,
    Regulator as Regulator,
    Transient as Transient,
    equilibrium as equilibrium,
)
from .margin_recovery import (
    filter_recovery_problem as filter_recovery_problem,
    margin_feasibility_problem as margin_feasibility_problem,
    tracking_recovery_problem as tracking_recovery_problem,
)
from .problems import (
    along_tail as along_tail,
    filter_problem as filter_problem,
    guard_problem as guard_problem,
    layer_problem as layer_problem,
    path_problem as path_problem,
    redundant_input_cost as redundant_input_cost,
    regulation_problem as regulation_problem,
    tail_filter_problem as tail_filter_problem,
    tail_problem as tail_problem,
    terminal_gap as terminal_gap,
    to_equilibrium as to_equilibrium,
    tracking_problem as tracking_problem,
    trap_margin as trap_margin,
)
from .program import Horizon as Horizon, Program as Program, Writer as Writer
from .query import Query as Query
from .recovery import deepest_near as deepest_near, least_violation as least_violation
