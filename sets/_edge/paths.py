"""The recoverable set of a plant that has no explicit sets, by linear programs for paths."""

from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..._core.checks import Array, Indices
from ..._core.errors import NumericalError
from ..._core.progress import progress
from ..._core.tolerances import EDGE_GAIN
from .._plant import Model
from .._polytope import solve_sparse
from .._reachable import depths, ends_at_rest, path_depth, usual_tail
from .extent import Extent

_RAYS = 128
"""Random points of the edge are drawn from so many fixed ones."""

_PROBES = 8
"""The length of the paths is chosen by how far the set reaches in so many directions."""


class Limits(NamedTuple):
    """What a path must keep to, in the model's scaled coordinates."""

    on_states: Array
    on_inputs: Array
    """These two take the place of X.h and U.h."""
    start_box: Array
    """The rows `lower, upper`, for the coordinates of the start."""
    delay: int
    """The steps before any input but the central one acts."""


class PathExtent(Extent):
    """The states from which a path keeps to the constraints for ever.

    A path has some free steps, and then rests at an equilibrium. The steps are doubled until the
    set stops growing, but only up to half of what a controller searches at once. If that is too
    few, the path ends in the plant's usual tail. Either way, this set lies within S_∞.
    """

    def __init__(self, model: Model, basis: Array, limits: Limits) -> None:
        super().__init__(model.x.centre, basis)
        self._model, self._limits = model, limits
        self.needs = 1
        # NumPy keeps the stream of this legacy generator the same in every version.
        directions = np.random.RandomState(0).uniform(-1, 1, (_RAYS, self.dimension))
        self._rays = directions / np.linalg.norm(directions, axis=1, keepdims=True)
        self._ray_lengths = np.full(_RAYS, np.nan)

    def lengths(self, directions: Array) -> Array:
        return self._paths.lengths(directions)

    def rim(self, numbers: Array) -> Array:
        which: Indices = (numbers[:, 0] * _RAYS).astype(np.intp)
        missing = np.unique(which[np.isnan(self._ray_lengths[which])])
        if len(missing):
            self._ray_lengths[missing] = self.lengths(self._rays[missing])
        return np.asarray(self._rays[which] * self._ray_lengths[which, None])

    def pushed_out(self, coordinates: Array) -> Array:
        return coordinates

    def _farthest(self, pulls: Array) -> Array:
        return self._paths.farthest(pulls)

    @cached_property
    def _paths(self) -> "_Paths":
        if self._model.controllable:
            paths, long_enough = self._lengthened(to_rest=True)
            if long_enough or ends_at_rest(self._model):
                return paths
        return self._lengthened(to_rest=False)[0]

    def _lengthened(self, *, to_rest: bool) -> tuple["_Paths", bool]:
        """The shortest paths that twice their length does not better, or else the longest."""
        scaled = self.basis / self._model.x.scale[:, None]
        probes, shorter, reached = self._rays[:_PROBES], None, np.zeros(_PROBES)
        shortest = self._limits.delay + (self._model.moving_horizon if to_rest else 0)
        for steps in depths(shortest, max(path_depth(self._model) // 2, 1)):
            paths = _Paths(self._model, scaled, self._limits, steps, to_rest=to_rest)
            supports = (paths.farthest(probes) * probes).sum(axis=1)
            if shorter is not None and (supports < (1 + EDGE_GAIN) * reached).all():
                return shorter, True
            shorter, reached = paths, supports
        return paths, False


class _Paths:
    """The constraints on paths of one length, which start at basis·v.

    The variables are v, the states x_1 … x_L, the inputs, the equilibrium θ, and the tail's own.
    """

    def __init__(
        self, model: Model, basis: Array, limits: Limits, steps: int, *, to_rest: bool
    ) -> None:
        n, m, X, U = model.n, model.m, model.X, model.U
        on_end, end_limits = _rest_rows(model, limits) if to_rest else _tail_rows(model, limits)
        count = model.Mx.shape[1]
        sizes = [basis.shape[1], steps * n, steps * m, on_end.shape[1] - n]
        pick = sparse.eye_array(sum(sizes), format="csr")
        ends = np.cumsum([0, *sizes]).tolist()
        start, states, inputs, beyond = (pick[first:last] for first, last in pairwise(ends))

        def each(matrix: Array) -> Any:
            return sparse.kron(sparse.eye_array(steps), matrix, format="csr")

        first = sparse.csr_array(basis) @ start
        before = sparse.vstack([first, states[:-n]])
        away = states[-n:] - sparse.csr_array(model.Mx) @ beyond[:count]
        equal = [states - each(model.A) @ before - each(model.B) @ inputs]
        equal += [inputs[: limits.delay * m]] + ([away] if to_rest else [])
        lower, upper = limits.start_box
        at_most = [
            (sparse.csr_array(X.H) @ first, limits.on_states),
            (each(X.H) @ states, np.tile(limits.on_states, steps)),
            (each(U.H) @ inputs, np.tile(limits.on_inputs, steps)),
            (sparse.csr_array(on_end) @ sparse.vstack([away, beyond]), end_limits),
            (start, upper),
            (-start, -lower),
        ]
        equalities = sparse.vstack(equal)
        rows = sparse.csc_array(sparse.vstack([equalities, *(rows for rows, _ in at_most)]))
        self._equal = equalities.shape[0]
        self._on_start, self._on_path = rows[:, : sizes[0]].toarray(), rows[:, sizes[0] :]
        self._limits = np.concatenate([np.zeros(self._equal), *(each for _, each in at_most)])

    def lengths(self, directions: Array) -> Array:
        found = np.empty(len(directions))
        with progress("edge of the recoverable set") as report:
            for index, direction in enumerate(directions):
                report(f"ray {index + 1} of {len(directions)}")
                (found[index],) = self._best(direction[:, None], np.ones(1))
        return np.maximum(found, 0.0)

    def farthest(self, pulls: Array) -> Array:
        found = np.empty(pulls.shape)
        with progress("corners of the recoverable set") as report:
            for index, pull in enumerate(pulls):
                report(f"{index + 1} of {len(pulls)}")
                found[index] = self._best(np.eye(len(pull)), pull)
        return found

    def _best(self, span: Array, pull: Array) -> Array:
        """The t with the largest pull·t, such that there is a path from v = span·t."""
        rows = sparse.hstack([sparse.csc_array(self._on_start @ span), self._on_path], format="csc")
        cost = np.zeros(rows.shape[1])
        cost[: len(pull)] = -pull
        status, solution = solve_sparse(None, cost, rows, self._limits, self._equal)
        if "Solved" not in status:
            raise NumericalError(
                f"the search for the edge of the recoverable set ended as {status}"
            )
        return solution[: len(pull)]


def _rest_rows(model: Model, limits: Limits) -> tuple[Array, Array]:
    """The rows on (x_L − x_s, θ) that keep the equilibrium admissible, and their limits."""
    at_rest = np.vstack([model.X.H @ model.Mx, model.U.H @ model.Mu])
    return np.pad(at_rest, ((0, 0), (model.n, 0))), np.r_[limits.on_states, limits.on_inputs]


def _tail_rows(model: Model, limits: Limits) -> tuple[Array, Array]:
    """The same on (x_L − x_s, θ, the tail's own variables)."""
    tail, n = usual_tail(model), model.n
    narrowed, whole = np.r_[limits.on_states, limits.on_inputs], np.r_[model.X.h, model.U.h]
    share = (narrowed[whole > 0] / whole[whole > 0]).min(initial=1.0)
    on_state, on_own, on_theta = np.hsplit(tail.H, [n, len(tail.loop)])
    return np.hstack([on_state, on_theta, on_own]), share * tail.h
