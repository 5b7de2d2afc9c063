"""The contractive MPC of Limon, Alamo and Camacho (2005), as Anderson et al. summarise it."""

import numpy as np
from numpy.typing import ArrayLike

from ..sets import BudgetError, Plant, Polytope
from ..sets._checks import Array, as_count
from ..sets._invariant import scaled_lqr_set
from ..sets._lqr import riccati
from ..sets._step import overshoot, step_back
from ..sets._tolerances import (
    LAYER,
    MAX_EXPLICIT_STATES,
    MAX_HORIZON,
    MAX_SET_STEPS,
    MAX_VERTICES,
    RELAXATION,
    SET,
)
from ._amended import Amended
from ._base import MPC
from ._lqr import Targets
from ._problems import regulation_problem
from ._program import parameters
from ._recover import least_violation, within
from ._standard import Solution, StandardForm

_SETPOINT_SHARE = 0.999
"""On the edge of X_s the LQR has no invariant set to start from."""


class ContractiveMPC(MPC):
    """Standard MPC with the LQR's terminal cost, whose terminal set moves inward each step.

    Ω_0 is the LQR's maximal invariant set around the setpoint, and Ω_{i+1} = predecessor(Ω_i).
    From a state whose first set is Ω_i, the terminal set is Ω_{i−N}, or Ω_0 if i ≤ N. The next
    state's first set is then Ω_{i−1}. A new setpoint needs new sets, which are computed during
    that step, as far out as the state. Setpoints are held to 0.999 of X_s.
    """

    def __init__(
        self,
        plant: Plant,
        horizon: int,
        *,
        Q: ArrayLike | None = None,
        R: ArrayLike | None = None,
        on_infeasible: str = "raise",
    ) -> None:
        super().__init__(plant, Q, R, None, on_infeasible)
        self._horizon = as_count("horizon", horizon, 1, MAX_HORIZON)
        if self._n > MAX_EXPLICIT_STATES:
            raise BudgetError(
                f"ContractiveMPC needs explicit sets, which are limited to {MAX_EXPLICIT_STATES} "
                f"states; the plant has {self._n}"
            )
        self._gain, P = riccati(plant._scaled, self._weights.Q, self._weights.R)
        self._form = StandardForm(regulation_problem(plant, self._horizon, self._weights, P))
        self._targets = Targets(plant, self._weights.T, _SETPOINT_SHARE)
        self._central = self._chain(plant._scaled.x.centre)

    def _input(self, p: Array, slot: int) -> Array:
        chain = self._memory[slot] = self._chain_for(p, slot)
        first: Array = self._solve(p, chain)[0].inputs[0]
        return first

    def _plan(self, p: Array) -> tuple[Solution, int | None]:
        return self._solve(p, self._chain_for(p, 0))

    def _covers(self, p: Array) -> bool:
        return self._central.index(p[: self._n]) is not None

    def _recovery(self, state: Array) -> Array:
        self._central.index(state)
        last = self._central.sets[-1]
        return least_violation(self._plant, self._horizon, within(last.H, last.h), state)

    def _chain_for(self, p: Array, slot: int) -> "_Chain":
        setpoint, chain = p[self._n : -2], self._memory.get(slot)
        return chain if chain and chain.key == setpoint.tobytes() else self._chain(setpoint)

    def _chain(self, setpoint: Array) -> "_Chain":
        model = self._plant._scaled
        state, held = (rows[0] for rows in self._targets(setpoint[None]))
        if (model.U.H @ model.u.inward(held) - model.U.h).max() > -RELAXATION:
            # Of redundant inputs, the least may lie on the edge of U. Take one a little inside.
            outer = model.x.outward(model.x.inward(state) / _SETPOINT_SHARE)
            steady = model.u.inward(self._plant._steady_inputs(outer[:, None])[:, 0])
            held = model.u.outward(_SETPOINT_SHARE * steady)
        first = scaled_lqr_set(model, self._gain, model.x.inward(state), model.u.inward(held))
        return _Chain(self._plant, setpoint.tobytes(), np.r_[state, held], first)

    def _solve(self, p: Array, chain: "_Chain") -> tuple[Solution, int]:
        state = p[: self._n]
        index = chain.index(state)
        if index is not None:
            query, first = parameters(state, chain.reference), max(0, index - self._horizon)
            for terminal in range(first, min(first + 2, len(chain.sets))):
                if chain.solver is None or chain.solver[0] != terminal:
                    region, form = chain.sets[terminal], self._form
                    rows = region.H @ form.states[-self._n :]
                    chain.solver = terminal, Amended(form, rows, region.h)
                if (solution := chain.solver[1].solve_leniently(query)) is not None:
                    return solution, terminal
        raise self._outside(
            p, f"it is in none of the {len(chain.sets)} sets that lead to the setpoint"
        )


class _Chain:
    """The sets around one setpoint, grown on demand."""

    def __init__(self, plant: Plant, key: bytes, reference: Array, first: Polytope) -> None:
        self.key, self.reference, self.sets = key, reference, [first]
        self.solver: tuple[int, Amended] | None = None
        self._model, self._complete = plant._scaled, False

    def index(self, state: Array) -> int | None:
        """Of the first set that holds a state."""
        point, sets = self._model.x.inward(state), self.sets
        for index in range(MAX_SET_STEPS + 1):
            if index == len(sets) and not self._grow():
                break
            if (sets[index].H @ point - sets[index].h).max() <= LAYER:
                return index
        return len(sets) - 1 if (sets[-1].H @ point - sets[-1].h).max() <= RELAXATION else None

    def _grow(self) -> bool:
        if not self._complete:
            following = step_back(self._model, self.sets[-1])
            self._complete = len(following.H) > MAX_VERTICES
            self._complete |= overshoot(following, self.sets[-1]) <= SET
            if not self._complete:
                self.sets.append(following)
        return not self._complete
