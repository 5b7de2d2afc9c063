"""The layers outside S_N, as explicit sets."""

from collections.abc import Sequence

import numpy as np

from ..sets import NumericalError, Plant, Polytope
from ..sets._checks import Array, Indices, Mask, show
from ..sets._controllable import scaled_holding_inputs
from ..sets._linalg import root
from ..sets._lqr import Weights
from ..sets._nearest import nearest_in
from ..sets._tolerances import LAYER, RELAXATION
from ._guard import SetGuard
from ._problems import layer_problem, trap_margin
from ._recover import least_violation, within
from ._reference import LayerReference
from ._solver import FastSolver, Solver
from ._standard import Solution


class Nest:
    """Finds the innermost of some nested scaled sets that holds a query's state."""

    def __init__(self, plant: Plant, sets: Sequence[Polytope]) -> None:
        axes = plant._scaled.x
        self._n, self.count = plant.n_states, len(sets)
        self._H = np.vstack([region.H for region in sets]) / axes.scale
        # A state that rounding put outside the last set still belongs to the last layer.
        margins = [LAYER] * (len(sets) - 1) + [RELAXATION]
        bounds = [region.h + margin for region, margin in zip(sets, margins, strict=True)]
        self._h = np.concatenate(bounds) + self._H @ axes.centre
        self._ends = np.cumsum([0, *map(len, bounds)])

    def index(self, p: Array) -> int:
        """The set's position, or `count` for a state outside them all."""
        excess = np.maximum.reduceat(self._H.dot(p[: self._n]) - self._h, self._ends[:-1])
        return next((k for k, value in enumerate(excess.tolist()) if value <= 0), self.count)

    def indices(self, P: Array) -> Indices:
        result, rows = np.full(len(P), self.count), np.arange(len(P))
        for k in range(self.count):
            part = slice(self._ends[k], self._ends[k + 1])
            excess = self._H[part] @ P[rows, : self._n].T - self._h[part, None]
            inside = excess.max(axis=0) <= 0
            result[rows[inside]], rows = k, rows[~inside]
            if not len(rows):
                break
        return result


class ExplicitLayers:
    """The paper's controller on the scaled sets S_N, S_2N, …: one problem per layer."""

    limit = "no admissible inputs take it to an equilibrium"
    """Why a state is not covered."""

    def __init__(
        self,
        plant: Plant,
        horizon: int,
        weights: Weights,
        sets: Sequence[Polytope],
        inner: Solver,
        solver: str,
    ) -> None:
        self._plant, self._horizon, self._weights, self._sets = plant, horizon, weights, sets
        self._nest, self._guard = Nest(plant, sets), SetGuard(plant, sets[-1], inset=LAYER)
        self._always_guard = solver == "ecos" or trap_margin(plant) > 0
        self._solvers = [inner]
        model, holding = plant._scaled, None
        for target in sets[:-1]:
            if holding is not model.U:  # Ψ grows with the set
                holding = scaled_holding_inputs(model, target)
            arguments = (plant, horizon, weights, target, holding)
            self._solvers.append(
                LayerReference(*arguments)
                if solver == "ecos"
                else FastSolver(layer_problem(*arguments))
            )

    def covers(self, p: Array) -> bool:
        return self._nest.index(p) < self._nest.count

    def input(self, p: Array, memory: object, slot: int) -> Array | None:
        layer = self._nest.index(p)
        if layer < self._nest.count:
            solver = self._solvers[layer]
            found = solver.recall(p) if layer else None  # layer 0 has just been asked
            found = solver.first_input(p) if found is None else found
            if found is not None:
                return self._guarded(p[None], found[None])[0] if self._always_guard else found
        result = self._solve(p, layer)
        return None if result is None else result[0].inputs[0]

    def inputs(self, P: Array) -> tuple[Array, Mask]:
        m = self._plant.n_inputs
        inputs, found = np.zeros((len(P), m)), np.zeros(len(P), dtype=bool)
        layers = self._nest.indices(P)
        for layer in np.flatnonzero(np.bincount(layers)[: self._nest.count]):
            rows = np.flatnonzero(layers == layer)
            inputs[rows], found[rows] = self._solvers[layer].first_inputs(P[rows], m)
        if self._always_guard and found.any():
            inputs[found] = self._guarded(P[found], inputs[found])
        return inputs, found

    def plan(self, p: Array, memory: object) -> tuple[Solution, int] | None:
        result = self._solve(p, self._nest.index(p))
        if result is None or result[1] == 0:
            return result
        solution, layer = result
        return solution._replace(cost=solution.cost + self._distance(p, layer)), layer

    def recovery(self, state: Array) -> Array:
        last = self._sets[-1]
        return least_violation(self._plant, self._horizon, within(last.H, last.h), state)

    def forget(self) -> None:
        for solver in self._solvers:
            solver.forget()

    def _solve(self, p: Array, first: int) -> tuple[Solution, int] | None:
        plant, state = self._plant, p[: self._plant.n_states]
        for layer in range(first, self._nest.count):
            solution = self._solvers[layer].solve_leniently(p)
            if solution is None:
                continue
            if solution.relaxation or self._always_guard:
                solution.inputs[:1] = self._guarded(p[None], solution.inputs[:1])
            return solution, layer
        last = self._sets[-1]
        if (last.H @ plant._scaled.x.inward(state) <= last.h).all():
            raise NumericalError(f"no verified solution for the recoverable state {show(state)}")
        return None

    def _guarded(self, P: Array, inputs: Array) -> Array:
        """Inputs that keep off the very edge of S_∞, where an unstable plant magnifies errors."""
        plant = self._plant
        wanted = plant._saturated(plant._action_axes.inward(inputs).T).T
        return plant._action_axes.outward(self._guard.correct(P[:, : plant.n_states], wanted)[0])

    def _distance(self, p: Array, layer: int) -> float:
        """d_Q(x_0, target), the term of the cost that no input changes."""
        model, target = self._plant._scaled, self._sets[layer - 1]
        weigh = root(self._weights.Q)
        size = np.abs(weigh).max()
        point = weigh @ model.x.inward(p[: model.n]) / size
        nearest = nearest_in(target.H @ np.linalg.inv(weigh / size), target.h, point)
        if nearest is None:
            raise NumericalError("could not project a state on its target set")
        return float(((nearest - point) ** 2).sum() * size**2)
