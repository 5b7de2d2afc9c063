"""The values of a plant file's keys, checked. Errors name the key, and count entries from 1."""

from typing import Any

import numpy as np

from ..._core.checks import Array, as_array, as_count, as_vector
from ..._core.errors import InvalidArgumentError
from ..._core.limits import MAX_FILE_ROWS, MAX_MAGNITUDE
from ..._core.text import brief
from .._polytope import Polytope
from .magnitudes import without_subnormals
from .matrices import as_columns
from .quantities import Label, numbered


def numbers(table: dict[str, Any], key: str, *, blank: float | None = None) -> Array:
    """A number, a list of numbers, or a list of equally long such lists.

    Entries may be null only if there is a `blank` to stand for them. If that is NaN they may also
    be NaN, and if it is infinite they may be infinite.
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
                found = "is missing" if entry is None else f"is {brief(entry)}, not a number"
                raise InvalidArgumentError(f"{where} {found}")
        lengths.append(len(cells))
        if lengths[-1] != lengths[0]:
            raise InvalidArgumentError(
                f"{key} is ragged: row {index} has length {lengths[-1]}, row 1 has {lengths[0]}"
            )
    if nested and not all(isinstance(row, list) for row in value):
        raise InvalidArgumentError(f"{key} is ragged: it mixes rows and numbers")
    entries = np.array(value, dtype=object)
    free = blank is not None and np.isnan(blank)
    left_out = np.vectorize(lambda entry: entry is None or (free and entry != entry), [bool])(
        entries
    )
    array = as_array(key, np.where(left_out, 0, entries), infinite=blank is not None and not free)
    array[left_out] = blank
    largest = np.abs(array[np.isfinite(array)]).max(initial=0.0)
    if largest > MAX_MAGNITUDE:
        raise InvalidArgumentError(f"{key} holds {largest:g}; the limit is {MAX_MAGNITUDE:g}")
    return array


def flat(array: Array) -> Array:
    """A single row or column as a vector, and a single entry as a scalar."""
    return array.squeeze() if 1 in array.shape else array


def whole(table: dict[str, Any], key: str, most: int | None = None) -> int:
    value = table[key]
    whole = isinstance(value, float) and value.is_integer()
    return as_count(key, int(value) if whole else value, 1, most)


def flag(table: dict[str, Any], key: str) -> bool:
    if table[key] not in (0, 1):
        raise InvalidArgumentError(f"{key} must be true or false, got {brief(table[key])}")
    return bool(table[key])


def line_of(value: Any) -> str:
    """One printable line."""
    return " ".join("".join(c if c.isprintable() else " " for c in str(value)).split())


def vector(
    table: dict[str, Any], key: str, size: int | None = None, blank: float | None = None
) -> Array:
    """A list, a single row or a single column. With a `size`, one number serves for all."""
    array = numbers(table, key, blank=blank)
    wanted = array.size if size is None else size
    if array.ndim and (array.size != wanted or wanted not in array.shape):
        listed = "a list" if size is None else f"a list of {size}"
        raise InvalidArgumentError(f"{key} must be one number or {listed}, got shape {array.shape}")
    return np.broadcast_to(array.ravel(), wanted).copy()


def limits_of(table: dict[str, Any], letter: str, size: int) -> tuple[Array, Array]:
    """x_min and x_max, or their likes. What is left out is infinite."""
    low, high = f"{letter}_min", f"{letter}_max"
    lower, upper = (
        without_subnormals(vector(table, key, size, none)) if key in table else np.full(size, none)
        for key, none in ((low, -np.inf), (high, np.inf))
    )
    for axis in np.flatnonzero(lower >= upper):
        raise InvalidArgumentError(
            f"{low} and {high} are {'equal' if lower[axis] == upper[axis] else 'crossed'}: "
            f"entry {axis + 1} runs from {lower[axis]:g} to {upper[axis]:g}"
        )
    return lower, upper


def constraints(table: dict[str, Any], letter: str, size: int) -> Polytope:
    """The box from x_min to x_max, cut by x_H·x ≤ x_h. Likewise for u."""
    region, H, h = (
        Polytope.from_bounds(*limits_of(table, letter, size)),
        f"{letter}_H",
        f"{letter}_h",
    )
    if H in table or h in table:
        rows = as_columns(H, numbers(table, H), size)
        if len(rows) > MAX_FILE_ROWS:
            raise InvalidArgumentError(f"{H} has {len(rows)} rows; the limit is {MAX_FILE_ROWS}")
        limits = flat(numbers(table, h, blank=np.inf))
        as_vector(h, np.zeros(limits.shape), len(rows))
        real = np.ravel(limits) < np.inf
        region &= Polytope(rows[real], as_array(h, np.ravel(limits)[real]))
        if region.affine_dimension < size:
            raise InvalidArgumentError(f"{H} and {h} leave a set that is empty or flat")
    return region


def ranges_of(table: dict[str, Any], key: str, size: int) -> Array:
    """The rows `lower, upper` from one pair [lower, upper] for all, or a pair for each."""
    pairs = numbers(table, key, blank=np.nan)
    if pairs.shape not in ((2,), (size, 2)):
        raise InvalidArgumentError(
            f"{key} must be one pair [lower, upper] or a list of {size}, got shape {pairs.shape}"
        )
    both = np.broadcast_to(pairs, (size, 2)).T.copy()
    for axis in np.flatnonzero(both[0] >= both[1]):
        raise InvalidArgumentError(
            f"entry {axis + 1} of {key} is empty: it runs from {both[0, axis]:g} "
            f"to {both[1, axis]:g}"
        )
    return both


def labels_of(table: dict[str, Any], letter: str, size: int) -> tuple[Label, ...]:
    columns = []
    names = [label.name for label in numbered(letter, size)]
    for key, default in ((f"{letter}_names", names), (f"{letter}_units", [""] * size)):
        given = table.get(key, default)
        given = [given] if isinstance(given, str) else given
        if not isinstance(given, list) or len(given) != size:
            raise InvalidArgumentError(f"{key} must be a list of {size}, got {brief(given)}")
        columns.append(
            [line_of(entry or "") or own for entry, own in zip(given, default, strict=True)]
        )
    return tuple(map(Label, *columns))


def in_json_types(value: Any) -> Any:
    """Arguments from Python, as a file would hold them."""
    if isinstance(value, dict):
        return {key: in_json_types(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    return [in_json_types(item) for item in value] if isinstance(value, list | tuple) else value
