"""Finds numbers that are too large or too small for floating point. Errors name their key."""

import math
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..._core.checks import Array
from ..._core.errors import InvalidArgumentError, NumericalError
from ..._core.limits import MAX_NESTING
from ..._core.text import printable


def require_representable(table: Mapping[str, Any]) -> None:
    """Raises an error if the table holds an integer that is too large for a float.

    TOML, JSON and Python allow integers of any length.
    """
    for place, number in _numbers_in(table):
        if isinstance(number, int) and abs(number) > sys.float_info.max:
            raise InvalidArgumentError(
                f"{place} holds a number of about 1e{math.log10(abs(number)):.0f}, which is too "
                "large for floating point"
            )


def without_subnormals(matrix: Array) -> Array:
    """Returns the matrix with zeros in place of its subnormal entries.

    Such entries are so small that they have lost digits, and they make tests of rank fail.
    """
    is_subnormal = (matrix != 0) & (np.abs(matrix) < sys.float_info.min)
    return np.where(is_subnormal, 0.0, matrix)


def require_finite(*arrays: Array) -> None:
    """Raises an error unless all arrays are finite. Call it inside `blame_extreme_number`."""
    if not all(np.isfinite(array).all() for array in arrays):
        raise NumericalError("the plant overflows floating point")


@contextmanager
def blame_extreme_number(table: Mapping[str, Any]) -> Iterator[None]:
    """Makes any floating-point error in the block name the most extreme number of `table`.

    `table` holds the user's keys and values. Its number whose magnitude is farthest from 1 is the
    likeliest cause. An overflow alone is no failure and gives no warning, because it also happens
    in sound plants, such as a plant with a pole so fast that its sampled value is 1e-300. So pass
    the results of the block to `require_finite`.
    """
    faults: list[str] = []
    try:
        with np.errstate(all="call", under="ignore", call=lambda kind, _: faults.append(kind)):
            yield
    except NumericalError as error:
        raise NumericalError(f"{error}. {_most_extreme(table)}") from None
    except ValueError as error:
        # NumPy, SciPy and the package's own checks refuse an infinity or a NaN with a ValueError.
        if not faults and not isinstance(error, np.linalg.LinAlgError):
            raise
        cause = error if isinstance(error, InvalidArgumentError) else "floating point broke down"
        raise InvalidArgumentError(f"{cause}. {_most_extreme(table)}") from None


def _most_extreme(table: Mapping[str, Any]) -> str:
    """Returns advice that names the table's number whose magnitude is farthest from 1."""
    sized = (entry for entry in _numbers_in(table) if 0 < abs(entry[1]) < math.inf)
    extreme = max(sized, key=lambda entry: abs(math.log(abs(entry[1]))), default=None)
    if extreme is None:
        return "Check the units"
    place, number = extreme
    return f"Check the units: the number farthest from 1 in size is {number:.3g}, in {place}"


def _numbers_in(table: Mapping[str, Any]) -> Iterator[tuple[str, float]]:
    """Yields the place and the value of each number at any depth of the table.

    A place is a text such as "den of transfer".
    """
    for key, value in table.items():
        name = printable(key[:40])
        yield from _numbers_under(name, name, value, 0)


def _numbers_under(key: str, place: str, value: Any, depth: int) -> Iterator[tuple[str, float]]:
    """Yields the place and the value of each number in `value`, which is nested under `key`."""
    if depth > MAX_NESTING:
        raise InvalidArgumentError(f"{key} is nested too deeply")
    if isinstance(value, dict):
        for name, item in value.items():
            yield from _numbers_under(key, f"{printable(str(name)[:40])} of {key}", item, depth + 1)
    elif isinstance(value, list):
        for item in value:
            yield from _numbers_under(key, place, item, depth + 1)
    elif isinstance(value, np.ndarray):
        yield from _numbers_under(key, place, value.tolist(), depth + 1)
    elif isinstance(value, int | float):
        yield place, value
