"""The least Φ that any policy can score on an episode."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from ..envs._episodes import Options
from ..envs._task import Task
from ..sets import NumericalError
from ..sets._checks import Array, as_count
from ..sets._linalg import row_norms
from ..sets._tolerances import SET, VIOLATION
from ._evaluation import episode_seeds
from ._options import EnvChoice, length_of, task_of

MAX_STEPS = 20_000
"""The solver's time grows faster than the length of the episode."""

_SIMPLEX_STATES = 3
"""Above this an interior-point method goes first. The simplex method stalls on the quadrotor."""

_TIGHT = {"primal_feasibility_tolerance": SET, "dual_feasibility_tolerance": SET}
_SIMPLEX_SECONDS = 120.0


def floor(
    env_id: str,
    episodes: int = 100,
    seed: int = 0,
    *,
    options: dict[str, Any] | None = None,
    **env_kwargs: Any,
) -> Array:
    """The least possible Φ of each episode that `evaluate` plays with the same arguments.

    It is the value of a linear program over all admissible inputs that knows every setpoint and
    disturbance in advance, and may use the margin of 1e-6 that environments allow beyond X.
    An episode that no inputs can complete has the score of a failed one.
    """
    seeds = episode_seeds(episodes, seed)
    return floors(EnvChoice.of(env_id, env_kwargs), seeds, options)


def floors(choice: EnvChoice, seeds: Sequence[int], options: dict[str, Any] | None = None) -> Array:
    with choice.make() as env:
        task, steps = task_of(env), floor_length(env)
    given, program = Options.parse(task, options, 1), FloorProgram(task, steps)
    return np.array([program.solve(*_script(task, seed, steps, given)) for seed in seeds])


def floor_length(env: Any) -> int:
    return as_count("the episode length for a floor", length_of(env), 1, MAX_STEPS)


class FloorProgram:
    """min mean(a_k + b_k) with a_k ≥ ‖x_{k+1} − x*_k‖∞ and b_k ≥ ‖u_k − u*_k‖∞.

    Step k has the variables (x_{k+1}, u_k, a_k, b_k), in scaled coordinates.
    """

    def __init__(self, task: Task, steps: int) -> None:
        model, n, m = task.plant._scaled, task.n, task.m
        self._task, self._model, self._steps = task, model, steps
        x, u, a, b = np.split(np.eye(n + m + 2), [n, n + m, n + m + 1])
        each = sparse.eye(steps)
        self._dynamics = sparse.csc_array(
            sparse.kron(each, x - model.B @ u) - sparse.kron(sparse.eye(steps, k=-1), model.A @ x)
        )

        weights = np.r_[task.state_weights * model.x.scale, task.input_weights * model.u.scale]
        units = weights[:n].max(), weights[n:].max()
        self._weights = weights / np.repeat(units, [n, m])
        self._unit = max(units)
        self._cost = np.tile((units[0] * a + units[1] * b)[0] / self._unit, steps)
        gaps = self._weights[:, None] * np.vstack([x, u])
        largest = np.vstack([a.repeat(n, 0), b.repeat(m, 0)])

        margin = VIOLATION * row_norms(model.X.H * task.plant._state_axes.scale / model.x.scale)
        H, h = np.vstack([model.X.H @ x, model.U.H @ u]), np.r_[model.X.h + margin, model.U.h]
        # Rows on a single variable are bounds, which cost the solver nothing.
        bounds = np.tile([-np.inf, np.inf], (n + m + 2, 1))
        bounds[-2:, 0] = 0.0
        simple = np.count_nonzero(H, axis=1) == 1
        for row, limit in zip(H[simple], h[simple], strict=True):
            axis = np.flatnonzero(row)[0]
            bounds[axis, int(row[axis] > 0)] = limit / row[axis]
        self._bounds = np.tile(bounds, (steps, 1))
        # No variable of an optimal solution is larger than this.
        self._reach = 4 * max(np.abs(model.X.bounds).max(), np.abs(model.U.bounds).max())
        self._limits = np.tile(h[~simple], (steps, 1))
        rows = np.vstack([gaps - largest, -gaps - largest, H[~simple]])
        self._rows = sparse.csc_array(sparse.kron(each, rows))

    def solve(self, start: Array, setpoints: Array, held: Array, disturbances: Array) -> float:
        """The floor for a start and, by step, the setpoint, its input and the disturbance."""
        model = self._model
        pushes = disturbances / model.x.scale
        pushes[0] += model.A @ model.x.inward(start)
        targets = np.hstack([model.x.inward(setpoints), model.u.inward(held)]) * self._weights
        limits = np.hstack([targets, -targets, self._limits]).ravel()
        methods = [self._by_simplex, self._by_interior_point]
        for method in methods if model.n <= _SIMPLEX_STATES else reversed(methods):
            if (value := method(limits, pushes.ravel())) is not None:
                return float(np.clip(value * self._unit / self._steps, 0.0, self._task.worst_error))
        raise NumericalError("could not solve the floor's linear program")

    def _by_simplex(self, limits: Array, pushes: Array) -> float | None:
        """The value, infinity if there is no solution, or None if the method fails."""
        solver: Any = linprog  # its stubs know no sparse matrices
        for presolve in (False, True):
            result = solver(
                self._cost, self._rows, limits, self._dynamics, pushes, self._bounds, "highs-ds",
                options=_TIGHT | {"presolve": presolve, "time_limit": _SIMPLEX_SECONDS},
            )  # fmt: skip
            if result.status in (0, 2):
                return np.inf if result.status else float(result.fun)
        return None

    def _by_interior_point(self, limits: Array, pushes: Array) -> float | None:
        """The same, as the lower bound that the multipliers prove even if they are inexact."""
        import ecos  # type: ignore[import-untyped]

        lower, upper = self._bounds.T
        each, capped = sparse.eye(len(lower), format="csr"), np.isfinite(upper)
        floored = np.isfinite(lower)
        floored.reshape(self._steps, -1)[:, -2:] = False  # a, b ≥ 0 is implied
        rows = sparse.csc_matrix(sparse.vstack([self._rows, each[capped], -each[floored]]))
        dynamics = sparse.csc_matrix(self._dynamics, copy=True)  # ECOS rescales it in place
        result = ecos.solve(
            self._cost.copy(), rows, np.r_[limits, upper[capped], -lower[floored]],
            {"l": rows.shape[0]}, dynamics, pushes.copy(), verbose=False, max_iters=300,
        )  # fmt: skip
        info = result["info"]
        if info["exitFlag"] == -4:  # ECOS has taken the signal
            raise KeyboardInterrupt
        if info["exitFlag"] == 1:
            return np.inf
        y, z = result["y"], np.maximum(result["z"][: len(limits)], 0.0)
        reduced = self._cost + self._rows.T @ z + self._dynamics.T @ y
        least = (reduced[:, None] * self._bounds.clip(-self._reach, self._reach)).min(axis=1)
        bound = float(least.sum() - limits @ z - pushes @ y)
        tight = info["pres"] <= VIOLATION and info["pcost"] - bound <= VIOLATION * (1 + bound)
        return bound if tight else None


def _script(task: Task, seed: int, steps: int, given: Options) -> tuple[Array, Array, Array, Array]:
    """`Task.script` under reset options."""
    start, setpoints, held, disturbances = task.script(seed, steps)
    targets = np.hstack([setpoints, held])
    if given.schedule is not None:
        targets[:] = targets[0]
    if given.targets is not None:
        before_switch = np.logical_and.accumulate((targets == targets[0]).all(axis=1))
        targets[before_switch] = given.targets[:, 0]
    if given.schedule is not None:
        for step, target in zip(
            given.schedule.steps.tolist(), given.schedule.targets.T, strict=False
        ):
            targets[step:] = target
    start = start if given.states is None else given.states[:, 0]
    return start, targets[:, : task.n], targets[:, task.n :], disturbances
