"""The aim of a law that trusts its model: the admissible equilibrium nearest to the setpoint."""

from functools import cached_property

import numpy as np

from ..._core.checks import Array, Indices
from ..._core.linalg import largest_entry, matrix_root, pinv_and_null_spaces
from ..._core.tolerances import INTERIOR, SAME_NUMBER, SHORTFALL
from ...sets._plant import (
    Model,
    NearestEquilibrium,
    Weights,
    equilibrium_near,
    positive_definite,
    steady_inputs,
)
from .._margins import input_bounds, state_bounds
from .._memory import Memory
from .._qp import Query
from .aim import Status
from .stall import StallWatch


class EquilibriumAim:
    """An aim whose references are states. The target is the equilibrium nearest to the reference.

    Args:
        model: The plant with the user's bounds, which `Status.limited_by` reports.
        T: The weight that measures the distance to an equilibrium. None stands for the default.
        share: The factor by which the law shrinks the set of equilibria about its centre.
        planned: The plant with the narrower bounds that the law plans with. By default it is
            `model`.
    """

    takes_states = True
    checks_at_switch = True
    stall_advice = "The plant may differ from its model, which OffsetFreeMPC allows for"

    def __init__(
        self, model: Model, T: Array | None = None, share: float = 1.0, planned: Model | None = None
    ) -> None:
        self._model = model
        self._planned = planned or model
        self._T = T
        self._share = share

    def stall_watch(self, memory: Memory) -> StallWatch:
        return StallWatch(self._model, memory)

    def reference(self, outputs: Array) -> Array:
        return equilibrium_near(self._planned, outputs, self._output_weights)

    def status(self, query: Query, outputs: Array | None, episode: int = 0) -> Status:
        model = self._model
        state = self._nearest(query.reference)
        if outputs is None:
            target = state
            gaps = (state - query.reference) / model.x.scale
        else:
            target = model.quantities.outputs(state)
            gaps = np.nan_to_num(target - outputs) / self._output_sizes
        on_target = bool(np.abs(gaps).max() <= SHORTFALL)
        limits = () if on_target else self._touched_by(state)
        return Status(target, limits, query.state[: model.quantities.shown].copy(), on_target)

    def may_miss_setpoint(self, query: Query, outputs: Array | None) -> bool:
        excess = self._excess(query, outputs)
        return len(excess) > 0 and largest_entry(excess) > 0

    def check(self, queries: Query, outputs: Array | None, episodes: Indices) -> Indices:
        excess = self._excess(queries, outputs)
        if not excess.size or largest_entry(excess.ravel()) <= 0:
            return episodes[:0]
        may_miss = excess.max(axis=1) > 0
        unreachable = [
            row
            for row in np.flatnonzero(may_miss).tolist()
            if not self.status(queries[row], None if outputs is None else outputs[row]).on_target
        ]
        return np.array(unreachable, np.intp)

    def _excess(self, queries: Query, outputs: Array | None) -> Array:
        """Return by how much each setpoint breaks the conditions for being an admissible target.

        The reference must be an equilibrium that the law can hold, and must have the requested
        `outputs`. If no entry is positive, both conditions hold.
        """
        rows, limits = self._surely_held
        excess: Array = queries.reference.dot(rows.T) - limits
        if outputs is None:
            return excess
        gaps = np.abs(self._model.quantities.outputs(queries.reference) - outputs)
        beyond = np.fmax(gaps - SHORTFALL * self._output_sizes, 0.0)  # 0 for a free output
        return np.concatenate((excess, beyond), axis=-1)

    @cached_property
    def _nearest(self) -> NearestEquilibrium:
        planned = self._planned
        T = Weights.of(self._model).T if self._T is None else self._T
        return NearestEquilibrium(planned, planned.x.weight_to_scaled(T), self._share)

    @cached_property
    def _output_weights(self) -> Array | None:
        return stated_output_weights(self._model, self._T)

    @cached_property
    def _output_sizes(self) -> Array:
        """The unit of each output's error, which follows from the scales of the states."""
        sizes = np.abs(self._model.quantities.C) @ self._model.x.scale
        return np.where(sizes > 0, sizes, 1.0)

    @cached_property
    def _surely_held(self) -> tuple[Array, Array]:
        """The pair (H, h) of a test H·x ≤ h on a physical state x.

        Only equilibria that the law can hold pass the test.
        """
        planned = self._planned
        to_theta, _, normals = pinv_and_null_spaces(planned.Mx)
        rows = np.vstack([planned.theta_H @ to_theta, normals.T, -normals.T]) / planned.x.scale
        limits = np.r_[self._share * planned.theta_h, np.zeros(2 * normals.shape[1])]
        return rows, limits + rows @ planned.x.centre + INTERIOR

    def _touched_by(self, state: Array) -> tuple[str, ...]:
        """Return the names of the bounds on which a target state or its steady input lies."""
        planned = self._planned
        X, U = planned.X, planned.U
        point = planned.x.to_scaled(state) / self._share
        steady_input = planned.u.to_scaled(steady_inputs(planned, planned.x.to_physical(point)))
        distances = np.r_[X.h - X.H @ point, U.h - U.H @ steady_input]
        bounds = state_bounds(planned) + input_bounds(planned)
        touched = [
            bound
            for bound, distance in zip(bounds, distances, strict=True)
            if distance <= SHORTFALL
        ]
        # A bound that a margin has narrowed is reported with the limit that the user gave.
        original = state_bounds(self._model) + input_bounds(self._model)
        names = {(bound.name, bound.upper): str(bound) for bound in original}
        reported = [names.get((bound.name, bound.upper), str(bound)) for bound in touched]
        return tuple(dict.fromkeys(reported))


def stated_output_weights(model: Model, T: Array | None) -> Array | None:
    """Return the user's weight on the outputs' distance from their setpoints, or None if unset.

    If T differs from the default, the weight follows from T: an offset of the outputs costs as much
    as the cheapest offset of the state that causes it. Otherwise the weight is the plant's key
    `output_weights`.
    """
    if T is None or np.allclose(T, Weights.of(model).T, rtol=SAME_NUMBER, atol=0):
        return model.quantities.given.get("output_weights")
    C = model.quantities.C * model.x.scale
    spread = C @ np.linalg.inv(matrix_root(positive_definite(model.x.weight_to_scaled(T))))
    sizes = np.linalg.norm(spread, axis=1).clip(np.finfo(float).tiny)
    inverse = pinv_and_null_spaces(spread / sizes[:, None])[0] / sizes
    return np.asarray(inverse.T @ inverse)
