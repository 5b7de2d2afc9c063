"""The model, which is a plant in the form that set algorithms and controllers work with."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np

from ..._core.checks import Array
from ..._core.errors import BudgetError
from ..._core.immutable import Immutable
from ..._core.tolerances import SET
from .._motion import Motion, SteadyStates, stated_motion, whole_range
from .._polytope import Polytope, StarSampler
from .._statement import Quantities, Series, System
from .region import Axes, Region

_Result = TypeVar("_Result")


@dataclass(frozen=True, eq=False)
class Model(Immutable):
    """The plant around its central equilibrium, with states and inputs that range over about ±1.

    A, B, X and U are in these scaled coordinates. The axes `x` and `u` convert between them and
    physical units. The admissible equilibria are (Mx·θ, Mu·θ) for all θ with theta_H·θ ≤ theta_h,
    and θ = 0 is the central equilibrium. The rows of X and U have unit norm, and so do the
    constraints on (x, u) from which the rows of theta_H come.

    Controllers use these coordinates. Everything that defines an episode uses the coordinates of
    the model `task` instead.
    """

    A: Array
    B: Array
    X: Polytope
    U: Polytope
    x: Axes
    u: Axes
    physical: System
    """The system in the user's units."""
    quantities: Quantities
    region: Region
    """The task's ranges of states and of actions."""
    Mx: Array
    Mu: Array
    theta_H: Array
    theta_h: Array
    theta_vertices: Array | None
    """The coordinates θ of the vertices of X_s, as rows, or None if they are not known.

    They are known only if the model's units are the half-ranges of its bounds, for which the plant
    must be bounded, controllable and small.
    """
    ranks: tuple[int, ...]
    """The dimensions of the subspaces that the inputs can reach in 1, 2, … steps."""
    shortest_horizon: int
    """The fewest steps in which the inputs can take an equilibrium to any nearby equilibrium."""
    _motion: Motion | None = None
    _task: "TaskModel | None" = None
    _results: dict[Hashable, Any] = field(default_factory=dict)

    @property
    def n(self) -> int:
        return len(self.A)

    @property
    def m(self) -> int:
        return int(self.B.shape[1])

    @property
    def order(self) -> int:
        """The number of states that are not past inputs. These states come first."""
        return self.n - len(self.quantities.past)

    @property
    def has_room(self) -> bool:
        """Whether the central equilibrium is strictly inside X and U. If not, no equilibrium is."""
        return bool(np.r_[self.X.h, self.U.h].min(initial=np.inf) > SET)

    @property
    def has_vertices(self) -> bool:
        """Whether X_s is known by its vertices, so that explicit sets can be built on it."""
        return self.theta_vertices is not None

    @property
    def controllable(self) -> bool:
        return self.ranks[-1:] == (self.n,)

    @cached_property
    def bounded(self) -> bool:
        return self.physical.U.is_bounded and self.physical.X.is_bounded

    @cached_property
    def motion(self) -> Motion:
        """The size and the duration of transitions from the edge of X_s to its middle."""
        return self._motion or whole_range(self.physical, self.quantities)

    @cached_property
    def task(self) -> "TaskModel":
        """The model of the same plant that is scaled by the ranges of its task."""
        return self._task or TaskModel.like(self)

    @cached_property
    def series(self) -> list[Series]:
        """The user's states and outputs as plots show them, each with its bounds."""
        listed = self.quantities.series(self.physical.X)
        if self.task.has_ranges:
            return listed
        limits = self.physical.X.bounds.T[: len(listed)].tolist()
        boxed = [
            each._replace(lower=low, upper=high)
            for each, (low, high) in zip(listed, limits, strict=False)
        ]
        return boxed + listed[len(boxed) :]

    @cached_property
    def steady_states(self) -> SteadyStates:
        """The admissible equilibria in physical units, among which a user's setpoint is sought."""
        if not self.has_vertices:
            return self.motion.steady_states
        units = np.r_[self.x.scale, self.u.scale]
        basis = units[:, None] * np.vstack([self.Mx, self.Mu])
        return SteadyStates(
            np.r_[self.x.centre, self.u.centre], units, basis, self.theta_H, self.theta_h
        )

    @cached_property
    def equilibria(self) -> Polytope:
        """The set X_s, in scaled coordinates."""
        try:
            if self.theta_vertices is None:
                return self.Mx @ Polytope(self.theta_H, self.theta_h)
            return Polytope._hull(self.theta_vertices @ self.Mx.T, 1.0)
        except BudgetError as error:
            raise BudgetError(
                f"the equilibrium set X_s is too complex: {error}. It has a dimension for each "
                "input, so use fewer inputs"
            ) from None

    @cached_property
    def physical_equilibria(self) -> Polytope:
        """The set X_s, in physical units."""
        return self.x.set_to_physical(self.equilibria)

    def rate_limited(self, states: Array, inputs: Array) -> Array:
        """Returns a controller's inputs, clipped to their rate limits without leaving U.

        Each input is clipped separately, so that an input with a tight rate limit does not slow
        down the others. The result keeps the rate limits, so `applied_inputs` does not change it.

        The arguments are one whole state and one input, or rows of both, in physical units.
        """
        return self._kept_in_U(states, inputs, self.quantities.rate_limited(states, inputs))

    def applied_inputs(self, states: Array, wanted: Array) -> Array:
        """Returns the inputs that an environment applies for `wanted` inputs that lie in U.

        If U is a box, the result is that of `rate_limited`. Otherwise the moves of all inputs with
        a rate limit are shortened by the same factor, which keeps the direction of their move. For
        example, with rate limits of 1, the move (4, 1) becomes (1, 0.25), whereas `rate_limited`
        gives (1, 1) if U allows it. Neither rule can replace the other without changing episodes.

        The arguments are one whole state and one input, or rows of both, in physical units.
        """
        limited = self.quantities.rate_limited(states, wanted)
        rates = self.quantities.rates
        if rates is None or (np.count_nonzero(self.physical.U.H, axis=1) <= 1).all():
            return limited
        # A shortened move ends between the last input and the wanted input, which both lie in U.
        # The result can still be outside U if another input has no rate limit.
        last = wanted.copy()
        last[..., rates.inputs] = states[..., rates.previous]
        with np.errstate(all="ignore"):
            shares = np.where(limited == wanted, 1.0, (limited - last) / (wanted - last))
        shortened = last + shares.min(axis=-1, keepdims=True) * (wanted - last)
        return self._kept_in_U(states, wanted, shortened)

    def _kept_in_U(self, states: Array, wanted: Array, limited: Array) -> Array:
        """Returns `limited`, with each input that the rate limits took out of U brought back.

        Such an input is replaced by the nearest input in U that keeps the rate limits.
        """
        if self.region.allowed is None or self.quantities.rates is None:
            return limited
        unbounded = np.full(limited.shape, np.inf)
        lower = self.quantities.rate_limited(states, -unbounded)
        upper = self.quantities.rate_limited(states, unbounded)
        inside = self.region.admissible_between(limited, lower, upper)
        return np.where((limited == wanted).all(axis=-1, keepdims=True), limited, inside)

    def without_cache(self) -> Self:
        """Returns a copy of the model without the results that `cached` has stored.

        Only the result of `usual_ranges` is kept, because `use_bounds_as_ranges` may have set it.
        """
        kept: dict[Hashable, Any] = {
            key: value for key, value in self._results.items() if key == "usual ranges"
        }
        return replace(self, _results=kept, _task=self._task and self._task.without_cache())

    def merge_cache(self, twin: "Model") -> None:
        """Stores the results that `twin`, a copy of this model, has computed."""
        for key, result in twin._results.items():
            self._results.setdefault(key, result)
        if self._task is not None:
            self._task.merge_cache(twin.task)

    def cached(self, key: Hashable, compute: Callable[[], _Result]) -> _Result:
        """Returns the result of `compute`, which runs only the first time that `key` is asked for.

        The stored result is shared by all code that uses this model.
        """
        if key not in self._results:
            self._results[key] = compute()
        result: _Result = self._results[key]
        return result


@dataclass(frozen=True, eq=False)
class TaskModel(Model):
    """The plant scaled by the ranges of its task, from which episodes and Φ are computed.

    Its `motion` is measured on the transition from the user's start to the user's setpoint, if the
    user gave one. The episode of a seed must never change, so this scale must never change either.
    """

    setpoints: StarSampler | None = None
    """The sampler of setpoints, as physical states.

    If it is None, setpoints range over X_s and starts range over S_∞.
    """

    @staticmethod
    def like(model: Model, **changes: Any) -> "TaskModel":
        """Returns a task model that has the scale of `model`, and shares its stored results."""
        parts = {each.name: getattr(model, each.name) for each in fields(Model)}
        return TaskModel(**parts | changes)

    @property
    def has_ranges(self) -> bool:
        """Whether starts and setpoints have ranges from the user or from the task's motion.

        If not, they range over all of S_∞ and X_s.
        """
        return self.setpoints is not None

    @cached_property
    def motion(self) -> Motion:
        """The size and the duration of the task's transitions."""
        return self._motion or stated_motion(self.physical, self.quantities)

    @cached_property
    def task(self) -> "TaskModel":
        return self
