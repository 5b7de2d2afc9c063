"""The linear program for the farthest start from which a path of a given length exists."""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import brentq, linprog

from ..._core.checks import Array
from ..._core.errors import NumericalError
from ..._core.linalg import cleaned, trajectory
from ..._core.progress import progress
from ..._core.tolerances import FAINTEST
from .._plant import Model
from .._polytope import solve_sparse
from .._reachable import usual_tail

_MOST_MOVES = 160
"""A longer path holds each input for several steps, and for ever more of them toward its end."""

_SIMPLEX_SECONDS = 20.0


class Limits(NamedTuple):
    """What a path must keep to, in the model's scaled coordinates."""

    on_states: Array
    on_inputs: Array
    """These two take the place of X.h and U.h."""
    start_box: Array
    """The rows `lower, upper`, for the coordinates of the start."""
    delay: int
    """The steps before any input but the central one acts."""


class PathProgram:
    """Paths from basis·v, which end at rest or else in the plant's usual tail.

    The variables are v, the state after each move, the moves' inputs, the equilibrium θ, and the
    tail's own. Of a move that lasts, only the first and the last step are constrained. The others
    are checked afterwards, and the whole path is shrunk toward the centre until they hold too.
    """

    def __init__(
        self, model: Model, basis: Array, limits: Limits, steps: int, *, to_rest: bool
    ) -> None:
        n, m, X, U = model.n, model.m, model.X, model.U
        self._model, self._basis, self._on_states = model, basis, limits.on_states
        self._lengths = _move_lengths(steps, limits.delay)
        self.holds_inputs = max(self._lengths) > 1
        moves = len(self._lengths)
        on_end, end_limits = _rest_rows(model, limits) if to_rest else _tail_rows(model, limits)
        self._ends = np.cumsum([basis.shape[1], moves * n, moves * m, on_end.shape[1] - n]).tolist()
        pick = sparse.eye_array(self._ends[-1], format="csr")
        start, states, inputs, beyond = (pick[a:b] for a, b in pairwise([0, *self._ends]))

        def each(matrix: Array) -> Any:
            return sparse.kron(sparse.eye_array(moves), matrix, format="csr")

        # By step: the state and the held input, from those at the start of a move.
        held = np.block([[model.A, model.B], [np.zeros((m, n)), np.eye(m)]])
        self._leaps = cleaned(trajectory(held, np.eye(n + m), max(self._lengths) + 1))[:, :n]
        on_state, on_input = (
            sparse.block_diag([sparse.csr_array(part) for part in parts], format="csr")
            for parts in np.split(self._leaps[self._lengths], [n], axis=2)
        )
        first = sparse.csr_array(basis) @ start
        before = sparse.vstack([first, states[:-n]])
        away = states[-n:] - sparse.csr_array(model.Mx) @ beyond[: model.Mx.shape[1]]
        equal = [states - on_state @ before - on_input @ inputs, inputs[: limits.delay * m]]
        equal += [away] if to_rest else []

        lower, upper = limits.start_box
        lasting = np.repeat(np.array(self._lengths) > 1, len(X.h))
        first_steps = each(X.H @ model.A) @ before + each(X.H @ model.B) @ inputs
        at_most = [
            (sparse.csr_array(X.H) @ first, limits.on_states),
            (each(X.H) @ states, np.tile(limits.on_states, moves)),
            (first_steps[np.flatnonzero(lasting)], np.tile(limits.on_states, moves)[lasting]),
            (each(U.H) @ inputs, np.tile(limits.on_inputs, moves)),
            (sparse.csr_array(on_end) @ sparse.vstack([away, beyond]), end_limits),
            (start, upper),
            (-start, -lower),
        ]
        equalities = sparse.vstack(equal)
        rows = sparse.csc_array(sparse.vstack([equalities, *(rows for rows, _ in at_most)]))
        self._equal = equalities.shape[0]
        self._on_start, self._on_path = rows[:, : self._ends[0]].toarray(), rows[:, self._ends[0] :]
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
            solution = self._by_simplex(cost, rows)
        best, path = np.split(solution, [len(pull)])
        return best / self._excess(np.r_[span @ best, path]) if self.holds_inputs else best

    def _by_simplex(self, cost: Array, rows: Any) -> Array:
        """Slower, but less easily stalled by a plant that is badly conditioned."""
        equal, rows = self._equal, sparse.csr_array(rows)
        solver: Any = linprog  # its stubs know no sparse matrices
        result = solver(
            cost,
            rows[equal:],
            self._limits[equal:],
            rows[:equal],
            self._limits[:equal],
            bounds=(None, None),
            options={"time_limit": _SIMPLEX_SECONDS},
        )
        if result.status:
            raise NumericalError(
                f"could not find the edge of the recoverable set: {result.message}"
            )
        return np.asarray(result.x)

    def _excess(self, variables: Array) -> float:
        """The factor, of at least 1, by which some step within a move goes too far."""
        model, moves = self._model, len(self._lengths)
        start, states, inputs, _ = np.split(variables, self._ends[:-1])
        before = np.vstack([self._basis @ start, states.reshape(moves, -1)[:-1]])
        pairs = np.hstack([before, inputs.reshape(moves, -1)])
        within = [
            self._leaps[:length] @ pair for length, pair in zip(self._lengths, pairs, strict=True)
        ]
        used = np.vstack(within) @ model.X.H.T / np.maximum(self._on_states, FAINTEST**0.5)
        return float(used.max(initial=1.0))


def _move_lengths(steps: int, delay: int) -> list[int]:
    """Single steps if they are few. Otherwise each move is longer than the last by one factor."""
    if steps - delay <= _MOST_MOVES:
        return [1] * steps
    powers = np.arange(_MOST_MOVES)
    growth = brentq(lambda factor: (factor**powers).sum() - (steps - delay), 1.0, 2.0)
    return [1] * delay + [round(length) for length in (growth**powers).tolist()]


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
