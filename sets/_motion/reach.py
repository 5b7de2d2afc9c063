"""Estimates how large the inputs of a plant are, and how far they move its outputs."""

import numpy as np

from ..._core.checks import Array
from ..._core.limits import MAX_BOUND
from ..._core.linalg import row_norms
from ..._core.tolerances import RANK, ROUNDING
from .._polytope import Polytope
from .._statement import Quantities, System
from .response import MEMORY_STEPS, pulse_response

_OUT_OF_REACH = 1000.0
"""An input's bound is ignored if it is this many times larger than the input can usefully be.

The useful size follows from the bounds on the states, and from the input's rate limit.
"""

_RAMP_STEPS = 10
"""The size of an input that has only a rate limit is how far it can move in this many steps."""

_PLACEHOLDER = 1e6
"""An input's bound is never taken as a placeholder for "no bound" if it is nearer than this."""

_PLACEHOLDER_MOTIONS = 1e4
"""An input's bound stands for "no bound" only if it is this many times the input's motion.

The motion is that of the transition from the user's start to the user's setpoint.
"""


def input_steps(system: System, quantities: Quantities, slowest: int) -> float:
    """Returns the longest dead time plus the longest ramp of an input, in steps.

    A ramp is the time in which a rate limit lets an input cross its half-range. Ramps of `slowest`
    steps or more are ignored.
    """
    dead_time = np.bincount(quantities.past).max(initial=0)
    sizes = bound_sizes(system.U, np.eye(system.B.shape[1]), quantities.operating_input)
    ramps = sizes / _largest_input_moves(quantities)
    return float(dead_time + ramps[ramps < slowest].max(initial=0.0))


def _largest_input_moves(quantities: Quantities) -> Array:
    """Returns how far each input can move in one step. Without a rate limit, the value is huge."""
    rates = np.full(len(quantities.operating_input), MAX_BOUND**2)
    if (limits := quantities.rates) is not None:
        both = np.array([-limits.lowest, limits.highest])
        rates[limits.inputs] = np.where(both > 0, both, np.inf).min(axis=0).clip(max=rates[0])
    return rates


def output_reach(
    system: System, quantities: Quantities, memory: float, stated: Array | None
) -> Array:
    """Returns how far the inputs move each output, at the sizes that the constraints allow them.

    An integrator is taken to forget an input after about `memory` steps. `stated` is how far each
    input moves between the user's start and setpoint, or None if the user gave no such transition.
    It decides which bounds are so distant that they stand for no bound. It is also the size of an
    input that nothing limits, if the operating point lies on a bound. Such a plant needs a
    realistic unit, because controllers keep a share of a unit away from that bound.
    """
    X = system.X
    order = len(system.A) - len(quantities.past)
    gains = np.abs(quantities.C @ pulse_response(system.A, system.B, memory)).sum(axis=0)

    # The useful size of an input is the size at which it can drive the state to a bound.
    rows = X.H[X.H[:, :order].any(axis=1)]
    pulses = pulse_response(system.A, system.B, MEMORY_STEPS)
    used = (
        np.abs(rows @ pulses).sum(axis=0)
        / bound_sizes(X, rows, quantities.operating_state)[:, None]
    )
    with np.errstate(divide="ignore"):
        useful = 1 / used.max(axis=0, initial=0.0)

    # The size that an input may have follows from its bounds, or else from its rate limit.
    far: Array | float = MAX_BOUND
    if stated is not None:
        far = (_PLACEHOLDER_MOTIONS * stated).clip(_PLACEHOLDER, MAX_BOUND)
    by_bounds = bound_sizes(system.U, np.eye(len(useful)), quantities.operating_input, far)
    ramped = _RAMP_STEPS * _largest_input_moves(quantities)
    by_rate = np.where(ramped < MAX_BOUND, ramped, np.inf)
    own = np.where(by_bounds < _OUT_OF_REACH * ramped, by_bounds, by_rate)

    inputs = np.where(own < _OUT_OF_REACH * useful, own, useful)
    if stated is not None and _operates_on_a_bound(system, quantities):
        inputs = np.where(np.isfinite(inputs), inputs, stated)

    reach = gains @ _with_finite_sizes(inputs, gains[quantities.tracked])
    return np.where(reach > ROUNDING**2 * reach.max(), reach, reach.max() or 1.0)


def _operates_on_a_bound(system: System, quantities: Quantities) -> bool:
    """Returns whether the operating point lies on a constraint, or beyond a constraint."""
    pairs = (system.X, quantities.operating_state), (system.U, quantities.operating_input)
    return any((S.h - S.H @ point <= ROUNDING * np.abs(S.h)).any() for S, point in pairs)


def _with_finite_sizes(inputs: Array, gains: Array) -> Array:
    """Returns the sizes of the inputs, with each infinite size replaced by a finite one.

    An input that nothing limits gets the size at which it moves the outputs as far as the limited
    inputs do. If that comparison is not possible, its size is at most 1.
    """
    limited = np.isfinite(inputs)
    moved = gains[:, limited] @ inputs[limited]
    strength = (gains[moved > 0] / moved[moved > 0, None]).max(axis=0, initial=0.0)
    strength = np.where(strength > 0, strength, gains.max(axis=0).clip(1.0))
    return np.where(limited, inputs, 1 / strength)


def bound_sizes(
    region: Polytope, rows: Array, point: Array, far: Array | float = MAX_BOUND
) -> Array:
    """Returns, for each quantity rows·x, half the distance between its two bounds in `region`.

    If a quantity has one bound, the result is the distance from `point` to that bound. The result
    is infinite if the quantity has no bound, or if `point` lies on its only bound. A bound is
    ignored if its distance from `point` is `far` or more.
    """
    sizes = np.full(len(rows), np.inf)
    for index, (row, limit) in enumerate(zip(rows, np.broadcast_to(far, len(rows)), strict=True)):
        factors = region.H @ row / (row @ row)
        own = row_norms(region.H - np.outer(factors, row)) < RANK * row_norms(region.H)
        limits = region.h[own] / factors[own]
        upper = factors[own] > 0
        ends = np.array([limits[~upper].max(initial=-np.inf), limits[upper].min(initial=np.inf)])
        distances = np.abs(ends - row @ point)
        if distances.max() < limit:
            sizes[index] = np.ptp(ends) / 2
        elif ROUNDING * np.abs(row) @ np.abs(point) < distances.min() < limit:
            sizes[index] = distances.min()
    return sizes
