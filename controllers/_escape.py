"""The way out of an equilibrium on the edge of X_s that a short horizon cannot leave.

Reaching another equilibrium exactly, within N steps, may need inputs on both sides of the steady
one. Where that is saturated, the terminal equality holds the state for ever, even on a stable
plant. A longer path does leave, and following it lowers the same cost that layer 0 lowers.
"""

from collections import deque
from itertools import islice

import numpy as np

from ..sets import Plant
from ..sets._checks import Array, Mask
from ..sets._lqr import Weights
from ..sets._tolerances import SETPOINT_SHRINK, STALL, VIOLATION
from ._follow import Follower, Place, Step
from ._lqr import Targets
from ._solver import Solver

_LENGTHS = 4
"""How many of the path lengths above the horizon are tried."""


class Escape:
    def __init__(
        self, plant: Plant, horizon: int, weights: Weights, inner: Solver, solver: str
    ) -> None:
        self._plant, self._inner, self._n = plant, inner, plant.n_states
        self._follower = Follower(plant, horizon, weights, solver)
        self._targets = Targets(plant, weights.T)
        self._hopeless: deque[Array] = deque(maxlen=64)
        n, scale = self._n, plant._scaled.x.scale[:, None]
        state, setpoint, _, applied = np.split(
            np.eye(2 * n + 2 + plant.n_inputs), [n, 2 * n, -plant.n_inputs]
        )
        move = (plant.A @ state + plant.B @ applied - state) / scale
        self._rates = np.vstack([move, STALL * (state - setpoint) / scale])

    def creeps(self, p: Array, applied: Array) -> bool:
        """Whether an input barely moves a state that is not at its setpoint."""
        values, n = np.abs(self._rates.dot(np.concatenate((p, applied)))).tolist(), self._n
        return bool(max(values[:n]) + STALL * VIOLATION < max(values[n:]))

    def creeping(self, P: Array, inputs: Array) -> Mask:
        values, n = np.abs(self._rates @ np.hstack([P, inputs]).T), self._n
        return np.asarray(values[:n].max(axis=0) + STALL * VIOLATION < values[n:].max(axis=0))

    def begin(self, p: Array, applied: Array) -> Step | None:
        """The first step of an escape, if the state `creeps` because it is trapped."""
        model, n = self._plant._scaled, self._n
        pairs = (model.X, model.x.inward(p[:n])), (model.U, model.u.inward(applied))
        if all((region.H @ value < SETPOINT_SHRINK * region.h).all() for region, value in pairs):
            return None
        target = self._targets(p[None, n : 2 * n])[0][0]
        if not self.creeps(np.concatenate((p[:n], target, p[-2:])), applied):
            return None
        pair = model.x.inward(np.array([p[:n], target]))
        if any(np.abs(pair - tried).max() <= STALL for tried in self._hopeless):
            return None
        short = best = self._inner.solve_leniently(p)
        if short is None or best is None:
            return None
        for solver in islice(self._follower.paths, _LENGTHS):
            found = solver.solve(p)
            if found is not None and found.cost < best.cost * (1 - STALL):
                best = found
            elif best is not short:
                break
            if best.cost <= short.cost / 2:
                break
        if best is short:  # as on the edge of an unstable plant's X_s, where no input is left
            self._hopeless.append(pair)
            return None
        return self._marked(p, self._follower.begin(p, best))

    def resume(self, p: Array, last: Place | None) -> Step | None:
        if last is None or last.setpoint != p[self._n : -2].tobytes():
            return None
        return self._marked(p, self._follower.resume(p, last))

    def _marked(self, p: Array, step: Step | None) -> Step | None:
        if step is None or step[1] is None:
            return None
        return step[0], step[1]._replace(setpoint=p[self._n : -2].tobytes())
