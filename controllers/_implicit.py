"""The layers outside S_N, along a path to the equilibria.

Let p_0, …, p_L be an admissible path with p_L in X_s. The hull of X_s and p_k, …, p_L is control
invariant and reaches the hull from p_{k+1} on in one step, so these hulls can stand in for the
controllable sets. The short problem at step t of the path ends in the hull of X_s and p_{t+N}.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ..sets import Plant
from ..sets._checks import Array, Mask
from ..sets._lqr import Weights
from ..sets._paths import depths, path_depth
from ..sets._tolerances import LAYER, RELAXATION
from ._amended import Amended
from ._problems import path_problem
from ._program import Program
from ._recover import at_equilibrium, least_violation
from ._reference import JoinReference
from ._solver import FastSolver, Solver, relaxed
from ._standard import Solution, StandardForm


class Ladder:
    """One kind of long program at growing lengths. Each is built on first use."""

    def __init__(self, plant: Plant, shortest: int, write: Callable[[int], Program]) -> None:
        self.depths = depths(shortest, path_depth(plant._scaled))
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
                    return solution._replace(relaxation=query[-1])
        return None


class Path(NamedTuple):
    offsets: Array
    """p_k − p_L, scaled."""
    theta: Array
    """Of p_L."""
    remaining: Array
    """The cost from step k on."""


class Place(NamedTuple):
    """What an episode remembers: its step on a path, and the scaled states before and after it."""

    path: Path
    step: int
    states: Array


class ImplicitLayers:
    """The long program runs when a state outside S_N is not the one that the last step led to."""

    def __init__(
        self, plant: Plant, horizon: int, weights: Weights, inner: Solver, solver: str
    ) -> None:
        self._plant, self._horizon, self._weights, self._inner = plant, horizon, weights, inner
        self._paths = Ladder(plant, horizon, self._path_problem)
        next(iter(self._paths))
        self._join = (JoinReference if solver == "ecos" else _Join)(plant, horizon, weights)

    def covers(self, p: Array) -> bool:
        return self._inner.solve(p) is not None or self._paths.solve(p) is not None

    def input(self, p: Array, memory: dict[int, Any], slot: int) -> Array | None:
        found = self._inner.first_input(p)
        if found is None and (result := self._outer(p, memory.get(slot))) is not None:
            found, memory[slot] = result[0].inputs[0], result[1]
        return found

    def inputs(self, P: Array) -> tuple[Array, Mask]:
        return self._inner.first_inputs(P, self._plant.n_inputs)

    def plan(self, p: Array, memory: dict[int, Any]) -> tuple[Solution, int] | None:
        if (solution := self._inner.solve(p)) is not None:
            return solution, 0
        if (result := self._outer(p, memory.get(0))) is None:
            return None
        solution, place = result
        left = 0 if place is None else len(place.path.offsets) - 1 - place.step
        return solution, max(left - 1, 0) // self._horizon

    def recovery(self, state: Array) -> Array:
        plant = self._plant
        return least_violation(plant, self._paths.depths[0], at_equilibrium(plant), state)

    def forget(self) -> None:
        self._inner.forget()

    def _outer(self, p: Array, last: Place | None) -> tuple[Solution, Place | None] | None:
        """For a state at which the problem of layer 0 has just failed."""
        model = self._plant._scaled
        if last is not None:
            # The state may also be that of the last call again.
            gaps = np.abs(last.states - model.x.inward(p[: model.n])).max(axis=1)
            step = last.step + int(gaps[1] <= gaps[0])
            if gaps.min() <= RELAXATION and (result := self._follow(p, last.path, step)):
                return result
        # Rounding must not send a state on the edge of S_N back out on a path.
        if self._inner.solve(relaxed(p, LAYER)) and (solution := self._inner.solve_leniently(p)):
            return solution, None
        found = self._paths.solve(p)
        return None if found is None else self._follow(p, self._path(found), 0)

    def _follow(self, p: Array, path: Path, step: int) -> tuple[Solution, Place | None] | None:
        target = step + self._horizon
        if target >= len(path.offsets) - 1:
            solution = self._inner.solve_leniently(p)
            return None if solution is None else (solution, None)
        solver = self._join.toward(path.offsets[target], path.theta, path.remaining[target])
        solution = solver.solve_leniently(p)
        return None if solution is None else (solution, Place(path, step, solution.states[:2]))

    def _path(self, found: Solution) -> Path:
        model, weights = self._plant._scaled, self._weights
        assert found.theta is not None
        states = found.states - model.Mx @ found.theta
        inputs = model.u.inward(found.inputs) - model.Mu @ found.theta
        stages = (states[:-1] @ weights.Q * states[:-1]).sum(axis=1)
        stages += (inputs @ weights.R * inputs).sum(axis=1)
        least = LAYER * np.abs(weights.Q).max()  # keeps the short problem well scaled
        return Path(states, found.theta, np.cumsum(stages[::-1])[::-1] + least)

    def _path_problem(self, steps: int) -> Program:
        return path_problem(self._plant, steps, self._weights)


class _Join:
    """min Σ ‖x_j − x_s‖²_Q + ‖u_j − u_s‖²_R + λ²·remaining subject to x_N = x_s + λ·offset.

    With 0 ≤ λ ≤ 1 and x_s in λ·p_L + (1 − λ)·X_s, the end lies between the path's point and X_s,
    and the last term is the cost of following the path from there, scaled by λ.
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
