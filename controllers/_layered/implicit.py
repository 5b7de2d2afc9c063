"""The layers of the layered MPC for a plant without explicit sets.

A state is in layer 0 if the problem of MPC for tracking has a solution. Any other state follows a
long path to X_s, on which every N steps count as one layer.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..._core.checks import Array, Indices, Mask
from ..._core.limits import MAX_HORIZON, MAX_LONG_PATH_STEPS
from ..._core.tolerances import LAYER, RELAXATION
from ...sets._reachable import LongPath, path_lengths
from .._memory import Column, Memory
from .._qp import Query, least_violation
from .._safety import Replay
from .._solvers import Prediction, Solution, Solver
from .layers import Design, Layer
from .paths import PathFollower


class ImplicitLayers:
    """The layers of the layered MPC, as stretches of N steps on one long path for each episode.

    A new path is computed when a state outside S_N is not the state that the last step predicted.
    With the terminal equality, and if the vertices of X_s are known, a dense QP finds the path and
    a QP of N steps follows it. In the other cases, and if the dense QP has too few steps, a sparse
    program finds a path whose inputs are then replayed.

    Showing that a problem is infeasible takes far longer than solving a feasible problem. So along
    a replayed path, the problem of layer 0 is tried only every N steps, where a new layer begins.
    """

    limit = (
        f"no admissible inputs take it to an equilibrium within {MAX_LONG_PATH_STEPS} steps. If it "
        "needs more, sample it less often"
    )

    def __init__(self, design: Design, places: Column, tracking: Solver, memory: Memory) -> None:
        self._model = design.model
        self._horizon = design.horizon
        self._tracking = tracking
        self._replay = Replay(design.model, design.weights, memory)
        self._follower = None
        self._replaying = memory.column(False)
        # A state within the distance `_near` of S_N counts as inside. If every equilibrium lies on
        # a constraint, no path can undo a rounding error across that constraint, so the tolerance
        # is larger.
        self._near = LAYER if design.model.has_room else RELAXATION
        if design.terminal == "equality" and design.model.has_vertices:
            # With T = 0, the paths do not depend on the setpoint.
            path_weights = replace(design.weights, T=0 * design.weights.T)
            self._follower = PathFollower(design._replace(weights=path_weights), places)
            # Build the first solver now, so that the first control step is not slow.
            next(iter(self._follower.paths))

    def containing(self, query: Query, episode: int) -> Iterator[Layer]:
        follower = self._follower
        tracking = self._tracking
        if not self.must_replay_path(query, episode):
            yield Layer(0, tracking.solve)
        if follower and (on_last_path := follower.resume(query, episode)) is not None:
            yield on_last_path
        if (place := self._replay.place(query.state, episode)) is not None:
            yield self._replayed(*place, episode)
        # Paths ignore the setpoint, so a state in S_N must never start on a new path.
        if tracking.solve(query.relaxed(self._near), careful=True) is None:
            if follower and (found := follower.paths.solve(query)) is not None:
                yield follower.begin(found, episode)
            if (path := self._long_path(query)) is not None:
                yield self._replayed(path, 0, episode)
        yield Layer(0, tracking.solve_leniently)

    def on_long_path(self, episodes: Indices) -> Mask:
        return np.asarray(self._replaying[episodes])

    def must_replay_path(self, query: Query, episode: int) -> bool:
        if not self._replaying.entries[episode]:
            return False
        if (place := self._replay.place(query.state, episode)) is None:
            self._replaying[episode] = False
            return False
        _, step = place
        return step % self._horizon != 0

    def solve_batch(self, queries: Query, episodes: Indices) -> tuple[Array, Mask]:
        if not (replaying := self.on_long_path(episodes)).any():
            return self._tracking.solve_batch(queries, episodes)
        inputs = np.zeros((len(queries), self._model.m))
        found = np.zeros(len(queries), dtype=bool)
        if len(rows := np.flatnonzero(~replaying)):
            inputs[rows], found[rows] = self._tracking.solve_batch(queries[rows], episodes[rows])
        return inputs, found

    def covers(self, query: Query) -> bool:
        if self._tracking.solve(query) or (self._follower and self._follower.paths.solve(query)):
            return True
        return self._long_path(query) is not None

    def least_violation(self, state: Array) -> Array:
        return least_violation(self._model, path_lengths(self._horizon, MAX_HORIZON + 1)[0], state)

    def _long_path(self, query: Query) -> LongPath | None:
        """Return a long path from the state into layer 0, or None if no such path is found."""
        return self._replay.path(
            query.state,
            lambda end: self._tracking.solve(Query.of(end, end), careful=True) is not None,
        )

    def _replayed(self, path: LongPath, step: int, episode: int) -> Layer:
        """Return a layer's number, and a function that applies the input of one step of `path`.

        The number counts how many horizons of the path remain after `step`, and is at least 1.
        """
        steps = np.arange(step, step + self._horizon + 1).clip(max=len(path.inputs) - 1)
        inputs = self._model.u.to_physical(path.inputs[steps[:-1]])
        plan = Prediction(inputs, path.states[steps], float(path.remaining[step]))

        def solve(query: Query) -> Solution:
            self._replaying[episode] = True
            return Solution(self._replay.follow(path, step, query.state, episode), lambda: plan)

        return Layer(max((len(path.inputs) - step) // self._horizon, 1), solve)
