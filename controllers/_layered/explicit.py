"""The layers as explicit sets: the paper's S_N, S_2N, …, with one problem for each."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from ..._core.checks import Array, Indices, Mask
from ..._core.errors import NumericalError
from ..._core.least_distance import nearest_in
from ..._core.linalg import matrix_root
from ..._core.text import format_vector
from ..._core.tolerances import EDGE, LAYER, RELAXATION
from ...sets import Polytope
from ...sets._plant import Model
from ...sets._reachable import ExplicitDomain, scaled_holding_inputs
from .._qp import Query, least_violation, trap_margin
from .._safety import SetGuard
from .._solvers import Prediction, Solution, Solver
from .layers import Design, Layer


class NestedSets:
    """Finds the innermost of several nested scaled sets that contains a physical state."""

    def __init__(self, model: Model, sets: Sequence[Polytope]) -> None:
        axes = model.x
        self.count = len(sets)
        self._H = np.vstack([region.H for region in sets]) / axes.scale
        # A state that rounding put outside the last set still belongs to the last layer.
        margins = [LAYER] * (len(sets) - 1) + [RELAXATION]
        bounds = [region.h + margin for region, margin in zip(sets, margins, strict=True)]
        self._h = np.concatenate(bounds) + self._H @ axes.centre
        self._ends = np.cumsum([0, *map(len, bounds)])

    def index(self, state: Array) -> int:
        """Return the index of the innermost set that contains the state, or else `count`."""
        excess = np.maximum.reduceat(self._H.dot(state) - self._h, self._ends[:-1])
        return next((k for k, value in enumerate(excess.tolist()) if value <= 0), self.count)

    def indices(self, states: Array) -> Indices:
        """Return, for each state of a batch, the index of its innermost set, or else `count`."""
        result = np.full(len(states), self.count)
        rows = np.arange(len(states))
        for k in range(self.count):
            part = slice(self._ends[k], self._ends[k + 1])
            excess = self._H[part] @ states[rows].T - self._h[part, None]
            inside = excess.max(axis=0) <= 0
            result[rows[inside]] = k
            rows = rows[~inside]
            if not len(rows):
                break
        return result


class ExplicitLayers:
    """The layers of the layered MPC, given by the polytopes S_N, S_2N, …, with a solver each."""

    limit = "no admissible inputs take it to an equilibrium"

    def __init__(self, design: Design, domain: ExplicitDomain, tracking: Solver) -> None:
        model, horizon, weights, solvers, _ = design
        self._model = model
        self._horizon = horizon
        self._weights = weights
        self._sets = domain.scaled_layers(horizon)
        self.sets = NestedSets(model, self._sets)
        self.solvers = [tracking]
        holding = None
        for target in self._sets[:-1]:  # Plans in layer k end in S_kN, the paper's Ω_x.
            # The set of inputs Ψ(target) grows with `target`, so once it is all of U, it stays all
            # of U.
            if holding is not model.U:
                holding = scaled_holding_inputs(model, target)
            self.solvers.append(solvers.layer(model, horizon, weights, target, holding))  # (4.12)
        # Near the boundary of S_∞ an unstable plant magnifies errors. So a guard corrects the
        # inputs that would take the state too close to that boundary.
        self._guard = SetGuard(model, domain.scaled, inset=EDGE)
        self._always_guard = not solvers.precise or trap_margin(model) > 0

    def containing(self, query: Query, episode: int) -> Iterator[Layer]:
        for number in range(self.sets.index(query.state), self.sets.count):
            yield Layer(number, partial(self._solve, number))
        last = self._sets[-1]
        if (last.H @ self._model.x.to_scaled(query.state) <= last.h).all():
            raise NumericalError(
                f"no verified solution for the recoverable state {format_vector(query.state)}"
            )

    def on_long_path(self, episodes: Indices) -> Mask:
        return np.zeros(len(episodes), dtype=bool)

    def must_replay_path(self, query: Query, episode: int) -> bool:
        return False

    def solve_batch(self, queries: Query, episodes: Indices) -> tuple[Array, Mask]:
        inputs = np.zeros((len(queries), self._model.m))
        found = np.zeros(len(queries), dtype=bool)
        layers = self.sets.indices(queries.state)
        for layer in np.flatnonzero(np.bincount(layers)[: self.sets.count]):
            rows = np.flatnonzero(layers == layer)
            inputs[rows], found[rows] = self.solvers[layer].solve_batch(
                queries[rows], episodes[rows]
            )
        if self._always_guard and found.any():
            inputs[found] = self._guard.safe_inputs(queries.state[found], inputs[found])
        return inputs, found

    def covers(self, query: Query) -> bool:
        return self.sets.index(query.state) < self.sets.count

    def least_violation(self, state: Array) -> Array:
        return least_violation(self._model, self._horizon, state, self._sets[-1])

    def _solve(self, layer: int, query: Query) -> Solution | None:
        solution = self.solvers[layer].solve_leniently(query)
        if solution is None:
            return None
        if solution.relaxation or self._always_guard:
            solution.input = self._guard.safe_inputs(query.state[None], solution.input[None])[0]
            solution.unconstrained = False
        if layer:
            solution.predict = partial(self._with_first_term, solution.predict, query, layer)
        return solution

    def _with_first_term(
        self, predict: Callable[[], Prediction], query: Query, layer: int
    ) -> Prediction:
        """Return the prediction, with the cost of the first state added to its cost.

        That cost is the squared distance, in the weight Q, from the state to the set in which the
        layer's plans end. It is constant, so the QP leaves it out.
        """
        plan = predict()
        target = self._sets[layer - 1]
        root_Q = matrix_root(self._weights.Q)
        size = np.abs(root_Q).max()
        point = root_Q @ self._model.x.to_scaled(query.state) / size
        nearest = nearest_in(target.H @ np.linalg.inv(root_Q / size), target.h, point)
        if nearest is None:
            raise NumericalError("could not project a state on its target set")
        return plan._replace(cost=plan.cost + float(((nearest - point) ** 2).sum() * size**2))
