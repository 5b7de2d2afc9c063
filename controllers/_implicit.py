"""The layers outside S_N, along a path to the equilibria."""

from dataclasses import replace
from typing import Any

from ..sets import Plant
from ..sets._checks import Array, Mask
from ..sets._lqr import Weights
from ..sets._tolerances import LAYER
from ._follow import Follower, Place, Step
from ._recover import at_equilibrium, least_violation
from ._solver import Solver, relaxed
from ._standard import Solution


class ImplicitLayers:
    """The long program runs when a state outside S_N is not the one that the last step led to."""

    def __init__(
        self, plant: Plant, horizon: int, weights: Weights, inner: Solver, solver: str
    ) -> None:
        self._plant, self._horizon, self._inner = plant, horizon, inner
        self._follower = Follower(plant, horizon, replace(weights, T=0 * weights.T), solver)
        next(iter(self._follower.paths))

    @property
    def limit(self) -> str:
        """Why a state is not covered."""
        return (
            "no admissible inputs take it to an equilibrium within "
            f"{self._follower.paths.depths[-1]} steps. If it needs more, sample it less often"
        )

    def covers(self, p: Array) -> bool:
        return self._inner.solve(p) is not None or self._follower.paths.solve(p) is not None

    def input(self, p: Array, memory: dict[int, Any], slot: int) -> Array | None:
        found = self._inner.first_input(p)
        if found is None and (step := self._outer(p, memory.get(slot))) is not None:
            found, memory[slot] = step[0].inputs[0], step[1]
        return found

    def inputs(self, P: Array) -> tuple[Array, Mask]:
        return self._inner.first_inputs(P, self._plant.n_inputs)

    def plan(self, p: Array, memory: dict[int, Any]) -> tuple[Solution, int] | None:
        if (solution := self._inner.solve(p)) is not None:
            return solution, 0
        if (step := self._outer(p, memory.get(0))) is None:
            return None
        return step[0], 0 if step[1] is None else step[1].layer(self._horizon)

    def recovery(self, state: Array) -> Array:
        plant = self._plant
        return least_violation(plant, self._follower.paths.depths[0], at_equilibrium(plant), state)

    def forget(self) -> None:
        self._inner.forget()

    def _outer(self, p: Array, last: Place | None) -> Step | None:
        """For a state at which the problem of layer 0 has just failed."""
        if last is not None and (step := self._follower.resume(p, last)):
            return step
        # Paths ignore the setpoint, so a state of S_N must never be sent out on a new one.
        if not self._inner.solve(relaxed(p, LAYER), careful=True):
            found = self._follower.paths.solve(p)
            if found is not None:
                return self._follower.begin(p, found)
        solution = self._inner.solve_leniently(p)
        return None if solution is None else (solution, None)
