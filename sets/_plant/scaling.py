"""Turns a system in the user's units into a model, by finding its scale and its equilibria."""

import numpy as np

from ..._core.checks import Array
from ..._core.errors import InvalidArgumentError
from ..._core.limits import MAX_VERTEX_INPUTS, MAX_VERTEX_STATES
from ..._core.linalg import reachable_ranks, row_norms, without_rounding_errors
from ..._core.tolerances import (
    INCIDENCE,
    INTERIOR,
    NEGLIGIBLE,
    SET,
)
from .._motion import Motion, SteadyStates, steady_basis
from .._polytope import Frame, Polytope
from .._statement import Quantities, System
from .model import Model
from .region import Axes, Region

_HEADROOM = 100.0
"""The unit of a state or an input is at most this many times the range that the plant can use.

A wider bound is read as a placeholder for no bound.
"""


def scaled_by_bounds(system: System, quantities: Quantities) -> Model | None:
    """Returns the model whose units are the half-ranges of the bounds.

    The result is None unless the system is bounded, controllable and small.
    """
    small = len(system.A) <= MAX_VERTEX_STATES and system.B.shape[1] <= MAX_VERTEX_INPUTS
    if not (small and system.U.is_bounded and system.X.is_bounded):
        return None
    A, B, X, U, _ = system
    n = len(A)
    region = Region.around(X, U)
    u_scale, reach_units = _effect_of_inputs(A, B, region)
    ranks, staircase = reachable_ranks(
        A * reach_units / reach_units[:, None], B * u_scale / reach_units[:, None]
    )
    if staircase.shape[1] < n:
        return None

    pairs = _equilibrium_vertices(system, region, np.r_[reach_units, u_scale])
    centre = without_rounding_errors(pairs.mean(axis=0), np.abs(pairs).max(axis=0))
    steady_range = np.abs(pairs - centre).max(axis=0)[:n]
    x = Axes(
        centre[:n],
        np.minimum(region.states.scale, _HEADROOM * np.maximum(reach_units, steady_range)),
    )
    u = Axes(centre[n:], u_scale)
    A, B = A * x.scale / x.scale[:, None], B * u.scale / x.scale[:, None]
    X, U = x.set_to_scaled(X.minimal()), u.set_to_scaled(U.minimal())

    corners = (pairs - centre) / np.r_[x.scale, u.scale]
    dimension = len(Frame.around(pairs, np.r_[x.scale, u.scale]).to_local)
    M = steady_basis(A, B)
    if dimension < M.shape[1]:
        # The constraints confine the equilibria to a smaller subspace, which M must span.
        _, _, directions = np.linalg.svd(corners @ M)
        M = without_rounding_errors(M @ directions[:dimension].T)
    H, h = np.vstack([X.H @ M[:n], U.H @ M[n:]]), np.r_[X.h, U.h]
    theta = corners @ M
    binding = (H @ theta.T).max(axis=1) > np.maximum(h * (1 - INTERIOR), INCIDENCE)
    horizon = _shortest_horizon(M[:n] * (x.scale / reach_units)[:, None], ranks, staircase)
    return Model(
        A=A,
        B=B,
        X=X,
        U=U,
        x=x,
        u=u,
        physical=system,
        quantities=quantities,
        region=region,
        Mx=M[:n],
        Mu=M[n:],
        theta_H=H[binding],
        theta_h=h[binding],
        theta_vertices=theta,
        ranks=tuple(ranks),
        shortest_horizon=horizon,
    )


def _effect_of_inputs(A: Array, B: Array, region: Region) -> tuple[Array, Array]:
    """Returns the units of the inputs, and how far such inputs can move each state in n steps.

    Controllability is tested in these units.
    """
    widths = region.states.scale
    with np.errstate(divide="ignore"):
        usable = (widths[:, None] / np.abs(B)).min(axis=0)
    u_scale = np.minimum(region.inputs.scale, _HEADROOM * usable)
    response = B * u_scale
    reach = np.zeros(len(A))
    for _ in range(len(A)):
        reach = reach + np.abs(response).sum(axis=1)
        response = A @ response
    # The half-ranges of the states are capped, because a bound that is a placeholder may be as
    # large as 1e20.
    ranges = np.minimum(widths, 1 / NEGLIGIBLE * widths.min())
    return u_scale, np.maximum(reach, NEGLIGIBLE * ranges * ((reach / ranges).max() or 1.0))


def _shortest_horizon(directions: Array, ranks: list[int], staircase: Array) -> int:
    """Returns the fewest steps in which the inputs can reach every column of `directions`.

    The columns are directions in the state space. `ranks` and `staircase` come from
    `reachable_ranks`: the first `ranks[i]` columns of `staircase` span the states that i + 1 steps
    can reach.
    """
    components = np.abs(staircase.T @ directions) / (np.linalg.norm(directions) or 1.0)
    needed = np.flatnonzero(row_norms(components) > SET).max(initial=-1) + 1
    return next((steps for steps, rank in enumerate(ranks, 1) if rank >= needed), 1)


def _equilibrium_vertices(system: System, region: Region, units: Array) -> Array:
    """Returns the vertices (x, u) of the set of admissible equilibria, as rows."""
    A, B, X, U, _ = system
    n = len(A)
    sx, su = units[:n], units[n:]
    M = steady_basis(A * sx / sx[:, None], B * su / sx[:, None])
    guess = M.T @ (np.r_[region.states.centre, region.inputs.centre] / units)
    M = M * units[:, None]
    H = np.vstack(
        [
            without_rounding_errors(S.H @ part, np.abs(S.H) @ np.abs(part))
            for S, part in ((X, M[:n]), (U, M[n:]))
        ]
    )
    theta = Polytope(H, np.r_[X.h, U.h])
    theta._set(_guess=guess)
    if not len(theta.vertices):
        raise InvalidArgumentError(
            "there is no admissible equilibrium: no state of state_set is held still by an "
            "input of input_set"
        )
    return without_rounding_errors(
        theta.vertices @ M.T, np.abs(theta.vertices).max(axis=0) @ np.abs(M).T
    )


def scaled_by_motion(
    system: System,
    quantities: Quantities,
    motion: Motion,
    steady_states: SteadyStates,
    region: Region,
) -> Model:
    """Returns the model whose units are those of `motion`.

    Its central equilibrium is the origin of `steady_states`, which must have the same units.
    """
    n = len(system.A)
    x = Axes(steady_states.origin[:n], motion.x)
    u = Axes(steady_states.origin[n:], motion.u)
    A = system.A * x.scale / x.scale[:, None]
    B = system.B * u.scale / x.scale[:, None]
    M = steady_states.basis / steady_states.units[:, None]
    nonzero = steady_states.H.any(axis=1)
    ranks, staircase = reachable_ranks(A, B)
    return Model(
        A=A,
        B=B,
        X=x.set_to_scaled(system.X),
        U=u.set_to_scaled(system.U),
        x=x,
        u=u,
        physical=system,
        quantities=quantities,
        region=region,
        Mx=M[:n],
        Mu=M[n:],
        theta_H=steady_states.H[nonzero],
        theta_h=steady_states.h[nonzero],
        theta_vertices=None,
        ranks=tuple(ranks),
        shortest_horizon=_shortest_horizon(M[:n], ranks, staircase),
        _motion=motion,
    )
