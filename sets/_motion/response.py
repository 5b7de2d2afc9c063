"""The response of a system to its inputs, and the bounds with which that response is compared."""

from functools import lru_cache

import numpy as np

from ..._core.checks import Array
from ..._core.errors import InvalidArgumentError
from ..._core.linalg import balanced_with_units, row_norms, trajectory, unreachable_modes
from ..._core.lqr import lqr_gain
from ..._core.tolerances import MARGINAL, NEGLIGIBLE
from .._polytope import Polytope
from .._statement import Quantities, System
from .reference_loop import decay_steps

MEMORY_STEPS = 30
"""By default, an integrator is taken to forget an input after about this many steps.

Without forgetting, the summed response of an integrator would be infinite.
"""


@lru_cache(maxsize=4)  # Building a plant repeats this call often, and sets never change.
def single_bounds(region: Polytope) -> Array:
    """Returns the rows `lower, upper` of the bounds that a polytope puts on single components.

    Inequalities that combine several components are ignored. A missing bound is infinite.
    """
    single = np.count_nonzero(region.H, axis=1) == 1
    return Polytope(region.H[single], region.h[single]).bounds


def half_widths(region: Polytope) -> Array:
    """Returns half the distance between the `single_bounds` of each component of a polytope."""
    return np.asarray(np.ptp(single_bounds(region), axis=0) / 2)


def broken_bound(system: System, quantities: Quantities, state: Array, slack: Array) -> str | None:
    """Returns a text that names the first bound that a state breaks, or None if it breaks none.

    `slack` is the tolerance along each axis of the state.
    """
    for bound in quantities.bounds(system.X):
        if bound.room(state) < -np.linalg.norm(bound.row * slack):
            return f"it breaks {bound} with {bound.row @ state + bound.offset:.10g}"
    return None


def response_sizes(A: Array, B: Array) -> Array:
    """Returns how far each input (column) of size 1 can move each state (row) and bring it back."""
    return np.asarray(np.abs(pulse_response(A, B, MEMORY_STEPS)).sum(axis=0))


def pulse_response(A: Array, B: Array, memory: float) -> Array:
    """Returns the response to a unit pulse until it has faded, shaped (steps, states, inputs).

    So that the response fades, an unstable mode is replaced by its stable mirror image, and an
    integrator forgets within about `memory` steps.
    """
    sizes = np.abs(np.linalg.eigvals(A))
    has_marginal_mode = (np.abs(sizes - 1) < MARGINAL**0.5 / 10).any()
    forget = 1 - 1 / memory if has_marginal_mode else 1.0
    _, units = balanced_with_units(A)
    A = forget * A
    A, B = A * units / units[:, None], B / units[:, None]
    if (forget * sizes > 1).any():
        norms = np.where(B.any(axis=0), row_norms(B.T), 1.0)
        # An LQR with almost no weight on states mirrors the unstable poles in the unit circle.
        found = lqr_gain(A, B / norms, NEGLIGIBLE**2 * np.eye(len(A)), np.eye(B.shape[1]))
        if found is None:
            A = A / (sizes.max() + 1 / memory)
        else:
            gain = found[0]
            A = A + B / norms @ gain
    return np.asarray(trajectory(A, B, decay_steps(A, 3.0)) * units[:, None])


def require_stabilisable(A: Array, B: Array, quantities: Quantities) -> None:
    """Raises an error if (A, B) is not stabilisable, naming the least stable unreachable mode."""
    if len(rows := unreachable_modes(A, B)):
        names, value = worst_mode(A, rows, quantities)
        raise InvalidArgumentError(
            "the pair (A, B) is not controllable, nor even stabilisable: no input reaches the mode "
            f"of {names} with the eigenvalue {value:.6g} per step, which does not decay"
        )


def worst_mode(A: Array, rows: Array, quantities: Quantities) -> tuple[str, complex]:
    """Describes the least stable of the modes of Aᵀ that `rows` span.

    Returns the names of the states that take part in this mode, and its eigenvalue.
    """
    values, vectors = np.linalg.eig(rows @ A.T @ rows.T)
    worst = int(np.abs(values).argmax())
    weights = np.abs(vectors[:, worst] @ rows)
    pairs = zip(quantities.shown_labels, weights, strict=False)
    names = [label.name for label, weight in pairs if weight > 0.1 * weights.max()]
    value = values[worst] if abs(values[worst].imag) > MARGINAL else values[worst].real
    return " and ".join(names) or "the plant", value
