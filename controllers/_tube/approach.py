"""How `TubeMPC` steers a state from outside the nominal domain into that domain.

The nominal domain is the domain of the MPC that steers the tube's nominal state.
"""

from functools import partial

from ..._core.checks import Array
from ...sets._plant import Model
from ...sets._polytope import Polytope, key_of, pontryagin_difference
from ...sets._reachable import robust_controllable_sets, scaled_disturbance
from .._layered import NestedSets
from .._safety import SetGuard


class Approach:
    """The sets R_0, R_1, … that lead a disturbed state into the domain of a tube's nominal MPC.

    R_0 is that domain, and is given as `first`. From every state of R_{i+1}, some input reaches R_i
    in one step for every disturbance.
    """

    def __init__(self, model: Model, disturbance: Polytope, first: Polytope) -> None:
        self._model = model
        self._W = scaled_disturbance(model, disturbance)
        compute = partial(robust_controllable_sets, model, model.x.set_to_scaled(first), self._W)
        self._sets = model.cached(("approach", key_of(self._W)), compute)
        self._outer = NestedSets(model, self._sets[1:] or self._sets)
        self._guards: dict[int, SetGuard] = {}

    def steps(self, state: Array) -> int:
        """Return how many steps, at least 1, surely take the state into the nominal MPC's domain.

        The result is 0 if no number of steps is known to be enough.
        """
        index = self._outer.index(state) + 1
        return index if index < len(self._sets) else 0

    def input(self, state: Array, wanted: Array, steps: int) -> Array:
        """Return the physical input nearest to `wanted` that surely makes one step of progress.

        The state is at most `steps` steps from the nominal MPC's domain. The next state is at most
        `steps` − 1 steps from it, for every disturbance.
        """
        if steps not in self._guards:
            self._guards[steps] = SetGuard(
                self._model, pontryagin_difference(self._sets[steps - 1], self._W)
            )
        applied: Array = self._guards[steps].safe_inputs(state[None], wanted[None])[0]
        return applied
