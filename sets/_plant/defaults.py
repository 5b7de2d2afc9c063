"""The horizon and the ranges that suit a plant, where the user gives none."""

from typing import NamedTuple

import numpy as np

from ..._core.checks import Array
from ..._core.errors import InvalidArgumentError
from ..._core.linalg import lqr_gain, row_norms, spectral_radius, trajectory
from ..._core.tolerances import FAINTEST, INTERIOR, RANK, SLIGHT_WEIGHT, SLOWEST_LOOP
from .._motion import decay_steps, response_sizes
from .model import Model
from .region import box_axes

_LOOSE = 4.0
"""A bound this many times wider than the plant can move is no measure of it."""

_PLACEHOLDER = 100.0
"""A bound this many times wider than the plant can move is as good as absent."""

INPUT_SHARE = 0.01
"""Of an input at its half-range, where a state at its own costs 1."""

_FOLDS, _FEW_STEPS = 2.0, 30
"""A move is mostly made once it has decayed by e to this power. So few steps are never slow."""

_SLOW, _CRAWL = 1000, 5000
"""Steps for a move beyond which a default horizon is lengthened, and a user's is warned of."""

_LONGEST_DEFAULT = 200


class Ranges(NamedTuple):
    """Of a model that is scaled by its bounds, in physical units."""

    x: Array
    u: Array
    loose: bool
    """Whether some bound is far wider than the plant can move, so that these are not its scale."""


def usual_ranges(model: Model) -> Ranges:
    """How far the inputs can move each state, and how much input that state leaves use for."""

    def compute() -> Ranges:
        reach = _reach(model)
        return reach if reach.loose else Ranges(model.x.scale, model.u.scale, loose=False)

    return model.once("usual ranges", compute)


def _reach(model: Model) -> Ranges:
    A, B, X, U, _ = model.physical
    widths = box_axes(X).scale
    with np.errstate(divide="ignore"):
        u = np.minimum(model.u.scale, (2 * widths[:, None] / np.abs(B)).min(axis=0))
    x = np.minimum(widths, np.maximum(response_sizes(A, B) @ u, FAINTEST * model.x.scale))
    return Ranges(x, u, loose=bool((np.r_[widths, box_axes(U).scale] > _LOOSE * np.r_[x, u]).any()))


def has_placeholders(model: Model) -> bool:
    """Whether a model that is scaled by its bounds had better not be.

    Only a stated problem may leave a bound out, so only there does a far one count as left out.
    """
    if not model.quantities.by_outputs:
        return False
    return bool((box_axes(model.physical.X).scale > _PLACEHOLDER * _reach(model).x).any())


def goes_by_bounds(model: Model) -> bool:
    """Whether the default weights and horizon follow from the bounds, and not from the motion.

    A stated problem's do only where the bounds are a fair measure: none is loose, and the weights
    1/range² make no slower moves than the bounds allow.
    """

    def is_fair() -> bool:
        if usual_ranges(model).loose:
            return False
        K = riccati(model, np.eye(model.n), INPUT_SHARE * np.eye(model.m))[0]
        return decay_steps(model.A + model.B @ K, _FOLDS) <= max(model.motion.steps, _FEW_STEPS)

    if not (model.has_vertices and model.quantities.by_outputs):
        return model.has_vertices
    return model.once("fair bounds", is_fair)


def trust_bounds(model: Model) -> None:
    """Take the bounds as the plant's ranges, as the catalogue's released settings do."""
    model.once("usual ranges", lambda: Ranges(model.x.scale, model.u.scale, loose=False))


def default_horizon(model: Model) -> int:
    """Short, yet with steps to spare once the input has spanned the states, and no crawling."""
    spanned = len(model.ranks)
    horizon = min(max(spanned + 2, min(10, 2 * spanned + 1)), _LONGEST_DEFAULT)
    if not goes_by_bounds(model):
        return max(horizon, min(model.motion.steps // 10, 30))
    return _brisk_horizon(model, horizon) if _move_steps(model, horizon) > _SLOW else horizon


def crawl(model: Model, horizon: int) -> str | None:
    """A warning, if a terminal equality at this horizon makes moves far slower than need be."""
    if (steps := _move_steps(model, horizon)) > _CRAWL:
        better = _brisk_horizon(model, horizon)
        if steps > 10 * _move_steps(model, better):
            return (
                f"with horizon {horizon} the state will crawl: a move between setpoints takes some "
                f"{steps:.0e} steps. Take a horizon of about {better}, or AgileMPC"
            )
    return None


def _brisk_horizon(model: Model, horizon: int) -> int:
    """Lengthened while that pays, until a move takes a few horizons."""
    steps = _move_steps(model, horizon)
    while steps > 4 * horizon and (longer := horizon * 5 // 4 + 1) <= _LONGEST_DEFAULT:
        if (fewer := _move_steps(model, longer)) > 0.95 * steps:
            break
        horizon, steps = longer, fewer
    return horizon


def _move_steps(model: Model, horizon: int) -> float:
    """About how long a wide move takes, if the plant must be able to stop within the horizon.

    The plant covers that share of the move in half a horizon whose gentlest inputs just fit.
    """
    if model.theta_vertices is None:
        return horizon
    ends = model.theta_vertices @ model.Mx.T
    end = ends[row_norms(ends).argmax()]
    K = stabiliser(model)
    responses = trajectory(model.A + model.B @ K, model.B, horizon)[::-1]
    pushes = np.linalg.lstsq(np.hstack(list(responses)), end, rcond=None)[0].reshape(horizon, -1)
    state, used = np.zeros(model.n), 0.0
    for push in pushes:
        applied = K @ state + push
        state = model.A @ state + model.B @ applied
        for region, value in ((model.X, state), (model.U, applied)):
            roomy = region.h > INTERIOR
            used = max(used, (region.H[roomy] @ value / region.h[roomy]).max(initial=0.0))
    return horizon * max(1.0, used / 2)


def stabiliser(model: Model) -> Array:
    """A gain that keeps long predictions well conditioned."""
    return model.once("stabiliser", lambda: riccati(model, np.eye(model.n), np.eye(model.m))[0])


def riccati(model: Model, Q: Array, R: Array) -> tuple[Array, Array]:
    """The LQR's gain and cost. A mode that Q does not see, and that lasts, gets a slight weight."""
    found = lqr_gain(model.A, model.B, Q, R)
    if found is None or spectral_radius(model.A + model.B @ found[0]) > 1 - SLOWEST_LOOP:
        found = lqr_gain(model.A, model.B, definite(Q), R) or found
    if found is None:
        raise InvalidArgumentError(
            "there is no stabilising LQR: some range of equilibria is so wide that the input takes "
            "a billion steps to cross it"
        )
    return found


def definite(weight: Array) -> Array:
    """A scaled weight as it is, or if it is only semidefinite with a slight one on everything."""
    sizes = np.sqrt(np.diag(weight))
    if sizes.all() and np.linalg.eigvalsh(weight / np.outer(sizes, sizes))[0] >= RANK:
        return weight
    return weight + SLIGHT_WEIGHT * (sizes.max() ** 2 or 1.0) * np.eye(len(weight))
