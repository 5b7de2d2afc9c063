"""Long paths to the equilibria, and the short problem that follows one.

Let p_0, …, p_L be an admissible path with p_L in X_s. The hull of X_s and p_k, …, p_L is control
invariant and reaches the hull from p_{k+1} on in one step, so these hulls can stand in for the
controllable sets. The short problem at step t of the path ends in the hull of X_s and p_{t+N}.
"""

from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from ..._core.checks import Array
from ..._core.tolerances import LEAST_PATH_COST, SAME_EPISODE
from .._continuity import Continuity
from .._memory import Column
from .._qp import Query, path_problem
from .._solvers import PathSolvers, Prediction, Solution
from .layers import Design, Layer


class DensePath(NamedTuple):
    offsets: Array
    """p_k − p_L, scaled."""
    theta: Array
    """Of p_L."""
    remaining: Array
    """The stage costs from step k on."""


class Place(NamedTuple):
    """What an episode remembers: its step on a path, and the states before and after it."""

    path: DensePath
    step: int
    states: Array


class Follower:
    """Finds paths and follows them. With T = 0 in the weights, both ignore the setpoint."""

    def __init__(self, design: Design, places: Column) -> None:
        model, horizon, weights, self._solvers, _ = design
        self.model, self.weights, self._horizon, self._places = model, weights, horizon, places
        self._continuity = Continuity(model, SAME_EPISODE)
        self.paths = PathSolvers(model, horizon, partial(path_problem, model, weights=weights))

    def begin(self, found: Prediction, episode: int) -> Layer:
        """The first step along a solution of `paths`."""
        model, weights, N = self.model, self.weights, self._horizon
        assert found.theta is not None
        states = found.states - model.Mx @ found.theta
        inputs = model.u.inward(found.inputs) - model.Mu @ found.theta
        stages = (states[:-1] @ weights.Q * states[:-1]).sum(axis=1)
        stages += (inputs @ weights.R * inputs).sum(axis=1)
        least = LEAST_PATH_COST * (np.abs(weights.Q).max() or np.abs(weights.R).max())
        path = DensePath(states, found.theta, np.cumsum(stages[::-1])[::-1] + least)
        # The path's own beginning may be the only solution, and too narrow a one to be found.
        own = Prediction(found.inputs[:N], found.states[: N + 1], found.cost)
        return self._layer(episode, path, 0, Solution.of(own))

    def resume(self, query: Query, episode: int) -> Layer | None:
        """The next step, if the state is the one that the last step led to, or began at."""
        if (last := self._places[episode]) is None:
            return None
        advanced, stayed = self._continuity.steps(query.state, *last.states)
        if not (advanced or stayed):
            return None
        return self._layer(episode, last.path, last.step + bool(advanced))

    def _layer(
        self, episode: int, path: DensePath, step: int, known: Solution | None = None
    ) -> Layer:
        end = step + self._horizon

        def solve(query: Query) -> Solution | None:
            solution = known
            if end < len(path.remaining):
                solver = self._join(path.offsets[end], path.theta, path.remaining[end])
                solution = solver.solve_leniently(query) or known
            if solution is not None:
                states = self.model.x.outward(solution.predict().states[:2])
                self._places[episode] = Place(path, step, states)
            return solution

        return Layer(max((len(path.offsets) - 2 - step) // self._horizon, 1), solve)

    @cached_property
    def _join(self) -> Any:
        return self._solvers.join(self.model, self._horizon, self.weights)
