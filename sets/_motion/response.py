"""What a system's inputs can do to it, and the bounds that this is compared with."""

from functools import lru_cache

import numpy as np
from scipy.linalg import matrix_balance

from ..._core.checks import Array
from ..._core.errors import InvalidArgumentError
from ..._core.linalg import lqr_gain, row_norms, trajectory, unreachable_modes
from ..._core.tolerances import FAINTEST, MARGINAL
from .._polytope import Polytope
from .._statement import Quantities, System
from .reference_loop import decay_steps

MEMORY_STEPS = 30


@lru_cache(maxsize=4)  # building one plant asks many times, and sets never change
def single_bounds(region: Polytope) -> Array:
    """The rows `lower, upper` of the bounds on each single component, which may be infinite."""
    single = np.count_nonzero(region.H, axis=1) == 1
    return Polytope(region.H[single], region.h[single]).bounds


def half_widths(region: Polytope) -> Array:
    return np.asarray(np.ptp(single_bounds(region), axis=0) / 2)


def broken_bound(system: System, quantities: Quantities, state: Array, slack: Array) -> str | None:
    """Which bound a state breaks by more than `slack` along each axis, in the user's words."""
    for bound in quantities.bounds(system.X):
        if bound.room(state) < -np.linalg.norm(bound.row * slack):
            return f"it breaks {bound} with {bound.row @ state + bound.offset:.10g}"
    return None


def response_sizes(A: Array, B: Array) -> Array:
    """For each state and input, how far inputs of size 1 can move that state and bring it back."""
    return np.asarray(np.abs(pulse_response(A, B, MEMORY_STEPS)).sum(axis=0))


def pulse_response(A: Array, B: Array, memory: float) -> Array:
    """By step, state and input, until it has faded.

    An unstable mode counts as its stable mirror image, and an integrator forgets within about
    `memory` steps.
    """
    sizes = np.abs(np.linalg.eigvals(A))
    forget = 1 - 1 / memory if (np.abs(sizes - 1) < MARGINAL**0.5 / 10).any() else 1.0
    A, units = forget * A, matrix_balance(A, permute=False, separate=True)[1][0]
    A, B = A * units / units[:, None], B / units[:, None]
    if (forget * sizes > 1).any():
        norms = np.where(B.any(axis=0), row_norms(B.T), 1.0)
        found = lqr_gain(A, B / norms, FAINTEST**2 * np.eye(len(A)), np.eye(B.shape[1]))
        A = A / (sizes.max() + 1 / memory) if found is None else A + B / norms @ found[0]
    return np.asarray(trajectory(A, B, decay_steps(A, 3.0)) * units[:, None])


def require_stabilisable(A: Array, B: Array, quantities: Quantities) -> None:
    if len(rows := unreachable_modes(A, B)):
        names, value = worst_mode(A, rows, quantities)
        raise InvalidArgumentError(
            "the pair (A, B) is not controllable, nor even stabilisable: no input reaches the mode "
            f"of {names} with the eigenvalue {value:.6g} per step, which does not decay"
        )


def worst_mode(A: Array, rows: Array, quantities: Quantities) -> tuple[str, complex]:
    """Of the modes of Aᵀ that `rows` span, the states and the eigenvalue of the least stable."""
    values, vectors = np.linalg.eig(rows @ A.T @ rows.T)
    worst = int(np.abs(values).argmax())
    weights = np.abs(vectors[:, worst] @ rows)
    pairs = zip(quantities.shown_labels, weights, strict=False)
    names = [label.name for label, weight in pairs if weight > 0.1 * weights.max()]
    value = values[worst] if abs(values[worst].imag) > MARGINAL else values[worst].real
    return " and ".join(names) or "the plant", value
