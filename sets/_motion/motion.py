"""How far a plant really moves, and how long that takes.

A bound enters only where a move would overstep it. So one that the motion does not come near
changes nothing, however wide it is.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, matrix_balance

from ..._core.checks import Array
from ..._core.errors import InvalidArgumentError
from ..._core.least_distance import nearest_in
from ..._core.limits import MAX_MAGNITUDE
from ..._core.linalg import lqr_gain, row_norms, spectral_radius, trajectory, unreachable_modes
from ..._core.text import show
from ..._core.tolerances import (
    FAINTEST,
    MARGINAL,
    NEAR_SETPOINT,
    RANK,
    ROUNDING,
    SET,
    SLIGHT_WEIGHT,
    VIOLATION,
)
from .._polytope import Polytope
from .._statement import Quantities, System
from .reference_loop import OVERSTEP, Moves, decay_steps, reference_loop
from .rests import Rests

_TOUCHING = 0.02
_SLOWEST, _SLOWEST_UNSTATED = 5000, 200
"""The longest move that is considered. Without a stated one, a longer move is shortened."""


_STATE_SHARE = SLIGHT_WEIGHT
_MEMORY_STEPS = 30


class Motion(NamedTuple):
    """In physical units."""

    x: Array
    u: Array
    y: Array
    """How far each state, input and output moves."""
    steps: int
    """How long a move takes."""
    Q: Array
    R: Array
    """The weights of the LQR that makes these moves."""
    rests: Rests
    target: Array
    """The equilibrium (x, u) of the stated setpoint, or the one nearest the operating point."""
    start: Array | None


def stated_motion(system: System, quantities: Quantities) -> Motion:
    """The move from the stated start to the setpoint, or without one, steps between equilibria."""
    n, C, tracked = len(system.A), quantities.C, quantities.tracked
    rests, _ = _first_look(system, quantities, None)
    start = _stated_start(system, quantities, rests)
    target = _target(quantities, rests)
    away = np.zeros(n) if start is None else start - target[:n]
    rests, y_units = _first_look(system, quantities, away)
    sx, su = rests.units[:n], rests.units[n:]
    A, B = system.A * sx / sx[:, None], system.B * su / sx[:, None]

    outputs = C * sx / y_units[:, None]
    steps = _steps_between_equilibria(rests, outputs[tracked])
    moves = np.hstack([(away / sx)[:, None], steps])
    stated = bool(np.abs(moves[:, 0]).max() > NEAR_SETPOINT)
    judged = moves[:, :1] if stated else steps
    # An output that is zero at the start and at every rest, such as a speed, must not slow a move.
    errors = np.abs(outputs @ moves).max(axis=1) * tracked
    wanted = np.diag(
        np.clip(errors / (errors.max() or 1.0), SLIGHT_WEIGHT**0.5, 1.0) ** 2 * tracked
    )
    Q = outputs.T @ wanted @ outputs + _STATE_SHARE * np.eye(n)
    task = Moves(A, B, outputs[tracked], judged, _limits(system, rests.units, target))
    loop = reference_loop(task, Q, _SLOWEST if stated else _SLOWEST_UNSTATED)

    paths = task._replace(starts=moves).paths(loop.gain)
    peaks = np.abs(paths).max(axis=0)
    y_peaks = np.abs(outputs @ paths[:, :n]).max(axis=0)
    # The other moves only keep a state that the stated one leaves alone from having no size.
    shares = np.r_[
        1.0,
        np.full(
            steps.shape[1], 0.1 if stated else min(1, OVERSTEP / loop.usage.max(initial=ROUNDING))
        ),
    ]
    reach = np.maximum((peaks * shares).max(axis=1), SLIGHT_WEIGHT**0.5) * rests.units
    reach = np.minimum(reach, np.r_[half_widths(system.X), half_widths(system.U)])
    y = np.maximum((y_peaks * shares).max(axis=1), SLIGHT_WEIGHT**0.5) * y_units
    Q, R = loop.Q / np.outer(sx, sx), loop.R / np.outer(su, su)
    return Motion(reach[:n], reach[n:], y, loop.steps, Q, R, rests, target, start)


def single_bounds(region: Polytope) -> Array:
    """The rows `lower, upper` of the bounds on each single component, which may be infinite."""
    single = np.count_nonzero(region.H, axis=1) == 1
    return Polytope(region.H[single], region.h[single]).bounds


def half_widths(region: Polytope) -> Array:
    return np.asarray(np.ptp(single_bounds(region), axis=0) / 2)


def response_sizes(A: Array, B: Array) -> Array:
    """For each state and input, how far inputs of size 1 can move that state and bring it back.

    An unstable mode counts as its stable mirror image, and an integrator forgets after a while.
    """
    sizes = np.abs(np.linalg.eigvals(A))
    forget = 1 - 1 / _MEMORY_STEPS if (np.abs(sizes - 1) < MARGINAL**0.5 / 10).any() else 1.0
    A, units = forget * A, matrix_balance(A, permute=False, separate=True)[1][0]
    A, B = A * units / units[:, None], B / units[:, None]
    if (forget * sizes > 1).any():
        norms = np.where(B.any(axis=0), row_norms(B.T), 1.0)
        found = lqr_gain(A, B / norms, FAINTEST**2 * np.eye(len(A)), np.eye(B.shape[1]))
        A = A / (sizes.max() + 1 / _MEMORY_STEPS) if found is None else A + B / norms @ found[0]
    response: Array = np.abs(trajectory(A, B, decay_steps(A, 3.0))).sum(axis=0)
    return response * units[:, None]


def _first_look(system: System, quantities: Quantities, away: Array | None) -> tuple[Rests, Array]:
    """Rough units, from the stated move `away` and what inputs can do: rests, and the outputs'."""
    A, B, C = system.A, system.B, quantities.C
    response = response_sizes(A, B)
    horizon = len(A) + 10
    early = trajectory(A / max(1.0, spectral_radius(A)), B, horizon).cumsum(axis=0)
    gains, bounds = np.abs(C @ early).max(axis=0), half_widths(system.U)
    errors = np.zeros(len(C)) if away is None else np.abs(C @ away) * quantities.tracked
    if errors.any():
        y_units = _output_units(errors, gains)
    else:
        y_units = gains @ np.where(np.isfinite(bounds), bounds, 1.0)
        y_units = np.minimum(y_units, np.abs(C) @ np.minimum(half_widths(system.X), MAX_MAGNITUDE))
        y_units = np.where(y_units > 0, y_units, y_units.max() or 1.0)
    strength = (gains / y_units[:, None])[quantities.tracked].max(axis=0)
    u_units = np.minimum(bounds, 1 / np.where(strength > 0, strength, 1 / MAX_MAGNITUDE))
    u_units[u_units >= MAX_MAGNITUDE / 2] = 1.0
    x_units = np.maximum(response @ u_units, 0.0 if away is None else np.abs(away))
    x_units = np.where(x_units > ROUNDING * x_units.max(), x_units, 1.0)
    _require_stabilisable(
        A * x_units / x_units[:, None], B * u_units / x_units[:, None], quantities
    )
    origin = np.r_[quantities.idle, quantities.idle_input]
    return Rests.of(system, origin, np.r_[x_units, u_units]), y_units


def _output_units(errors: Array, gains: Array) -> Array:
    """Each output's own move. One that hardly moves takes that of the others.

    That compares outputs as the user gives them, so it is held near what the gains suggest: a
    pressure in pascals may stand beside a fraction.
    """
    as_given = np.where(errors > errors.max() / 10, errors, errors.max())
    # Least squares on the logarithms of gain ≈ (size of the output) / (size of the input).
    outputs, inputs = np.nonzero(gains > ROUNDING * gains.max(axis=1, keepdims=True))
    pairs = np.hstack([np.eye(len(gains))[outputs], -np.eye(gains.shape[1])[inputs]])
    sizes = np.exp(np.linalg.lstsq(pairs, np.log(gains[outputs, inputs]))[0][: len(gains)])
    moved = gains.any(axis=1)
    if not (largest := (errors / sizes)[moved].max(initial=0.0)):
        return as_given
    natural = np.where(errors / sizes > largest / 10, errors, sizes * largest)
    return np.where(moved, as_given.clip(natural / 10, natural * 10), as_given)


def _require_stabilisable(A: Array, B: Array, quantities: Quantities) -> None:
    if len(rows := unreachable_modes(A, B)):
        names, value = worst_mode(A, rows, quantities)
        raise InvalidArgumentError(
            "the pair (A, B) is not controllable, nor even stabilisable: no input reaches the mode "
            f"of {names} with the eigenvalue {value:.6g} per step, which does not decay"
        )


def worst_mode(A: Array, rows: Array, quantities: Quantities) -> tuple[str, complex]:
    """Of the modes of Aᵀ that `rows` span, the states and the eigenvalue of the least stable."""
    values, vectors = np.linalg.eig(rows @ A.T @ rows.T)
    worst = int(np.abs(values).argmax())
    weights = np.abs(vectors[:, worst] @ rows)
    pairs = zip(quantities.shown_labels, weights, strict=False)
    names = [label.name for label, weight in pairs if weight > 0.1 * weights.max()]
    value = values[worst] if abs(values[worst].imag) > MARGINAL else values[worst].real
    return " and ".join(names) or "the plant", value


def _stated_start(system: System, quantities: Quantities, rests: Rests) -> Array | None:
    given, (n, m) = quantities.given, system.B.shape
    if nearest_in(rests.H, rests.h + SET, np.zeros(m)) is None:
        raise InvalidArgumentError(
            "there is no admissible equilibrium: no state within the bounds is held still by an "
            "input within its own"
        )
    if (key := "start_output") in given:
        rows = np.pad(quantities.C, ((0, 0), (0, m)))
        return rests.holding(key, rows, given[key], quantities.y_offset)[:n]
    if (key := "start_input") in given:
        return rests.holding(key, np.eye(n + m)[n:], given[key], np.zeros(m))[:n]
    if "start" not in given:
        return None
    start: Array = np.r_[given["start"], quantities.idle[quantities.shown :]]
    if (broken := broken_bound(system, quantities, start, VIOLATION * rests.units[:n])) is not None:
        raise InvalidArgumentError(f"start {show(given['start'])} is outside its bounds: {broken}")
    return start


def broken_bound(system: System, quantities: Quantities, state: Array, slack: Array) -> str | None:
    """Which bound a state breaks by more than `slack` along each axis, in the user's words."""
    for bound in quantities.bounds(system.X):
        if bound.room(state) < -np.linalg.norm(bound.row * slack):
            return f"it breaks {bound} with {bound.row @ state + bound.offset:.10g}"
    return None


def _target(quantities: Quantities, rests: Rests) -> Array:
    rows = np.pad(quantities.C, ((0, 0), (0, len(quantities.idle_input))))
    if (wanted := quantities.given.get("setpoint")) is not None:
        return rests.holding("setpoint", rows, wanted, quantities.y_offset)
    near = quantities.outputs(quantities.idle)
    if "y_range" in quantities.given:
        middle = quantities.given["y_range"].mean(axis=0)
        near = np.where(np.isnan(middle), near, middle)
    sizes = np.maximum(row_norms(rows * rests.units), ROUNDING)
    return rests.pair(rests.nearest(rows / sizes[:, None], (near - quantities.y_offset) / sizes))


def _steps_between_equilibria(rests: Rests, outputs: Array) -> Array:
    """As columns in units: a step along each direction in which the outputs can rest."""
    n = outputs.shape[1]
    states = rests.basis[:n] / rests.units[:n, None]
    _, values, turn = np.linalg.svd(outputs @ states)
    directions = turn[: np.count_nonzero(values > RANK**0.5 * values[0])].T
    if not directions.size:
        return np.eye(n, 1)
    steps: Array = states @ directions / np.abs(outputs @ states @ directions).max(axis=0)
    return steps


def _limits(system: System, units: Array, target: Array) -> Array:
    """The constraints on a move to the target, as rows·(x, u) ≤ 1 in units.

    Those that the target touches are left out, since every linear loop oversteps them.
    """
    H, h = block_diag(system.X.H, system.U.H), np.r_[system.X.h, system.U.h]
    room, widths = h - H @ target, np.r_[half_widths(system.X), half_widths(system.U)]
    clear = room > _TOUCHING * row_norms(H * np.minimum(units, widths))
    rows: Array = (H * units)[clear] / room[clear, None]
    return rows
