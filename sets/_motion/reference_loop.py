"""Finds an LQR that makes a plant's transitions about as fast as the constraints allow.

States and inputs are scaled here so that a transition has a size of about 1.
"""

from typing import NamedTuple

import numpy as np

from ..._core.checks import Array
from ..._core.errors import InvalidArgumentError
from ..._core.linalg import spectral_radius, trajectory
from ..._core.lqr import lqr_gain

_INPUT_PRICES = 10.0 ** np.arange(-6, 5)
"""The weights on inputs that are tried, in rising order, before constraints are considered."""

OVERSTEP = 1.5
"""An LQR may use this many times the room to a bound.

The factor exceeds 1 because an MPC can saturate, and so needs less room than an LQR.
"""

_QUICK_ENOUGH = 10
"""An LQR that settles within this many steps counts as quick, however quick others are."""

_MAX_ROUNDS = 40
"""`reference_loop` raises the weights on broken constraints at most this often, so that it ends."""

_MAX_DECAY_STEPS = 20_000
"""The most steps that `decay_steps` returns, which limits the simulation of a very slow loop."""


class Loop(NamedTuple):
    """An LQR with its weights and its gain, and how it performs on some transitions."""

    Q: Array
    R: Array
    gain: Array
    steps: int
    """The number of steps that the transitions take."""
    usage: Array
    """For each constraint, the largest share of its room that any transition uses."""
    usage_by_transition: Array
    """For each transition, the largest share that it uses of the room to any constraint."""


class Transitions(NamedTuple):
    """The transitions of x⁺ = Ax + Bu from each column of `starts` to zero.

    The matrix `outputs` gives the tracking errors outputs·x. The matrix `limits` gives the
    constraints limits·(x, u) ≤ 1, which an LQR may break.
    """

    A: Array
    B: Array
    outputs: Array
    starts: Array
    limits: Array

    def paths(self, gain: Array) -> Array:
        """Returns the pairs (x, u) under the feedback u = gain·x, shaped (steps, n + m, starts)."""
        loop = self.A + self.B @ gain
        states = trajectory(loop, self.starts, decay_steps(loop, 6.0))
        return np.concatenate([states, gain @ states], axis=1)

    def loop_for(self, Q: Array, R: Array) -> Loop | None:
        """Returns the LQR with the weights Q and R, or None if that LQR would not be stable."""
        if (found := lqr_gain(self.A, self.B, Q, R)) is None:
            return None
        gain = found[0]
        paths = self.paths(gain)
        errors = np.abs(self.outputs @ paths[:, : len(Q)]).max(axis=1)
        # The duration is 1.5 times the time that the errors need to fall to a tenth of their peak.
        # A smaller threshold would mislead, since a slow mode may leave a slight error for long.
        last_large_error = np.flatnonzero((errors > errors.max(axis=0) / 10).any(axis=1)).max(
            initial=0
        )
        steps = 1 + 3 * int(last_large_error) // 2
        # The share of the room to each bound that a transition uses is averaged over some steps,
        # because a brief overstep of a bound, such as the first input move, costs an MPC little
        # time.
        window = 1 + steps // 10
        sums = np.cumsum(np.pad(self.limits @ paths, ((1, 0), (0, 0), (0, 0))), axis=0)
        usage = (sums[window:] - sums[:-window]).max(axis=0, initial=0.0) / window
        return Loop(Q, R, gain, steps, usage.max(axis=1), usage.max(axis=0, initial=0.0))


def reference_loop(transitions: Transitions, Q: Array, slowest: int, highest_price: float) -> Loop:
    """Returns an LQR that is quick, but uses at most `OVERSTEP` times the room to any constraint.

    The search begins with a quick loop, whose weight on inputs is at most `highest_price`. Each
    round adds weight to the constraints that are overstepped most. If no loop of up to `slowest`
    steps keeps within `OVERSTEP`, the result is the first loop that comes about as near as any.
    """
    loop = _quick_loop(transitions, Q, highest_price)
    loops = [loop]
    prices = np.zeros(len(transitions.limits))
    on_states, on_inputs = np.hsplit(transitions.limits, [len(Q)])
    Q, R = loop.Q, loop.R
    for _ in range(_MAX_ROUNDS):
        worst = loop.usage.max(initial=0.0)
        if worst <= OVERSTEP:
            return loop
        # Only the constraints that are overstepped nearly as far as the worst get more weight in
        # the LQR's cost.
        raised = loop.usage > max(OVERSTEP, 0.7 * worst)
        growth = np.clip((loop.usage / OVERSTEP) ** 2, 2.0, 30.0)
        prices = np.where(raised, np.maximum(prices * growth, 0.1 / worst**2), prices)
        found = transitions.loop_for(
            Q + on_states.T * prices @ on_states, R + on_inputs.T * prices @ on_inputs
        )
        if found is None or found.steps > slowest:
            break
        loop = found
        loops.append(loop)
    enough = max(OVERSTEP, 1.5 * min(loop.usage.max() for loop in loops))
    return next(loop for loop in loops if loop.usage.max() <= enough)


def _quick_loop(transitions: Transitions, Q: Array, highest_price: float) -> Loop:
    """Returns the LQR with the highest weight on inputs that is still about as quick as any."""
    loops: list[Loop] = []
    for price in _INPUT_PRICES:
        if loops and price > highest_price:
            break
        loop = transitions.loop_for(Q, price * np.eye(transitions.B.shape[1]))
        if loop is None:
            continue
        if loops and loop.steps > max(1.2 * min(each.steps for each in loops), _QUICK_ENOUGH):
            break
        loops.append(loop)
    if not loops:
        raise InvalidArgumentError("no LQR stabilises the plant: its inputs are too weak")
    return loops[-1]


def decay_steps(loop: Array, folds: float) -> int:
    """Returns the steps after which the slowest mode of x⁺ = loop·x has decayed by e^folds.

    One step is added for each state, so that any dead time has passed too. The result is capped for
    very slow or very large loops.
    """
    rate = -np.log(np.clip(spectral_radius(loop), 0.1, 1 - 1 / _MAX_DECAY_STEPS))
    needed = len(loop) + int(folds / rate) + 1
    affordable = 2**25 // len(loop) ** 2 + 1000  # A step costs about n² operations.
    return min(needed, _MAX_DECAY_STEPS, affordable)
