"""Reads and writes versioned .npz files of numbers with a JSON header. They contain no pickle."""

import json
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._core.errors import InvalidArgumentError
from ..._core.files import atomic_write

VERSION = 3
"""The newest version of the format of agent files and checkpoints.

A file is written in the lowest version that can hold it.

Version 2 adds the key `perception`, which describes the inputs of the network. Version 3 adds the
network's `preview`, and the `tuning` of the MPC that a residual agent corrects.
"""

_MAX_BYTES = 2**32
"""A file that unpacks to more bytes is refused, so that it cannot exhaust the memory."""

Header = dict[str, Any]
Arrays = dict[str, NDArray[Any]]


def _lowest_version(header: Header) -> int:
    """Return the lowest version of the format that can hold this header."""
    perception = header.get("network", {}).get("perception")
    if perception is None:
        return 1
    if "preview" in perception or "tuning" in (perception["advisor"] or ()):
        return 3
    return 2


def write_archive(path: Path, kind: str, header: Header, arrays: Mapping[str, Any]) -> None:
    """Write a file of the given kind, which is "agent" or "checkpoint"."""
    version = _lowest_version(header)
    text = json.dumps({"format": f"setpoint-gym {kind}", "version": version} | header)
    with atomic_write(path) as temporary:
        np.savez(temporary, header=np.frombuffer(text.encode(), np.uint8), **arrays)


def read_archive(path: Path, kind: str) -> tuple[Header, Arrays]:
    """Return the header and the arrays of a file. Every array holds finite real numbers."""
    if not path.is_file():
        raise InvalidArgumentError(f"there is no {kind} file at {path}")
    wrong_format = InvalidArgumentError(f"{path} is not a setpoint-gym {kind} file")
    with path.open("rb") as file:
        if file.read(2) != b"PK":  # every zip file begins with these bytes
            raise wrong_format
        with reporting_damage(path), zipfile.ZipFile(file) as archive:
            if "header.npy" not in archive.namelist():
                raise wrong_format
            if sum(entry.file_size for entry in archive.infolist()) > _MAX_BYTES:
                raise ValueError(f"it unpacks to more than {_MAX_BYTES >> 30} GiB")
            header = json.loads(_member(archive, "header.npy").tobytes())
            if not isinstance(header, dict) or header.pop("format", "") != f"setpoint-gym {kind}":
                raise wrong_format
            if (version := header.pop("version")) not in range(1, VERSION + 1):
                raise InvalidArgumentError(
                    f"{path} has format version {version!r}, and this setpoint-gym reads up to "
                    f"version {VERSION}; upgrade setpoint-gym"
                )
            names = [name for name in archive.namelist() if name != "header.npy"]
            return header, {name.removesuffix(".npy"): _member(archive, name) for name in names}


@contextmanager
def reporting_damage(path: Path) -> Iterator[None]:
    """Report any error that is raised inside this context as damage to the file at `path`.

    An `InvalidArgumentError` that already names the file passes unchanged.
    """
    try:
        yield
    except Exception as error:
        if isinstance(error, InvalidArgumentError) and str(path) in str(error):
            raise
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error) or repr(error)
        raise InvalidArgumentError(f"{path} is damaged: {cause}") from error


def _member(archive: zipfile.ZipFile, name: str) -> NDArray[Any]:
    """Return one array of the archive, after checking that it holds only finite numbers."""
    with archive.open(name) as member:
        array = np.lib.format.read_array(member, allow_pickle=False)
        if member.read(1):  # reading to the end also makes zipfile verify the checksum
            raise ValueError(f"{name} is longer than its shape")
    if array.dtype.kind not in "fiu" or not np.isfinite(array).all():
        raise ValueError(f"{name} holds something other than finite numbers")
    return array


def array_with_shape(arrays: Arrays, name: str, *shape: int) -> NDArray[Any]:
    """Return the array with this name, or raise an error if it has another shape."""
    if arrays[name].shape != shape:
        raise ValueError(f"{name} has shape {arrays[name].shape}, expected {shape}")
    return arrays[name]
