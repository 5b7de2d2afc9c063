"""Reads a plant file, or the same keys from Python, into a `Problem`."""

import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..._core.checks import as_choice, as_number, as_weight
from ..._core.errors import InvalidArgumentError, prefix_errors
from ..._core.files import read_table
from ..._core.limits import MAX_BOUND, MAX_HORIZON
from .._polytope import Polytope
from .fields import constraints, flag, flat, labels_of, line_of, numbers, whole_number
from .keys import NOTES, known_keys
from .magnitudes import blame_extreme_number, require_finite
from .matrices import as_dynamics, as_output_matrix, as_period, output_matrix, zero_order_hold
from .quantities import Quantities
from .stated import read_version_2
from .system import System

PathLike = str | os.PathLike[str]


@dataclass(frozen=True)
class Problem:
    """The checked contents of a plant file, or of the same keys given in Python."""

    system: System
    quantities: Quantities
    dt: float | None
    settings: dict[str, Any]
    """The arguments of the environment that are among the keys, in JSON types."""
    notes: dict[str, str]
    """The free texts, such as the name and the description."""
    table: dict[str, Any]
    """The keys and values as the user gave them, without the null values."""
    path: Path | None = None


def read_plant_file(path: PathLike) -> Problem:
    """Returns the problem in a TOML, JSON or MATLAB file. Errors name the file."""
    if not isinstance(path, str | os.PathLike):
        raise InvalidArgumentError(f"path must be a string or a Path, got {type(path).__name__}")
    path = Path(os.path.expanduser(path))
    with prefix_errors(path):
        return replace(problem_of(read_table(path)), path=path)


def problem_of(keys: dict[str, Any]) -> Problem:
    """Returns the problem that the keys of a plant file describe, in either version."""
    table, version = known_keys(keys)
    dt = as_period(table["dt"]) if "dt" in table else None
    if dt is not None and "continuous" not in table:
        raise InvalidArgumentError(
            "continuous is missing: beside dt, say whether A and B are in continuous time "
            "(true) or already sampled (false)"
        )
    continuous = "continuous" in table and flag(table, "continuous")
    if continuous and dt is None:
        raise InvalidArgumentError("dt is missing: a continuous plant needs its period")
    read = _read_version_1 if version == 1 else read_version_2
    with blame_extreme_number(table):
        system, quantities = read(table, dt, continuous)
        require_finite(system.A, system.B, system.drift, quantities.C, quantities.y_offset)
        settings = _settings(table, quantities)
    notes = {key: line_of(table[key]) for key in NOTES if key in table}
    return Problem(system, quantities, dt, settings, notes, table)


def _read_version_1(
    table: dict[str, Any], dt: float | None, continuous: bool
) -> tuple[System, Quantities]:
    """Returns the `System` and the `Quantities` that a plant file of version 1 describes."""
    A, B = as_dynamics(numbers(table, "A"), numbers(table, "B"))
    if continuous and dt is not None:
        A, B = zero_order_hold(A, B, dt)
    n, m = B.shape
    C = numbers(table, "C") if "C" in table else None
    D = numbers(table, "D") if "D" in table else None
    outputs = output_matrix(C, D)
    quantities = Quantities.plain(n, m, None if outputs is None else as_output_matrix(outputs, n))
    named = replace(
        quantities, x_labels=labels_of(table, "x", n), u_labels=labels_of(table, "u", m)
    )
    X, U = _bounded(table, "x", n), _bounded(table, "u", m)
    return System(A, B, X, U, np.zeros(n)), named


def _bounded(table: dict[str, Any], letter: str, size: int) -> Polytope:
    """Returns X or U, for the letter "x" or "u". A file of version 1 must bound both sets."""
    advice = "Where there is no bound, write version = 2 and leave it out"
    region = constraints(table, letter, size)
    unbounded = np.argwhere(np.abs(region.bounds) > MAX_BOUND)
    if not len(unbounded):
        return region
    side, axis = unbounded[0]
    key = f"{letter}_min" if side == 0 else f"{letter}_max"
    if key not in table:
        raise InvalidArgumentError(f"{key} is missing. {advice}")
    given = table[key]
    if isinstance(given, list) and None in given:
        raise InvalidArgumentError(f"entry {given.index(None) + 1} of {key} is missing. {advice}")
    raise InvalidArgumentError(
        f"entry {axis + 1} of {key} must be finite and within ±{MAX_BOUND:g}. {advice}"
    )


def _settings(table: dict[str, Any], quantities: Quantities) -> dict[str, Any]:
    """Returns the checked values of the keys that are arguments of the environment."""
    n, m = quantities.shown, len(quantities.u_labels)
    settings: dict[str, Any] = {}
    for key, size in (("Q", n), ("R", m), ("T", n)):
        if key in table:
            weight = as_weight(key, flat(numbers(table, key)), size, definite=key != "Q")
            settings[key] = weight.tolist()
    for key, most in (("horizon", MAX_HORIZON), ("episode_steps", None)):
        if key in table:
            settings[key] = whole_number(table, key, most)
    if (key := "switch_probability") in table:
        settings[key] = as_number(key, table[key], 0.0, 1.0)
    if (key := "scaled_error") in table:
        settings[key] = flag(table, key)
    if (key := "index") in table:
        settings[key] = as_choice(key, table[key], ("state", "output"))
    return settings
