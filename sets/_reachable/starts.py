"""Random starts for a task whose ranges come from a motion or the user, not from the bounds."""

import numpy as np

from ..._core.checks import Array
from ..._core.linalg import trajectory
from ..._core.lqr import lqr_gain
from ..._core.tolerances import RAY_SHARE, ROUNDING, SET
from .._plant import Model, decay_steps, start_range
from .._polytope import Sampler, on_rays

_POINTS = 32
"""The number of fixed recoverable states. Each start lies between a setpoint and two of them."""

_R_FACTORS = 10.0 ** np.arange(-2, 5)
"""The factors on the motion's weight R that give the LQRs to try, from fast to slow.

A slower LQR uses smaller inputs, so it may keep the constraints from a more distant start.
"""


class StatedStarts:
    """A sampler of starts that lie between a random setpoint and some fixed outer points.

    The outer points are random points in the range of starts, or random setpoints if the plant is a
    transfer matrix. If the problem states a start but no range of starts, half of the points are
    that start. Each point is moved toward the central equilibrium until some LQR keeps the
    constraints from it. So every sampled start is recoverable.
    """

    def __init__(self, model: Model, setpoints: Sampler) -> None:
        self._setpoints = setpoints
        self.numbers_needed = 4 + setpoints.numbers_needed
        quantities = model.quantities
        start = model.motion.start
        # This legacy generator gives the same numbers in every version of NumPy.
        random = np.random.RandomState(0)
        points = setpoints(random.random_sample((setpoints.numbers_needed, _POINTS))).T
        if quantities.x_labels:
            lower, upper = start_range(model)
            points[:] = model.x.centre
            shares = random.uniform(size=(_POINTS, quantities.shown))
            points[:, : quantities.shown] = lower + shares * (upper - lower)
        if start is not None and "x_range" not in quantities.given:
            points[::2] = start
        scaled = model.x.to_scaled(points)
        self.points = model.x.to_physical(scaled * _admissible_shares(model, scaled)[:, None])

    def __call__(self, numbers: Array) -> Array:
        near, far = self.points[(numbers[:2] * _POINTS).astype(np.intp)]
        origins = self._setpoints(numbers[4:]).T
        return on_rays(origins, near, far, numbers[2], numbers[3] ** 0.25).T


def _admissible_shares(model: Model, states: Array) -> Array:
    """Return for each scaled state x a share s ≤ 1, such that an LQR from s·x keeps X and U."""
    X, U = model.X, model.U
    Q = model.x.weight_to_scaled(model.motion.Q)
    R = model.u.weight_to_scaled(model.motion.R)
    room = np.maximum(np.r_[X.h, U.h], ROUNDING)[:, None]
    best = np.zeros(len(states))
    for factor in _R_FACTORS:
        if best.min() >= 1:
            break
        regulator = lqr_gain(model.A, model.B, Q, factor * R)
        if regulator is None:
            break
        K, _ = regulator
        loop = model.A + model.B @ K
        rows = np.vstack([X.H, U.H @ K]) / room
        paths = trajectory(loop, states.T, decay_steps(loop, 8.0))
        room_used = (rows @ paths).max(axis=(0, 1), initial=SET)
        best = np.maximum(best, np.minimum(1.0, RAY_SHARE / room_used))
    return best
