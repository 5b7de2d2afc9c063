"""What answers the queries of a `Program`.

A `Solver` is DAQP behind a cache of affine laws, or the cvxpy reference. `backend` chooses.
"""

from .active_set import ActiveSetSolver as ActiveSetSolver, PathSolvers as PathSolvers
from .backends import Backend as Backend, backend as backend
from .cache import CachedSolver as CachedSolver
from .solver import Prediction as Prediction, Solution as Solution, Solver as Solver
from .standard import StandardForm as StandardForm
from .terminal import TerminalSolver as TerminalSolver
