"""The motion that controllers go by: moves over the whole range that a plant can hold.

It follows from the dynamics and the constraints. No start, setpoint or range of a task enters.
"""

from typing import NamedTuple

import numpy as np

from ..._core.checks import Array
from ..._core.limits import MAX_BOUND
from ..._core.linalg import row_norms, split
from ..._core.tolerances import FAINTEST, RANK, ROUNDING
from .._polytope import Polytope
from .._statement import Quantities, System
from .motion import Motion, Sketch
from .reference_loop import OVERSTEP, reference_loop
from .response import MEMORY_STEPS, pulse_response
from .rests import Rests

_PATIENCE, _SLOWEST = 100, 5000
"""The steps that a move may take on a plant with no time scale of its own, and on any plant."""

_TIME_SCALES = 4
"""A move may take this many of the plant's own time scale more."""

_OUT_OF_REACH = 1000.0
"""An input's bound is as good as absent if it is this many times what the states' leave use for."""

_RAMP_STEPS = 10
"""An input with only a rate limit is as large as this many steps make it."""

_EXPLORED = 3.0
"""Equilibria are sought up to this many times as far as inputs of their usual size lead."""

_DEAREST_INPUT = 0.1
"""Beside an output's error. A plant that is quick by itself is not left to itself."""

_BRISKER = 0.03
"""A controller that can saturate pays this share of the LQR's prices for inputs and bounds."""

_ROUNDS = 3


class _Held(NamedTuple):
    """The equilibria, as far as they were sought."""

    middle: Array
    """A pair (x, u)."""
    half_ranges: Array
    """Of the outputs. One that is the same at every rest has its bounds or its reach instead."""
    go_on: bool
    """Whether there are more beyond these."""


def whole_range(system: System, quantities: Quantities, patience: int = 1) -> Motion:
    """Moves to the middle of the equilibria from their edge, or from as far as time allows.

    `patience` is a factor on that time.
    """
    speeds = _mode_speeds(system, quantities)
    integrates = speeds <= 1 / _SLOWEST
    time_scale = 1 / speeds[~integrates].min(initial=np.inf) + _input_steps(system, quantities)
    slowest = int(min(patience * (_PATIENCE + _TIME_SCALES * time_scale), _SLOWEST))
    reach = _output_reach(system, quantities, patience * max(MEMORY_STEPS, time_scale))
    middle, y_units, cut_short = _held_range(Sketch.of(system, quantities, reach))

    for _ in range(_ROUNDS):
        sketch = Sketch.of(system, quantities, y_units)
        rests = Rests.of(system, middle, sketch.rests.units)
        target = rests.inside()
        steps = _within_equilibria(sketch.steps_between_equilibria(), rests)
        moves = sketch.moves(steps, target, FAINTEST)
        on_outputs = sketch.output_weight(steps)
        loop = reference_loop(moves, on_outputs, slowest, _DEAREST_INPUT)
        shares = OVERSTEP / np.maximum(loop.usage_by_move, OVERSTEP)
        motion = sketch.motion(loop, moves, shares, target)
        if shares.min() > 1 / 2:
            break
        y_units = np.minimum(y_units, motion.y)
        cut_short = True
    on_outputs = on_outputs / np.outer(sketch.x_units, sketch.x_units)
    return motion._replace(
        brisk_Q=on_outputs + _BRISKER * (motion.Q - on_outputs),
        brisk_R=_BRISKER * motion.R,
        rests=Rests.of(system, target, np.r_[motion.x, motion.u]),
        cut_short=cut_short and bool(integrates.any()),
    )


def _mode_speeds(system: System, quantities: Quantities) -> Array:
    """How fast each mode decays, grows or turns, per step."""
    lags = len(system.A) - len(quantities.past)
    poles = np.linalg.eigvals(system.A[:lags, :lags]).astype(complex)
    return np.asarray(np.abs(np.log(poles[poles != 0])))


def _input_steps(system: System, quantities: Quantities) -> float:
    """The dead time, plus the time in which a rate limit lets an input cross its half-range."""
    dead_time = np.bincount(quantities.past).max(initial=0)
    ramps = _sizes(system.U, np.eye(system.B.shape[1]), quantities.idle_input) / _rates(quantities)
    return float(dead_time + ramps[ramps < _SLOWEST].max(initial=0.0))


def _rates(quantities: Quantities) -> Array:
    """The largest change of each input in one step. Without a limit it is beyond any bound."""
    rates = np.full(len(quantities.idle_input), MAX_BOUND**2)
    if (limits := quantities.rates) is not None:
        both = np.array([-limits.lowest, limits.highest])
        rates[limits.inputs] = np.where(both > 0, both, np.inf).min(axis=0).clip(max=rates[0])
    return rates


def _output_reach(system: System, quantities: Quantities, memory: float) -> Array:
    """How far inputs of their usual size move each output, with `memory` steps for integrators."""
    X, lags = system.X, len(system.A) - len(quantities.past)
    pulses = pulse_response(system.A, system.B, memory)
    gains = np.abs(quantities.C @ pulses).sum(axis=0)

    rows = X.H[X.H[:, :lags].any(axis=1)]
    used = np.abs(rows @ pulses).sum(axis=0) / _sizes(X, rows, quantities.idle)[:, None]
    with np.errstate(divide="ignore"):
        useful = 1 / used.max(axis=0, initial=0.0)
    own = _sizes(system.U, np.eye(len(useful)), quantities.idle_input)
    ramped = _RAMP_STEPS * _rates(quantities)
    own = np.where(own < _OUT_OF_REACH * ramped, own, np.where(ramped < MAX_BOUND, ramped, np.inf))
    inputs = np.where(own < _OUT_OF_REACH * useful, own, useful)

    reach = gains @ _filled(inputs, gains[quantities.tracked])
    return np.where(reach > ROUNDING**2 * reach.max(), reach, reach.max() or 1.0)


def _filled(inputs: Array, gains: Array) -> Array:
    """An input that nothing limits is as strong as the others. If all are free, it is at most 1."""
    limited = np.isfinite(inputs)
    moved = gains[:, limited] @ inputs[limited]
    strength = (gains[moved > 0] / moved[moved > 0, None]).max(axis=0, initial=0.0)
    strength = np.where(strength > 0, strength, gains.max(axis=0).clip(1.0))
    return np.where(limited, inputs, 1 / strength)


def _sizes(region: Polytope, rows: Array, point: Array) -> Array:
    """For each quantity rows·x, half the distance between its own two bounds.

    With one bound it is the distance from `point` to that. It is infinite with none, or if `point`
    lies on the only one.
    """
    sizes = np.full(len(rows), np.inf)
    for index, row in enumerate(rows):
        factors = region.H @ row / (row @ row)
        own = row_norms(region.H - np.outer(factors, row)) < RANK * row_norms(region.H)
        limits, upper = region.h[own] / factors[own], factors[own] > 0
        ends = np.array([limits[~upper].max(initial=-np.inf), limits[upper].min(initial=np.inf)])
        distances = np.abs(ends - row @ point)
        if distances.max() < MAX_BOUND:
            sizes[index] = np.ptp(ends) / 2
        elif ROUNDING * np.abs(row) @ np.abs(point) < distances.min() < MAX_BOUND:
            sizes[index] = distances.min()
    return sizes


def _held_range(sketch: Sketch) -> _Held:
    rests, quantities = sketch.rests, sketch.quantities
    rows = np.pad(quantities.C / sketch.y_units[:, None], ((0, 0), (0, len(sketch.u_units))))
    first = rests.inside()
    movable = row_norms(rows @ rests.basis) > FAINTEST
    ends = [
        rests.pair(rests.nearest(row[None], row[None] @ first + side * _EXPLORED))
        for row in rows[movable & quantities.tracked]
        for side in (-1, 1)
    ]
    pairs = np.array(ends or [first])
    held = np.ptp(pairs @ rows.T, axis=0) / 2
    passing = np.minimum(sketch.y_units, _sizes(sketch.system.X, quantities.C, quantities.idle))
    half_ranges = np.where(held > FAINTEST, held * sketch.y_units, passing)
    farthest = np.abs((pairs - first) @ rows.T).max()
    return _Held(pairs.mean(axis=0), half_ranges, bool(farthest > 0.99 * _EXPLORED))


def _within_equilibria(steps: Array, rests: Rests) -> Array:
    """Each step, shortened to half the chord of the equilibria through their origin."""
    n = len(steps)
    states = rests.basis[:n] / rests.units[:n, None]
    theta, free, _ = split(states)
    firm = row_norms(rests.H @ free) < FAINTEST  # a spare input may make room on the other rows
    H, h = rests.H[firm], rests.h[firm]
    shares = []
    for pushes in (H @ theta @ steps).T:
        lengths = [
            (h[side * pushes > RANK] / np.abs(pushes[side * pushes > RANK])).min(initial=np.inf)
            for side in (-1, 1)
        ]
        shares.append(np.clip(np.mean(lengths), FAINTEST, 1.0))
    return np.asarray(steps * shares)
