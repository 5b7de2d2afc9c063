"""Weights, and the linear-quadratic regulator."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..._core.checks import Array, as_array, as_weight
from ..._core.errors import InvalidArgumentError
from ..._core.immutable import frozen
from ..._core.linalg import lqr_gain, spectral_radius
from ..._core.tolerances import SLIGHT_WEIGHT
from .defaults import INPUT_SHARE, definite, goes_by_bounds, riccati, usual_ranges
from .model import Model
from .plant import Plant, model_of

_OFFSET_FACTOR = 1000.0
_OFFSET_BY_COST = 30.0
"""T outweighs the cost of a whole move too, which may lie in its inputs alone."""


@dataclass(frozen=True)
class Weights:
    """Q on states, R on inputs and T on the offset from the setpoint."""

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
        """Checked physical weights, with the defaults of docs/controllers.md."""
        state = None if Q is None else _on_states(model, "Q", Q)
        if (
            state is None
            and (on_outputs := model.quantities.given.get("output_weights")) is not None
        ):
            state = model.quantities.C.T @ on_outputs @ model.quantities.C
        usual = (_by_ranges if goes_by_bounds(model) else _by_motion)(model, state)
        return Weights(
            frozen(usual.Q),
            as_weight("R", usual.R if R is None else R, model.m),
            frozen(usual.T if T is None else _on_states(model, "T", T)),
        )

    def scaled(self, model: Model) -> "Weights":
        """The weights that give the same costs in scaled coordinates."""
        x, u = model.x.weight_inward, model.u.weight_inward
        return Weights(x(self.Q), u(self.R), x(self.T))


def _on_states(model: Model, name: str, value: ArrayLike) -> Array:
    """A weight on the whole state, from one on the user's states."""
    shown, is_T = model.quantities.shown, name == "T"
    if shown == model.n or as_array(name, value).shape == (model.n, model.n):
        return as_weight(name, value, model.n, definite=is_T)
    padded = np.pad(as_weight(name, value, shown, definite=is_T), (0, model.n - shown))
    units = np.outer(model.x.scale, model.x.scale)
    return definite(padded * units) / units if is_T else padded


def _by_ranges(model: Model, Q: Array | None) -> Weights:
    ranges = usual_ranges(model)
    by_range, R = np.diag(ranges.x**-2.0), np.diag(INPUT_SHARE * ranges.u**-2.0)
    if Q is None:
        Q = _hastened(model, by_range, R) if ranges.loose else by_range
    T = Q if definite(Q) is Q else Q + by_range
    return Weights(Q, R, T * _OFFSET_FACTOR)


def _hastened(model: Model, Q: Array, R: Array) -> Array:
    """Q with a share of its LQR's cost, which speeds up the slowest mode and spares the others."""
    K, P = riccati(model, model.x.weight_inward(Q), model.u.weight_inward(R))
    decay = 1 - spectral_radius(model.A + model.B @ K) ** 2
    hastened: Array = Q + decay * (P + P.T) / np.outer(model.x.scale, model.x.scale)
    return hastened


def _by_motion(model: Model, Q: Array | None) -> Weights:
    motion, scaled = model.motion, model.x.weight_inward
    Q = motion.brisk_Q if Q is None else Q
    size = np.abs(scaled(Q)).max() / np.abs(scaled(motion.brisk_Q)).max() or 1.0
    offset = (Q + SLIGHT_WEIGHT * size * motion.brisk_Q) * max(_OFFSET_FACTOR, 100.0 * motion.steps)
    offset = offset + _OFFSET_BY_COST * size * model.once("usual cost", lambda: _usual_cost(model))
    return Weights(
        (Q + Q.T) / 2, size * (motion.brisk_R + motion.brisk_R.T) / 2, (offset + offset.T) / 2
    )


def _usual_cost(model: Model) -> Array:
    """The physical P of the LQR that makes the plant's moves."""
    usual = Weights(model.motion.Q, model.motion.R, model.motion.Q).scaled(model)
    return riccati(model, usual.Q, usual.R)[1] / np.outer(model.x.scale, model.x.scale)


def lqr(
    plant: Plant, Q: ArrayLike | None = None, R: ArrayLike | None = None
) -> tuple[Array, Array]:
    """The gain K of u = Kx, and the matrix P of the cost xᵀPx, in physical units.

    Args:
        plant: The plant.
        Q: The weight on states: a scalar, a diagonal or a matrix. By default 1/range².
        R: The weight on inputs, likewise. By default 0.01/range².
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
