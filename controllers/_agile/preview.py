"""The problem that `AgileMPC` solves while a preview shows a change of the setpoint."""

import math
from collections.abc import Callable
from functools import cached_property
from itertools import pairwise

import numpy as np

from ..._core.checks import Array, Indices, Mask
from ..._core.linalg import matrix_root
from ..._core.tolerances import PATH_MARGIN, SLIGHT_WEIGHT
from ...sets._plant import MOVE_PRICE, Index, Model, Weights, steady_law
from ...sets._reachable import usual_tail
from .._pipeline import jumps_among
from .._qp import Horizon, Program, Query, along_tail, redundant_input_cost, terminal_gap
from .._response import step_response
from .._solvers import ActiveSetSolver, Solution
from .anticipation import Anticipation
from .short_problems import has_tail, offset_factor

_STRIDE = 5
"""The length of a prediction is a multiple of this number, so that a few programs serve previews of
all lengths."""

_LEAST_PREDICTION = 20
"""A prediction may always cover this many steps after the dead time, even if a usual transition
takes fewer steps."""

_MOST_STEPS, _MOST_INPUTS = 100, 200
"""The most steps in one prediction, and the most input values (steps times inputs). These limits
bound the computing time of a step."""

_NOTABLE = 0.1
"""`AgileMPC` plans over a preview only if a coming change of the setpoint is at least this share of
the present error. For smaller changes the short problem does better, because it is tuned for
reaching one setpoint."""

_WIDEST_REPRICING = 10.0
"""`_in_proportion_to_bounds` raises an input's price by at most this factor, because a very wide
bound may be only a placeholder."""


class QueryWithPreview(Query):
    """A query, or a batch of queries, with the further data for a plan over a preview."""

    __slots__ = ("plans_ahead", "price", "references")

    def __init__(self, query: Query, references: Array, plans_ahead: Mask, price: float) -> None:
        super().__init__(query.p, query.state.shape[-1])
        self.references = references
        """The references of this step and of the coming steps."""
        self.plans_ahead = plans_ahead
        """Whether to try the QP that plans over the preview."""
        self.price = price
        """The factor on the index's cost of the inputs, in a plan over the preview."""

    def __getitem__(self, rows: int | Indices | Mask) -> "QueryWithPreview":
        query = super().__getitem__(rows)
        return QueryWithPreview(query, self.references[rows], self.plans_ahead[rows], self.price)


class PreviewPlanner:
    """Plans as far as the preview reaches, and from there along a tail to the last setpoint.

    Every plan keeps the constraints for ever, so the other QPs of `AgileMPC` can take over at any
    step. `anticipation_for` returns the preview settings for a prediction with a given number of
    steps.
    """

    def __init__(
        self, model: Model, index: Index, anticipation_for: Callable[[int], Anticipation]
    ) -> None:
        self._model = model
        self.index = _in_proportion_to_bounds(model, index)
        self._anticipation_for = anticipation_for
        self._solvers: dict[tuple[int, float], ActiveSetSolver] = {}

    def steps_for(self, preview: int) -> int:
        """Return the number of steps of the prediction for a preview of this length."""
        return math.ceil(min(preview, self._longest) / _STRIDE) * _STRIDE

    def anticipating(self, query: Query, references: Array) -> Query:
        steps = self.steps_for(references.shape[-2] - 1)
        if not steps:
            return query
        return self.query_with_preview(self._anticipation_for(steps), query, references)

    def query_with_preview(
        self, anticipation: Anticipation, query: Query, references: Array
    ) -> Query:
        """Return the query with its preview, prepared for the settings `anticipation`.

        The preview is cut, or extended by its last setpoint, to the length of the prediction. If
        `anticipation.lead` is set and the preview shows only sudden jumps, the query gets the
        reference that is due that many steps ahead, and no plan over the preview is tried.
        """
        last_row = references.shape[-2] - 1
        steps = self.steps_for(last_row)
        if steps != last_row:
            references = references[..., np.arange(steps + 1).clip(max=last_row), :]
        is_change = (references[..., 1:, :] != references[..., :-1, :]).any(axis=-1)
        if anticipation.lead is not None:
            is_gradual = (is_change & ~jumps_among(is_change)).any(axis=-1)
            early = references[..., min(anticipation.lead, steps), :]
            query = Query.of(query.state, np.where(is_gradual[..., None], query.reference, early))
            is_change &= is_gradual[..., None]
        plans_ahead = np.asarray(is_change.any(axis=-1))
        if plans_ahead.any():
            plans_ahead &= self._is_notable(query.state, references)
        return QueryWithPreview(query, references, plans_ahead, anticipation.price)

    def solve(self, query: QueryWithPreview) -> Solution | None:
        return self._solver(query).solve(self._parameters(query))

    def solve_batch(self, queries: QueryWithPreview, episodes: Indices) -> tuple[Array, Mask]:
        return self._solver(queries).solve_batch(self._parameters(queries), episodes)

    def keep_only(self, steps: int, price: float) -> None:
        """Drop the cached QPs of this length whose factor on the inputs' cost is not `price`."""
        for tried_steps, tried_price in list(self._solvers):
            if tried_steps == steps and tried_price != price:
                del self._solvers[tried_steps, tried_price]

    @cached_property
    def _longest(self) -> int:
        """The most steps of a preview that are used, before rounding up to `_STRIDE`."""
        model = self._model
        sight = step_response(model).dead_steps + max(model.motion.steps, _LEAST_PREDICTION)
        return min(sight, _MOST_STEPS, _MOST_INPUTS // model.m)

    def _is_notable(self, states: Array, references: Array) -> Mask:
        """Return for each query whether the setpoint will move by `_NOTABLE` times the error."""
        rows = self.index.rows
        present = references[..., 0, :]
        coming = np.abs((references - present[..., None, :]) @ rows.T).max(axis=(-2, -1))
        error = np.abs((states - present) @ rows.T).max(axis=-1)
        return np.asarray(coming >= _NOTABLE * error)

    def _solver(self, query: QueryWithPreview) -> ActiveSetSolver:
        steps = query.references.shape[-2] - 1
        key = steps, query.price
        if key not in self._solvers:
            priced = self.index._replace(inputs=query.price * self.index.inputs)
            self._solvers[key] = ActiveSetSolver(preview_problem(self._model, steps, priced))
        return self._solvers[key]

    def _parameters(self, query: QueryWithPreview) -> Query:
        """Return a query whose reference has the layout that `preview_problem` describes."""
        setpoints = query.references[..., :-1, :]
        last_setpoint = query.references[..., -1, :]
        targets = [setpoints @ self.index.rows.T]
        if not self.index.on_moves:
            gain, offset, _ = steady_law(self._model)
            targets.append(setpoints @ gain.T + offset)
        flat = [each.reshape(*last_setpoint.shape[:-1], -1) for each in targets]
        return Query.of(query.state, np.concatenate([last_setpoint, *flat], axis=-1))


def preview_problem(model: Model, steps: int, index: Index) -> Program:
    """Return the QP that minimises the index's errors as squares, with a setpoint for each step.

    The reference of a query has up to three parts. The first is the last setpoint of the preview.
    The second is `index.rows` times the setpoint of each step. For the state index, the third is
    the steady input of each step.
    """
    n, m = model.B.shape
    tail = usual_tail(model) if has_tail(model) else None
    sizes = n, steps * len(index.rows), 0 if index.on_moves else steps * m
    extra = model.Mx.shape[1] + (0 if tail is None else len(tail.loop) - n)
    horizon = Horizon(model, steps, extra, references=sum(sizes))
    horizon.admissible(PATH_MARGIN)
    last_setpoint, wanted, steady_inputs = np.split(horizon.reference, np.cumsum(sizes[:-1]))
    theta = horizon.variable(model.Mx.shape[1])
    x_s, u_s = model.Mx @ theta, model.Mu @ theta
    weights, on_moves = _weights(model, index)

    reached = [index.rows @ horizon.physical(model.x, x) for x in horizon.x[1:]]
    cost = [np.vstack(reached) - wanted]
    if not index.on_moves:
        for u, steady in zip(horizon.u, np.split(steady_inputs, steps), strict=True):
            cost.append(matrix_root(weights.R) @ (u - horizon.scaled(model.u, steady)))
    rows, offset = redundant_input_cost(model, weights)
    cost.append(rows @ u_s + horizon.constant(offset))
    cost.append(matrix_root(weights.T) @ (x_s - horizon.scaled(model.x, last_setpoint)))
    if tail is not None:
        return horizon.program([*cost, *along_tail(horizon, theta, tail, weights, on_moves)])
    cost += [on_moves[:, None] * (following - u) for u, following in pairwise([*horizon.u, u_s])]
    return horizon.program(cost, equal=terminal_gap(horizon, theta))


def _weights(model: Model, index: Index) -> tuple[Weights, Array]:
    """Return the scaled quadratic weights for an index, and the price of each input move."""
    errors = index.rows * model.x.scale
    slight = SLIGHT_WEIGHT / 10 * np.abs(errors).max(axis=1).min() ** 2
    Q = errors.T @ errors + slight * np.diag((model.x.scale / model.motion.x) ** 2)
    prices = index.inputs * model.u.scale
    if not index.on_moves:
        return Weights(Q, np.diag(prices**2), offset_factor(model) * Q), np.zeros(model.m)
    return Weights(Q, SLIGHT_WEIGHT * np.diag(prices**2), offset_factor(model) * Q), prices


def _in_proportion_to_bounds(model: Model, index: Index) -> Index:
    """Return the output index, repriced so that equal shares of the input bounds cost the same.

    The controller's own index measures each input by how far it usually moves, but Φ measures each
    input by its bounds. The state index is returned unchanged.
    """
    if not index.on_moves:
        return index
    half_ranges = np.ptp(model.physical.U.bounds, axis=0) / 2
    prices = np.maximum(index.inputs, MOVE_PRICE / half_ranges)
    highest_cost = (prices * half_ranges)[np.isfinite(half_ranges)].max(initial=0.0)
    repriced = np.clip(highest_cost / half_ranges, prices, _WIDEST_REPRICING * prices)
    return index._replace(inputs=repriced)
