"""The weights of a controller's cost, their defaults, and the linear-quadratic regulator."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..._core.checks import Array, as_array, as_weight
from ..._core.errors import InvalidArgumentError
from ..._core.immutable import read_only
from ..._core.linalg import spectral_radius
from ..._core.lqr import lqr_gain
from ..._core.tolerances import SLIGHT_WEIGHT
from .defaults import INPUT_SHARE, defaults_follow_bounds, positive_definite, riccati, usual_ranges
from .model import Model
from .plant import Plant, model_of

_OFFSET_FACTOR = 1000.0
"""The default T is at least this many times Q, so that the offset dominates an MPC's cost."""

_OFFSET_BY_COST = 30.0
"""This many times the LQR's cost matrix P is added to a default T that follows from the motion.

So T outweighs the cost of a whole transition, even if that cost comes from the inputs alone.
"""


@dataclass(frozen=True)
class Weights:
    """The weights Q on states, R on inputs, and T on the offset from the setpoint."""

    Q: Array
    R: Array
    T: Array

    @staticmethod
    def of(
        model: Model,
        Q: ArrayLike | None = None,
        R: ArrayLike | None = None,
        T: ArrayLike | None = None,
    ) -> "Weights":
        """Returns checked weights in physical units, with defaults for those that are None.

        The defaults are explained in docs/background/defaults.md.
        """
        state = None if Q is None else _on_states(model, "Q", Q)
        on_outputs = model.quantities.given.get("output_weights")
        if state is None and on_outputs is not None:
            state = model.quantities.C.T @ on_outputs @ model.quantities.C
        usual = (
            _by_ranges(model, state) if defaults_follow_bounds(model) else _by_motion(model, state)
        )
        return Weights(
            read_only(usual.Q),
            as_weight("R", usual.R if R is None else R, model.m),
            read_only(usual.T if T is None else _on_states(model, "T", T)),
        )

    def scaled(self, model: Model) -> "Weights":
        """Returns the weights that give the same costs in scaled coordinates."""
        x, u = model.x.weight_to_scaled, model.u.weight_to_scaled
        return Weights(x(self.Q), u(self.R), x(self.T))


def _on_states(model: Model, name: str, value: ArrayLike) -> Array:
    """Returns a checked weight on the whole state. `value` may cover only the user's states.

    If `name` is "T", the result is positive definite.
    """
    shown = model.quantities.shown
    is_T = name == "T"
    if shown == model.n or as_array(name, value).shape == (model.n, model.n):
        return as_weight(name, value, model.n, definite=is_T)
    padded = np.pad(as_weight(name, value, shown, definite=is_T), (0, model.n - shown))
    units = np.outer(model.x.scale, model.x.scale)
    return positive_definite(padded * units) / units if is_T else padded


def _by_ranges(model: Model, Q: Array | None) -> Weights:
    """Returns the default weights that follow from the half-ranges of states and inputs.

    The half-ranges are those of `usual_ranges`. A given Q is kept.
    """
    ranges = usual_ranges(model)
    by_range = np.diag(ranges.x**-2.0)
    R = np.diag(INPUT_SHARE * ranges.u**-2.0)
    if Q is None:
        Q = _faster_weight(model, by_range, R) if ranges.loose else by_range
    is_definite = positive_definite(Q) is Q
    T = Q if is_definite else Q + by_range
    return Weights(Q, R, T * _OFFSET_FACTOR)


def _faster_weight(model: Model, Q: Array, R: Array) -> Array:
    """Returns Q plus a share of the cost matrix of its LQR, in physical units.

    The added weight speeds up the slowest mode, and hardly changes the other modes.
    """
    K, P = riccati(model, model.x.weight_to_scaled(Q), model.u.weight_to_scaled(R))
    decay = 1 - spectral_radius(model.A + model.B @ K) ** 2
    hastened: Array = Q + decay * (P + P.T) / np.outer(model.x.scale, model.x.scale)
    return hastened


def _by_motion(model: Model, Q: Array | None) -> Weights:
    """Returns the default weights that follow from the plant's motion. A given Q is kept."""
    motion = model.motion
    scaled = model.x.weight_to_scaled
    if Q is None:
        Q = motion.fast_Q
    # R and T are scaled by the size of a user's Q, relative to the default Q.
    size = np.abs(scaled(Q)).max() / np.abs(scaled(motion.fast_Q)).max() or 1.0
    offset = (Q + SLIGHT_WEIGHT * size * motion.fast_Q) * max(_OFFSET_FACTOR, 100.0 * motion.steps)
    offset = offset + _OFFSET_BY_COST * size * model.cached(
        "usual cost", lambda: _usual_cost(model)
    )
    return Weights(
        (Q + Q.T) / 2, size * (motion.fast_R + motion.fast_R.T) / 2, (offset + offset.T) / 2
    )


def _usual_cost(model: Model) -> Array:
    """Returns the cost matrix P of the LQR with which the plant's motion was measured.

    P is in physical units.
    """
    usual = Weights(model.motion.Q, model.motion.R, model.motion.Q).scaled(model)
    _, P = riccati(model, usual.Q, usual.R)
    return P / np.outer(model.x.scale, model.x.scale)


def lqr(
    plant: Plant, Q: ArrayLike | None = None, R: ArrayLike | None = None
) -> tuple[Array, Array]:
    """Returns the gain K of the LQR u = Kx, and the matrix P of its cost xᵀPx, in physical units.

    The default weights are those of the controllers, which docs/background/defaults.md explains.

    Args:
        plant: The plant to regulate.
        Q: The weight on states, as a scalar, a diagonal or a matrix. If the plant's bounds are a
            fair measure of how far it moves, the default is 1/half-range².
        R: The weight on inputs, as a scalar, a diagonal or a matrix. If the plant's bounds are a
            fair measure of how far it moves, the default is 0.01/half-range².
    """
    model = model_of(plant)
    weights = Weights.of(model, Q, R).scaled(model)
    if (found := lqr_gain(model.A, model.B, weights.Q, weights.R)) is None:
        raise InvalidArgumentError(
            "there is no stabilising LQR. Q must weigh every mode of A on the unit circle, and no "
            "range of equilibria may be so wide that the input takes a billion steps to cross it"
        )
    K, P = found
    sx = model.x.scale
    return model.u.scale[:, None] * K / sx, P / np.outer(sx, sx)
