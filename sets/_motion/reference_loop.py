"""An LQR that makes a plant's moves about as fast as its constraints allow.

Everything here is in rough units, in which a move is of about size 1.
"""

from typing import NamedTuple

import numpy as np

from ..._core.checks import Array
from ..._core.errors import InvalidArgumentError
from ..._core.linalg import lqr_gain, spectral_radius, trajectory

_PRICES = 10.0 ** np.arange(-6, 5)
"""Of inputs, before any constraint is looked at."""

OVERSTEP = 1.5
"""A loop may use this many times the room to a bound. An MPC saturates, and so needs less."""

_QUICKEST = 10
"""No loop is taken for being quicker than this many steps."""

_ROUNDS = 40
_LONGEST = 20_000


class Loop(NamedTuple):
    Q: Array
    R: Array
    gain: Array
    steps: int
    """How long its moves take."""
    usage: Array
    """For each constraint, the share of its room that the moves use."""
    usage_by_move: Array
    """For each move, the largest share of any room that it uses."""


class Moves(NamedTuple):
    """x⁺ = Ax + Bu from each column of `starts` to zero, ideally with limits·(x, u) ≤ 1."""

    A: Array
    B: Array
    outputs: Array
    starts: Array
    limits: Array

    def paths(self, gain: Array) -> Array:
        """The closed loop's (x, u), shaped (steps, n + m, starts)."""
        loop = self.A + self.B @ gain
        states = trajectory(loop, self.starts, decay_steps(loop, 6.0))
        return np.concatenate([states, gain @ states], axis=1)

    def under(self, Q: Array, R: Array) -> Loop | None:
        if (found := lqr_gain(self.A, self.B, Q, R)) is None:
            return None
        paths = self.paths(found[0])
        errors = np.abs(self.outputs @ paths[:, : len(Q)]).max(axis=1)
        # By the last tenth, since a slow mode may leave a slight error for far longer.
        late = np.flatnonzero((errors > errors.max(axis=0) / 10).any(axis=1)).max(initial=0)
        steps = 1 + 3 * int(late) // 2
        # A brief overstep, such as the first change of an input, costs an MPC little time.
        window = 1 + steps // 10
        sums = np.cumsum(np.pad(self.limits @ paths, ((1, 0), (0, 0), (0, 0))), axis=0)
        usage = (sums[window:] - sums[:-window]).max(axis=0, initial=0.0) / window
        return Loop(Q, R, found[0], steps, usage.max(axis=1), usage.max(axis=0, initial=0.0))


def reference_loop(moves: Moves, Q: Array, slowest: int, dearest: float) -> Loop:
    """From a quick loop, weigh whatever oversteps its bound most, until nothing does by far.

    If no loop of up to `slowest` steps gets there, it is the first that comes about as near as any.
    The quick loop's inputs have at most the price `dearest`.
    """
    loop, n = _quick_loop(moves, Q, dearest), len(Q)
    loops, prices = [loop], np.zeros(len(moves.limits))
    Q, R, (on_states, on_inputs) = loop.Q, loop.R, np.hsplit(moves.limits, [n])
    for _ in range(_ROUNDS):
        if (worst := loop.usage.max(initial=0.0)) <= OVERSTEP:
            return loop
        raised = loop.usage > max(OVERSTEP, 0.7 * worst)
        growth = np.clip((loop.usage / OVERSTEP) ** 2, 2.0, 30.0)
        prices = np.where(raised, np.maximum(prices * growth, 0.1 / worst**2), prices)
        found = moves.under(
            Q + on_states.T * prices @ on_states, R + on_inputs.T * prices @ on_inputs
        )
        if found is None or found.steps > slowest:
            break
        loops.append(loop := found)
    enough = max(OVERSTEP, 1.5 * min(loop.usage.max() for loop in loops))
    return next(loop for loop in loops if loop.usage.max() <= enough)


def _quick_loop(moves: Moves, Q: Array, dearest: float) -> Loop:
    """Of those that are about as fast as any, the gentlest."""
    loops: list[Loop] = []
    for price in _PRICES:
        if loops and price > dearest:
            break
        if (loop := moves.under(Q, price * np.eye(moves.B.shape[1]))) is not None:
            if loops and loop.steps > max(1.2 * min(each.steps for each in loops), _QUICKEST):
                break
            loops.append(loop)
    if not loops:
        raise InvalidArgumentError("no LQR stabilises the plant: its inputs are too weak")
    return loops[-1]


def decay_steps(loop: Array, folds: float) -> int:
    """In which the slowest mode decays by e to this power, and delays have run out."""
    rate = -np.log(np.clip(spectral_radius(loop), 0.1, 1 - 1 / _LONGEST))
    return min(len(loop) + int(folds / rate) + 1, _LONGEST, 2**25 // len(loop) ** 2 + 1000)
