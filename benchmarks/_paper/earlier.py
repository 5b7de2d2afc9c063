"""Saving a copy of earlier results before the command `paper` replaces them."""

import json
import shutil
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from ..._core.errors import InvalidArgumentError
from .._scoring import matches_stored

RESULTS_FILE = "results.json"


def stored_results(folder: Path) -> dict[str, Any] | None:
    """Return the folder's results.json without the package's version, or None if it is missing.

    Raises an error if the file was not written by `paper`.
    """
    try:
        stored = json.loads((folder / RESULTS_FILE).read_bytes())
    except FileNotFoundError:
        return None
    except (ValueError, RecursionError):
        stored = None
    if not (isinstance(stored, dict) and "table_1" in stored):
        raise InvalidArgumentError(
            f"{folder} holds a {RESULTS_FILE} that is not of `paper`; choose another --out"
        )
    return {key: value for key, value in stored.items() if key != "setpoint_gym"}


def keep_if_different(folder: Path, new: Path) -> Path | None:
    """Copy the files in `folder` that the files in `new` will replace, if the results differ.

    Returns the folder of the copies, or None if no copies were made.
    """
    stored = stored_results(folder)
    replaced = [folder / file.name for file in new.iterdir() if (folder / file.name).is_file()]
    if not replaced or matches_stored(stored_results(new), stored):
        return None
    candidates = (folder / f"earlier-{number}" for number in count(1))
    kept = next(path for path in candidates if not path.exists())
    with TemporaryDirectory(prefix=".", dir=folder) as temporary:
        # The folder of copies gets its name only when it is complete.
        copies = Path(temporary, kept.name)
        copies.mkdir()
        for file in replaced:
            shutil.copy2(file, copies)
        copies.rename(kept)
    return kept
