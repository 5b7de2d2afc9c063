"""The way out of an equilibrium on the edge of X_s that a short horizon cannot leave.

Reaching another equilibrium exactly, within N steps, may need inputs on both sides of the steady
one. Where that is saturated, the terminal equality holds the state for ever, even on a stable
plant. A longer path does leave, and following it lowers the same cost that layer 0 lowers.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import replace
from itertools import islice

import numpy as np

from ..._core.checks import Array, Indices, Mask
from ..._core.tolerances import NEAR_CONSTRAINT, NEAR_SETPOINT, STALL
from ...sets._plant import NearestEquilibrium
from .._memory import Memory
from .._qp import Query
from .._solvers import Prediction, Solution, Solver
from .layers import Layer
from .paths import Follower

_LENGTHS = 4
"""How many of the path lengths above the horizon are tried."""


class Escape:
    """Wraps the paper's rule, and overrides it only for a state that is trapped."""

    def __init__(self, follower: Follower, tracking: Solver, memory: Memory) -> None:
        model = self._model = follower.model
        self._follower, self._tracking, self._n = follower, tracking, model.n
        self._escaping, self._began = memory.column(False), memory.column()
        self._nearest = NearestEquilibrium(model, follower.weights.T)
        self._hopeless: deque[Array] = deque(maxlen=64)
        # `_rates` takes (input, query) to the state's move, above the least move that counts as
        # progress. Both are linear, so they are computed here on matrices in place of vectors.
        query = Query.symbolic(model.n, model.n, model.m)
        applied, one = np.eye(len(query), model.m), query.p[:, [Query.ONE]]
        move = model.physical.step(query.state, applied, one) - query.state
        rates = np.hstack([move, STALL * (query.state - query.reference)])
        self._rates = (rates / np.tile(model.x.scale, 2)).T.copy()

    def around(
        self, rule: Callable[[Query, int], Solution], query: Query, episode: int
    ) -> Solution:
        if self._escaping.entries[episode]:
            if query.same_reference(self._began[episode]):
                onward = self._follow(self._follower.resume(query, episode), query)
                if onward is not None:
                    return onward
            self._escaping[episode] = False
        solution = rule(query, episode)
        if solution.unconstrained or not self._creeps(query, solution.input):
            return solution
        if (path := self._way_out(query, solution.input)) is None:
            return solution
        self._escaping[episode], self._began[episode] = True, query
        return self._follow(self._follower.begin(path, episode), query) or solution

    def may_act(self, queries: Query, inputs: Array, episodes: Indices) -> Mask:
        """The rows of a batch for which `around` might not return the rule's input."""
        values, n = np.abs(self._rates @ np.concatenate((inputs.T, queries.p.T))), self._n
        creeping = values[:n].max(axis=0) + STALL * NEAR_SETPOINT < values[n:].max(axis=0)
        return np.asarray(creeping | self._escaping[episodes])

    def _creeps(self, query: Query, applied: Array) -> bool:
        """Whether an input barely moves a state that is not at its setpoint."""
        values, n = np.abs(self._rates.dot(np.concatenate((applied, query.p)))).tolist(), self._n
        return bool(max(values[:n]) + STALL * NEAR_SETPOINT < max(values[n:]))

    def _way_out(self, query: Query, applied: Array) -> Prediction | None:
        """A longer path that costs less, if the state creeps because it is trapped."""
        model = self._model
        pairs = (model.X, model.x.inward(query.state)), (model.U, model.u.inward(applied))
        if all((region.H @ value < NEAR_CONSTRAINT * region.h).all() for region, value in pairs):
            return None
        target = self._nearest(query.reference)
        if not self._creeps(Query.of(query.state, target), applied):
            return None
        pair = model.x.inward(np.array([query.state, target]))
        if any(np.abs(pair - tried).max() <= STALL for tried in self._hopeless):
            return None
        if (solution := self._tracking.solve_leniently(query)) is None:
            return None
        short = best = solution.predict()
        for solver in islice(self._follower.paths, _LENGTHS):
            found = solver.solve(query)
            if found is not None and (longer := found.predict()).cost < best.cost * (1 - STALL):
                best = longer
            elif best is not short:
                break
            if best.cost <= short.cost / 2:
                break
        if best is short:  # as on the edge of an unstable plant's X_s, where no input is left
            self._hopeless.append(pair)
            return None
        return best

    def _follow(self, layer: Layer | None, query: Query) -> Solution | None:
        """An escape does the work of layer 0, wherever its path leads."""
        solution = None if layer is None else layer.solve(query)
        return None if solution is None else replace(solution, layer=0)
