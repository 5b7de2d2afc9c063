"""Computes the motion by which controllers are scaled: that over the plant's whole range.

The whole range is that of the equilibria, so this motion follows from the dynamics and the
constraints. The start, the setpoint and the ranges of a task do not enter, except as a unit for an
input that has no other unit.
"""

from typing import NamedTuple

import numpy as np

from ..._core.checks import Array, Mask
from ..._core.linalg import pinv_and_null_spaces, row_norms
from ..._core.tolerances import NEGLIGIBLE, RANK
from .._statement import Quantities, System
from .motion import Motion, RoughScaling
from .reach import bound_sizes, input_steps, output_reach
from .reference_loop import OVERSTEP, reference_loop
from .response import MEMORY_STEPS
from .steady_states import SteadyStates

_BASE_STEPS = 100
"""The steps that a transition may take on a plant with no time constant and no dead time.

A limit is needed because an integrator could travel any distance, given enough time.
"""

_SLOWEST = 5000
"""The most steps that a transition may take. A mode that is slower counts as an integrator."""

_TIME_SCALES = 4
"""A transition may take this many times the plant's time scale, in addition to `_BASE_STEPS`.

The time scale is the slowest time constant, plus the steps that dead time and rate limits cost.
"""

_EXPLORED = 3.0
"""Equilibria are sought up to this many times as far as `output_reach` says that outputs move.

The search needs a limit because the set of equilibria may be unbounded.
"""

_HIGHEST_INPUT_PRICE = 0.1
"""The highest input weight of the first LQR in the search of `reference_loop`.

The outputs have weights of up to 1. With this limit, even a plant that settles quickly by itself
gets some feedback.
"""

_FAST_WEIGHT_FACTOR = 0.03
"""The factor on an LQR's weights on inputs and on bounded quantities, for use in an MPC.

The LQR is that with which the motion was measured. An MPC can saturate, so it can be quicker.
"""

_MAX_ROUNDS = 4
"""`whole_range` shrinks its transitions at most this often, since each time needs a new LQR."""

_WORTHWHILE = 0.7
"""An integrator's transition is made smaller only if that cuts its duration to this share."""


class _SteadyRange(NamedTuple):
    """The range of the equilibria, up to the distance at which `_steady_range` stops searching."""

    middle: Array
    """The equilibrium (x, u) in the middle of the range."""
    half_ranges: Array
    """The half-range of each output over the equilibria.

    For an output that is the same at every equilibrium, it is the smaller of the size of its bounds
    and the distance that the inputs move it.
    """
    extends_farther: bool
    """Whether there are equilibria beyond the limit of the search."""


def whole_range(
    system: System, quantities: Quantities, stated: Motion | None = None, duration_factor: int = 1
) -> Motion:
    """Returns the motion of transitions from the edge of the equilibria to their middle.

    Transitions that would take too long begin nearer to the middle. `duration_factor` multiplies
    the time that they may take. `stated` is the motion of the task, which only helps to size the
    inputs that have no bound or a very distant one.
    """
    speeds = _mode_speeds(system, quantities)
    integrates = speeds <= 1 / _SLOWEST
    time_scale = 1 / speeds[~integrates].min(initial=np.inf)
    time_scale += input_steps(system, quantities, _SLOWEST)
    slowest = int(min(duration_factor * (_BASE_STEPS + _TIME_SCALES * time_scale), _SLOWEST))
    memory = duration_factor * max(MEMORY_STEPS, time_scale)
    stated_inputs = stated.u if stated and stated.is_one_transition else None
    reach = output_reach(system, quantities, memory, stated_inputs)
    middle, y_units, cut_short = _steady_range(RoughScaling.of(system, quantities, reach))

    scaling = RoughScaling.of(system, quantities, y_units)
    motion, share = _motion_for(scaling, middle, slowest)
    for _ in range(_MAX_ROUNDS):
        if share < 1 / 2:
            # No LQR makes transitions of this size in time and within the bounds, so they are made
            # smaller.
            scaling = RoughScaling.of(system, quantities, np.minimum(scaling.y_units, motion.y))
            motion, share = _motion_for(scaling, middle, slowest)
        elif motion.steps > slowest and (integrated := _integrated_outputs(scaling)).any():
            # The transitions take too long, so those of the integrators are made smaller.
            shorter = np.where(integrated, slowest / motion.steps / 2, 1.0) * scaling.y_units
            scaling = RoughScaling.of(system, quantities, shorter)
            quicker, share = _motion_for(scaling, middle, slowest)
            if quicker.steps > _WORTHWHILE * motion.steps:
                break  # The plant is slow for another reason than its integrators.
            motion = quicker
        else:
            break
        cut_short = True
    return motion._replace(
        steady_states=SteadyStates.of(system, motion.target, np.r_[motion.x, motion.u]),
        cut_short=cut_short and bool(integrates.any()),
    )


def _motion_for(scaling: RoughScaling, middle: Array, slowest: int) -> tuple[Motion, float]:
    """Returns the motion of transitions that change the outputs by `scaling.y_units`, and a share.

    The transitions end near the equilibrium `middle`, and should take at most `slowest` steps. One
    that uses more than `OVERSTEP` times the room to a bound is scaled down. The share is the
    smallest of these scale factors, and is 1 if no transition was scaled down.
    """
    steady_states = SteadyStates.of(scaling.system, middle, scaling.steady_states.units)
    target = steady_states.interior_pair()
    steps = _within_equilibria(scaling.steps_between_equilibria(), steady_states)
    transitions = scaling.transitions(steps, target, NEGLIGIBLE)
    on_outputs = scaling.output_weight(steps)
    loop = reference_loop(transitions, on_outputs, slowest, _HIGHEST_INPUT_PRICE)
    shares = OVERSTEP / np.maximum(loop.usage_by_transition, OVERSTEP)
    motion = scaling.motion(loop, transitions, shares, target)
    on_outputs = on_outputs / np.outer(scaling.x_units, scaling.x_units)
    fast_Q = on_outputs + _FAST_WEIGHT_FACTOR * (motion.Q - on_outputs)
    return motion._replace(fast_Q=fast_Q, fast_R=_FAST_WEIGHT_FACTOR * motion.R), float(
        shares.min()
    )


def _integrated_outputs(scaling: RoughScaling) -> Mask:
    """Returns a mask of the outputs in which an integrating mode shows most strongly."""
    units = scaling.x_units
    poles, modes = np.linalg.eig(scaling.system.A * units / units[:, None])
    shown = np.abs(scaling.outputs @ modes[:, np.abs(poles - 1) <= 1 / _SLOWEST])
    return np.asarray((shown > np.maximum(shown.max(axis=0) / 2, NEGLIGIBLE)).any(axis=1))


def _mode_speeds(system: System, quantities: Quantities) -> Array:
    """Returns the rate per step at which each mode decays, grows or turns: |log(pole)|."""
    order = len(system.A) - len(quantities.past)
    poles = np.linalg.eigvals(system.A[:order, :order]).astype(complex)
    return np.asarray(np.abs(np.log(poles[poles != 0])))


def _steady_range(scaling: RoughScaling) -> _SteadyRange:
    """Returns the range of the equilibria, from the extremes of each output that has a setpoint."""
    steady_states = scaling.steady_states
    quantities = scaling.quantities
    rows = np.pad(quantities.C / scaling.y_units[:, None], ((0, 0), (0, len(scaling.u_units))))
    first = steady_states.interior_pair()
    movable = row_norms(rows @ steady_states.basis) > NEGLIGIBLE
    around = SteadyStates.of(scaling.system, first, steady_states.units)
    ends = [
        around.farthest_pair(side * row, _EXPLORED)
        for row in rows[movable & quantities.tracked]
        for side in (-1, 1)
    ]
    pairs = np.array(ends or [first])
    held = np.ptp(pairs @ rows.T, axis=0) / 2
    transient = np.minimum(
        scaling.y_units, bound_sizes(scaling.system.X, quantities.C, quantities.operating_state)
    )
    half_ranges = np.where(held > NEGLIGIBLE, held * scaling.y_units, transient)
    farthest = np.abs((pairs - first) @ rows.T).max()
    return _SteadyRange(pairs.mean(axis=0), half_ranges, bool(farthest > 0.99 * _EXPLORED))


def _within_equilibria(steps: Array, steady_states: SteadyStates) -> Array:
    """Returns the columns of `steps`, shortened so that they fit into the set of equilibria.

    Each column is a difference between two steady states. It becomes at most half as long as the
    chord of that set that runs in its direction through `steady_states.origin`.
    """
    n = len(steps)
    states = steady_states.basis[:n] / steady_states.units[:n, None]
    to_theta, free, _ = pinv_and_null_spaces(states)
    # A constraint is left out if a redundant input can satisfy it without changing the state.
    firm = row_norms(steady_states.H @ free) < NEGLIGIBLE
    H, h = steady_states.H[firm], steady_states.h[firm]
    shares = []
    for slopes in (H @ to_theta @ steps).T:
        lengths = []
        for side in (-1, 1):
            ahead = side * slopes > RANK
            lengths.append((h[ahead] / np.abs(slopes[ahead])).min(initial=np.inf))
        shares.append(np.clip(np.mean(lengths), NEGLIGIBLE, 1.0))
    return np.asarray(steps * shares)
