"""The default horizon and ranges of a plant, and the LQR on which the defaults are based."""

from typing import NamedTuple

import numpy as np

from ..._core.checks import Array
from ..._core.errors import InvalidArgumentError
from ..._core.linalg import row_norms, spectral_radius, trajectory
from ..._core.lqr import lqr_gain
from ..._core.tolerances import INTERIOR, NEGLIGIBLE, RANK, SLIGHT_WEIGHT, SLOWEST_LOOP
from .._motion import decay_steps, response_sizes
from .model import Model
from .region import box_axes

_LOOSE = 4.0
"""A bound is loose if it is this many times wider than the plant can move.

A loose bound says nothing about the size of the plant's transitions.
"""

_PLACEHOLDER = 100.0
"""A bound counts as absent if it is this many times wider than the plant can move."""

INPUT_SHARE = 0.01
"""The default cost of an input at its half-range. A state at its half-range costs 1."""

_FOLDS = 2.0
"""A transition counts as mostly done once its slowest mode has shrunk by e^_FOLDS."""

_FEW_STEPS = 30
"""A transition of at most this many steps never counts as slow."""

_SLOW = 1000
"""The default horizon is lengthened if a transition would take more steps than this."""

_TOO_MANY_STEPS = 5000
"""If a transition would take more steps than this, the user may be told to use a longer horizon."""

_LONGEST_DEFAULT = 200
"""The longest default horizon. It limits the size of an MPC's QP."""


class Ranges(NamedTuple):
    """The physical half-ranges of states and inputs from which default weights follow.

    They apply to a model whose units are the half-ranges of its bounds.
    """

    x: Array
    u: Array
    loose: bool
    """Whether a bound is far wider than the plant can move.

    If so, `x` and `u` are how far the plant can move. Otherwise they are the model's units.
    """


def usual_ranges(model: Model) -> Ranges:
    """Returns the half-ranges of states and inputs from which default weights follow.

    They are the units of the scaled coordinates. But if a bound is far wider than the plant can
    move, they are how far it can move.
    """

    def compute() -> Ranges:
        reach = _reach(model)
        return reach if reach.loose else Ranges(model.x.scale, model.u.scale, loose=False)

    return model.cached("usual ranges", compute)


def _reach(model: Model) -> Ranges:
    """Returns how far the inputs can move each state, and how large a useful input is.

    An input is no longer useful once it takes a state across its whole range in one step.
    """
    A, B, X, U, _ = model.physical
    widths = box_axes(X).scale
    with np.errstate(divide="ignore"):
        u = np.minimum(model.u.scale, (2 * widths[:, None] / np.abs(B)).min(axis=0))
    x = np.minimum(widths, np.maximum(response_sizes(A, B) @ u, NEGLIGIBLE * model.x.scale))
    is_loose = np.r_[widths, box_axes(U).scale] > _LOOSE * np.r_[x, u]
    return Ranges(x, u, loose=bool(is_loose.any()))


def has_placeholders(model: Model) -> bool:
    """Returns whether a bound on the states is so far away that it must not serve as a scale.

    `model` must come from `scaled_by_bounds`. The result is true only for a stated problem, where a
    very distant bound is read as a placeholder for no bound.
    """
    if not model.quantities.is_stated_problem:
        return False
    return bool((box_axes(model.physical.X).scale > _PLACEHOLDER * _reach(model).x).any())


def defaults_follow_bounds(model: Model) -> bool:
    """Returns whether the default weights and horizon follow from the bounds, not from the motion.

    For a stated problem, they do so only if the bounds are a fair measure: no bound is far wider
    than the plant can move, and the weights 1/range² give transitions that are no slower than those
    of the motion.
    """

    def is_fair() -> bool:
        if usual_ranges(model).loose:
            return False
        K = riccati(model, np.eye(model.n), INPUT_SHARE * np.eye(model.m))[0]
        return decay_steps(model.A + model.B @ K, _FOLDS) <= max(model.motion.steps, _FEW_STEPS)

    if not model.has_vertices:
        return False
    if not model.quantities.is_stated_problem:
        return True
    return model.cached("fair bounds", is_fair)


def use_bounds_as_ranges(model: Model) -> None:
    """Makes `usual_ranges` return the model's units, however wide the plant's bounds are.

    The released settings of the catalogue's plants are based on these units.
    """
    model.cached("usual ranges", lambda: Ranges(model.x.scale, model.u.scale, loose=False))


def default_horizon(model: Model) -> int:
    """Returns the default horizon of an MPC for this plant.

    The horizon is short, but it exceeds the steps that the inputs need to span the state space. It
    is lengthened for a plant whose transitions are slow.
    """
    spanned = len(model.ranks)
    horizon = min(max(spanned + 2, min(10, 2 * spanned + 1)), _LONGEST_DEFAULT)
    if not defaults_follow_bounds(model):
        return max(horizon, min(model.motion.steps // 10, 30))
    if _transition_steps(model, horizon) > _SLOW:
        return _lengthened_horizon(model, horizon)
    return horizon


def slow_horizon_warning(model: Model, horizon: int) -> str | None:
    """Returns a warning if a terminal equality at this horizon makes transitions needlessly slow.

    Otherwise the result is None.
    """
    steps = _transition_steps(model, horizon)
    if steps > _TOO_MANY_STEPS:
        better = _lengthened_horizon(model, horizon)
        if steps > 10 * _transition_steps(model, better):
            return (
                f"with horizon {horizon} the state will crawl: a transition between setpoints "
                f"takes some {steps:.0e} steps. Take a horizon of about {better}, or AgileMPC"
            )
    return None


def _lengthened_horizon(model: Model, horizon: int) -> int:
    """Returns the horizon, lengthened until a transition takes at most four times that many steps.

    The lengthening stops earlier if it no longer makes the transition noticeably quicker.
    """
    steps = _transition_steps(model, horizon)
    while steps > 4 * horizon:
        longer = horizon * 5 // 4 + 1
        if longer > _LONGEST_DEFAULT:
            break
        fewer = _transition_steps(model, longer)
        if fewer > 0.95 * steps:
            break
        horizon, steps = longer, fewer
    return horizon


def _transition_steps(model: Model, horizon: int) -> float:
    """Estimates the steps of a wide transition, if every plan must end at an equilibrium.

    The least-norm inputs that make the whole transition within one horizon use some multiple of the
    room to the constraints. So only the inverse of that multiple fits into one plan, and the plant
    is taken to cover that share in half a horizon. The result is at least one horizon.
    """
    if model.theta_vertices is None:
        return horizon
    ends = model.theta_vertices @ model.Mx.T
    end = ends[row_norms(ends).argmax()]
    K = stabilising_gain(model)
    responses = trajectory(model.A + model.B @ K, model.B, horizon)[::-1]
    least_norm = np.linalg.lstsq(np.hstack(list(responses)), end, rcond=None)[0]
    corrections = least_norm.reshape(horizon, -1)
    state = np.zeros(model.n)
    used = 0.0
    for correction in corrections:
        applied = K @ state + correction
        state = model.A @ state + model.B @ applied
        for region, value in ((model.X, state), (model.U, applied)):
            has_room = region.h > INTERIOR
            used = max(used, (region.H[has_room] @ value / region.h[has_room]).max(initial=0.0))
    return horizon * max(1.0, used / 2)


def stabilising_gain(model: Model) -> Array:
    """Returns a stabilising gain for the scaled model. It keeps predictions well conditioned."""
    return model.cached(
        "stabilising gain", lambda: riccati(model, np.eye(model.n), np.eye(model.m))[0]
    )


def riccati(model: Model, Q: Array, R: Array) -> tuple[Array, Array]:
    """Returns the gain K and the cost matrix P of the LQR. All matrices are in scaled coordinates.

    If Q puts no weight on a mode that fails to decay, every state gets a slight extra weight.
    """
    found = lqr_gain(model.A, model.B, Q, R)
    if found is None or spectral_radius(model.A + model.B @ found[0]) > 1 - SLOWEST_LOOP:
        found = lqr_gain(model.A, model.B, positive_definite(Q), R) or found
    if found is None:
        raise InvalidArgumentError(
            "there is no stabilising LQR: some range of equilibria is so wide that the input takes "
            "a billion steps to cross it"
        )
    return found


def positive_definite(weight: Array) -> Array:
    """Returns a positive definite version of a weight in scaled coordinates.

    A definite weight is returned as the same object. A semidefinite weight gets a slight multiple
    of the identity added.
    """
    sizes = np.sqrt(np.diag(weight))
    if sizes.all() and np.linalg.eigvalsh(weight / np.outer(sizes, sizes))[0] >= RANK:
        return weight
    return weight + SLIGHT_WEIGHT * (sizes.max() ** 2 or 1.0) * np.eye(len(weight))
