"""The linear program that finds the farthest start from which an admissible path exists."""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import brentq, linprog

from ..._core.checks import Array
from ..._core.errors import NumericalError
from ..._core.linalg import trajectory, without_rounding_errors
from ..._core.progress import progress
from ..._core.tolerances import NEGLIGIBLE
from .._plant import Model
from .._polytope import solve_sparse
from .._reachable import usual_tail

_MAX_BLOCKS = 160
"""The most times that a path may choose a new input, which limits the size of its linear program.

A longer path holds each input for a block of steps. The blocks grow toward the end of the path.
"""

_SIMPLEX_SECONDS = 20.0
"""The time limit of the solver HiGHS on a path's linear program that Clarabel could not solve."""


class Limits(NamedTuple):
    """The constraints of a path, in the model's scaled coordinates."""

    on_states: Array
    """The right-hand sides of the state constraints, which replace X.h."""
    on_inputs: Array
    """The right-hand sides of the input constraints, which replace U.h."""
    start_box: Array
    """The lower bounds (row 0) and the upper bounds (row 1) of v, for a start at basis·v."""
    delay: int
    """The number of initial steps in which the input is the central equilibrium's steady input."""


class PathProgram:
    """The linear program over the admissible paths from the states basis·v, for any vector v.

    A path ends at an equilibrium if `to_equilibrium` is true, and otherwise in the tail that
    `usual_tail` gives. The path is divided into blocks of steps, and the input is constant within a
    block. The variables are v, the state after each block, the input of each block, the equilibrium
    θ, and the extra variables of the tail.

    The program constrains only the first and the last step of a block. The other steps are checked
    afterwards, and the whole path is shrunk toward the centre until they are admissible too.
    """

    def __init__(
        self, model: Model, basis: Array, limits: Limits, steps: int, *, to_equilibrium: bool
    ) -> None:
        n, m = model.n, model.m
        X, U = model.X, model.U
        self._model = model
        self._basis = basis
        self._on_states = limits.on_states
        self._block_steps = _block_lengths(steps, limits.delay)
        self.holds_inputs = max(self._block_steps) > 1
        blocks = len(self._block_steps)
        terminal_rows = _equilibrium_rows if to_equilibrium else _tail_rows
        on_end, end_limits = terminal_rows(model, limits)

        # The variables form four groups: the start, the states, the inputs, and those of the
        # terminal condition. For each group, a matrix selects it from the vector of all variables.
        group_sizes = [basis.shape[1], blocks * n, blocks * m, on_end.shape[1] - n]
        self._variable_ends = np.cumsum(group_sizes).tolist()
        identity = sparse.eye_array(self._variable_ends[-1], format="csr")
        start, states, inputs, terminal = (
            identity[begin:end] for begin, end in pairwise([0, *self._variable_ends])
        )

        def per_block(matrix: Array) -> Any:
            return sparse.kron(sparse.eye_array(blocks), matrix, format="csr")

        # Entry k of `_held_response` maps a state and a constant input to the state k steps later.
        held = np.block([[model.A, model.B], [np.zeros((m, n)), np.eye(m)]])
        powers = trajectory(held, np.eye(n + m), max(self._block_steps) + 1)
        self._held_response = without_rounding_errors(powers)[:, :n]
        on_state, on_input = (
            sparse.block_diag([sparse.csr_array(part) for part in parts], format="csr")
            for parts in np.split(self._held_response[self._block_steps], [n], axis=2)
        )
        first = sparse.csr_array(basis) @ start
        before = sparse.vstack([first, states[:-n]])
        deviation = states[-n:] - sparse.csr_array(model.Mx) @ terminal[: model.Mx.shape[1]]
        equal = [states - on_state @ before - on_input @ inputs, inputs[: limits.delay * m]]
        if to_equilibrium:
            equal.append(deviation)

        lower, upper = limits.start_box
        in_long_block = np.repeat(np.array(self._block_steps) > 1, len(X.h))
        first_steps = per_block(X.H @ model.A) @ before + per_block(X.H @ model.B) @ inputs
        state_limits = np.tile(limits.on_states, blocks)
        at_most = [
            (sparse.csr_array(X.H) @ first, limits.on_states),
            (per_block(X.H) @ states, state_limits),
            (first_steps[np.flatnonzero(in_long_block)], state_limits[in_long_block]),
            (per_block(U.H) @ inputs, np.tile(limits.on_inputs, blocks)),
            (sparse.csr_array(on_end) @ sparse.vstack([deviation, terminal]), end_limits),
            (start, upper),
            (-start, -lower),
        ]
        equalities = sparse.vstack(equal)
        rows = sparse.csc_array(sparse.vstack([equalities, *(left for left, _ in at_most)]))
        self._equalities = equalities.shape[0]
        self._on_start = rows[:, : self._variable_ends[0]].toarray()
        self._on_path = rows[:, self._variable_ends[0] :]
        right_sides = [right for _, right in at_most]
        self._limits = np.concatenate([np.zeros(self._equalities), *right_sides])

    def lengths(self, directions: Array) -> Array:
        """Return, for each direction d, the largest t with an admissible path from basis·(t·d)."""
        found = np.empty(len(directions))
        with progress("edge of the recoverable set") as report:
            for index, direction in enumerate(directions):
                report(f"ray {index + 1} of {len(directions)}")
                (found[index],) = self._best(direction[:, None], np.ones(1))
        return np.maximum(found, 0.0)

    def farthest(self, directions: Array) -> Array:
        """Return, for each direction d, the v with the largest d·v and a path from basis·v."""
        found = np.empty(directions.shape)
        with progress("corners of the recoverable set") as report:
            for index, direction in enumerate(directions):
                report(f"{index + 1} of {len(directions)}")
                found[index] = self._best(np.eye(len(direction)), direction)
        return found

    def _best(self, span: Array, direction: Array) -> Array:
        """Return the t that maximises direction·t, with an admissible path from basis·span·t."""
        rows = sparse.hstack([sparse.csc_array(self._on_start @ span), self._on_path], format="csc")
        cost = np.zeros(rows.shape[1])
        cost[: len(direction)] = -direction
        status, solution = solve_sparse(None, cost, rows, self._limits, self._equalities)
        if "Solved" not in status:
            solution = self._by_simplex(cost, rows)
        best, path = np.split(solution, [len(direction)])
        return best / self._excess(np.r_[span @ best, path]) if self.holds_inputs else best

    def _by_simplex(self, cost: Array, rows: Any) -> Array:
        """Solve the linear program with HiGHS, which is slower than Clarabel but more robust."""
        equal = self._equalities
        rows = sparse.csr_array(rows)
        solver: Any = linprog  # SciPy's type stubs do not allow sparse matrices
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
        """Return the factor by which the path must shrink for every state to be admissible.

        The factor is at least 1. It accounts for the steps inside each block of constant input,
        which the linear program does not constrain.
        """
        model = self._model
        blocks = len(self._block_steps)
        start, states, inputs, _ = np.split(variables, self._variable_ends[:-1])
        before = np.vstack([self._basis @ start, states.reshape(blocks, -1)[:-1]])
        pairs = np.hstack([before, inputs.reshape(blocks, -1)])
        within = [
            self._held_response[:length] @ pair
            for length, pair in zip(self._block_steps, pairs, strict=True)
        ]
        used = np.vstack(within) @ model.X.H.T / np.maximum(self._on_states, NEGLIGIBLE**0.5)
        return float(used.max(initial=1.0))


def _block_lengths(steps: int, delay: int) -> list[int]:
    """Return the number of steps in each block of constant input.

    A short path has blocks of one step. In a long path, the blocks after the first `delay` steps
    grow geometrically.
    """
    if steps - delay <= _MAX_BLOCKS:
        return [1] * steps
    powers = np.arange(_MAX_BLOCKS)
    growth = brentq(lambda factor: (factor**powers).sum() - (steps - delay), 1.0, 2.0)
    return [1] * delay + [round(length) for length in (growth**powers).tolist()]


def _equilibrium_rows(model: Model, limits: Limits) -> tuple[Array, Array]:
    """Return H and h for which H·(x − x_s, θ) ≤ h keeps a path's final equilibrium admissible.

    Here x is the last state of the path.
    """
    on_theta = np.vstack([model.X.H @ model.Mx, model.U.H @ model.Mu])
    return np.pad(on_theta, ((0, 0), (model.n, 0))), np.r_[limits.on_states, limits.on_inputs]


def _tail_rows(model: Model, limits: Limits) -> tuple[Array, Array]:
    """Return H and h of the terminal set H·(x − x_s, θ, c) ≤ h, where x is a path's last state.

    The vector c holds the tail's extra variables, which shape its inputs. The set is shrunk by the
    largest share by which `limits` narrows any constraint.
    """
    tail = usual_tail(model)
    narrowed = np.r_[limits.on_states, limits.on_inputs]
    whole = np.r_[model.X.h, model.U.h]
    share = (narrowed[whole > 0] / whole[whole > 0]).min(initial=1.0)
    on_state, on_extra, on_theta = np.hsplit(tail.H, [model.n, len(tail.loop)])
    return np.hstack([on_state, on_theta, on_extra]), share * tail.h
