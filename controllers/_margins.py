"""Margins, the distances that plans keep free before the bounds on states and outputs."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from .._core.checks import Array, Mask, as_number
from .._core.errors import InvalidArgumentError
from .._core.text import short_repr
from .._core.tolerances import INCIDENCE, INTERIOR, RANK, RELAXATION
from ..sets import Plant, Polytope
from ..sets._plant import Axes, Model, constrained_plant, model_of, setpoint_ranges
from ..sets._statement import Bound

Margin = float | Mapping[str, float]
"""A share of the room to every bound, or a dict of distances by name, in physical units."""

LARGEST_SHARE = 0.9
"""The largest share of the room that a margin may take. A share of 1 would leave no room."""

_LEAST_SLACK_UNIT = 0.02
"""A slack of 1 widens a soft bound by at least this share of the room to that bound."""


class Margins:
    """A user's `margin`, for a controller or a filter that plans with narrower bounds.

    An instance is true if at least one bound has a margin.
    """

    def __init__(self, model: Model, margin: Margin | None) -> None:
        self.model = model
        self.rows = np.zeros(len(model.X.h)) if margin is None else row_margins(model, margin)
        """The distance that is kept free before each row of the scaled X."""
        on_states = state_bound_rows(model)
        self._H = model.X.H[on_states] / model.x.scale
        self._h = (model.X.h - self.rows + RELAXATION)[on_states] + self._H @ model.x.centre

    def __bool__(self) -> bool:
        return bool(self.rows.any())

    def by_name(self) -> dict[str, float]:
        """Return the margin of each bound in physical units, keyed by the text of the bound."""
        return named_margins(self.model, self.rows)

    def entered_by(self, states: Array) -> Mask:
        """Whether a physical state lies in a margin or outside X. A batch gives a mask."""
        return np.asarray((states @ self._H.T > self._h).any(axis=-1))

    def narrowed(self, plant: Plant) -> Plant:
        """Return `plant` with its bounds tightened by the margins.

        The bounds of `plant` may already be tighter than those of the model that the margins were
        made for.
        """
        if not self:
            return plant
        model = model_of(plant)
        key = "narrowed", self.rows.tobytes(), self._h.tobytes()
        return model.cached(key, lambda: self._narrowed(model))

    def _narrowed(self, model: Model) -> Plant:
        axes = self.model.x
        X = self.model.X
        limits = X.h if model is self.model else axes.set_to_scaled(model.physical.X).support(X.H)
        inner = Polytope(X.H, limits - self.rows)
        if inner.affine_dimension < model.n:
            raise InvalidArgumentError("margin is too large: it leaves no room between the bounds")
        return constrained_plant(
            _with_central_setpoints(model), axes.set_to_physical(inner), model.physical.U
        )


def _with_central_setpoints(model: Model) -> Model:
    """Return the model with its range of setpoints widened around the central equilibrium.

    A stated problem needs at least one setpoint that can be held, but all setpoints of its stated
    range may lie in a margin.
    """
    if not model.task.has_ranges:
        return model
    quantities = model.quantities
    lower, upper = setpoint_ranges(model)
    central = quantities.outputs(model.x.centre)
    motion = model.task.motion.y
    y_range = np.array([np.minimum(lower, central - motion), np.maximum(upper, central + motion)])
    return replace(
        model, quantities=replace(quantities, given={**quantities.given, "y_range": y_range})
    )


def state_bounds(model: Model) -> list[Bound]:
    """Return the rows of the model's X as bounds with the user's names and units."""
    return model.cached(
        "state bounds", lambda: _physical_bounds(model.quantities.bounds, model.x, model.X)
    )


def input_bounds(model: Model) -> list[Bound]:
    """Return the rows of the model's U as bounds with the user's names and units."""
    named = model.quantities.input_bounds
    return model.cached("input bounds", lambda: _physical_bounds(named, model.u, model.U))


def _physical_bounds(
    named: Callable[[Polytope], list[Bound]], axes: Axes, scaled: Polytope
) -> list[Bound]:
    """Return the rows of a scaled set as named bounds in physical units.

    A bound's value that differs from zero only by the rounding of the scaling is set to zero.
    """
    bounds = named(axes.set_to_physical(scaled))
    sizes = [
        np.abs(each.row) @ (axes.scale + np.abs(axes.centre)) + abs(each.offset) for each in bounds
    ]
    return [
        bound if abs(bound.limit) > INCIDENCE * size else bound._replace(limit=0.0)
        for bound, size in zip(bounds, sizes, strict=True)
    ]


def state_bound_rows(model: Model) -> Mask:
    """Return a mask of the rows of X that bound the plant's own states or its outputs.

    A true plant can violate these rows. The other rows involve only past inputs, which are known
    exactly. Rate limits are among those other rows.
    """
    return np.asarray(model.X.H[:, : model.order].any(axis=1))


def steady_rows(model: Model) -> Mask:
    """Return a mask of the rows of X to which some equilibria are nearer than others.

    A bound on a speed is not such a row, because the speed is zero at every equilibrium.
    """
    return np.asarray(np.abs(model.X.H @ model.Mx).max(axis=1, initial=0.0) > RANK**0.5)


def row_margins(model: Model, margin: Margin, unnamed: float = 0.0) -> Array:
    """Return the distance that a user's `margin` keeps free before each row of the scaled X.

    The room to a bound is its distance from the model's central equilibrium. If `margin` is a dict,
    the bounds that it does not name get the value `unnamed`.
    """
    on_states = state_bound_rows(model)
    room = model.X.h.clip(0)
    if not isinstance(margin, Mapping):
        return np.asarray(as_number("margin", margin, 0.0, LARGEST_SHARE) * room * on_states)
    bounds = state_bounds(model)
    units = _units(model)
    margins = np.where(on_states, unnamed, 0.0)
    for name, distance in margin.items():
        wanted = str(name).replace("<=", "≤").replace(">=", "≥")
        rows = on_states & [wanted in (bound.name, str(bound)) for bound in bounds]
        if not rows.any():
            known = [str(bound) for bound, has in zip(bounds, on_states, strict=True) if has]
            raise InvalidArgumentError(
                f"margin names {short_repr(name)}, which is no bounded state or output. The bounds "
                f"are {', '.join(known) or 'only on inputs'}"
            )
        largest = float(((room * units)[rows]).min())
        margins[rows] = as_number(f"the margin of {name}", distance, 0.0, largest) / units[rows]
    return margins


def named_margins(model: Model, margins: Array) -> dict[str, float]:
    """Convert scaled margins, one for each row of X, to physical distances keyed by the bound."""
    rows = zip(state_bounds(model), margins * _units(model), state_bound_rows(model), strict=True)
    return {str(bound): float(distance) for bound, distance, on_states in rows if on_states}


def slack_units(model: Model, margins: Array) -> Array:
    """Return how far a slack of 1 widens each row of the scaled X.

    That distance is the margin of the row, but at least a fixed share of the room to the bound.
    """
    return np.maximum(margins, _LEAST_SLACK_UNIT * model.X.h.clip(INTERIOR))


def in_json_types(margin: Margin) -> Margin:
    """Return a checked `margin` in plain JSON types, so that a stored spec can hold it."""
    if isinstance(margin, Mapping):
        return {str(name): float(distance) for name, distance in margin.items()}
    return float(margin)


def _units(model: Model) -> Array:
    """Return, for each row of the scaled X, the physical size of a scaled distance of 1."""
    return np.array([np.linalg.norm(bound.row * model.x.scale) for bound in state_bounds(model)])
