"""The largest sets from which the starts and the setpoints of a task can be drawn."""

from dataclasses import dataclass

import numpy as np

from ..._core.checks import Array
from ..._core.linalg import pinv_and_null_spaces, without_rounding_errors
from ..._core.tolerances import EDGE_SHARE, RANK, ROUNDING
from .._plant import Model, TaskModel, model_of, start_range
from .._polytope import Polytope, key_of, vertex_mean
from .._reachable import ExplicitDomain, domain_of, setpoint_set, tube_for
from .._uncertain import MARGIN, Uncertainty, jump_effects
from .extent import Extent, PolytopeExtent
from .path_program import Limits
from .paths import PathExtent

_LEAST_ROOM = 0.1
"""The margins for uncertainty leave at least this share of the room to each constraint.

The central equilibrium then stays admissible, however large the uncertainty is.
"""


@dataclass(frozen=True)
class EdgeSampler:
    """A sampler of points at `EDGE_SHARE` of the way from a set's centre to its boundary."""

    extent: Extent

    @property
    def numbers_needed(self) -> int:
        return self.extent.numbers_needed

    def __call__(self, numbers: Array) -> Array:
        return self.extent.points(EDGE_SHARE * self.extent.sample_boundary(numbers.T)).T


@dataclass(frozen=True)
class ExtremePointSampler:
    """A sampler that picks random vertices of the convex set `extent`."""

    extent: Extent
    numbers_needed: int = 1

    def __call__(self, numbers: Array) -> Array:
        corners = self.extent.corners
        return self.extent.points(corners[(numbers[0] * len(corners)).astype(np.intp)]).T


def recoverable_extent(
    model: Model, disturbance: Polytope | None, levels: Uncertainty | None
) -> Extent:
    """Return the set of the starts from which the constraints can be kept.

    Only the plant's own states vary, and not the past inputs. A plant that is given as a transfer
    matrix starts at an equilibrium.

    With `disturbance`, which is W, the result is a set in which the state can be kept against every
    w in W. With `levels` of uncertainty, it is the recoverable set of the model under tightened
    constraints. That does not prove that a true plant can be saved from these starts.
    """
    task = model.task
    disturbance_key = None if disturbance is None else key_of(disturbance)
    key = ("recoverable extent", disturbance_key, levels)
    return task.cached(key, lambda: _recoverable(model, disturbance, levels))


def setpoint_extent(model: Model, disturbance: Polytope | None) -> Extent:
    """Return the set of the equilibria from which the task draws its setpoints."""
    task = model.task

    def compute() -> Extent:
        if (sampler := task.setpoints) is None:
            return polytope_extent(setpoint_set(task, disturbance), task.x.scale)
        if disturbance is None:
            return PolytopeExtent(sampler.origin, sampler.basis, sampler.H, sampler.h)
        return setpoint_extent(model_of(tube_for(task, disturbance).nominal), None)

    disturbance_key = None if disturbance is None else key_of(disturbance)
    return task.cached(("setpoint extent", disturbance_key), compute)


def polytope_extent(region: Polytope, units: Array, centre: Array | None = None) -> Extent:
    """Return a bounded polytope, which may be flat, in the form centre + basis·v of an `Extent`.

    `units` is the typical size of each axis. By default, the centre is the mean of the vertices.
    """
    centre = vertex_mean(region) if centre is None else centre
    offsets = (region.vertices - centre) / units
    _, flat, _ = pinv_and_null_spaces(offsets, 1.0)
    span = pinv_and_null_spaces(flat.T, 1.0)[1] if flat.size else np.eye(len(units))
    span = span * np.abs(offsets @ span).max(axis=0)
    basis = units[:, None] * span
    vertices = offsets @ np.linalg.pinv(span).T
    return PolytopeExtent(centre, basis, region.H @ basis, region.h - region.H @ centre, vertices)


def _recoverable(model: Model, disturbance: Polytope | None, levels: Uncertainty | None) -> Extent:
    task = model.task
    quantities = model.quantities
    if disturbance is not None:
        robust_set = domain_of(task).robust_set(disturbance)
        if robust_set is None:
            return recoverable_extent(model_of(tube_for(task, disturbance).nominal), None, None)
        return polytope_extent(robust_set, task.x.scale, setpoint_extent(task, disturbance).centre)
    on_states, on_inputs = _narrowed_limits(task, levels)
    if not quantities.x_labels:  # the plant is given as a transfer matrix
        return _equilibrium_extent(task, on_states, on_inputs)
    domain = domain_of(model)
    if levels is None and isinstance(domain, ExplicitDomain) and quantities.shown == model.n:
        return polytope_extent(domain.sets[-1], task.x.scale, task.x.centre)

    # Where a state has no bound, its range of starts takes the place of the bound.
    bounds = task.physical.X.bounds[:, : quantities.shown]
    box = np.where(np.isfinite(bounds), bounds, start_range(task))
    offsets = box - task.x.centre[: quantities.shown]
    offsets = np.array([np.minimum(offsets[0], 0.0), np.maximum(offsets[1], 0.0)])
    half_ranges = np.maximum(np.ptp(offsets, axis=0) / 2, ROUNDING)
    limits = Limits(on_states, on_inputs, offsets / half_ranges, levels.delay if levels else 0)
    return PathExtent(task, np.eye(task.n, quantities.shown) * half_ranges, limits)


def _narrowed_limits(model: Model, levels: Uncertainty | None) -> tuple[Array, Array]:
    """Return the right-hand sides h of the scaled X and U, less the margins for uncertainty."""
    X, U = model.X, model.U
    if levels is None:
        return X.h, U.h
    on_states = (1 - MARGIN) * X.h - jump_effects(model, levels)
    # The mismatch counts twice: it can reduce both an input's gain and the rate of the state.
    on_inputs = (1 - MARGIN) * (1 - levels.mismatch) ** 2 * U.h
    on_inputs -= np.abs(U.H) @ (levels.loads(model) / model.u.scale)
    return np.maximum(on_states, _LEAST_ROOM * X.h), np.maximum(on_inputs, _LEAST_ROOM * U.h)


def _equilibrium_extent(model: TaskModel, on_states: Array, on_inputs: Array) -> Extent:
    """Return the set of the admissible equilibria, with the tracked outputs as coordinates.

    Where no constraint limits a tracked output, the range of its setpoints limits it.
    """
    setpoints = model.setpoints
    assert setpoints is not None
    thetas = np.linalg.pinv(model.Mx) @ (setpoints.basis / model.x.scale[:, None])
    H = np.vstack([model.X.H @ model.Mx, model.U.H @ model.Mu]) @ thetas
    H = without_rounding_errors(H, RANK / ROUNDING)
    h = np.r_[on_states, on_inputs]
    if not setpoints.numbers_needed:
        return PolytopeExtent(model.x.centre, setpoints.basis, H, h)
    bounds = Polytope(H, h).bounds
    setpoint_bounds = Polytope(setpoints.H, np.maximum(setpoints.h, 0.0)).bounds
    lower, upper = np.where(np.isfinite(bounds), bounds, setpoint_bounds)
    axes = np.eye(setpoints.numbers_needed)
    H = np.vstack([H, axes, -axes])
    h = np.r_[h, upper, -lower]
    half_ranges = np.maximum((upper - lower) / 2, ROUNDING)
    return PolytopeExtent(model.x.centre, setpoints.basis * half_ranges, H * half_ranges, h)
