"""The recoverable set S_∞, and the samplers of the starts and setpoints that lie in it."""

import warnings
from typing import Protocol

from ..._core.checks import Array, as_choice
from ..._core.errors import BudgetError, InvalidArgumentError, NumericalError
from ..._core.limits import MAX_EXPLICIT_STATES, MAX_EXPLICIT_VERTICES
from ..._core.tolerances import SETPOINT_SHRINK
from .._plant import Model, model_of
from .._polytope import Polytope, Sampler, as_polytope, key_of, shrunk_set, uniform_sampler
from .controllable import SetSequence, layer_indices, sequence_of
from .rays import Rays
from .robust import RobustInvariantSet, robust_set_of
from .starts import StatedStarts
from .tube import tube_for


class Domain(Protocol):
    """The recoverable set S_∞ as environments and controllers see it, in physical units."""

    representation: str
    """How the recoverable set is stored: "explicit" as polytopes, or "implicit" without them."""
    exact: bool
    """Whether the stored set is known to be all of S_∞. Otherwise it may be only a part of S_∞."""

    @property
    def starts(self) -> Sampler: ...

    def layers(self, horizon: int) -> tuple[Polytope, ...]:
        """Return the sets S_N, S_2N, … up to the largest one, or () without explicit sets."""

    def extreme_states(self) -> Array:
        """Return states whose convex hull, taken together with X_s, contains every start."""

    def robust_set(self, disturbance: Polytope) -> RobustInvariantSet | None:
        """Return the robust control invariant set, or None if it cannot be computed."""


class ExplicitDomain:
    """The recoverable set, represented by the sets S_i as polytopes."""

    representation = "explicit"

    def __init__(self, model: Model, sets: SetSequence) -> None:
        self._model = model
        self.sets = sets
        self.exact = sets.status == "exact"
        self.scaled = sets._scaled[-1]

    @property
    def starts(self) -> Sampler:
        return uniform_sampler(self.sets[-1])

    def layers(self, horizon: int) -> tuple[Polytope, ...]:
        return self.sets.every(horizon)

    def scaled_layers(self, horizon: int) -> list[Polytope]:
        return [self.sets._scaled[index] for index in layer_indices(len(self.sets), horizon)]

    def extreme_states(self) -> Array:
        return self.sets[-1].vertices

    def robust_set(self, disturbance: Polytope) -> RobustInvariantSet | None:
        def within_budget() -> RobustInvariantSet | None:
            try:
                return robust_set_of(self._model, disturbance)
            except (BudgetError, NumericalError):
                return None

        W = as_polytope("disturbance", disturbance, self._model.n)
        return self._model.cached(("explicit robust set", key_of(W)), within_budget)


class ImplicitDomain:
    """The recoverable set without polytopes: the states from which a solver finds a path to X_s."""

    representation = "implicit"
    exact = False

    def __init__(self, model: Model) -> None:
        self._model = model

    @property
    def starts(self) -> Rays:
        return self._model.cached("rays", lambda: Rays(self._model))

    def layers(self, horizon: int) -> tuple[Polytope, ...]:
        return ()

    def extreme_states(self) -> Array:
        if (stated := _stated_starts(self._model)) is not None:
            return stated.points
        return self._model.x.to_physical(self.starts.ends())

    def robust_set(self, disturbance: Polytope) -> None:
        return None


def domain_of(model: Model, representation: str = "auto") -> Domain:
    """Return the recoverable set of a model, in the requested representation.

    With "auto", explicit sets are used if the plant is small and the sets S_i converge within the
    limits on their steps and vertices.
    """
    as_choice("representation", representation, ("auto", "explicit", "implicit"))
    if representation == "implicit" or (representation == "auto" and not model.has_vertices):
        return ImplicitDomain(model)
    if not model.controllable:
        raise InvalidArgumentError("explicit layers need a controllable plant")
    sets = model.cached("explicit sets", lambda: _small_sets(model))
    if sets is None and representation == "explicit":
        sets = sequence_of(model)
        if not sets.converged:
            warnings.warn(
                f"the controllable sets have not converged after {len(sets) - 1} steps, so "
                "the domain is only a part of S_∞",
                stacklevel=3,
            )
    return ImplicitDomain(model) if sets is None else ExplicitDomain(model, sets)


def _small_sets(model: Model) -> SetSequence | None:
    """Return the sets S_i if the plant is small and they converge with few vertices, or None."""
    if model.n > MAX_EXPLICIT_STATES:
        return None
    try:
        sets = sequence_of(model, max_vertices=MAX_EXPLICIT_VERTICES)
    except NumericalError:
        return None
    return sets if sets.converged else None


def start_sampler(model: Model, disturbance: Polytope | None = None) -> Sampler:
    """Return a sampler of physical states from which an episode can avoid every violation.

    If a set of disturbances is given, that holds for every sequence of disturbances in the set.
    """
    task = model.task
    if disturbance is None:
        return _stated_starts(task) or domain_of(task).starts
    if (robust_set := domain_of(task).robust_set(disturbance)) is not None:
        return uniform_sampler(robust_set)
    return start_sampler(model_of(tube_for(task, disturbance).nominal))


def _stated_starts(model: Model) -> StatedStarts | None:
    """Return a sampler from the task's range of starts, or None if starts fill the set S_∞."""
    task = model.task
    if (setpoints := task.setpoints) is None:
        return None
    return task.cached("starts", lambda: StatedStarts(task, setpoints))


def setpoint_sampler(model: Model, disturbance: Polytope | None = None) -> Sampler:
    """Return a sampler of setpoints, as physical equilibrium states.

    If a set of disturbances is given, only equilibria that can be held against it are drawn.
    """
    task = model.task
    if task.setpoints is None:
        return uniform_sampler(setpoint_set(task, disturbance))
    if disturbance is None:
        return task.setpoints
    return setpoint_sampler(model_of(tube_for(task, disturbance).nominal))


def setpoint_set(model: Model, disturbance: Polytope | None = None) -> Polytope:
    """Return the physical set of the setpoints, for a task that draws them from all of X_s.

    X_s is shrunk slightly. With a disturbance, only equilibria that can be held against it remain.
    """
    equilibria = model.physical_equilibria
    if disturbance is not None:
        try:
            equilibria = tube_for(model, disturbance).nominal.equilibria
        except InvalidArgumentError:
            # The plant has no tube. It may still have a robust invariant set, because saturating
            # inputs can reject larger disturbances than a linear feedback can.
            robust_set = domain_of(model).robust_set(disturbance)
            if robust_set is None:
                raise
            equilibria = (equilibria & robust_set).minimal()
            if equilibria.is_empty:
                raise
    return shrunk_set(equilibria, 1 - SETPOINT_SHRINK)
