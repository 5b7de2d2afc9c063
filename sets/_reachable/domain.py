"""S_∞, the states that can be saved, and within it the starts and setpoints of episodes."""

import warnings
from typing import Protocol

from ..._core.checks import Array, as_choice
from ..._core.errors import BudgetError, InvalidArgumentError, NumericalError
from ..._core.limits import MAX_EXPLICIT_STATES, MAX_EXPLICIT_VERTICES
from ..._core.tolerances import SETPOINT_SHRINK
from .._plant import Model, model_of
from .._polytope import Polytope, Sampler, as_polytope, key_of, shrunk, uniform_sampler
from .controllable import SetSequence, layer_indices, sequence_of
from .rays import Rays
from .robust import RobustInvariantSet, robust_set_of
from .starts import StatedStarts
from .tube import tube_for


class Domain(Protocol):
    """What environments and controllers know of S_∞. States and sets are in physical units."""

    representation: str
    """Either "explicit" or "implicit"."""
    exact: bool
    """Whether it is known to be all of S_∞. Otherwise it lies within S_∞."""

    @property
    def starts(self) -> Sampler: ...

    def layers(self, horizon: int) -> tuple[Polytope, ...]:
        """S_N, S_2N, … up to the domain, if they are known."""

    def extreme_states(self) -> Array:
        """States whose hull, with X_s, holds every start."""

    def robust_set(self, disturbance: Polytope) -> RobustInvariantSet | None:
        """The robust control invariant set, or None where it is out of reach."""


class ExplicitDomain:
    """The controllable sets, as polytopes."""

    representation = "explicit"

    def __init__(self, model: Model, sets: SetSequence) -> None:
        self._model, self.sets = model, sets
        self.exact, self.scaled = sets.status == "exact", sets._scaled[-1]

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
        return self._model.once(("explicit robust set", key_of(W)), within_budget)


class ImplicitDomain:
    """The states from which a program finds a path to X_s."""

    representation, exact = "implicit", False

    def __init__(self, model: Model) -> None:
        self._model = model

    @property
    def starts(self) -> Rays:
        return self._model.once("rays", lambda: Rays(self._model))

    def layers(self, horizon: int) -> tuple[Polytope, ...]:
        return ()

    def extreme_states(self) -> Array:
        if (stated := _stated_starts(self._model)) is not None:
            return stated.points
        return self._model.x.outward(self.starts.ends())

    def robust_set(self, disturbance: Polytope) -> None:
        return None


def domain_of(model: Model, representation: str = "auto") -> Domain:
    """Explicit if the sets converge within their budget, unless the user overrides that choice."""
    as_choice("representation", representation, ("auto", "explicit", "implicit"))
    if representation == "implicit" or (representation == "auto" and not model.has_vertices):
        return ImplicitDomain(model)
    if not model.controllable:
        raise InvalidArgumentError("explicit layers need a controllable plant")
    sets = model.once("explicit sets", lambda: _small_sets(model))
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
    if model.n > MAX_EXPLICIT_STATES:
        return None
    try:
        sets = sequence_of(model, max_vertices=MAX_EXPLICIT_VERTICES)
    except NumericalError:
        return None
    return sets if sets.converged else None


def start_sampler(model: Model, disturbance: Polytope | None = None) -> Sampler:
    """Of physical states from which an episode can be completed, whatever the disturbance."""
    task = model.task
    if disturbance is None:
        return _stated_starts(task) or domain_of(task).starts
    if (held := domain_of(task).robust_set(disturbance)) is not None:
        return uniform_sampler(held)
    return start_sampler(model_of(tube_for(task, disturbance).nominal))


def _stated_starts(model: Model) -> StatedStarts | None:
    task = model.task
    if (setpoints := task.setpoints) is None:
        return None
    return task.once("starts", lambda: StatedStarts(task, setpoints))


def setpoint_sampler(model: Model, disturbance: Polytope | None = None) -> Sampler:
    """Of physical equilibria. Under a disturbance, of those that can be held."""
    task = model.task
    if task.setpoints is None:
        return uniform_sampler(setpoint_set(task, disturbance))
    if disturbance is None:
        return task.setpoints
    return setpoint_sampler(model_of(tube_for(task, disturbance).nominal))


def setpoint_set(model: Model, disturbance: Polytope | None = None) -> Polytope:
    """The physical setpoints of a task that states none."""
    equilibria = model.physical_equilibria
    if disturbance is not None:
        try:
            equilibria = tube_for(model, disturbance).nominal.equilibria
        except InvalidArgumentError:
            # Saturating inputs can hold a state against more than a linear feedback can.
            held = domain_of(model).robust_set(disturbance)
            if held is None or (equilibria := (equilibria & held).minimal()).is_empty:
                raise
    return shrunk(equilibria, 1 - SETPOINT_SHRINK)
