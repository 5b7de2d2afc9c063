"""Long paths to the equilibria, and the short problem that follows such a path.

Let p_0, …, p_L be an admissible path with p_L in X_s, and let C_k be the convex hull of X_s and
p_k, …, p_L. Then C_k is control invariant, and each of its states can reach C_{k+1} in one step. So
these hulls can replace the sets S_i. At step t of the path, the short problem ends in the convex
hull of X_s and p_{t+N}.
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
    """A path of states that ends at an equilibrium, as a dense QP has found it."""

    offsets: Array
    """Each scaled state of the path minus the equilibrium at its end, one per row."""
    theta: Array
    """The coordinates θ of the equilibrium at the end of the path."""
    remaining: Array
    """For each step k, the sum of the stage costs from step k to the end."""


class PathPosition(NamedTuple):
    """An episode's position on a path, with the physical states before and after that step."""

    path: DensePath
    step: int
    states: Array


class PathFollower:
    """Finds long paths to an equilibrium, and follows them with a QP of N steps.

    If the weight T is zero, the setpoint has no effect on the paths.
    """

    def __init__(self, design: Design, places: Column) -> None:
        model, horizon, weights, self._solvers, _ = design
        self.model = model
        self.weights = weights
        self._horizon = horizon
        self._places = places
        self._continuity = Continuity(model, SAME_EPISODE)
        self.paths = PathSolvers(model, horizon, partial(path_problem, model, weights=weights))

    def begin(self, found: Prediction, episode: int) -> Layer:
        """Start to follow the path `found`. Return the layer's number and solver for its step 0."""
        model = self.model
        weights = self.weights
        N = self._horizon
        assert found.theta is not None
        states = found.states - model.Mx @ found.theta
        inputs = model.u.to_scaled(found.inputs) - model.Mu @ found.theta
        stages = (states[:-1] @ weights.Q * states[:-1]).sum(axis=1)
        stages += (inputs @ weights.R * inputs).sum(axis=1)
        least = LEAST_PATH_COST * (np.abs(weights.Q).max() or np.abs(weights.R).max())
        path = DensePath(states, found.theta, np.cumsum(stages[::-1])[::-1] + least)
        # The first N steps of the path may be the only solution of the QP that follows the path,
        # and the solver may then fail to find it. So these steps serve as a fallback.
        own = Prediction(found.inputs[:N], found.states[: N + 1], found.cost)
        return self._layer(episode, path, 0, Solution.of(own))

    def resume(self, query: Query, episode: int) -> Layer | None:
        """Return the layer's number and solver for the episode's path, or None if it left the path.

        The path advances by one step if the state matches the last prediction. If the state has not
        changed, the last step is repeated.
        """
        if (last := self._places[episode]) is None:
            return None
        advanced, stayed = self._continuity.steps(query.state, *last.states)
        if not (advanced or stayed):
            return None
        step = last.step + 1 if advanced else last.step
        return self._layer(episode, last.path, step)

    def _layer(
        self, episode: int, path: DensePath, step: int, known: Solution | None = None
    ) -> Layer:
        """Return the layer's number, and the function that solves the QP, for a step of a path.

        If that QP fails, the function returns `known`.
        """
        end = step + self._horizon

        def solve(query: Query) -> Solution | None:
            solution = known
            if end < len(path.remaining):
                solver = self._join(path.offsets[end], path.theta, path.remaining[end])
                solution = solver.solve_leniently(query) or known
            if solution is not None:
                states = self.model.x.to_physical(solution.predict().states[:2])
                self._places[episode] = PathPosition(path, step, states)
            return solution

        return Layer(max((len(path.offsets) - 2 - step) // self._horizon, 1), solve)

    @cached_property
    def _join(self) -> Any:
        return self._solvers.join(self.model, self._horizon, self.weights)
