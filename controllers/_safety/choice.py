"""The choice of the guard for a plant and a disturbance."""

from typing import Any

import numpy as np

from ..._core.checks import Array, Mask
from ..._core.errors import InvalidArgumentError
from ..._core.linalg import spectral_radius
from ..._core.tolerances import MARGINAL
from ...sets import Plant, Polytope
from ...sets._plant import Model, model_of, plant_of
from ...sets._reachable import (
    ExplicitDomain,
    domain_of,
    ends_at_equilibrium,
    robust_set_of,
    tube_for,
    undisturbed_part,
)
from ...sets._uncertain import Uncertainty, build_robust, warn_of_unguarded_starts
from .._environment import read_env
from .._margins import Margin, Margins
from .._memory import Memory
from .._qp import filter_recovery_problem
from .next_state_check import NextStateCheck
from .path_guard import PathGuard
from .set_guard import Guard, SetGuard
from .soft_bounds import MarginGuard, SoftBounds, SubsetGuard
from .tail_guard import NoGuard, TailGuard
from .tube_guard import TubeGuard

NONLINEAR = "there is no guarantee where the true plant is nonlinear"


class Safety:
    """The guard for a plant, with its memory of the running episodes."""

    def __init__(
        self,
        model: Model,
        disturbance: Polytope | None,
        representation: str = "auto",
        margins: Margins | None = None,
    ) -> None:
        self._model = model
        self.memory = Memory()
        self.margins = Margins(model, None) if margins is None else margins
        self.caveat: str | None = None
        """A message that says where the guarantee does not cover the environment, or None."""
        narrowed = model_of(self.margins.narrowed(plant_of(model)))
        own = Memory()
        self._guard, self.representation, self.exact = _choose(
            narrowed, disturbance, representation, own
        )
        self.memory.include(own)
        if self.margins:
            outer = subset_guard(model, disturbance, representation, self.memory)
            soft = SoftBounds(self.margins.model, filter_recovery_problem(self.margins), outer)
            inner = SubsetGuard(self._guard, own)
            searches = self.representation == "implicit"
            self._guard = MarginGuard(self.margins, inner, soft, searches=searches)

    def correct(self, states: Array, actions: Array) -> tuple[Array, Mask, Mask]:
        """Return the safe actions, which rows were changed, and which have no safe action."""
        with self.memory:
            self.memory.reserve(len(states))
            return self._guard.correct(states, actions)

    def covers(self, states: Array) -> Mask:
        """Return a mask of the states that have a safe action. The memory stays unchanged."""
        actions = self._model.region.saturated(np.zeros((len(states), self._model.m)))
        with self.memory, self.memory.set_aside():
            _, _, lost = self.correct(states, actions)
            return ~lost


def subset_guard(model: Model, W: Polytope | None, wanted: str, memory: Memory) -> SubsetGuard:
    """Return a guard for the plant that can be called for any subset of the episodes.

    The guard forgets an episode whenever `memory` forgets that episode. `wanted` is the user's
    argument `representation`.
    """
    own = Memory()
    guard, _, _ = _choose(model, W, wanted, own)
    memory.include(own)
    return SubsetGuard(guard, own)


def _choose(
    model: Model, W: Polytope | None, wanted: str, memory: Memory
) -> tuple[Guard, str, bool]:
    """Return the guard, the representation of its safe set, and whether that set is maximal."""
    domain = domain_of(model, wanted)
    if W is None:
        if isinstance(domain, ExplicitDomain):
            return SetGuard(model, domain.scaled), "explicit", domain.exact
        if not len(model.X.h) and spectral_radius(model.A) <= 1 + MARGINAL**0.5:
            return NoGuard(), "implicit", True
        if not ends_at_equilibrium(model):
            return TailGuard(model, memory), "implicit", False
        return PathGuard(model, memory), "implicit", False
    robust_set = robust_set_of(model, W) if wanted == "explicit" else domain.robust_set(W)
    if robust_set is not None:
        guard = SetGuard(model, undisturbed_part(model, robust_set, W))
        return guard, "explicit", robust_set.status == "exact"
    tube = tube_for(model, W)
    inner, representation, _ = _choose(model_of(tube.nominal), None, wanted, memory)
    return TubeGuard(model, tube, inner, memory), representation, False


def guard_for(
    env: Any, representation: str, best_effort: bool, margin: Margin | None = None
) -> tuple[Safety, NextStateCheck]:
    """Return the guard for an environment, and the check that its steps agree with the model."""
    if read_env(env, "observe") == "output":
        raise InvalidArgumentError("the safety filter needs an environment that shows the state")
    plant = read_env(env, "plant")
    uncertainty = read_env(env, "uncertainty")
    margins = Margins(model_of(plant), margin)

    def build(guarded: Plant, W: Polytope | None) -> tuple[Safety, NextStateCheck]:
        model = model_of(guarded)
        return Safety(model, W, representation, margins), NextStateCheck(model, W)

    levels = Uncertainty.of(model_of(plant), uncertainty)
    nonlinear = read_env(env, "dynamics")
    if levels.exact and nonlinear is None:
        return build(plant, read_env(env, "disturbance"))
    try:
        if nonlinear is not None:
            raise InvalidArgumentError(NONLINEAR)
        safety, next_state_check = build_robust(plant, levels, build)
        safety.caveat = warn_of_unguarded_starts(
            model_of(plant), levels, safety.covers, "the safety filter"
        )
        return safety, next_state_check
    except InvalidArgumentError as error:
        if not best_effort:
            raise InvalidArgumentError(
                f"{error}. With best_effort=True, or in bench --filter best-effort, the safety "
                "filter goes by the model alone"
            ) from None
    # With `best_effort`, the guard ignores the uncertainty, and `NextStateCheck` accepts every next
    # state.
    anywhere = Polytope(np.zeros((0, plant.n_states)), [])
    safety = build(plant, None)[0]
    safety.caveat = "the safety filter goes by the model alone here, and has no guarantee"
    return safety, NextStateCheck(model_of(plant), anywhere)
