"""Computes the motion of a task, from which the ranges of its episodes and of Φ follow.

This motion comes from the stated transition, which leads from the user's start to the user's
setpoint. A bound matters only where that transition would overstep it. The episode of a seed must
never change, so no number that this module computes may change either.
"""

import numpy as np

from ..._core.checks import Array
from ..._core.errors import InvalidArgumentError
from ..._core.least_distance import nearest_in
from ..._core.limits import MAX_MAGNITUDE
from ..._core.linalg import row_norms
from ..._core.text import format_vector
from ..._core.tolerances import NEAR_SETPOINT, RANK, ROUNDING, SET, VIOLATION
from .._statement import Quantities, System
from .motion import Motion, RoughScaling, early_gains
from .reference_loop import OVERSTEP, reference_loop
from .response import broken_bound, half_widths
from .steady_states import SteadyStates

_TOUCHING = 0.02
"""A constraint this close to the target is ignored, because every LQR would break it.

The distance is in units in which a transition has a size of about 1.
"""

_FAST_WEIGHT_FACTOR = 0.1
"""The factor on an LQR's weight on inputs, for use in an MPC.

The LQR is that with which the motion was measured. An MPC can saturate, so it can be quicker.
"""

_SLOWEST = 5000
"""To keep the bounds, the transition from the user's start is slowed to at most this many steps."""

_SLOWEST_UNSTATED = 200
"""To keep the bounds, transitions between equilibria are slowed to at most this many steps.

They are used if the user gave no start away from the setpoint. If they still overstep a bound, they
are made smaller instead.
"""


def stated_motion(system: System, quantities: Quantities) -> Motion:
    """Returns the motion of the transition from the stated start to the setpoint.

    If the user stated no such transition, it is the motion of transitions between equilibria.
    """
    n = len(system.A)
    steady_states = _rough_scaling(system, quantities, np.zeros(n)).steady_states
    start = _stated_start(system, quantities, steady_states)
    target = _target(quantities, steady_states)
    deviation = np.zeros(n) if start is None else _start_deviation(start, target[:n], steady_states)

    scaling = _rough_scaling(system, quantities, deviation)
    steps = scaling.steps_between_equilibria()
    starts = np.hstack([(deviation / scaling.x_units)[:, None], steps])
    transitions = scaling.transitions(starts, target, _TOUCHING)
    Q = scaling.output_weight(starts)
    is_one_transition = bool(np.abs(starts[:, 0]).max() > NEAR_SETPOINT)
    if is_one_transition:
        stated = transitions._replace(starts=starts[:, :1])
        loop = reference_loop(stated, Q, _SLOWEST, np.inf)
        # Transitions between equilibria count at a tenth of their size. They give a size to any
        # state that the transition from the user's start does not change.
        share = 0.1
    else:
        loop = reference_loop(transitions._replace(starts=steps), Q, _SLOWEST_UNSTATED, np.inf)
        share = min(1, OVERSTEP / loop.usage.max(initial=ROUNDING))
    shares = np.r_[1.0, np.full(steps.shape[1], share)]
    motion = scaling.motion(loop, transitions, shares, target)
    return motion._replace(
        fast_R=_FAST_WEIGHT_FACTOR * motion.R, start=start, is_one_transition=is_one_transition
    )


def _start_deviation(start: Array, target: Array, steady_states: SteadyStates) -> Array:
    """Returns start − target, or zero if the two states differ only by rounding.

    Rounding arises where the start and the target are one equilibrium, found in two ways.
    """
    units = steady_states.units[: len(start)]
    operating_state = steady_states.origin[: len(start)]
    magnitude = ((np.abs(target) + np.abs(operating_state)) / units).max()
    is_rounding = (np.abs(start - target) / units).max() <= RANK * magnitude
    return np.zeros(len(start)) if is_rounding else start - target


def _rough_scaling(system: System, quantities: Quantities, deviation: Array) -> RoughScaling:
    """Returns the system with units in which a start at `deviation` from the target is about 1.

    If that start has no error in any output that has a setpoint, the units of the outputs are how
    far the inputs soon move them.
    """
    C = quantities.C
    gains = early_gains(system, quantities)
    bounds = half_widths(system.U)
    errors = np.abs(C @ deviation) * quantities.tracked
    if errors.any():
        y_units = _output_units(errors, gains)
    else:
        y_units = gains @ np.where(np.isfinite(bounds), bounds, 1.0)
        y_units = np.minimum(y_units, np.abs(C) @ np.minimum(half_widths(system.X), MAX_MAGNITUDE))
        y_units = np.where(y_units > 0, y_units, y_units.max() or 1.0)
    return RoughScaling.of(system, quantities, y_units, np.abs(deviation))


def _output_units(errors: Array, gains: Array) -> Array:
    """Returns a unit for each output, which is normally its error at the start.

    An output with hardly any error gets the largest error of all outputs. That rule compares
    numbers in the user's units, where a pressure in pascals may stand beside a fraction. So each
    unit is kept within a factor of 10 of the size that `gains` suggests, the matrix of how far each
    input moves each output.
    """
    as_given = np.where(errors > errors.max() / 10, errors, errors.max())
    # Sizes of outputs and inputs with gain ≈ (size of the output) / (size of the input) are fitted
    # by least squares on the logarithms.
    outputs, inputs = np.nonzero(gains > ROUNDING * gains.max(axis=1, keepdims=True))
    pairs = np.hstack([np.eye(len(gains))[outputs], -np.eye(gains.shape[1])[inputs]])
    log_sizes = np.linalg.lstsq(pairs, np.log(gains[outputs, inputs]))[0]
    sizes = np.exp(log_sizes[: len(gains)])
    moved = gains.any(axis=1)
    largest = (errors / sizes)[moved].max(initial=0.0)
    if not largest:
        return as_given
    natural = np.where(errors / sizes > largest / 10, errors, sizes * largest)
    return np.where(moved, as_given.clip(natural / 10, natural * 10), as_given)


def _stated_start(
    system: System, quantities: Quantities, steady_states: SteadyStates
) -> Array | None:
    """Returns the whole state at the start that the user stated, or None if there is no start."""
    given = quantities.given
    n, m = system.B.shape
    if nearest_in(steady_states.H, steady_states.h + SET, np.zeros(m)) is None:
        raise InvalidArgumentError(
            "there is no admissible equilibrium: no state within the bounds is held still by an "
            "input within its own"
        )
    if (key := "start_output") in given:
        rows = np.pad(quantities.C, ((0, 0), (0, m)))
        return steady_states.matching_pair(key, rows, given[key], quantities.y_offset)[:n]
    if (key := "start_input") in given:
        return steady_states.matching_pair(key, np.eye(n + m)[n:], given[key], np.zeros(m))[:n]
    if "start" not in given:
        return None
    start: Array = np.r_[given["start"], quantities.operating_state[quantities.shown :]]
    broken = broken_bound(system, quantities, start, VIOLATION * steady_states.units[:n])
    if broken is not None:
        raise InvalidArgumentError(
            f"start {format_vector(given['start'])} is outside its bounds: {broken}"
        )
    return start


def _target(quantities: Quantities, steady_states: SteadyStates) -> Array:
    """Returns the equilibrium (x, u) that holds the stated setpoint.

    Without a setpoint, it is the equilibrium whose outputs are nearest to the middle of `y_range`,
    or else to the outputs at the operating point.
    """
    rows = np.pad(quantities.C, ((0, 0), (0, len(quantities.operating_input))))
    if (wanted := quantities.given.get("setpoint")) is not None:
        return steady_states.matching_pair("setpoint", rows, wanted, quantities.y_offset)
    near = quantities.outputs(quantities.operating_state)
    if "y_range" in quantities.given:
        middle = quantities.given["y_range"].mean(axis=0)
        near = np.where(np.isnan(middle), near, middle)
    sizes = np.maximum(row_norms(rows * steady_states.units), ROUNDING)
    theta = steady_states.nearest_theta(rows / sizes[:, None], (near - quantities.y_offset) / sizes)
    return steady_states.pair(theta)
