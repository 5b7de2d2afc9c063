"""The model: a plant as sets and controllers see it."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..._core.checks import Array
from ..._core.errors import BudgetError
from ..._core.immutable import Immutable
from ..._core.tolerances import SET
from .._polytope import Polytope, StarSampler
from .._statement import Quantities, Series, System
from .motion import Motion, motion_of
from .region import Axes, Region
from .rests import Rests

_Result = TypeVar("_Result")


class Stated(NamedTuple):
    motion: Motion
    setpoints: StarSampler
    """Of physical states."""


@dataclass(frozen=True, eq=False)
class Model(Immutable):
    """The plant around its central equilibrium, with states and inputs of about unit range.

    A, B, X and U are in these scaled coordinates, which `x` and `u` convert from and to the user's.
    The admissible equilibria are (Mx·θ, Mu·θ) for θ in {theta_H·θ ≤ theta_h}, a set with θ = 0
    strictly inside. The rows of X, U and that set have unit norm in x, u or (x, u).

    A *classical* model is of the paper's class: controllable, with bounded X and U, which give its
    scale and its task region. For any other, these come from how far the plant moves.
    """

    A: Array
    B: Array
    X: Polytope
    U: Polytope
    x: Axes
    u: Axes
    physical: System
    """The same system in the user's units."""
    quantities: Quantities
    region: Region
    Mx: Array
    Mu: Array
    theta_H: Array
    theta_h: Array
    theta_vertices: Array
    """Of a classical model. Any other has just the centre here."""
    ranks: tuple[int, ...]
    """The dimension that 1, 2, … steps of input can span."""
    moving_horizon: int
    """The fewest steps in which the input can take one equilibrium to any near one."""
    stated: Stated | None = None
    """What a model that is not classical has in place of sets."""
    _results: dict[Hashable, Any] = field(default_factory=dict)

    @property
    def n(self) -> int:
        return len(self.A)

    @property
    def m(self) -> int:
        return int(self.B.shape[1])

    @property
    def has_room(self) -> bool:
        """Whether the central equilibrium, and so any, is strictly inside the constraints."""
        return bool(np.r_[self.X.h, self.U.h].min(initial=np.inf) > SET)

    @property
    def classical(self) -> bool:
        return self.stated is None

    @property
    def controllable(self) -> bool:
        return self.ranks[-1:] == (self.n,)

    @cached_property
    def bounded(self) -> bool:
        return self.classical or (self.physical.U.is_bounded and self.physical.X.is_bounded)

    @cached_property
    def motion(self) -> Motion:
        return self.stated.motion if self.stated else motion_of(self.physical, self.quantities)

    @cached_property
    def series(self) -> list[Series]:
        """What is plotted of a state."""
        listed = self.quantities.series(self.physical.X)
        if not self.classical:
            return listed
        limits = self.physical.X.bounds.T[: len(listed)].tolist()
        boxed = [
            each._replace(lower=low, upper=high)
            for each, (low, high) in zip(listed, limits, strict=False)
        ]
        return boxed + listed[len(boxed) :]

    @cached_property
    def rests(self) -> Rests:
        """The admissible equilibria, from which a user's setpoints are picked."""
        if self.stated:
            return self.stated.motion.rests
        units = np.r_[self.x.scale, self.u.scale]
        basis = units[:, None] * np.vstack([self.Mx, self.Mu])
        return Rests(np.r_[self.x.centre, self.u.centre], units, basis, self.theta_H, self.theta_h)

    @cached_property
    def equilibria(self) -> Polytope:
        """X_s, scaled."""
        try:
            if not self.classical:
                return self.Mx @ Polytope(self.theta_H, self.theta_h)
            return Polytope._hull(self.theta_vertices @ self.Mx.T, 1.0)
        except BudgetError as error:
            raise BudgetError(
                f"the equilibrium set X_s is too complex: {error}. It has a dimension for each "
                "input, so use fewer inputs"
            ) from None

    @cached_property
    def physical_equilibria(self) -> Polytope:
        return self.x.set_outward(self.equilibria)

    def afresh(self) -> "Model":
        """A copy that has computed nothing but its ranges."""
        kept: dict[Hashable, Any] = {
            key: value for key, value in self._results.items() if key == "usual ranges"
        }
        return replace(self, _results=kept)

    def adopt(self, twin: "Model") -> None:
        """Take over what a copy of this model has computed."""
        for key, result in twin._results.items():
            self._results.setdefault(key, result)

    def once(self, key: Hashable, compute: Callable[[], _Result]) -> _Result:
        """A result that is computed once, and then shared by every user of this model."""
        if key not in self._results:
            self._results[key] = compute()
        result: _Result = self._results[key]
        return result
