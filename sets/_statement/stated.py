"""Reads a stated problem, which has the keys of version 2, into a system and its quantities."""

from typing import Any

import numpy as np

from ..._core.checks import Array, as_weight
from ..._core.errors import InvalidArgumentError, prefix_errors
from ..._core.linalg import without_rounding_errors
from ..._core.text import short_repr
from .._polytope import Polytope
from .dynamics import disturbance_dynamics, disturbance_paths, input_dynamics, sampled_plant
from .fields import constraints, flat, labels_of, limits_of, numbers, ranges_of, vector
from .quantities import Quantities, Rates
from .system import System

_START_KEYS = ("start", "start_output", "start_input")


def read_version_2(
    table: dict[str, Any], dt: float | None, continuous: bool
) -> tuple[System, Quantities]:
    """Returns the `System` and the `Quantities` that a plant file of version 2 describes."""
    by_transfer = "transfer" in table
    delayed, m = input_dynamics(table)
    rate_limits = _rate_limits(table, m)
    is_limited = np.isfinite(rate_limits).any(axis=0)
    # A rate limit becomes a bound on the difference of two past values of the input.
    model = sampled_plant(table, delayed, np.where(is_limited, 2, 0), dt, continuous)
    n, p = len(model.A), len(model.C)
    order = n - len(model.past)
    shown = p if by_transfer else len(delayed.A)
    has_outputs = by_transfer or "C" in table
    if not has_outputs:
        _require_no_output_keys(table)

    driven, count = disturbance_dynamics(table, delayed)
    x0, u0, y0, d0 = _operating_point(table, None if by_transfer else shown, m, p, count)
    paths = None
    if driven is not None:
        paths = disturbance_paths(table, driven, model, d0, dt, continuous)

    operating_state = np.zeros(n)
    operating_state[:shown] = np.nan_to_num(y0) if by_transfer else x0
    operating_state[order:] = u0[model.past]
    rates = None
    if is_limited.any():
        inputs = np.flatnonzero(is_limited)
        previous = order + model.past.searchsorted(inputs)
        rates = Rates(inputs, previous, *rate_limits[:, is_limited])
    quantities = Quantities(
        shown=shown,
        C=model.C,
        y_offset=np.nan_to_num(y0 - model.C @ operating_state),
        operating_state=operating_state,
        operating_input=u0,
        x_labels=() if by_transfer else labels_of(table, "x", shown),
        y_labels=labels_of(table, "y", p) if has_outputs else (),
        u_labels=labels_of(table, "u", m),
        past=model.past,
        rates=rates,
        given=_task(table, shown, m, p),
        statement=table,
        disturbances=paths,
    )
    _require_distinct_names(quantities)

    X = _state_constraints(table, quantities)
    U = constraints(table, "u", m)
    if "start" in table and rates is not None:
        _require_first_input(rates, u0, U)
    # The drift, the constant term in x⁺ = Ax + Bu + drift, makes the operating point an
    # equilibrium.
    drift = without_rounding_errors(
        operating_state - model.A @ operating_state - model.B @ u0,
        np.abs(model.A) @ np.abs(operating_state),
    )
    return System(model.A, model.B, X, U, drift), quantities


def _require_no_output_keys(table: dict[str, Any]) -> None:
    for key in table:
        if key.startswith("y_") and key != "y_range":
            raise InvalidArgumentError(f"{key} needs outputs: give C")


def _require_distinct_names(quantities: Quantities) -> None:
    """Raises an error if an input has the name of a state or of an output."""
    others = {label.name for label in quantities.x_labels + quantities.y_labels}
    if shared := others & {label.name for label in quantities.u_labels}:
        name = next(iter(shared))
        raise InvalidArgumentError(
            f"{short_repr(name)} names both an input and a state or an output"
        )


def _require_first_input(rates: Rates, before: Array, U: Polytope) -> None:
    """Raises an error if the rate limits allow no input move from `before` into the bounds of U."""
    lower, upper = U.bounds[:, rates.inputs] - before[rates.inputs]
    stuck = rates.inputs[(rates.highest < lower) | (rates.lowest > upper)]
    if len(stuck):
        index = stuck[0]
        raise InvalidArgumentError(
            f"start takes the operating point's {before[index]:g} as the previous value of input "
            f"{index + 1}, from which du_min and du_max allow no step into its bounds"
        )


def _rate_limits(table: dict[str, Any], m: int) -> Array:
    """Returns the rows `lower, upper` of the bounds on input moves. A missing bound is infinite."""
    lowest, highest = limits_of(table, "du", m)
    never_constant = np.flatnonzero((lowest > 0) | (highest < 0))
    if len(never_constant):
        index = never_constant[0]
        raise InvalidArgumentError(
            f"entry {index + 1} of {'du_min' if lowest[index] > 0 else 'du_max'} does not let the "
            "input stay as it is, so the plant has no equilibrium"
        )
    return np.array([lowest, highest])


def _operating_point(
    table: dict[str, Any], n: int | None, m: int, p: int, disturbances: int
) -> tuple[Array, ...]:
    """Returns x, u, y and d at the operating point.

    If the user leaves them out, y is NaN and the others are zero. Their sizes are `n`, `m`, `p` and
    `disturbances`. For a transfer matrix, `n` is None.
    """
    point = table.get("operating_point", {})
    sizes = {key: size for key, size in (("x", n), ("u", m), ("y", p), ("d", disturbances)) if size}
    with prefix_errors("operating_point"):
        if not isinstance(point, dict) or not point.keys() <= sizes.keys():
            raise InvalidArgumentError(
                f"it must be a table of {', '.join(sizes)}, got {short_repr(point)}"
            )
        given = {key: vector(point, key, sizes[key]) for key in point if point[key] is not None}
    return (
        given.get("x", np.zeros(n or 0)),
        given.get("u", np.zeros(m)),
        given.get("y", np.full(p, np.nan)),
        given.get("d", np.zeros(disturbances)),
    )


def _state_constraints(table: dict[str, Any], quantities: Quantities) -> Polytope:
    """Returns X for the whole state, from the bounds on states, on outputs and on input moves."""
    axes = np.eye(len(quantities.operating_state))
    C = quantities.C
    on_outputs = Polytope.from_bounds(*limits_of(table, "y", len(C))) - quantities.y_offset
    on_states = constraints(table, "x", quantities.shown)
    # Each pair (box, rows) requires that rows·x lies in the box.
    boxes = [(on_outputs, C), (on_states, axes[: quantities.shown])]
    if (rates := quantities.rates) is not None:
        changes = axes[rates.previous] - axes[rates.previous + 1]
        boxes.append((Polytope.from_bounds(rates.lowest, rates.highest), changes))
    X = Polytope(
        np.vstack([box.H @ rows for box, rows in boxes]), np.hstack([box.h for box, _ in boxes])
    )
    if len(on_outputs.h) and X.affine_dimension < len(axes):
        raise InvalidArgumentError("y_min and y_max leave no states that the other bounds allow")
    return X


def _task(table: dict[str, Any], n: int, m: int, p: int) -> dict[str, Array]:
    """Returns the checked values of the keys for the start, setpoint, ranges and output weights.

    `n`, `m` and `p` are the numbers of the user's states, inputs and outputs.
    """
    starts = [key for key in _START_KEYS if key in table]
    if len(starts) > 1:
        raise InvalidArgumentError(f"{' and '.join(starts)} both give the start")
    sizes = dict(zip(_START_KEYS, (n, p, m), strict=True))
    blanks = {"start_output": np.nan}
    given = {key: vector(table, key, sizes[key], blanks.get(key)) for key in starts}
    if (key := "setpoint") in table:
        given[key] = vector(table, key, p, np.nan)
        if np.isnan(given[key]).all():
            raise InvalidArgumentError("setpoint leaves every output free")
    for key, size in (("x_range", n), ("u_range", m), ("y_range", p)):
        if key in table:
            given[key] = ranges_of(table, key, size)
    if (key := "output_weights") in table:
        given[key] = as_weight(key, flat(numbers(table, key)), p, definite=False)
        if "Q" in table or not given[key].any():
            raise InvalidArgumentError(f"{key} stands for Q: give just one, and not all zero")
    return given
