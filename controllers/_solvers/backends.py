"""The choice of a solver, which is made here and nowhere else."""

from collections.abc import Callable
from typing import Any, NamedTuple

from ..._core.checks import Array, as_choice
from ...sets import Polytope
from ...sets._plant import Model, Weights
from .._qp import layer_problem, tracking_problem
from .cache import CachedSolver
from .solver import Solver
from .terminal import Join


class Backend(NamedTuple):
    """Makes the solvers of the three problems that the paper's controllers need."""

    tracking: Callable[[Model, int, Weights, str], Solver]
    layer: Callable[[Model, int, Weights, Polytope, Polytope], Solver]
    join: Callable[[Model, int, Weights], Callable[[Array, Array, float], Solver]]
    """Its result gives the solver toward a point of a path."""
    precise: bool
    """Whether its errors are smaller than the margin that controllers keep from the edge of S_∞."""


def backend(name: str) -> Backend:
    if as_choice("solver", name, ("daqp", "ecos")) == "daqp":
        return Backend(_tracking, _layer, Join, precise=True)
    from .reference import JoinReference, LayerReference, TrackingReference  # it loads cvxpy

    return Backend(TrackingReference, LayerReference, JoinReference, precise=False)


def _tracking(*arguments: Any) -> Solver:
    return CachedSolver(tracking_problem(*arguments))


def _layer(*arguments: Any) -> Solver:
    return CachedSolver(layer_problem(*arguments))
