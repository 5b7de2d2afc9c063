"""How the layered MPC leaves an equilibrium on the boundary of X_s that traps a short horizon.

To reach another equilibrium exactly within N steps, a plan may need inputs both above and below the
steady input. If the steady input lies on a bound, the terminal equality then holds the state in
place for ever, even on a stable plant. A longer path can leave the equilibrium, and following that
path lowers the cost of MPC for tracking, as the problem of layer 0 does.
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
from .paths import PathFollower

_LENGTHS = 4
"""At most this many path lengths are tried to free a state that is stuck on the edge of X_s.

All of them exceed the horizon. The number is small because long paths are slow to compute.
"""


class Escape:
    """Applies the paper's control law, and overrides that law only for a trapped state.

    A state is trapped if the terminal equality holds it on the boundary of X_s, away from its
    target. It then escapes along a path that is longer than the horizon.
    """

    def __init__(self, follower: PathFollower, tracking: Solver, memory: Memory) -> None:
        model = self._model = follower.model
        self._follower = follower
        self._tracking = tracking
        self._n = model.n
        self._escaping = memory.column(False)
        self._began = memory.column()
        self._nearest = NearestEquilibrium(model, follower.weights.T)
        self._hopeless: deque[Array] = deque(maxlen=64)
        """The latest pairs of a stuck state and its target for which no longer path helped."""
        # The matrix `_rates` maps (input, query) to two stacked vectors: the change of the state in
        # one step, and the least change that counts as progress. Both are linear in (input, query),
        # so the matrix is found by computing them for a symbolic query.
        query = Query.symbolic(model.n, model.n, model.m)
        applied = np.eye(len(query), model.m)
        one = query.p[:, [Query.ONE]]
        change = model.physical.step(query.state, applied, one) - query.state
        rates = np.hstack([change, STALL * (query.state - query.reference)])
        self._rates = (rates / np.tile(model.x.scale, 2)).T.copy()

    def solve(self, rule: Callable[[Query, int], Solution], query: Query, episode: int) -> Solution:
        """Return the solution of the control law `rule`, unless that law leaves the state stuck.

        For a state that is stuck on the boundary of X_s, return a step along a longer path.
        """
        if self._escaping.entries[episode]:
            if query.same_reference(self._began[episode]):
                onward = self._follow(self._follower.resume(query, episode), query)
                if onward is not None:
                    return onward
            self._escaping[episode] = False
        solution = rule(query, episode)
        if solution.unconstrained or not self._stalls(query, solution.input):
            return solution
        if (path := self._way_out(query, solution.input)) is None:
            return solution
        self._escaping[episode] = True
        self._began[episode] = query
        return self._follow(self._follower.begin(path, episode), query) or solution

    def may_act(self, queries: Query, inputs: Array, episodes: Indices) -> Mask:
        """Return a mask of the rows whose state may be stuck, or is on a path that frees it.

        In these rows, `solve` might replace the given input.
        """
        n = self._n
        values = np.abs(self._rates @ np.concatenate((inputs.T, queries.p.T)))
        stalling = values[:n].max(axis=0) + STALL * NEAR_SETPOINT < values[n:].max(axis=0)
        return np.asarray(stalling | self._escaping[episodes])

    def _stalls(self, query: Query, applied: Array) -> bool:
        """Whether an input barely moves a state that is not at its setpoint."""
        n = self._n
        values = np.abs(self._rates.dot(np.concatenate((applied, query.p)))).tolist()
        return bool(max(values[:n]) + STALL * NEAR_SETPOINT < max(values[n:]))

    def _way_out(self, query: Query, applied: Array) -> Prediction | None:
        """Return a path that is longer than the horizon and frees a stuck state, or else None.

        The path must cost less than the plan of layer 0.
        """
        model = self._model
        # The terminal equality can hold a state in place only if the state or the input is close to
        # a constraint.
        pairs = (model.X, model.x.to_scaled(query.state)), (model.U, model.u.to_scaled(applied))
        if all((region.H @ value < NEAR_CONSTRAINT * region.h).all() for region, value in pairs):
            return None
        target = self._nearest(query.reference)
        if not self._stalls(Query.of(query.state, target), applied):
            return None
        pair = model.x.to_scaled(np.array([query.state, target]))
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
        if best is short:
            # No longer path costs less than the short plan. That happens on the boundary of an
            # unstable plant's X_s, where all of the input is needed to hold the state.
            self._hopeless.append(pair)
            return None
        return best

    def _follow(self, layer: Layer | None, query: Query) -> Solution | None:
        """Solve one step along the path that frees a stuck state, and report it as layer 0."""
        solution = None if layer is None else layer.solve(query)
        return None if solution is None else replace(solution, layer=0)
