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

_TIGHT = {"primal_feasibility_tolerance": SET, "dual_feasibility_tolerance": SET}
_ATTEMPTS: tuple[tuple[Any, Any], ...] = (
    ("highs-ds", _TIGHT | {"presolve": False}),
    ("highs-ds", _TIGHT),
    ("highs-ipm", {}),
)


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
        for method, settings in _ATTEMPTS:
            result = linprog(
                self._cost, self._rows, limits, self._dynamics, pushes.ravel(), self._bounds,
                method=method, options=settings,
            )  # fmt: skip
            if result.status == 0 and result.fun is not None:
                return max(float(result.fun * self._unit / self._steps), 0.0)
        if result.status == 2:
            return self._task.worst_error
        raise NumericalError(f"could not solve the floor's linear program: {result.message}")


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
