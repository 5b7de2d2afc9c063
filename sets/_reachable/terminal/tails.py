"""The constraints on the infinite tail of a prediction, written as finitely many inequalities.

After the horizon, the deviation ξ from the equilibrium with the coordinates θ follows a stable loop
ξ⁺ = loop·ξ, with the input u = u_s + gain·ξ. The first entries of ξ are x − x_s. At step k of the
tail, each constraint has the form r_k·ξ + g·θ ≤ h, with a fixed row vector g, and row vectors r_k
that decay to zero. The method needs neither vertices nor finite bounds nor a controllable plant.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, toeplitz

from ...._core.checks import Array
from ...._core.errors import BudgetError
from ...._core.limits import MAX_TAIL_ENTRIES
from ...._core.linalg import without_rounding_errors
from ...._core.tolerances import RANK, ROUNDING, SET, TERMINAL_MARGIN, THINNED_MARGIN
from ..._plant import Model, Weights, riccati

_FARTHEST = 100.0
"""The largest scaled deviation from the equilibrium for which a tail's constraints are valid.

A tail's later steps get no inequalities once the effect of such a deviation is smaller than the
margin that the equilibrium keeps.
"""

_THINNED_SIZE = 4.0
"""The bound on each entry of the deviation from the equilibrium at the start of `flexible_tail`.

That tail leaves out the inequalities of most steps. The bound limits the error that this can cause.
"""

_MAX_STEPS = 2**18
"""A tail that has not decayed after this many steps raises `BudgetError`."""

_BASIS_FUNCTIONS = 6
"""The number of Laguerre functions that `flexible_tail` adds to each input. Each is a variable."""


class Tail(NamedTuple):
    """A tail's dynamics, and the inequalities H·(ξ, θ) ≤ h that keep it admissible.

    The vector ξ holds x − x_s and then any extra variables of the tail. It follows ξ⁺ = loop·ξ, and
    the input is u = u_s + gain·ξ.
    """

    loop: Array
    gain: Array
    H: Array
    h: Array


def tail_rows(model: Model, loop: Array, gain: Array) -> tuple[Array, Array]:
    """Return H and h of the set H·(ξ, θ) ≤ h from which a tail keeps the constraints.

    The deviation ξ from the equilibrium follows ξ⁺ = loop·ξ, and the input is u = u_s + gain·ξ. The
    equilibrium keeps a small margin. That margin covers the steps whose inequalities are left out,
    for deviations of up to `_FARTHEST`.
    """
    on_theta, h = _steady_rows(model)
    margin = np.minimum(h / 100, TERMINAL_MARGIN * np.maximum(h, 1.0))
    rows = _fading_rows(model, loop, gain, np.maximum(margin, SET) / _FARTHEST)
    return _stacked(len(loop), rows, on_theta, h, h - margin)


def flexible_tail(model: Model, K: Array, steps: int) -> Tail:
    """Return the tail of the feedback u = u_s + K(x − x_s) + c.

    The term c is any combination of slowly decaying Laguerre functions. So a few numbers describe
    inputs that last about `steps` steps.

    The inequalities of most steps are left out. Each omitted inequality is close to an
    interpolation of two that are kept, and a margin covers the difference.
    """
    n, m = model.n, model.m
    first, shift = _laguerre(_BASIS_FUNCTIONS, steps)
    gain = np.hstack([K, np.kron(np.eye(m), first)])
    loop = block_diag(model.A, np.kron(np.eye(m), shift))
    loop[:n] += model.B @ gain

    on_theta, h = _steady_rows(model)
    margin = np.minimum(h / 50, THINNED_MARGIN * np.maximum(h, 1.0))
    kept = _fading_rows(model, loop, gain, np.maximum(margin, SET) / _THINNED_SIZE / 2)
    H, limits = _stacked(len(loop), kept, on_theta, h - margin / 2, h - margin / 2)
    box = np.eye(len(loop), H.shape[1])
    box_limits = np.full(2 * len(box), _THINNED_SIZE)
    return Tail(loop, gain, np.vstack([H, box, -box]), np.r_[limits, box_limits])


def _laguerre(count: int, steps: int) -> tuple[Array, Array]:
    """Return `first` and `shift`, which generate `count` discrete Laguerre functions.

    The values of the functions at step k are first·shiftᵏ. They fade within about `steps` steps.
    """
    pole = np.exp(-2.0 * count / max(steps, count))
    first = (-pole) ** np.arange(count)
    above = np.triu(toeplitz(np.r_[0.0, first[:-1]]), 1)
    return first, pole * np.eye(count) + (1 - pole**2) * above


def _steady_rows(model: Model) -> tuple[Array, Array]:
    """Return H and h for which Hθ ≤ h keeps an equilibrium in X and its steady input in U."""
    X, U = model.X, model.U
    on_theta = without_rounding_errors(np.vstack([X.H @ model.Mx, U.H @ model.Mu]), RANK / ROUNDING)
    return on_theta, np.r_[X.h, U.h].clip(0)


def _fading_rows(model: Model, loop: Array, gain: Array, errors: Array) -> list[Array]:
    """Return, for each constraint of X and U, its row vectors r_k at selected steps k of a tail.

    For a deviation ξ from the equilibrium at the start of the tail, r_k·ξ is its effect on the
    constraint at step k. The selected rows approximate every other r_k to within that constraint's
    entry of `errors`, in the 1-norm.
    """
    first = np.vstack([model.X.H @ np.eye(model.n, len(loop)), model.U.H @ gain])
    powers = [loop]
    known: dict[tuple[bytes, float], Array] = {}
    found = []
    # A lower and an upper bound often have opposite rows, and then share one computation. The
    # sums with 0.0 remove negative zeros, whose bytes would spoil the comparison.
    for row, error in zip(first + 0.0, errors.tolist(), strict=True):
        opposite = known.get(((0.0 - row).tobytes(), error))
        if opposite is None:
            selected = _thinned(_until_faded(row, powers, error), error)
            known[row.tobytes(), error] = selected
        else:
            selected = -opposite
        found.append(selected)
        if sum(rows.size for rows in found) > MAX_TAIL_ENTRIES:
            raise BudgetError(
                "the terminal set is too large for memory; a faster loop (for an LQR, larger Q or "
                'smaller R) needs a smaller one, and terminal="equality" needs none'
            )
    return found


def _until_faded(row: Array, powers: list[Array], error: float) -> Array:
    """Return the rows row·loopᵏ for k = 0, 1, …, until their 1-norm stays below `error`.

    The norm must stay below `error` for the last quarter of the computed steps. `powers[i]` is the
    loop to the power 2^i, and this function appends to that list as needed.
    """
    rows = row[None]
    while True:
        length = 1 + np.flatnonzero(np.abs(rows).sum(axis=1) > error).max(initial=0)
        if len(rows) > len(row) and 4 * length <= 3 * len(rows):
            return rows[: length + 1]
        if len(rows) >= _MAX_STEPS:
            raise BudgetError(
                f"the terminal set is not determined after {len(rows)} steps; a faster loop (for "
                "an LQR, larger Q or smaller R) or a longer sampling period needs fewer"
            )
        if len(rows).bit_length() > len(powers):
            powers.append(powers[-1] @ powers[-1])
        rows = np.vstack([rows, rows @ powers[len(rows).bit_length() - 1]])


def _thinned(rows: Array, error: float) -> Array:
    """Return a selection of the rows that approximates all the others.

    Each omitted row is within `error`, in the 1-norm, of the line between its two selected
    neighbours.
    """
    if len(rows) < 3:
        return rows
    # Over any number s of steps, a sequence deviates from the line between its ends by at most s/4
    # times the sum of its absolute second differences.
    bends = np.r_[0.0, np.abs(np.diff(rows, 2, axis=0)).sum(axis=1).cumsum()].tolist()
    kept = [0]
    end = 1
    while end < len(rows) - 1:
        start = kept[-1]
        if (end + 1 - start) * (bends[end] - bends[start]) > 4 * error:
            kept.append(end)
        end += 1
    return rows[[*kept, end]]


def _stacked(
    size: int, rows: list[Array], on_theta: Array, h: Array, steady_limits: Array
) -> tuple[Array, Array]:
    """Return H and h of a tail's inequalities H·(ξ, θ) ≤ h, where ξ is the deviation from x_s.

    For each constraint, `rows` holds its row vectors r at selected steps, and `on_theta` holds one
    row vector g. The inequalities r·ξ + g·θ ≤ h come first. They are followed by g·θ ≤
    `steady_limits`, for the equilibrium itself. `size` is the length of ξ.
    """
    counts = np.array([len(each) for each in rows], np.intp)
    steady = on_theta.any(axis=1)
    on_deviation = np.vstack([*rows, np.zeros((np.count_nonzero(steady), size))])
    H = np.hstack([on_deviation, np.vstack([on_theta.repeat(counts, axis=0), on_theta[steady]])])
    return H, np.r_[h.repeat(counts), steady_limits[steady]]


def usual_tail(model: Model) -> Tail:
    """Return the result of `flexible_tail` for the weights and duration of the plant's motion."""

    def compute() -> Tail:
        weights = Weights(model.motion.Q, model.motion.R / 10, model.motion.Q).scaled(model)
        K, _ = riccati(model, weights.Q, weights.R)
        return flexible_tail(model, K, model.motion.steps)

    return model.cached("usual tail", compute)
