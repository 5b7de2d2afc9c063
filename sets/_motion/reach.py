"""How large the inputs of a plant are, and how far they move its outputs."""

import numpy as np

from ..._core.checks import Array
from ..._core.limits import MAX_BOUND
from ..._core.linalg import row_norms
from ..._core.tolerances import RANK, ROUNDING
from .._polytope import Polytope
from .._statement import Quantities, System
from .response import MEMORY_STEPS, pulse_response

_OUT_OF_REACH = 1000.0
"""An input's bound is as good as absent if it is this many times what the states' leave use for."""

_RAMP_STEPS = 10
"""An input with only a rate limit is as large as this many steps make it."""

_PLACEHOLDER, _PLACEHOLDER_MOVES = 1e6, 1e4
"""An input's bound is also as good as absent if it is this far away, and this many stated moves."""


def input_steps(system: System, quantities: Quantities, slowest: int) -> float:
    """The dead time, plus the time in which a rate limit lets an input cross its half-range."""
    dead_time = np.bincount(quantities.past).max(initial=0)
    ramps = bound_sizes(system.U, np.eye(system.B.shape[1]), quantities.idle_input) / _rates(
        quantities
    )
    return float(dead_time + ramps[ramps < slowest].max(initial=0.0))


def _rates(quantities: Quantities) -> Array:
    """The largest change of each input in one step. Without a limit it is beyond any bound."""
    rates = np.full(len(quantities.idle_input), MAX_BOUND**2)
    if (limits := quantities.rates) is not None:
        both = np.array([-limits.lowest, limits.highest])
        rates[limits.inputs] = np.where(both > 0, both, np.inf).min(axis=0).clip(max=rates[0])
    return rates


def output_reach(
    system: System, quantities: Quantities, memory: float, stated: Array | None
) -> Array:
    """How far inputs of their usual size move each output, with `memory` steps for integrators.

    `stated` is how far the inputs move in the stated move, if there is one. It is the unit of last
    resort for a plant that idles on a bound, as controllers keep a share of a unit from that.
    """
    X, lags = system.X, len(system.A) - len(quantities.past)
    gains = np.abs(quantities.C @ pulse_response(system.A, system.B, memory)).sum(axis=0)

    rows = X.H[X.H[:, :lags].any(axis=1)]
    pulses = pulse_response(system.A, system.B, MEMORY_STEPS)
    used = np.abs(rows @ pulses).sum(axis=0) / bound_sizes(X, rows, quantities.idle)[:, None]
    with np.errstate(divide="ignore"):
        useful = 1 / used.max(axis=0, initial=0.0)
    far = (
        MAX_BOUND if stated is None else (_PLACEHOLDER_MOVES * stated).clip(_PLACEHOLDER, MAX_BOUND)
    )
    own = bound_sizes(system.U, np.eye(len(useful)), quantities.idle_input, far)
    ramped = _RAMP_STEPS * _rates(quantities)
    own = np.where(own < _OUT_OF_REACH * ramped, own, np.where(ramped < MAX_BOUND, ramped, np.inf))
    inputs = np.where(own < _OUT_OF_REACH * useful, own, useful)
    if stated is not None and _idles_on_a_bound(system, quantities):
        inputs = np.where(np.isfinite(inputs), inputs, stated)

    reach = gains @ _filled(inputs, gains[quantities.tracked])
    return np.where(reach > ROUNDING**2 * reach.max(), reach, reach.max() or 1.0)


def _idles_on_a_bound(system: System, quantities: Quantities) -> bool:
    pairs = (system.X, quantities.idle), (system.U, quantities.idle_input)
    return any((S.h - S.H @ point <= ROUNDING * np.abs(S.h)).any() for S, point in pairs)


def _filled(inputs: Array, gains: Array) -> Array:
    """An input that nothing limits is as strong as the others. If all are free, it is at most 1."""
    limited = np.isfinite(inputs)
    moved = gains[:, limited] @ inputs[limited]
    strength = (gains[moved > 0] / moved[moved > 0, None]).max(axis=0, initial=0.0)
    strength = np.where(strength > 0, strength, gains.max(axis=0).clip(1.0))
    return np.where(limited, inputs, 1 / strength)


def bound_sizes(
    region: Polytope, rows: Array, point: Array, far: Array | float = MAX_BOUND
) -> Array:
    """For each quantity rows·x, half the distance between its own two bounds.

    With one bound it is the distance from `point` to that. It is infinite with none, or if `point`
    lies on the only one. A bound that is `far` from `point` does not count.
    """
    sizes = np.full(len(rows), np.inf)
    for index, (row, limit) in enumerate(zip(rows, np.broadcast_to(far, len(rows)), strict=True)):
        factors = region.H @ row / (row @ row)
        own = row_norms(region.H - np.outer(factors, row)) < RANK * row_norms(region.H)
        limits, upper = region.h[own] / factors[own], factors[own] > 0
        ends = np.array([limits[~upper].max(initial=-np.inf), limits[upper].min(initial=np.inf)])
        distances = np.abs(ends - row @ point)
        if distances.max() < limit:
            sizes[index] = np.ptp(ends) / 2
        elif ROUNDING * np.abs(row) @ np.abs(point) < distances.min() < limit:
            sizes[index] = distances.min()
    return sizes
