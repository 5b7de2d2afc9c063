"""The default terminal condition, and the horizon of environments.

Both depend on how many inequalities a terminal set needs.
"""

from ...._core.checks import Array
from ...._core.errors import BudgetError
from ...._core.limits import MAX_USUAL_PREDICTION
from ...._core.tolerances import SETPOINT_SHRINK
from ..._plant import (
    Model,
    Weights,
    default_horizon,
    riccati,
)
from ..invariant import exact_tracking_set
from .tails import tail_rows, usual_tail

_LEAST_CAPPED_HORIZON = 10
"""`usual_horizon` never shortens a horizon to fewer steps than this."""


def scaled_tracking_set(model: Model, K: Array) -> tuple[Array, Array]:
    """Return H and h of the terminal set of MPC for tracking, on the scaled vector (x, θ)."""
    if _as_in_the_paper(model):
        return exact_tracking_set(model, K, SETPOINT_SHRINK)

    def compute() -> tuple[Array, Array]:
        H, h = tail_rows(model, model.A + model.B @ K, K)
        # Change the coordinates from (x − x_s, θ) to (x, θ).
        H[:, model.n :] -= H[:, : model.n] @ model.Mx
        return H, h

    return model.cached(("tail", K.tobytes()), compute)


def ends_at_equilibrium(model: Model) -> bool:
    """Return whether the default terminal condition is a terminal equality, and not a tail.

    A task whose ranges come from the plant's bounds always uses the equality, as the paper does.
    Any other task uses it only if the plant is controllable and a tail would need too many steps or
    inequalities, as with many slow modes.
    """

    def compute() -> bool:
        weights = Weights.of(model).scaled(model)
        try:
            scaled_tracking_set(model, riccati(model, weights.Q, weights.R)[0])
            usual_tail(model)
        except BudgetError:
            return model.controllable
        return False

    return _as_in_the_paper(model) or model.cached("ends at equilibrium", compute)


def usual_horizon(model: Model) -> int:
    """Return the horizon that environments and safety filters use.

    It is the default horizon of an MPC, unless the dead time is very long. Each step of dead time
    adds one state to the model and one step to the horizon, which becomes expensive. A tail also
    constrains the effects that inputs have after the horizon, so with a tail the horizon can be
    shorter than the dead time.
    """
    spanning = default_horizon(model)
    affordable = max(MAX_USUAL_PREDICTION // model.n**2, model.order + 2, _LEAST_CAPPED_HORIZON)
    if spanning <= affordable or ends_at_equilibrium(model):
        return spanning
    return affordable


def _as_in_the_paper(model: Model) -> bool:
    """Return whether the paper's terminal conditions are the default, rather than tails."""
    return not model.task.has_ranges
