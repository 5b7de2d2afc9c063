"""Finds starts and setpoints that are safe for every true plant and every load.

They are the model's starts and setpoints, moved toward the central equilibrium until a share of the
room to each constraint stays free. Further room stays free for one jump of the load.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ..._core.checks import Array
from ..._core.errors import InvalidArgumentError
from ..._core.linalg import row_norms, trajectory
from ..._core.tolerances import NEAR_SETPOINT, RANK, ROUNDING
from .._plant import Model, previous_inputs, riccati, steady_inputs
from .._polytope import draw_points
from .._reachable import setpoint_sampler, start_sampler
from .levels import Uncertainty
from .true_plants import TruePlants

MARGIN = 0.1
"""The share of the room to each constraint that starts and setpoints leave free."""

_POINTS = 24
"""The number of random starts whose safety is tested for each true plant."""

_SETPOINTS = 2000
"""The number of random setpoints at which each true plant is tested for a safe equilibrium."""

_INPUT_PRICES = 10.0 ** np.arange(-1, 5)
"""The input weights of the LQRs that test a start. One LQR that keeps the bounds is enough."""

_MAX_STEPS = 4000
"""An LQR that needs more steps than this to settle is not simulated, and counts as unsafe."""

_MOST_FOR_JUMPS = 0.6
"""At most this share of the room to a constraint is kept free for a jump of the load.

Against a jump that needs more room, only a controller that foresees the jump is safe.
"""


class SafeRanges(NamedTuple):
    """The starts and the setpoints that are safe under an uncertainty, in physical units."""

    centres: Array
    """For each true plant, its equilibrium that has the outputs of the central equilibrium."""
    points: Array
    """For each true plant, some safe starts as rows.

    Every state in the convex hull of these starts and the plant's centre is a safe start too.
    """
    setpoint_share: float
    """Every true plant can hold the model's setpoints, if they are shrunk by this factor.

    They are shrunk toward the central equilibrium.
    """


def safe_ranges(model: Model, levels: Uncertainty) -> SafeRanges:
    """Returns the starts and setpoints that are safe under the uncertainty `levels`.

    Raises an error if there are none.
    """
    key = "safe ranges", levels.load, levels.mismatch, levels.delay, levels.models, levels.jumps
    return model.task.cached(key, lambda: _Certifier(model.task, levels).safe_ranges())


def jump_effects(model: Model, levels: Uncertainty) -> Array:
    """Returns how far the largest jump of the load moves the state toward each constraint of X.

    This is the effect of the jump before any input can react, in scaled coordinates. It is capped
    at a share of the room to that constraint.
    """
    if not levels.jumps:
        return np.zeros(len(model.X.h))
    order = model.order
    largest_jumps = 2 * levels.loads(model) / model.u.scale
    steps = trajectory(model.A, model.B * largest_jumps, levels.delay + 1).cumsum(axis=0)
    effects: Array = np.abs(model.X.H[:, :order] @ steps[:, :order]).sum(axis=2).max(axis=0)
    return np.minimum(effects * (1 + levels.mismatch), _MOST_FOR_JUMPS * model.X.h)


class _Certifier:
    """Computes the starts and setpoints that are safe under an uncertainty, for all true plants.

    It narrows X and U by a margin, and writes them as H·(ξ, u) ≤ h. Here ξ is the state of a true
    plant, without the inputs that are still delayed.
    """

    def __init__(self, model: Model, levels: Uncertainty) -> None:
        if not model.has_room:
            raise InvalidArgumentError("uncertainty needs an equilibrium inside the constraints")
        self._model = model
        self._levels = levels
        self._true_plants = TruePlants(model, levels, 0)
        self._linear = self._true_plants.linear(np.arange(len(self._true_plants)))
        X, U = model.x.set_to_physical(model.X), model.u.set_to_physical(model.U)
        self._size = self._true_plants.size
        self._H = block_diag(np.pad(X.H, ((0, 0), (0, self._size - model.n))), U.H)
        central = np.r_[X.H @ model.x.centre, U.H @ model.u.centre]
        self._h = np.r_[X.h, U.h] - MARGIN * (np.r_[X.h, U.h] - central)
        self._h[: len(X.h)] -= jump_effects(model, levels) * row_norms(X.H * model.x.scale)
        # For each constraint and true plant, the room taken by the input that cancels the largest
        # load.
        self._against_load = np.abs(self._H[:, self._size :]) @ (
            levels.loads(model)[:, None] / self._true_plants.gains
        )

    def safe_ranges(self) -> SafeRanges:
        model = self._model
        setpoints = draw_points(setpoint_sampler(model), _SETPOINTS, 0)
        equilibria = self._equilibria(np.vstack([model.x.centre, setpoints]))
        values = self._H @ equilibria
        left = self._h - self._against_load.T - values[..., 0]
        needed = (values - values[..., :1]).max(axis=2, keepdims=True)
        share = self._shares(left, needed).min()
        if share <= 0:
            raise self._too_large("hold even the central setpoint")

        centres = equilibria[..., 0]
        deviations = draw_points(start_sampler(model), _POINTS, 0) - model.x.centre
        shares = np.max(
            [self._safe_shares(centres, deviations, price) for price in _INPUT_PRICES], axis=0
        )
        if (shares < 0).any():
            raise self._too_large("be kept within its constraints by any feedback that was tried")
        states = centres[:, : model.n]
        return SafeRanges(states, states[:, None] + shares[..., None] * deviations, float(share))

    def _equilibria(self, setpoints: Array) -> Array:
        """Returns each true plant's equilibria (ξ, u) that have the outputs of the setpoints.

        ξ is the state of a true plant. The result is shaped (true plants, entries of (ξ, u),
        setpoints).
        """
        model = self._model
        true_plants = self._true_plants
        A, B, _, drift = self._linear
        quantities = model.quantities
        past = quantities.past
        units = np.r_[model.x.scale, model.u.scale[past], model.u.scale]
        near = np.hstack(
            [setpoints, setpoints[:, true_plants.order :], steady_inputs(model, setpoints)]
        ).T
        C = np.pad(quantities.C[quantities.tracked], ((0, 0), (0, len(units) - model.n)))
        # Each equilibrium of the model is shifted as little as possible, until the true plant holds
        # it still. The shift leaves the tracked outputs unchanged.
        change = np.concatenate([A - np.eye(self._size), B], axis=2)
        rows = (
            np.concatenate([change, np.broadcast_to(C, (len(true_plants), *C.shape))], axis=1)
            * units
        )
        sizes = np.linalg.norm(rows, axis=2, keepdims=True).clip(ROUNDING)
        errors = np.pad(change @ near + drift[..., None], ((0, 0), (0, len(C)), (0, 0))) / sizes
        shifts = np.linalg.pinv(rows / sizes, RANK) @ errors
        if np.abs(rows / sizes @ shifts - errors).max() > NEAR_SETPOINT:
            raise InvalidArgumentError(
                "some true plant has no equilibrium with the same outputs as the model's"
            )
        equilibria: Array = near - units[:, None] * shifts
        return equilibria

    def _safe_shares(self, centres: Array, deviations: Array, price: float) -> Array:
        """Returns how far along each deviation from its centre each true plant can safely start.

        `centres` holds an equilibrium of each true plant, and the result is a share of each row of
        `deviations`. A start is safe if the LQR with the weight `price` on inputs keeps the
        constraints from there. The share is negative if not even the centre is safe. The LQR knows
        the true plant, so it can predict across the delay, and cancel the load after the delay.
        With rate limits it cannot cancel the load, which then counts as a disturbance at every
        step.
        """
        model = self._model
        levels = self._levels
        true_plants = self._true_plants
        size = self._size
        A, B, loading, drift = self._linear
        n = model.n
        count = len(deviations)
        has_rate_limits = model.quantities.rates is not None

        # The feedback acts on the past inputs as the plant felt them, and undoes the true gains.
        K = riccati(model, np.eye(n), price * np.eye(model.m))[0]
        felt = np.delete(np.eye(size), np.s_[true_plants.order : n], axis=0)
        gain = model.u.scale[:, None] * K / model.x.scale @ felt / true_plants.gains.T[..., None]
        loop = A + B @ gain
        radii = np.abs(np.linalg.eigvals(loop)).max(axis=1)
        lengths = size + 8 / -np.log(radii.clip(0.1, 1 - ROUNDING))
        usable = lengths <= _MAX_STEPS
        if not usable.any():
            return np.full((len(true_plants), count), -1.0)
        loop[~usable] = 0.0

        # The loop is linear, so its responses are simulated apart, as columns of `states`. Column 0
        # is the run from the true plant's equilibrium in `centres`. The next `count` columns are
        # what each start adds to that run. Any further columns are the responses to a load at one
        # step of the delay.
        starts = centres[:, None, :n] + np.vstack([np.zeros(n), deviations])
        gains_by_start = true_plants.gains.repeat(count + 1, axis=1)
        flat = starts.reshape(-1, n)
        states = (
            true_plants.initial_states(flat.T, gains_by_start)
            .T.reshape(len(true_plants), -1, size)
            .transpose(0, 2, 1)
        )
        held = (
            previous_inputs(model, flat).reshape(len(true_plants), -1, model.m).transpose(0, 2, 1)
        )
        states[..., 1:] -= states[..., :1]
        held[..., 1:] -= held[..., :1]
        pushes = loading * levels.loads(model)
        by_loads = np.zeros((len(true_plants), len(self._h), 1))
        peaks = np.full((len(true_plants), len(self._h), count + 1), -np.inf)

        # During the delay, the previous inputs still act, and the load is not yet cancelled.
        for _ in range(levels.delay):
            values = self._H[:, :size] @ states
            peaks = np.maximum(peaks, values[..., : count + 1])
            by_loads = np.maximum(by_loads, np.abs(values[..., count + 1 :]).sum(2, keepdims=True))
            states = A @ states
            states[..., : count + 1] += B @ held
            states[..., 0] += drift
            states = np.concatenate([states, pushes], axis=2)
        peaks[:, len(model.X.h) :] = -np.inf

        # After the delay, the LQR drives each true plant to its equilibrium in `centres`.
        states[..., 0] -= centres[:, :size]
        rows = self._H[:, :size] + self._H[:, size:] @ gain
        at_centre = centres @ self._H.T
        lasting = pushes
        summed = np.zeros_like(by_loads)
        for _ in range(int(lengths[usable].max())):
            values = rows @ states
            values[..., 0] += at_centre
            np.maximum(peaks, values[..., : count + 1], out=peaks)
            by_loads = np.maximum(by_loads, np.abs(values[..., count + 1 :]).sum(2, keepdims=True))
            states = loop @ states
            if has_rate_limits:
                summed += np.abs(rows @ lasting).sum(axis=2, keepdims=True)
                lasting = loop @ lasting
        reserve = summed[..., 0] if has_rate_limits else self._against_load.T
        left = self._h - peaks[..., 0] - by_loads[..., 0] - reserve
        return np.where(usable[:, None], self._shares(left, peaks[..., 1:]), -1.0)

    @staticmethod
    def _shares(left: Array, needed: Array) -> Array:
        """Returns the largest share, up to 1, of each column of `needed` that fits into `left`.

        For each true plant and constraint, `left` is the distance that remains to the bound, and
        `needed` is the distance that each start or setpoint takes. There is one result for each
        true plant and column. It is −1 if one of that plant's distances in `left` is negative.
        """
        with np.errstate(all="ignore"):
            fits = np.where(needed > 0, left[..., None] / needed, 1.0).min(axis=1, initial=1.0)
        return np.where((left >= 0).all(axis=1, keepdims=True), fits, -1.0)

    @staticmethod
    def _too_large(what: str) -> InvalidArgumentError:
        return InvalidArgumentError(
            f"uncertainty is too large for the plant: some true plant cannot {what}, with "
            f"{MARGIN:.0%} of the room to spare. Lower load, mismatch or delay"
        )
