"""Redundant rows of {z : rows·z ≤ 1}, found without its vertices."""

import numpy as np
from scipy.optimize import nnls

from ..._core.checks import Array, Mask
from ..._core.progress import progress
from ..._core.tolerances import INCIDENCE


def needed(rows: Array) -> Mask:
    """Which rows remain when each that the others provably imply is dropped in turn."""
    kept = np.ones(len(rows), dtype=bool)
    with progress("redundant rows") as report:
        for index, row in enumerate(rows):
            kept[index] = False
            kept[index] = not implied(rows[kept], row)
            report(f"row {index} of {len(rows)}")
    return kept


def implied(rows: Array, row: Array) -> bool:
    """Whether rows·z ≤ 1 implies row·z ≤ 1: the row is a mean of the rows and zero."""
    scale = np.abs(rows).max(axis=0, initial=0.0)
    scale[scale == 0] = 1.0
    system = np.ones((len(row) + 1, len(rows) + 1))
    system[:-1, :-1], system[:-1, -1] = (rows / scale).T, 0.0
    wanted = np.concatenate((row / scale, (1.0,)))
    try:
        weights = nnls(system, wanted)[0]
    except RuntimeError:
        return False
    return bool(np.abs(system @ weights - wanted).max() <= INCIDENCE)
