"""Turns a transfer matrix into a state-space model whose first states are the outputs."""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag, qr

from ..._core.checks import Array, as_number
from ..._core.errors import InvalidArgumentError, prefix_errors
from ..._core.limits import MAX_INPUTS, MAX_STATES
from ..._core.linalg import (
    balanced_with_units,
    pinv_and_null_spaces,
    reachable_ranks,
    row_norms,
    unreachable_modes,
    without_rounding_errors,
)
from ..._core.text import short_repr
from ..._core.tolerances import RANK
from .delays import DelayedDynamics, SampledDynamics
from .fields import vector

_ENTRY_KEYS = ("num", "den", "delay")


class _Entry(NamedTuple):
    """One entry of a transfer matrix. `num` and `den` are equally long, and `den` begins with 1."""

    num: Array
    den: Array
    delay: float


def realisation(key: str, value: Any) -> tuple[DelayedDynamics, int]:
    """Returns a state-space model of the transfer matrix `value`, and its number of inputs.

    Each entry of the matrix gets separate states. The model's delays are in units of time, and not
    yet in periods. Errors call the matrix `key`.
    """
    if not (isinstance(value, list) and value and all(isinstance(row, list) for row in value)):
        raise InvalidArgumentError(
            f"{key} must be a list of rows, one for each output, got {short_repr(value)}"
        )
    if len(value) > MAX_STATES:
        raise InvalidArgumentError(
            f"{key} has {len(value)} rows; the limit is {MAX_STATES} states, with one for each "
            "output"
        )
    lengths = sorted({len(row) for row in value})
    if len(lengths) > 1 or not 0 < lengths[0] <= MAX_INPUTS:
        raise InvalidArgumentError(
            f"each row of {key} must have one entry for each of 1 to {MAX_INPUTS} inputs, but "
            f"they have {' and '.join(map(str, lengths))}"
        )
    places = [(i, j) for i, row in enumerate(value) for j, entry in enumerate(row) if entry]
    if not places:
        raise InvalidArgumentError(f"{key} has no path from any input to any output")
    entries = []
    for i, j in places:
        with prefix_errors(f"entry {j + 1} of row {i + 1} of {key}"):
            entries.append(_entry(value[i][j]))
    if (poles := sum(len(entry.den) - 1 for entry in entries)) > MAX_STATES:
        raise InvalidArgumentError(f"{key} has {poles} poles; the limit is {MAX_STATES}")
    A, B, C, D = zip(*map(_state_space, entries), strict=True)
    outputs, sources = np.array(places).T
    sums = np.eye(len(value))[:, outputs]  # adds up the entries of each row
    parts = block_diag(*A), block_diag(*B), sums @ block_diag(*C), sums * D
    delays = np.array([entry.delay for entry in entries])
    return DelayedDynamics(*parts, sources, delays), lengths[0]


def _entry(entry: Any) -> _Entry:
    """Returns a checked entry of a transfer matrix, from its table of `num`, `den` and `delay`."""
    if not isinstance(entry, dict):
        raise InvalidArgumentError(
            f"it must be a table of num, den and delay, got {short_repr(entry)}"
        )
    if unknown := entry.keys() - set(_ENTRY_KEYS):
        key = next(iter(unknown))
        raise InvalidArgumentError(
            f"unknown key {short_repr(key)}; the keys are num, den and delay"
        )
    num, den = (np.trim_zeros(vector(entry, key), "f") for key in ("num", "den"))
    if not 0 < len(den) <= MAX_STATES:
        raise InvalidArgumentError("den is zero" if not len(den) else "den is too long")
    if len(num) > len(den):
        raise InvalidArgumentError(
            f"it is improper: num has the degree {len(num) - 1} and den only {len(den) - 1}, so "
            "the output would precede the input"
        )
    delay = as_number("delay", entry.get("delay") or 0.0, 0.0)
    monic = _Entry(np.pad(num, (len(den) - len(num), 0)) / den[0], den / den[0], delay)
    if not np.isfinite([monic.num, monic.den]).all():
        raise InvalidArgumentError(
            f"den begins with {den[0]:.3g}, which is too small to divide by. If it stands for "
            "zero, leave it out"
        )
    return monic


def _state_space(entry: _Entry) -> tuple[Array, Array, Array, float]:
    """Returns A, B, C and D of one transfer function, in a balanced controllable canonical form."""
    num, den, _ = entry
    order = len(den) - 1
    A = np.eye(order, k=-1)
    B = np.eye(order, 1)
    C = (num - num[0] * den)[None, 1:]
    if order:
        A[0] = -den[1:]
        _, units = balanced_with_units(A)
        units /= np.abs(C * units).max() or 1.0  # so that the states are of the output's size
        A = A * units / units[:, None]
        B = B / units[:, None]
        C = C * units
    return A, B, C, float(num[0])


def outputs_first(model: SampledDynamics) -> SampledDynamics:
    """Returns an equivalent model without needless states, whose first states are the outputs."""
    model = _without_unreachable(_without_unobservable(model))
    size = len(model.A)
    order = size - len(model.past)
    p = len(model.C)
    # The outputs become the first states. A pivoted QR picks the own states that then follow from
    # the outputs and the remaining states, and so can be dropped.
    rows = model.C / np.where(model.C.any(axis=1), row_norms(model.C), 1.0)[:, None]
    replaced: Any = np.zeros(0, np.intp)
    if rows[:, :order].any():
        triangle, pivots = qr(rows[:, :order], mode="r", pivoting=True)
        replaced = pivots[: np.count_nonzero(np.abs(np.diag(triangle)) > RANK**0.5)]
    kept = np.delete(np.eye(size), replaced, axis=0)
    back = np.hstack([np.zeros((size, p)), kept.T])
    # This matrix gives the part of the outputs that comes from the replaced states.
    remainder = np.hstack([np.eye(p), -model.C @ kept.T])
    back[replaced] = np.linalg.pinv(model.C[:, replaced]) @ remainder
    forth = np.vstack([model.C, kept])
    return _in_new_coordinates(model, forth, back)._replace(C=np.eye(p, back.shape[1]))


def _without_unobservable(model: SampledDynamics) -> SampledDynamics:
    """Returns the model without its unobservable states.

    Such states arise where entries in one row of a transfer matrix share a pole, since one state is
    enough for that pole.
    """
    order = len(model.A) - len(model.past)
    observable = reachable_ranks(model.A[:order, :order].T, model.C[:, :order].T)[1]
    if observable.shape[1] == order:
        return model
    back = block_diag(observable, np.eye(len(model.past)))
    return _in_new_coordinates(model, back.T, back)


def _without_unreachable(model: SampledDynamics) -> SampledDynamics:
    """Returns the model without the modes that no input reaches and that are not stable.

    Such a mode arises where entries in one column of a transfer matrix share a pole, and it always
    stays at zero. A stable mode of this kind is harmless, and is kept.
    """
    unreachable = unreachable_modes(model.A, model.B)
    if not len(unreachable):
        return model
    order = len(model.A) - len(model.past)
    past = np.eye(len(model.past))
    inverse, free, _ = pinv_and_null_spaces(unreachable[:, :order])
    back = block_diag(free, past)
    back[:order, free.shape[1] :] = -inverse @ unreachable[:, order:]
    return _in_new_coordinates(model, block_diag(free.T, past), back)


def _in_new_coordinates(model: SampledDynamics, forth: Array, back: Array) -> SampledDynamics:
    """Returns the model for the new state forth·x. The matrix `back` maps a new state to x."""
    A = without_rounding_errors(
        forth @ model.A @ back, np.abs(forth) @ np.abs(model.A) @ np.abs(back)
    )
    return SampledDynamics(A, forth @ model.B, model.C @ back, model.past)
