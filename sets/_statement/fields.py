"""Reads and checks the values of a plant file. Errors name the key, and count entries from 1."""

from typing import Any

import numpy as np

from ..._core.checks import Array, as_array, as_count, as_vector
from ..._core.errors import InvalidArgumentError
from ..._core.limits import MAX_FILE_ROWS, MAX_MAGNITUDE
from ..._core.text import short_repr
from .._polytope import Polytope
from .magnitudes import without_subnormals
from .matrices import as_columns
from .quantities import Label, numbered_labels


def numbers(table: dict[str, Any], key: str, *, blank: float | None = None) -> Array:
    """Returns a key's value as an array. It is a number, a list, or a list of equally long lists.

    Entries may be null only if `blank` is given, and `blank` then replaces them. If `blank` is NaN,
    entries may also be NaN. If `blank` is infinite, entries may also be infinite.
    """
    if key not in table:
        raise InvalidArgumentError(f"{key} is missing")
    value = table[key]
    nested = isinstance(value, list) and any(isinstance(row, list) for row in value)
    lengths = []
    for index, row in enumerate(value if nested else [value], 1):
        cells = row if isinstance(row, list) else [row]
        place = f"row {index} of {key}" if nested else key
        for position, entry in enumerate(cells, 1):
            if type(entry) not in (int, float) and (entry is not None or blank is None):
                where = f"entry {position} of {place}" if isinstance(row, list) else place
                found = "is missing" if entry is None else f"is {short_repr(entry)}, not a number"
                raise InvalidArgumentError(f"{where} {found}")
        lengths.append(len(cells))
        if lengths[-1] != lengths[0]:
            raise InvalidArgumentError(
                f"{key} is ragged: row {index} has length {lengths[-1]}, row 1 has {lengths[0]}"
            )
    if nested and not all(isinstance(row, list) for row in value):
        raise InvalidArgumentError(f"{key} is ragged: it mixes rows and numbers")
    entries = np.array(value, dtype=object)
    nan_is_blank = blank is not None and np.isnan(blank)

    def is_left_out(entry: Any) -> Any:
        return entry is None or (nan_is_blank and entry != entry)  # only NaN differs from itself

    left_out = np.vectorize(is_left_out, [bool])(entries)
    may_be_infinite = blank is not None and not nan_is_blank
    array = as_array(key, np.where(left_out, 0, entries), infinite=may_be_infinite)
    array[left_out] = blank
    largest = np.abs(array[np.isfinite(array)]).max(initial=0.0)
    if largest > MAX_MAGNITUDE:
        raise InvalidArgumentError(f"{key} holds {largest:g}; the limit is {MAX_MAGNITUDE:g}")
    return array


def flat(array: Array) -> Array:
    """Returns a single row or column as a vector, and a single entry as a scalar."""
    return array.squeeze() if 1 in array.shape else array


def whole_number(table: dict[str, Any], key: str, most: int | None = None) -> int:
    """Returns a key's value as an integer from 1 to `most`. A float such as 3.0 is accepted."""
    value = table[key]
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return as_count(key, value, 1, most)


def flag(table: dict[str, Any], key: str) -> bool:
    """Returns a key's value as a bool. The numbers 0 and 1 are accepted."""
    if table[key] not in (0, 1):
        raise InvalidArgumentError(f"{key} must be true or false, got {short_repr(table[key])}")
    return bool(table[key])


def line_of(value: Any) -> str:
    """Returns a value as one line of printable text, with single spaces between its words."""
    return " ".join("".join(c if c.isprintable() else " " for c in str(value)).split())


def vector(
    table: dict[str, Any], key: str, size: int | None = None, blank: float | None = None
) -> Array:
    """Returns a key's value as a vector. The value may be a list, a single row or a single column.

    If `size` is given, a single number is repeated `size` times. `blank` replaces null entries.
    """
    array = numbers(table, key, blank=blank)
    wanted = array.size if size is None else size
    if array.ndim and (array.size != wanted or wanted not in array.shape):
        listed = "a list" if size is None else f"a list of {size}"
        raise InvalidArgumentError(f"{key} must be one number or {listed}, got shape {array.shape}")
    return np.broadcast_to(array.ravel(), wanted).copy()


def limits_of(table: dict[str, Any], letter: str, size: int) -> tuple[Array, Array]:
    """Returns the lower and upper bounds from a pair of keys such as `x_min` and `x_max`.

    `letter` is the prefix of the two keys. A bound that is left out is infinite.
    """
    low, high = f"{letter}_min", f"{letter}_max"

    def side(key: str, no_bound: float) -> Array:
        if key not in table:
            return np.full(size, no_bound)
        return without_subnormals(vector(table, key, size, no_bound))

    lower, upper = side(low, -np.inf), side(high, np.inf)
    empty = np.flatnonzero(lower >= upper)
    if len(empty):
        axis = empty[0]
        raise InvalidArgumentError(
            f"{low} and {high} are {'equal' if lower[axis] == upper[axis] else 'crossed'}: "
            f"entry {axis + 1} runs from {lower[axis]:g} to {upper[axis]:g}"
        )
    return lower, upper


def constraints(table: dict[str, Any], letter: str, size: int) -> Polytope:
    """Returns the polytope that the keys with the prefix `letter` define, which is "x" or "u".

    For "x", it is the box from `x_min` to `x_max`, cut by the inequalities x_H·x ≤ x_h.
    """
    region = Polytope.from_bounds(*limits_of(table, letter, size))
    H, h = f"{letter}_H", f"{letter}_h"
    if H in table or h in table:
        rows = as_columns(H, numbers(table, H), size)
        if len(rows) > MAX_FILE_ROWS:
            raise InvalidArgumentError(f"{H} has {len(rows)} rows; the limit is {MAX_FILE_ROWS}")
        limits = flat(numbers(table, h, blank=np.inf))
        as_vector(h, np.zeros(limits.shape), len(rows))  # checks only the shape
        finite = np.ravel(limits) < np.inf
        region &= Polytope(rows[finite], as_array(h, np.ravel(limits)[finite]))
        if region.affine_dimension < size:
            raise InvalidArgumentError(f"{H} and {h} leave a set that is empty or flat")
    return region


def ranges_of(table: dict[str, Any], key: str, size: int) -> Array:
    """Returns the rows `lower, upper` of a range. An end that is left out is NaN.

    The key holds one pair [lower, upper] for all components, or one pair for each component.
    """
    pairs = numbers(table, key, blank=np.nan)
    if pairs.shape not in ((2,), (size, 2)):
        raise InvalidArgumentError(
            f"{key} must be one pair [lower, upper] or a list of {size}, got shape {pairs.shape}"
        )
    both = np.broadcast_to(pairs, (size, 2)).T.copy()
    empty = np.flatnonzero(both[0] >= both[1])
    if len(empty):
        axis = empty[0]
        raise InvalidArgumentError(
            f"entry {axis + 1} of {key} is empty: it runs from {both[0, axis]:g} "
            f"to {both[1, axis]:g}"
        )
    return both


def labels_of(table: dict[str, Any], letter: str, size: int) -> tuple[Label, ...]:
    """Returns the labels from keys such as `x_names` and `x_units`. Default names are x1, x2, …."""
    columns = []
    names = [label.name for label in numbered_labels(letter, size)]
    for key, default in ((f"{letter}_names", names), (f"{letter}_units", [""] * size)):
        given = table.get(key, default)
        if isinstance(given, str):
            given = [given]
        if not isinstance(given, list) or len(given) != size:
            raise InvalidArgumentError(f"{key} must be a list of {size}, got {short_repr(given)}")
        columns.append(
            [line_of(entry or "") or own for entry, own in zip(given, default, strict=True)]
        )
    return tuple(map(Label, *columns))


def in_json_types(value: Any) -> Any:
    """Returns a value with its arrays and tuples turned into lists, as a file would hold it."""
    if isinstance(value, dict):
        return {key: in_json_types(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [in_json_types(item) for item in value]
    return value
