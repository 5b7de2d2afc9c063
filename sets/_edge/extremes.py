"""Which sets a task's starts and setpoints range over, when they are pushed to their limits."""

from dataclasses import dataclass

import numpy as np

from ..._core.checks import Array
from ..._core.linalg import cleaned, split
from ..._core.tolerances import EDGE_SHARE, RANK, ROUNDING
from .._plant import Model, TaskModel, model_of, start_range
from .._polytope import Polytope, key_of, middle
from .._reachable import ExplicitDomain, domain_of, setpoint_set, tube_for
from .._uncertain import MARGIN, Uncertainty, jump_effects
from .extent import Extent, PolytopeExtent
from .path_program import Limits
from .paths import PathExtent

_LEAST_ROOM = 0.1
"""Uncertainty never takes more than the rest of the room to a constraint."""


@dataclass(frozen=True)
class NearTheEdge:
    """Random points at 0.999 of the way to the edge, one per column."""

    extent: Extent

    @property
    def needs(self) -> int:
        return self.extent.needs

    def __call__(self, numbers: Array) -> Array:
        return self.extent.points(EDGE_SHARE * self.extent.rim(numbers.T)).T


@dataclass(frozen=True)
class AtCorners:
    """Random corners, one per column."""

    extent: Extent
    needs: int = 1

    def __call__(self, numbers: Array) -> Array:
        corners = self.extent.corners
        return self.extent.points(corners[(numbers[0] * len(corners)).astype(np.intp)]).T


def recoverable_extent(
    model: Model, disturbance: Polytope | None, levels: Uncertainty | None
) -> Extent:
    """The starts from which the constraints can be kept.

    Only the user's own states vary, and a plant that is a transfer matrix starts at rest. Under a
    disturbance it is the set that can be held against any. Under uncertainty it is the set of the
    model with narrower constraints, which is no proof for a true plant.
    """
    task = model.task
    key = "recoverable extent", None if disturbance is None else key_of(disturbance), levels
    return task.once(key, lambda: _recoverable(model, disturbance, levels))


def setpoint_extent(model: Model, disturbance: Polytope | None) -> Extent:
    """The equilibria that the task draws its setpoints from."""
    task = model.task

    def compute() -> Extent:
        if (star := task.setpoints) is None:
            return polytope_extent(setpoint_set(task, disturbance), task.x.scale)
        if disturbance is None:
            return PolytopeExtent(star.origin, star.basis, star.H, star.h)
        return setpoint_extent(model_of(tube_for(task, disturbance).nominal), None)

    key = "setpoint extent", None if disturbance is None else key_of(disturbance)
    return task.once(key, compute)


def polytope_extent(region: Polytope, units: Array, centre: Array | None = None) -> Extent:
    """Of a bounded set, which may be flat. By default its centre is its middle."""
    centre = middle(region) if centre is None else centre
    offsets = (region.vertices - centre) / units
    _, flat, _ = split(offsets, 1.0)
    span = split(flat.T, 1.0)[1] if flat.size else np.eye(len(units))
    span = span * np.abs(offsets @ span).max(axis=0)
    basis, vertices = units[:, None] * span, offsets @ np.linalg.pinv(span).T
    return PolytopeExtent(centre, basis, region.H @ basis, region.h - region.H @ centre, vertices)


def _recoverable(model: Model, disturbance: Polytope | None, levels: Uncertainty | None) -> Extent:
    task, quantities = model.task, model.quantities
    if disturbance is not None:
        if (held := domain_of(task).robust_set(disturbance)) is None:
            return recoverable_extent(model_of(tube_for(task, disturbance).nominal), None, None)
        return polytope_extent(held, task.x.scale, setpoint_extent(task, disturbance).centre)
    on_states, on_inputs = _room(task, levels)
    if not quantities.x_labels:
        return _rests(task, on_states, on_inputs)
    domain = domain_of(model)
    if levels is None and isinstance(domain, ExplicitDomain) and quantities.shown == model.n:
        return polytope_extent(domain.sets[-1], task.x.scale, task.x.centre)

    bounds = task.physical.X.bounds[:, : quantities.shown]
    box = np.where(np.isfinite(bounds), bounds, start_range(task))
    offsets = box - task.x.centre[: quantities.shown]
    offsets = np.array([np.minimum(offsets[0], 0.0), np.maximum(offsets[1], 0.0)])
    half_ranges = np.maximum(np.ptp(offsets, axis=0) / 2, ROUNDING)
    limits = Limits(on_states, on_inputs, offsets / half_ranges, levels.delay if levels else 0)
    return PathExtent(task, np.eye(task.n, quantities.shown) * half_ranges, limits)


def _room(model: Model, levels: Uncertainty | None) -> tuple[Array, Array]:
    """The limits of the scaled X and U, less what uncertainty may take."""
    X, U = model.X, model.U
    if levels is None:
        return X.h, U.h
    on_states = (1 - MARGIN) * X.h - jump_effects(model, levels)
    # A mismatch weakens both an input's gain and the change of the state that it drives.
    on_inputs = (1 - MARGIN) * (1 - levels.mismatch) ** 2 * U.h
    on_inputs -= np.abs(U.H) @ (levels.loads(model) / model.u.scale)
    return np.maximum(on_states, _LEAST_ROOM * X.h), np.maximum(on_inputs, _LEAST_ROOM * U.h)


def _rests(model: TaskModel, on_states: Array, on_inputs: Array) -> Extent:
    """The admissible equilibria, by their tracked outputs.

    Where those have no limit, the range of the setpoints stands in for one.
    """
    setpoints = model.setpoints
    assert setpoints is not None
    thetas = np.linalg.pinv(model.Mx) @ (setpoints.basis / model.x.scale[:, None])
    H = np.vstack([model.X.H @ model.Mx, model.U.H @ model.Mu]) @ thetas
    H, h = cleaned(H, RANK / ROUNDING), np.r_[on_states, on_inputs]
    if not setpoints.needs:
        return PolytopeExtent(model.x.centre, setpoints.basis, H, h)
    bounds = Polytope(H, h).bounds
    usual = Polytope(setpoints.H, np.maximum(setpoints.h, 0.0)).bounds
    lower, upper = np.where(np.isfinite(bounds), bounds, usual)
    axes = np.eye(setpoints.needs)
    H, h = np.vstack([H, axes, -axes]), np.r_[h, upper, -lower]
    half_ranges = np.maximum((upper - lower) / 2, ROUNDING)
    return PolytopeExtent(model.x.centre, setpoints.basis * half_ranges, H * half_ranges, h)
