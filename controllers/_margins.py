"""Margins: how far plans keep from each bound on a state or an output."""

from collections.abc import Mapping

import numpy as np

from .._core.checks import Array, Mask, as_number
from .._core.errors import InvalidArgumentError
from .._core.text import brief
from .._core.tolerances import RANK
from ..sets._plant import Model
from ..sets._statement import Bound

Margin = float | Mapping[str, float]
"""A share of the room to every bound, or by name a distance in the bound's own unit."""

LARGEST_SHARE = 0.9


def state_bounds(model: Model) -> list[Bound]:
    """The rows of the model's X, in the user's words."""
    return model.once("state bounds", lambda: model.quantities.bounds(model.x.set_outward(model.X)))


def input_bounds(model: Model) -> list[Bound]:
    return model.quantities.input_bounds(model.u.set_outward(model.U))


def rows_on_lags(model: Model) -> Mask:
    """The rows of X that a true plant may break. The others are rate limits on known inputs."""
    return np.asarray(model.X.H[:, : model.lags].any(axis=1))


def steady_rows(model: Model) -> Mask:
    """The rows of X that some equilibria come nearer to than others. A speed's is none."""
    return np.asarray(np.abs(model.X.H @ model.Mx).max(axis=1, initial=0.0) > RANK**0.5)


def row_margins(model: Model, margin: Margin) -> Array:
    """For each row of the scaled X, the distance that a user's `margin` keeps free.

    The room to a bound is its distance from the model's central equilibrium.
    """
    on_lags, room = rows_on_lags(model), model.X.h.clip(0)
    if not isinstance(margin, Mapping):
        return np.asarray(as_number("margin", margin, 0.0, LARGEST_SHARE) * room * on_lags)
    bounds, units = state_bounds(model), _units(model)
    margins = np.zeros(len(bounds))
    for name, distance in margin.items():
        wanted = str(name).replace("<=", "≤").replace(">=", "≥")
        rows = on_lags & [wanted in (bound.name, str(bound)) for bound in bounds]
        if not rows.any():
            known = [str(bound) for bound, has in zip(bounds, on_lags, strict=True) if has]
            raise InvalidArgumentError(
                f"margin names {brief(name)}, which is no bounded state or output. The bounds "
                f"are {', '.join(known) or 'only on inputs'}"
            )
        largest = float(((room * units)[rows]).min())
        margins[rows] = as_number(f"the margin of {name}", distance, 0.0, largest) / units[rows]
    return margins


def named_margins(model: Model, margins: Array) -> dict[str, float]:
    """The reverse of `row_margins`: for each bound, the distance in its own unit."""
    rows = zip(state_bounds(model), margins * _units(model), rows_on_lags(model), strict=True)
    return {str(bound): float(distance) for bound, distance, on_lags in rows if on_lags}


def _units(model: Model) -> Array:
    """For each row of the scaled X, a distance of 1 in the unit of its bound."""
    return np.array([np.linalg.norm(bound.row * model.x.scale) for bound in state_bounds(model)])
