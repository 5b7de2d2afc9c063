"""The sets S_i without polytopes, explored along rays.

A state lies in S_i if a linear program finds a path of i steps from the state to X_s.
"""

from itertools import product
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from ..._core.checks import Array, Indices
from ..._core.errors import NumericalError
from ..._core.limits import MAX_PATH_ENTRIES, MAX_PATH_STEPS
from ..._core.progress import progress
from ..._core.tolerances import CONVERGED, RAY_SHARE, SETPOINT_SHRINK
from .._plant import Model
from .._polytope import on_rays, shrunk_set

_RAYS = 128
"""The number of fixed rays from equilibria along which the boundary of S_∞ is sought.

Each ray costs some linear programs, so its result is reused.
"""

_PROBES = 24
"""The number of rays from which `Rays.ample_depth` estimates a sufficient path length."""

_FIRST_DEPTH = 20
"""The shortest path length that is tried. Each further try doubles the length."""


def path_depth(model: Model) -> int:
    """Return the most steps of a path to X_s for which a dense QP is used and fits in memory."""
    per_step = model.m * (len(model.X.h) + len(model.U.h))
    return min(MAX_PATH_STEPS, int((MAX_PATH_ENTRIES / per_step) ** 0.5))


def path_lengths(shortest: int, longest: int) -> list[int]:
    """Return the path lengths to try in turn.

    The lengths are those of 20, 40, 80, … that lie strictly between `shortest` and `longest`, and
    then `longest`.
    """
    doubled = (_FIRST_DEPTH * 2**power for power in range(longest.bit_length()))
    return [*(depth for depth in doubled if shortest < depth < longest), longest]


class Rays:
    """A sampler of starts, built on fixed random rays that begin at equilibria.

    Each ray has an end point near the boundary of S_∞, which is computed on first use. The end
    point lies at `RAY_SHARE` of the way to the farthest state that can reach X_s in half of
    `path_depth` steps.

    A start is e + r·(b − e). Here e is a uniform random equilibrium, and b lies between two random
    end points, usually near the first. The factor r is distributed like the radius of a uniform
    point in the unit ball.
    """

    def __init__(self, model: Model) -> None:
        self._model = model
        self._origins = shrunk_set(model.equilibria, 1 - SETPOINT_SHRINK)._sampler
        self.numbers_needed = 4 + self._origins.numbers_needed
        self._ends = np.full((_RAYS, model.n), np.nan)
        self._depths = np.zeros(_RAYS, np.intp)

    def __call__(self, numbers: Array) -> Array:
        near, far = self.ends((numbers[:2] * _RAYS).astype(np.intp))
        origins = self._origins(numbers[4:]).T
        radii = numbers[3] ** (1 / self._model.n)
        return self._model.x.to_physical(on_rays(origins, near, far, numbers[2], radii)).T

    def ends(self, which: Indices | None = None) -> Array:
        """Return the scaled end points of the rays with the indices `which`, by default of all."""
        which = np.arange(_RAYS) if which is None else which
        missing = np.unique(which[self._depths[which] == 0]).tolist()
        if missing:
            with progress("edge of the domain") as report:
                for done, index in enumerate(missing):
                    report(f"ray {done + 1} of {len(missing)}")
                    self._ends[index], self._depths[index] = self._follow(index)
        return self._ends[which]

    @property
    def ample_depth(self) -> int:
        """A path length that is enough to reach X_s from the ends of the first `_PROBES` rays."""
        self.ends(np.arange(_PROBES))
        return int(self._depths[:_PROBES].max())

    def _follow(self, index: int) -> tuple[Array, int]:
        """Return the end point of one ray, and the shortest tried path length that it needs."""
        model = self._model
        # This legacy generator gives the same numbers in every version of NumPy.
        random = np.random.RandomState(index)
        origin = self._origins(random.random_sample((self._origins.numbers_needed, 1)))[:, 0]
        direction = random.standard_normal(model.n)
        lengths = {}
        for depth in path_lengths(0, path_depth(model) // 2):
            lengths[depth], final = ray_length(model, origin, direction, depth)
            if final:
                break
        reach = RAY_SHARE * lengths[depth]
        needed_depth = min(steps for steps, length in lengths.items() if length >= reach)
        return origin + reach * direction, needed_depth


def ray_length(model: Model, origin: Array, direction: Array, steps: int) -> tuple[float, bool]:
    """Return the largest t with origin + t·direction in S_steps, and whether t is final.

    `origin` is a scaled equilibrium. The result is final if no longer path gives a larger t. That
    is so when the multipliers of the terminal equality are zero.
    """
    n, m = model.n, model.m
    theta_size = model.Mx.shape[1]
    kron = sparse.kron
    identity = np.eye(n)
    per_step = sparse.eye_array(steps)
    # The next four matrices select from the path's states.
    first = np.eye(1, steps + 1)
    now = sparse.eye_array(steps, steps + 1, k=0)
    following = sparse.eye_array(steps, steps + 1, k=1)
    last = np.eye(1, steps + 1, steps)
    # The variables are the path's states, its inputs, the final equilibrium θ, and the distance t
    # along the ray.
    stack: Any = sparse.block_array  # SciPy's type stubs do not allow blocks of mixed types
    equal = stack(
        [
            [kron(following, identity) - kron(now, model.A), -kron(per_step, model.B), None, None],
            [kron(last, identity), None, -model.Mx, None],
            [kron(first, identity), None, None, -direction[:, None]],
        ]
    )
    limits = sparse.block_diag(
        [kron(now, model.X.H), kron(per_step, model.U.H), model.theta_H, -np.ones((1, 1))]
    )
    cost = np.zeros(n + steps * (n + m) + theta_size + 1)
    cost[-1] = -1.0
    solver: Any = linprog  # SciPy's type stubs do not allow sparse matrices
    for presolve, method in product((True, False), ("highs-ds", "highs-ipm")):
        result = solver(
            cost,
            limits,
            np.r_[np.tile(model.X.h, steps), np.tile(model.U.h, steps), model.theta_h, 0.0],
            equal,
            np.r_[np.zeros(n * (steps + 1)), origin],
            bounds=(None, None),
            method=method,
            options={"presolve": presolve},
        )
        if result.status == 0:
            length = result.x[-1]
            multipliers = result["eqlin"]["marginals"][n * steps : n * (steps + 1)]
            return float(length), bool(np.abs(multipliers).max() <= CONVERGED * length)
    raise NumericalError(f"the search for the edge of S_{steps} failed: {result.message}")
