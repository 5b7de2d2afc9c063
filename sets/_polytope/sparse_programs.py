"""The adapter to the solver Clarabel, for large linear and quadratic programs with sparse rows."""

from typing import Any

import clarabel
import numpy as np
from scipy import sparse

from ..._core.checks import Array
from ..._core.tolerances import SPARSE_QP_ACCURACY


def solve_sparse(
    square: Any, linear: Array, rows: Any, limits: Array, equalities: int
) -> tuple[str, Array]:
    """Return Clarabel's status, and the z that minimises zᵀ·square·z / 2 + linear·z.

    The first `equalities` constraints are rows·z = limits, and the others are rows·z ≤ limits.
    `square` is None for a linear program. The solution is valid only if the status contains the
    word "Solved".
    """
    size = len(linear)
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    if hasattr(settings, "max_threads"):  # older versions of Clarabel have just one thread
        settings.max_threads = 1
    if square is not None:
        settings.tol_feas = settings.tol_gap_abs = SPARSE_QP_ACCURACY
    solution = clarabel.DefaultSolver(
        sparse.csc_matrix((size, size) if square is None else sparse.triu(square)),
        linear,
        sparse.csc_matrix(rows),
        limits,
        [clarabel.ZeroConeT(equalities), clarabel.NonnegativeConeT(len(limits) - equalities)],
        settings,
    ).solve()
    return str(solution.status), np.array(solution.x)
