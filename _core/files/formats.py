"""TOML, JSON and MATLAB files as tables of plain Python values."""

import io
import json
import math
import struct
import tomllib
import warnings
import zlib
from collections.abc import Iterator
from math import prod
from pathlib import Path
from typing import Any, cast

import numpy as np

from ..errors import InvalidArgumentError
from ..limits import MAX_FILE_BYTES

_TOO_LARGE = f"larger than the limit of {MAX_FILE_BYTES // 2**20} MiB"

# Element types and array classes of MathWorks' "MAT-File Format", level 5.
_MAT_HEADER, _MATRIX, _COMPRESSED = 128, 14, 15
_PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL, _STRUCT, _OBJECT, _SPARSE, _LAST_CLASS = 1, 2, 3, 5, 15


def read_table(path: Path) -> dict[str, Any]:
    """The file's keys and values. Its suffix gives the format."""
    if path.exists() and not path.is_file():
        raise InvalidArgumentError("this is not a regular file")
    with path.open("rb") as file:
        data = file.read(MAX_FILE_BYTES + 1)
    parse = {".toml": _toml, ".json": _json, ".mat": _mat}.get(path.suffix.lower())
    if parse is None:
        raise InvalidArgumentError("the name must end in .toml, .json or .mat")
    if len(data) > MAX_FILE_BYTES:
        raise InvalidArgumentError(f"the file is {_TOO_LARGE}")
    if not data.strip():
        raise InvalidArgumentError("the file is empty")
    try:
        table = parse(data)
    except RecursionError:
        raise InvalidArgumentError("its values are nested too deeply") from None
    except InvalidArgumentError:
        raise
    except ValueError as error:
        advice = "" if _is_unicode(data) else ". The file is not in UTF-8, so save it as that"
        raise InvalidArgumentError(
            f"not valid {path.suffix[1:].upper()}: {error}{advice}"
        ) from None
    if not isinstance(table, dict):
        raise InvalidArgumentError("the file must hold one table with keys such as A and B")
    return table


def _is_unicode(data: bytes) -> bool:
    try:
        data.decode(json.detect_encoding(data))
    except UnicodeDecodeError:
        return False
    return True


def _text(data: bytes) -> str:
    encoding = json.detect_encoding(data)  # by the byte-order mark, or the zeros in ASCII
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        if not encoding.startswith("utf-8"):
            raise
        # Keys and numbers are ASCII, so the wrong code page can only garble a label.
        text = data.decode("cp1252", errors="replace")
    text = text.lstrip("\ufeff").rstrip("\x1a\0").replace("\xa0", " ")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _toml(data: bytes) -> Any:
    text = _text(data)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        _, found, place = str(error).rpartition("(at line ")
        line = text.split("\n")[int(place.partition(",")[0]) - 1].strip() if found else ""
        raise ValueError(f"{error}: {line[:60]}" if line else error) from None


def _json(data: bytes) -> Any:
    return json.loads(_text(data), object_pairs_hook=_without_repeats)


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key in table:
            raise InvalidArgumentError(f"{key[:40]} is given twice")
        table[key] = value
    return table


def _mat(data: bytes) -> Any:
    from scipy.io import loadmat

    order = {b"IM": "<", b"MI": ">"}.get(data[_MAT_HEADER - 2 : _MAT_HEADER])
    if order is None or struct.unpack_from(order + "H", data, _MAT_HEADER - 4)[0] != 0x0100:
        raise InvalidArgumentError(
            "this is not a MAT-file of version 5 to 7; write it with save(..., '-v7')"
        )
    try:
        _check_mat(memoryview(data)[_MAT_HEADER:], order)
        with warnings.catch_warnings():
            warnings.simplefilter("error", UserWarning)  # such as a variable that is there twice
            variables = loadmat(cast(Any, io.BytesIO(data)))
        table = {key: _plain(value) for key, value in variables.items() if key[:2] != "__"}
    except (InvalidArgumentError, RecursionError):
        raise
    except Exception as error:  # SciPy's reader has no exception of its own for a damaged file
        raise InvalidArgumentError(f"the MAT-file is damaged: {error}") from None
    only = next(iter(table.values())) if len(table) == 1 else None
    return only if isinstance(only, dict) else table


def _plain(value: Any) -> Any:
    """MATLAB has only matrices, so a row or a column becomes a list and 1×1 a number."""
    if value is None:  # within a struct that has no fields
        return None
    if hasattr(value, "coords"):  # sparse, as SciPy before 1.17 reads it
        value = value.toarray()
    if hasattr(value, "indptr"):  # sparse, with indices that nobody has checked
        columns = np.searchsorted(value.indptr, np.arange(len(value.data)), side="right") - 1
        value, stored = np.zeros(value.shape, value.dtype), value
        value[stored.indices, columns] = stored.data
    array = np.squeeze(value)
    if array.dtype.names and not array.ndim:
        return {name: _plain(array[name][()]) for name in array.dtype.names}
    if array.dtype == object:
        return [_plain(cell) for cell in array.flat]
    return array.tolist() if array.size else None


def _check_mat(data: memoryview, order: str) -> None:
    """SciPy trusts the sizes and types in a file, and a wrong one can end the process."""
    room = MAX_FILE_BYTES
    for kind, body in _elements(data, order):
        if kind == _COMPRESSED:
            unpacked = zlib.decompressobj().decompress(body, room + 1)
            if len(unpacked) > room:
                raise InvalidArgumentError(f"unpacked, the file is {_TOO_LARGE}")
            [(kind, body)] = _elements(memoryview(unpacked), order)
        room -= len(body) + _checked_entries(kind, body, order)
        if room < 0:
            raise InvalidArgumentError(f"unpacked, the file is {_TOO_LARGE}")


def _checked_entries(kind: int, body: memoryview, order: str) -> int:
    """How many entries a well-formed matrix claims, with those of the matrices in it."""
    if kind != _MATRIX:
        raise ValueError("a variable is no matrix")
    if not body:
        return 0
    (_, flags), (_, shape), *parts = _elements(body, order)
    (bits, _) = struct.unpack(order + "II", flags)
    array_class, is_complex = bits & 0xFF, bool(bits & 0x800)
    if array_class == _OBJECT or array_class > _LAST_CLASS:
        raise InvalidArgumentError(
            "it holds a MATLAB object, such as an ss model or a string, which only MATLAB can "
            "read. Save plain matrices, as from [A, B, C] = ssdata(sys), and text in single quotes"
        )
    sizes = struct.unpack(f"{order}{len(shape) // 4}I", shape)
    entries: int = prod(size or 1 for size in sizes)
    nests = array_class in (_CELL, _STRUCT)
    # The name, then for a struct its fields' names, or else the numbers.
    plain = {_CELL: 1, _STRUCT: 3, _SPARSE: 4 + is_complex}.get(array_class, 2 + is_complex)
    if len(sizes) < 2 or len(parts) < plain or (len(parts) > plain and not nests):
        raise ValueError("a matrix has the wrong parts")
    if any(kind not in _PLAIN_TYPES for kind, _ in parts[:plain]):
        raise ValueError("a matrix has an unknown type")
    return entries + sum(_checked_entries(*part, order) for part in parts[plain:])


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    at = 0
    while at < len(data):
        kind, size = struct.unpack_from(order + "II", data, at)
        if kind >> 16:  # up to four bytes share the eight of their tag
            kind, size, start, end = kind & 0xFFFF, kind >> 16, at + 4, at + 8
        else:
            start = at + 8
            end = start + size + (0 if kind == _COMPRESSED else -size % 8)
        if start + size > min(end, len(data)):
            raise ValueError("it ends within a variable")
        yield kind, data[start : start + size]
        at = end


def json_safe(value: Any) -> Any:
    """JSON has no infinity and no NaN, so they become null."""
    if isinstance(value, dict):
        return {key: json_safe(item) for key, item in value.items()}
    if isinstance(value, list):
        return [json_safe(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
