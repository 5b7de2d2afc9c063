"""Finding the redundant inequalities of a set {z : rows·z ≤ 1}, without computing its vertices."""

import numpy as np
from scipy.optimize import nnls

from ..._core.checks import Array, Mask
from ..._core.progress import progress
from ..._core.tolerances import INCIDENCE


def irredundant_rows(rows: Array) -> Mask:
    """Return a mask of the inequalities in rows·z ≤ 1 that remain after dropping redundant ones."""
    kept = np.ones(len(rows), dtype=bool)
    with progress("redundant rows") as report:
        for index, row in enumerate(rows):
            kept[index] = False
            kept[index] = not is_implied(rows[kept], row)
            report(f"row {index} of {len(rows)}")
    return kept


def is_implied(rows: Array, row: Array) -> bool:
    """Return whether rows·z ≤ 1 provably implies row·z ≤ 1.

    The implication holds if `row` is a convex combination of the rows and the zero vector.
    """
    scale = np.abs(rows).max(axis=0, initial=0.0)
    scale[scale == 0] = 1.0
    system = np.ones((len(row) + 1, len(rows) + 1))
    # The last column stands for the zero vector. The last equation makes the weights sum to 1.
    system[:-1, :-1] = (rows / scale).T
    system[:-1, -1] = 0.0
    wanted = np.concatenate((row / scale, (1.0,)))
    try:
        weights = nnls(system, wanted)[0]
    except RuntimeError:
        return False
    return bool(np.abs(system @ weights - wanted).max() <= INCIDENCE)
