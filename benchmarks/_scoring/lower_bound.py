"""The floor: the lowest Φ that any inputs can reach in an episode."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from ..._core.checks import Array, as_count
from ..._core.errors import InvalidArgumentError, NumericalError
from ..._core.linalg import row_norms
from ..._core.machine import raise_if_ecos_was_interrupted
from ..._core.tolerances import FLOOR_GAP, INCIDENCE, VIOLATION
from ...envs._task import Script, Task, UncertainSimulator, task_of
from ...sets import Polytope
from ...sets._plant import Index, IndexProgram, Model, previous_inputs
from .episodes import EachOptions, options_of
from .evaluation import episode_seeds, for_each_episode
from .evaluation_env import users_env
from .wrapping import Wrappers, length_of, reset_and_script

MAX_STEPS = 20_000
"""The longest episode that gets a floor. The solver's time grows faster than the length."""

_UNBOUNDED_REACH = 1000.0
"""The largest size that is assumed for a scaled variable of an optimal solution, if the plant's
constraints give no such limit."""

_SIMPLEX_STATES = 3
"""Up to this number of states, the simplex method is tried first. With more states an
interior-point method is tried first, because the simplex method stalls on the quadrotor."""


def floor(
    env_id: Any,
    episodes: int | Sequence[int] = 100,
    seed: int = 0,
    *,
    options: dict[str, Any] | Sequence[dict[str, Any] | None] | None = None,
    wrappers: Wrappers = (),
    **env_kwargs: Any,
) -> Array:
    """Return the lowest possible Φ of each episode that `evaluate` plays with these arguments.

    The floor is the value of a linear program over all admissible inputs. The program knows every
    setpoint and every disturbance in advance. Under uncertainty, it knows the true plant and its
    loads. It may use the tolerance of 1e-6 that environments allow beyond X. An episode that no
    inputs can complete gets the score of a failed episode.

    If the setpoint switches, no policy can reach the floor without `preview`. An environment whose
    true plant is nonlinear has no floor, and is refused.

    Args:
        env_id: A registered ID, the path of a plant file, or a single environment.
        episodes: The number of episodes, or a list of their reset seeds.
        seed: The seed that chooses the episodes, unless `episodes` is a list.
        options: A dict of reset options for all episodes, or a list with one dict for each episode.
        wrappers: Functions that each take an environment and wrap it, innermost first. The floor is
            computed for the episodes that the wrapped environment begins.
        **env_kwargs: Arguments of `gym.make`. The argument `episode_steps` also sets the time
            limit.
    """
    seeds = episode_seeds(episodes, seed)
    each_options = for_each_episode(options, len(seeds))
    env = users_env(env_id, env_kwargs, wrappers, seeds[0], options_of(each_options, 0))
    return floors(env, seeds, each_options)


def floors(env: Any, seeds: Sequence[int], options: EachOptions = None) -> Array:
    """Return the floor of the episode that each reset seed begins in a single environment."""
    task = task_of(env)
    steps = floor_length(length_of(env))
    if task.dynamics is not None:
        raise InvalidArgumentError("there is no floor where the true plant is nonlinear")
    scripts = [
        reset_and_script(env, seed, steps, options_of(options, i)) for i, seed in enumerate(seeds)
    ]
    if task.levels is not None:
        return np.array([_floor_on_true_plant(task, each) for each in scripts])
    program = FloorProgram(task, task.model, task.index, steps)
    return np.array([program.solve(each, each.pushes) for each in scripts])


def _floor_on_true_plant(task: Task, episode: Script) -> float:
    """Return the floor of an episode under uncertainty.

    The program uses the episode's true plant, and treats the loads as known disturbances.
    """
    model = task.model
    simulator = task.simulator
    steps = len(episode.setpoints)
    assert isinstance(simulator, UncertainSimulator)
    true_plants = simulator.true_plants
    which = np.array([episode.true_plant])
    A, B, load_matrix, drift = (part[0] for part in true_plants.linear(which))
    x, u = true_plants.axes, model.u

    # The true plant may have more states than the model. They get columns of zeros.
    added_states = ((0, 0), (0, true_plants.size - model.n))
    true_model = replace(
        model,
        A=A * x.scale / x.scale[:, None],
        B=B * u.scale / x.scale[:, None],
        X=Polytope(np.pad(model.X.H, added_states), model.X.h),
        x=x,
    )
    index = task.index._replace(rows=np.pad(task.index.rows, added_states))

    # The true plant may drift away from the model's central equilibrium. That is a constant push.
    pushes = episode.pushes @ load_matrix.T
    pushes += A @ x.centre + B @ u.centre + drift - x.centre
    start = true_plants.initial_states(
        episode.start[:, None], true_plants.parameters(which)[: model.m]
    )[:, 0]
    true_episode = episode._replace(start=start, setpoints=np.pad(episode.setpoints, added_states))
    return FloorProgram(task, true_model, index, steps).solve(true_episode, pushes)


def floor_length(steps: int) -> int:
    """Check that an episode is short enough to get a floor, and return its length."""
    return as_count("the episode length for a floor", steps, 1, MAX_STEPS)


class FloorProgram(IndexProgram):
    """The linear program that minimises Φ over a whole episode.

    X is widened by the tolerance that environments allow before they count a violation.
    """

    def __init__(self, task: Task, true_model: Model, index: Index, steps: int) -> None:
        model = task.model
        margin = VIOLATION * row_norms(model.X.H * model.region.states.scale / model.x.scale)
        super().__init__(true_model, index, steps, margin)
        self._task = task
        self._model = true_model
        # No variable of an optimal solution is larger in size than `_reach`.
        self._reach = _UNBOUNDED_REACH
        if model.has_vertices:
            self._reach = 4 * max(np.abs(model.X.bounds).max(), np.abs(model.U.bounds).max())

    def solve(self, episode: Script, disturbances: Array) -> float:
        """Return the floor of an episode. `disturbances` has one physical row for each step."""
        model = self._model
        pushes = disturbances / model.x.scale
        pushes[0] += model.A @ model.x.to_scaled(episode.start)
        input_references = model.u.to_scaled(episode.steady_inputs)
        if self._task.index.on_moves:
            # The first input move is measured from the input before the start. Later moves are
            # differences of two variables, so their references are zero.
            before = previous_inputs(self._task.model, episode.start[None, : self._task.n])
            input_references = np.eye(self.steps, 1) * model.u.to_scaled(before)
        limits = self.limits(np.hstack([model.x.to_scaled(episode.setpoints), input_references]))
        methods = [self._by_simplex, self._by_interior_point]
        if model.n > _SIMPLEX_STATES:
            methods.reverse()
        for method in methods:
            if (value := method(limits, pushes.ravel())) is not None:
                # A policy may reach the floor exactly, so the floor is lowered by a rounding error.
                mean = (value / self.steps - INCIDENCE) * self.unit
                return float(np.clip(mean, 0.0, self._task.worst_error))
        raise NumericalError("could not solve the floor's linear program")

    def _by_simplex(self, limits: Array, pushes: Array) -> float | None:
        """Return the optimal cost, infinity for an infeasible program, or None if HiGHS fails."""
        if (result := self.by_simplex(limits, pushes)) is None:
            return None
        return np.inf if result.status else float(result.fun)

    def _by_interior_point(self, limits: Array, pushes: Array) -> float | None:
        """Return a tight lower bound on the optimal value, from the multipliers of ECOS.

        The bound holds even if the multipliers are inexact. The result is infinity if there is no
        solution, and None if the bound is not tight.
        """
        import ecos  # type: ignore[import-untyped]

        lower, upper = self.bounds.T
        identity = sparse.eye(len(lower), format="csr")
        has_upper = np.isfinite(upper)
        has_lower = np.isfinite(lower)
        # The last two variables of each step are the two terms of Φ. The program's inequalities
        # already keep them from being negative, so their lower bounds are left out.
        has_lower.reshape(self.steps, -1)[:, -2:] = False
        rows = sparse.csc_matrix(
            sparse.vstack([self.rows, identity[has_upper], -identity[has_lower]])
        )
        right_sides = np.r_[limits, upper[has_upper], -lower[has_lower]]
        dynamics = sparse.csc_matrix(self.dynamics, copy=True)  # ECOS rescales it in place
        result = ecos.solve(
            self.cost.copy(), rows, right_sides, {"l": rows.shape[0]}, dynamics, pushes.copy(),
            verbose=False, max_iters=300,
        )  # fmt: skip
        info = result["info"]
        raise_if_ecos_was_interrupted()
        if info["exitFlag"] == 1:  # the program is infeasible
            return np.inf

        # By weak duality, the minimum of the Lagrangian over the variables' box is a lower bound.
        y = result["y"]
        z = np.maximum(result["z"][: len(limits)], 0.0)
        reduced_cost = self.cost + self.rows.T @ z + self.dynamics.T @ y
        box = self.bounds.clip(-self._reach, self._reach)
        least = (reduced_cost[:, None] * box).min(axis=1)
        bound = float(least.sum() - limits @ z - pushes @ y)
        tight = info["pres"] <= FLOOR_GAP and info["pcost"] - bound <= FLOOR_GAP * (1 + bound)
        return bound if tight else None
