"""Long paths to the equilibria, and the short problem that follows one.

Let p_0, …, p_L be an admissible path with p_L in X_s. The hull of X_s and p_k, …, p_L is control
invariant and reaches the hull from p_{k+1} on in one step, so these hulls can stand in for the
controllable sets. The short problem at step t of the path ends in the hull of X_s and p_{t+N}.
"""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from ..sets import Plant
from ..sets._checks import Array
from ..sets._lqr import Weights
from ..sets._paths import depths, path_depth
from ..sets._tolerances import LAYER, RELAXATION
from ._amended import Amended
from ._problems import path_problem
from ._program import Program
from ._reference import JoinReference
from ._solver import FastSolver, Solver, relaxed
from ._standard import Solution, StandardForm


class Ladder:
    """One kind of long program at growing lengths. Each is built on first use."""

    def __init__(self, plant: Plant, shortest: int, write: Callable[[int], Program]) -> None:
        self.depths = depths(shortest, max(path_depth(plant._scaled), shortest + 1))
        self._write = write
        self._solvers: dict[int, Solver] = {}

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_solvers": {}}

    def __iter__(self) -> Iterator[Solver]:
        for depth in self.depths:
            if depth not in self._solvers:
                self._solvers[depth] = FastSolver(self._write(depth))
            yield self._solvers[depth]

    def solve(self, p: Array) -> Solution | None:
        """The shortest that has a solution. Only if none has are the constraints relaxed."""
        for query in (p, relaxed(p, RELAXATION)):
            for solver in self:
                if (solution := solver.solve(query)) is not None:
                    return solution
        return None


class Path(NamedTuple):
    offsets: Array
    """p_k − p_L, scaled."""
    theta: Array
    """Of p_L."""
    remaining: Array
    """The stage costs from step k on."""


class Place(NamedTuple):
    """What an episode remembers: its step on a path, and the scaled states before and after it."""

    path: Path
    step: int
    states: Array
    setpoint: bytes | None = None
    """Set while the path is an escape toward this setpoint."""

    def layer(self, horizon: int) -> int:
        return max((len(self.path.offsets) - 2 - self.step) // horizon, 1)


Step = tuple[Solution, Place | None]


class Follower:
    """Finds paths and follows them. With T = 0 in the weights, both ignore the setpoint."""

    def __init__(self, plant: Plant, horizon: int, weights: Weights, solver: str) -> None:
        self._plant, self._horizon, self._weights, self._solver = plant, horizon, weights, solver
        self.paths = Ladder(plant, horizon, partial(path_problem, plant, weights=weights))

    def begin(self, p: Array, found: Solution) -> Step:
        """The first step along a solution of `paths`."""
        model, weights = self._plant._scaled, self._weights
        assert found.theta is not None
        states = found.states - model.Mx @ found.theta
        inputs = model.u.inward(found.inputs) - model.Mu @ found.theta
        stages = (states[:-1] @ weights.Q * states[:-1]).sum(axis=1)
        stages += (inputs @ weights.R * inputs).sum(axis=1)
        least = LAYER * np.abs(weights.Q).max()  # keeps the short problem well scaled
        path = Path(states, found.theta, np.cumsum(stages[::-1])[::-1] + least)
        if step := self._follow(p, path, 0):
            return step
        # The path's own beginning may be the only solution, and too narrow a one to be found.
        N = self._horizon
        return Solution(found.inputs[:N], found.states[: N + 1], found.cost), Place(
            path, 0, found.states[:2]
        )

    def resume(self, p: Array, last: Place) -> Step | None:
        """The next step, if the state is the one that the last step led to, or began at."""
        model = self._plant._scaled
        before, after = np.abs(last.states - model.x.inward(p[: model.n])).max(axis=1).tolist()
        if min(before, after) > RELAXATION:
            return None
        return self._follow(p, last.path, last.step + (after <= before))

    def _follow(self, p: Array, path: Path, step: int) -> Step | None:
        target = step + self._horizon
        if target >= len(path.remaining):
            return None
        solver = self._join.toward(path.offsets[target], path.theta, path.remaining[target])
        solution = solver.solve_leniently(p)
        return None if solution is None else (solution, Place(path, step, solution.states[:2]))

    @cached_property
    def _join(self) -> "_Join | JoinReference":
        kind = JoinReference if self._solver == "ecos" else _Join
        return kind(self._plant, self._horizon, self._weights)


class _Join:
    """MPC for tracking with the end x_N = x_s + λ·offset, at the further cost λ²·remaining.

    With 0 ≤ λ ≤ 1 and x_s in λ·p_L + (1 − λ)·X_s, the end lies between the path's point and X_s,
    and that cost is the cost of following the path from there, scaled by λ.
    """

    def __init__(self, plant: Plant, horizon: int, weights: Weights) -> None:
        model = self._model = plant._scaled
        form = self._form = StandardForm(path_problem(plant, horizon, weights, ends=False))
        gap = form.states[-model.n :] - model.Mx @ form.theta
        self._rows = np.vstack([gap, model.theta_H @ form.theta, np.zeros((2, gap.shape[1]))])
        self._h = np.r_[np.zeros(model.n), model.theta_h, 1.0, 0.0]

    def toward(self, offset: Array, theta: Array, remaining: float) -> Solver:
        model = self._model
        column = np.concatenate([-offset, model.theta_h - model.theta_H @ theta, (1.0, -1.0)])
        return Amended(self._form, self._rows, self._h, model.n, column / remaining**0.5)
