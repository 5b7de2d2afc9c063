"""How a law takes coming setpoints into account."""

from typing import Protocol

import numpy as np

from ..._core.checks import Array, Indices, Mask
from ..._core.limits import MAX_PREVIEW
from ..._core.linalg import matrix_root, pinv_and_null_spaces, trajectory
from ...sets._plant import Model, decay_steps
from .._qp import Query, Regulator
from .._response import step_response

_EARLY_SHARE = 1 / 3
"""A large, previewed jump of the setpoint is passed to the law early, by the time in which input
steps of a half-range move the output by this share of the jump. Ideally, half of a transition comes
before the jump. An input that starts near one bound can move by up to twice its half-range, so the
output really covers between a third and two thirds."""

_MOST_EARLY = 0.5
"""The most that an output is meant to move before a previewed jump of its setpoint, in half-ranges.
Without this limit, a transition would start ever earlier as an unreachable setpoint gets farther
away."""


class Lookahead(Protocol):
    """The part of a controller that uses a preview."""

    def anticipating(self, query: Query, references: Array) -> Query:
        """Return `query`, which may be a batch, adapted to the coming references.

        `references` has a row for this step and for each coming step. For a batch, it also has a
        leading axis for the episodes.
        """


def jumps_among(is_change: Mask) -> Mask:
    """Return which changes of a setpoint are jumps. The last axis of `is_change` is the step.

    A change is a jump unless it belongs to a run of three or more changes in consecutive steps.
    Such a run counts as a gradual change.
    """
    begins_three = is_change[..., :-2] & is_change[..., 1:-1] & is_change[..., 2:]
    jumps = is_change.copy()
    for part in (np.s_[:-2], np.s_[1:-1], np.s_[2:]):
        jumps[..., part] &= ~begins_three
    return jumps


class SetpointFilter:
    """Turns a preview into one shifted setpoint, which leaves the law and its constraints intact.

    An LQR that knows its setpoints in advance adds a term to its input for each coming change. An
    LQR without that knowledge gives the same input if its setpoint is shifted suitably. This filter
    makes that shift for gradual changes.

    For a sudden jump of the setpoint, the LQR's shift would lower the squared error, but it would
    often raise the absolute error. So a jump is passed on whole, some steps early. That number of
    steps is the *lead*, and it minimises the LQR's summed absolute error. A large jump gets a
    longer lead if full inputs need more time to make a third of the jump.

    Args:
        model: The plant.
        lqr: The LQR that describes the law where no constraint is active.
        equilibrium_states: Columns that span the LQR's states at its equilibria.
        equilibrium_inputs: The LQR's input at the equilibrium of each column.
        equilibrium_references: The reference that asks for the equilibrium of each column.
        errors: The matrix by which the law weights an offset from the reference.
        to_outputs: The matrix that turns a change of the reference into a change of the outputs.
    """

    def __init__(
        self,
        model: Model,
        lqr: Regulator,
        equilibrium_states: Array,
        equilibrium_inputs: Array,
        equilibrium_references: Array,
        errors: Array,
        to_outputs: Array,
    ) -> None:
        inverse, unasked, _ = pinv_and_null_spaces(errors @ equilibrium_references)
        # These are the directions among the equilibria that a reference can ask for.
        transitions = pinv_and_null_spaces(unasked.T)[1]
        curvature = lqr.R + lqr.B.T @ lqr.P @ lqr.B
        price = matrix_root(curvature)
        input_per_transition = (equilibrium_inputs - lqr.K @ equilibrium_states) @ transitions
        transition_per_priced_input = pinv_and_null_spaces(price @ input_per_transition)[0]
        shift_per_input = equilibrium_references @ transitions @ transition_per_priced_input @ price
        self._shift_per_costate = shift_per_input @ np.linalg.solve(curvature, lqr.B.T)
        self._costate_per_change = lqr.P @ lqr.A @ equilibrium_states @ inverse @ errors
        self._backward = lqr.loop.T
        size = len(equilibrium_references)
        self._weights = np.zeros((0, size, size))
        """Entry j turns a gradual change that is j + 1 steps ahead into a shift of the present
        reference. The array grows when a longer preview needs it."""
        response = step_response(model)
        counted = model.quantities.tracked & (response.ranges > 0)
        self._to_half_ranges = to_outputs[counted] / response.ranges[counted, None]
        self._step_response = response.outputs[:MAX_PREVIEW, counted] / response.ranges[counted]
        outputs = model.quantities.C[counted] * model.x.scale / response.ranges[counted, None]
        self._least_lead = _best_lead(lqr.loop, equilibrium_states @ transitions, outputs)

    def anticipating(self, query: Query, references: Array) -> Query:
        changes = np.diff(references, axis=-2)
        is_change = np.asarray(changes.any(axis=-1))
        if not is_change.any():
            return query
        jumps = jumps_among(is_change)
        leads = np.zeros(is_change.shape, np.intp)
        leads[jumps] = self._leads(changes[jumps])
        is_due = leads > np.arange(changes.shape[-2])
        shift = (changes * is_due[..., None]).sum(axis=-2)
        gradual = changes * ~jumps[..., None]
        if gradual.any():
            shift += np.einsum("jab,...jb->...a", self._weights_for(changes.shape[-2]), gradual)
        return Query.of(query.state, query.reference + shift)

    def _leads(self, jumps: Array) -> Indices:
        """Return how many steps early each setpoint jump starts, by the output it changes most."""
        sizes = np.abs(jumps @ self._to_half_ranges.T)
        early_parts = np.minimum(_EARLY_SHARE * sizes.max(axis=1, initial=0.0), _MOST_EARLY)
        if sizes.size:
            responses = self._step_response[:, sizes.argmax(axis=1)]
        else:
            responses = self._step_response[:, :0]
        steps_needed = (responses < early_parts).sum(axis=0)
        leads: Indices = np.maximum(steps_needed, self._least_lead)
        return leads

    def _weights_for(self, steps: int) -> Array:
        if len(self._weights) < steps:
            costates = trajectory(self._backward, self._costate_per_change, steps + 1)[1:]
            self._weights = self._shift_per_costate @ costates
        return self._weights[:steps]


def _best_lead(loop: Array, equilibria: Array, outputs: Array) -> int:
    """Return how many steps early a new setpoint should act, for the least summed absolute error.

    `loop` is the matrix of a linear closed loop, and the columns of `equilibria` span its
    equilibria. The error is summed over one transition for each row of `outputs`, which changes
    that output alone as far as possible.
    """
    n = outputs.shape[1]
    transitions = equilibria @ pinv_and_null_spaces(outputs @ equilibria[:n])[0]
    steps = min(decay_steps(loop, 3.0) + len(loop), MAX_PREVIEW)
    remaining = outputs @ trajectory(loop, transitions, steps + 1)[1:, :n]
    covered = outputs @ transitions[:n] - remaining
    # Until the new setpoint is really due, the error is measured from the old setpoint.
    extra_errors = (np.abs(covered) - np.abs(remaining)).sum(axis=(1, 2))
    return int(np.r_[0.0, extra_errors.cumsum()].argmin())
