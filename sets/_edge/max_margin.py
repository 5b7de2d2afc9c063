"""The inputs that keep a known, time-varying plant as far inside its constraints as possible."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..._core.checks import Array
from .._polytope import Polytope, solve_sparse

_AMPLE_MARGIN = 0.5
"""The largest margin that is sought, as a share of the room to each constraint."""

_CENTRING_WEIGHT = 0.01
"""The weight on the squared states and inputs, averaged over the steps. The margin has weight 1.

The weight keeps the planned path near the central equilibrium, where a linearisation is most
accurate.
"""


class FeedbackPlan(NamedTuple):
    """Planned states and inputs in scaled coordinates, with one row and one gain per step.

    The feedback gains keep small deviations from the plan from growing.
    """

    states: Array
    inputs: Array
    gains: list[Array]

    def input(self, step: int, state: Array) -> Array:
        return np.asarray(self.inputs[step] + self.gains[step] @ (state - self.states[step]))


class MaxMarginPlan(NamedTuple):
    plan: FeedbackPlan
    margin: float
    """The smallest share of the room to a constraint that the plan leaves free.

    A negative margin means that the plan violates a constraint.
    """


def max_margin_plan(
    start: Array,
    A: Sequence[Array],
    B: Sequence[Array],
    pushes: Array,
    X: Polytope,
    U: Polytope,
    *,
    centred: bool = True,
) -> MaxMarginPlan | None:
    """Return the plan with the largest margin for x⁺ = A_k x + B_k u + push_k.

    The index k counts the steps, and the margin is the smallest share of the room to a constraint
    that stays free. The origin must lie inside X and U. The result is None if the solver fails. The
    variables of the QP are the states after each step, the inputs, and the margin.

    With `centred`, the plan gives up a little of the margin to stay near the origin.
    """
    steps = len(pushes)
    n, m = B[0].shape
    per_step = sparse.eye_array(steps)
    shift = sparse.eye_array(steps * n, k=-n)
    on_states = np.tile(X.h, steps)
    on_inputs = np.tile(U.h, steps)
    stack: Any = sparse.block_array  # SciPy's type stubs do not allow blocks of mixed types
    rows = stack(
        [
            [sparse.eye_array(steps * n) - _diagonal(A) @ shift, -_diagonal(B), None],
            [sparse.kron(per_step, X.H), None, on_states[:, None]],
            [None, sparse.kron(per_step, U.H), on_inputs[:, None]],
            [None, None, np.ones((1, 1))],
        ],
        format="csc",
    )
    rows.eliminate_zeros()
    given = pushes.copy()
    given[0] += A[0] @ start
    limits = np.concatenate([given.ravel(), on_states, on_inputs, [_AMPLE_MARGIN]])
    centring = _CENTRING_WEIGHT if centred else 0.0
    square = np.r_[np.full(steps * (n + m), centring / steps), 0.0]
    linear = np.r_[np.zeros(steps * (n + m)), -1.0]
    status, solution = solve_sparse(sparse.diags_array(square), linear, rows, limits, steps * n)
    if "Solved" not in status:
        return None
    states, inputs, (margin,) = np.split(solution, [steps * n, steps * (n + m)])
    states = np.vstack([start, states.reshape(steps, n)])
    plan = FeedbackPlan(states, inputs.reshape(steps, m), time_varying_lqr_gains(A, B))
    return MaxMarginPlan(plan, float(margin))


def _diagonal(blocks: Sequence[Array]) -> Any:
    if all(block is blocks[0] for block in blocks):
        return sparse.kron(sparse.eye_array(len(blocks)), blocks[0], format="csr")
    return sparse.block_diag(blocks, format="csr")


def time_varying_lqr_gains(A: Sequence[Array], B: Sequence[Array]) -> list[Array]:
    """Return the gain for each step of the finite-horizon, time-varying LQR with Q = R = I."""
    n, m = B[0].shape
    gains: list[Any] = []
    cost = np.eye(n)
    for A_k, B_k in zip(reversed(A), reversed(B), strict=True):
        weighted = B_k.T @ cost
        gain = -np.linalg.solve(np.eye(m) + weighted @ B_k, weighted @ A_k)
        loop = A_k + B_k @ gain
        cost = np.eye(n) + gain.T @ gain + loop.T @ cost @ loop
        gains.append(gain)
    return gains[::-1]
