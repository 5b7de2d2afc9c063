"""The layered MPC of Anderson, D'Jorge, González, Ferramosca and Actis (2018)."""

import numpy as np
from numpy.typing import ArrayLike

from ..sets import Plant, Polytope, is_contractive
from ..sets._checks import Array, Indices, Mask, as_choice, as_count, as_weight
from ..sets._controllable import layer_indices
from ..sets._domain import chosen_sets
from ..sets._tolerances import MAX_HORIZON
from ._base import MPC
from ._escape import Escape
from ._implicit import ImplicitLayers
from ._layers import ExplicitLayers
from ._standard import Solution
from ._tracking import SOLVERS, tracking_solver


class LayeredMPC(MPC):
    """With a short horizon N, steers every state of S_∞ to any equilibrium.

    In layer k ≥ 1, that is in S_{(k+1)N} without S_{kN}, it minimises
    Σ d_Q(x_j, S_{kN}) + d_R(u_j, Ψ(S_{kN})) subject to x_N in S_{kN}, where d is a squared
    distance, and of the minimisers takes the one with least Σ ‖u_j‖²_R. In layer 0, which is S_N,
    it is `TrackingMPC` with the terminal equality. No set depends on the setpoint. The one addition
    to the paper: a state that stalls on the edge of X_s leaves it along a longer path.

    A weight is a scalar, a diagonal or a matrix. `solver` is "daqp" or "ecos". Outside S_∞ it
    raises `OutsideDomainError`, or with `on_infeasible="recover"` warns and violates least.

    The layers are explicit sets if the plant has at most three states and the sets converge within
    1,000 vertices. Otherwise they are implicit: hulls of X_s and the points of one long path from
    the state. `representation="explicit"` or `"implicit"` overrides that choice.
    """

    def __init__(
        self,
        plant: Plant,
        horizon: int,
        *,
        Q: ArrayLike | None = None,
        R: ArrayLike | None = None,
        T: ArrayLike | None = None,
        solver: str = "daqp",
        on_infeasible: str = "raise",
        representation: str = "auto",
    ) -> None:
        super().__init__(plant, Q, R, T, on_infeasible)
        as_weight("Q", self._physical_weights.Q, self._n)  # a distance needs a definite weight
        self._horizon = as_count("horizon", horizon, 1, MAX_HORIZON)
        as_choice("solver", solver, SOLVERS)
        self._require_mobility()
        self._sequence = sequence = chosen_sets(plant, representation)
        self._inner = tracking_solver(plant, self._horizon, self._weights, "equality", solver)
        self._escape = Escape(plant, self._horizon, self._weights, self._inner, solver)
        self._layers: ExplicitLayers | ImplicitLayers
        if sequence is None:
            self._layers = ImplicitLayers(plant, horizon, self._weights, self._inner, solver)
        else:
            sets = [sequence._scaled[i] for i in layer_indices(len(sequence), self._horizon)]
            self._layers = ExplicitLayers(plant, horizon, self._weights, sets, self._inner, solver)

    @property
    def representation(self) -> str:
        """Of the layers in use: "explicit" or "implicit"."""
        return "implicit" if self._sequence is None else "explicit"

    @property
    def exact(self) -> bool:
        """Whether the domain is known to be all of S_∞. Otherwise it lies within S_∞."""
        return self._sequence is not None and self._sequence.status == "exact"

    @property
    def sets(self) -> tuple[Polytope, ...]:
        """S_N, S_2N, … up to the domain. Implicit layers have none."""
        return () if self._sequence is None else self._sequence.every(self._horizon)

    @property
    def contractive(self) -> bool | None:
        """Whether the paper's sufficient condition for its Assumption 5.1 holds.

        The controller converges either way. For implicit layers it is unknown, and None.
        """
        return None if self._sequence is None else is_contractive(self._plant, self._horizon)

    def reset(self) -> None:
        super().reset()
        self._layers.forget()

    def _input(self, p: Array, slot: int) -> Array:
        memory, step = self._memory, None
        if (place := memory.get(slot)) is not None and place.setpoint:
            step = self._escape.resume(p, place)
            memory[slot] = place._replace(setpoint=None)
        if step is None:
            found = self._inner.recall(p)  # its tests pass only within S_N
            if found is None:
                found = self._layers.input(p, memory, slot)
                if found is None:
                    raise self._outside(p, self._layers.limit)
            elif self._inner.unconstrained:
                return found
            if not self._escape.creeps(p, found) or not (step := self._escape.begin(p, found)):
                return found
        first: Array = step[0].inputs[0]
        memory[slot] = step[1]
        return first

    def _inputs(self, P: Array, slots: Indices) -> tuple[Array, Mask]:
        inputs, found = self._layers.inputs(P)
        found &= ~self._escape.creeping(P, inputs)
        if escaping := [slot for slot, place in self._memory.items() if place and place.setpoint]:
            found &= ~np.isin(slots, escaping)
        return inputs, found

    def _plan(self, p: Array) -> tuple[Solution, int | None]:
        step = self._escape.resume(p, self._memory.get(0))
        if step is None:
            result = self._layers.plan(p, self._memory)
            if result is None:
                raise self._outside(p, self._layers.limit)
            first = result[0].inputs[0]
            if not self._escape.creeps(p, first) or not (step := self._escape.begin(p, first)):
                return result
        return step[0], 0

    def _covers(self, p: Array) -> bool:
        return self._layers.covers(p)

    def _recovery(self, state: Array) -> Array:
        return self._layers.recovery(state)
