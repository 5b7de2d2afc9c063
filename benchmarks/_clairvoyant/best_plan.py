"""The best plan: the lowest Φ that is found for an episode of a nonlinear plant.

The method is sequential linear programming. It solves the floor's linear program repeatedly, each
time with the equations linearised along the current guess. The result is not a proven bound.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from ..._core.checks import Array
from ..._core.tolerances import PLAN_MARGIN
from ...envs._single import true_state_of
from ...envs._task import Script, Task, task_of
from ...sets._edge import FeedbackPlan, time_varying_lqr_gains
from ...sets._plant import IndexProgram, previous_inputs
from .._scoring import length_of, reset_and_script
from .known_plant import KnownPlant, Linearised

_MOST_PROGRAMS = 25
"""The most linear programs that are solved for one episode."""

_STEP_SIZES = 1.0, 0.5, 0.25, 0.1, 0.03
"""The step sizes that the line search tries.

Each is a share of the distance from the guessed trajectory to the linear program's solution.
"""

_DEFECT_PRICE = 10.0
"""The weight of the defects in the merit, by which guessed trajectories are compared.

A defect is the distance between a state of the guess and the state that the equations give. The
merit is the cost plus this weight times the sum of the defects. The weight must exceed the cost
that a guess could save by a defect of size 1.
"""

_SETTLED_GAIN = 0.005
"""A guessed trajectory is played once an iteration improves it by less than this share.

The improvement is that of the merit: the cost plus a penalty for breaking the dynamics.
"""

_MARGIN_GROWTH = 5.0
"""After a plan has broken a bound, the margin grows by this factor."""


def best_plan_score(env: Any, seed: int) -> float:
    """Return the Φ that the environment gives the best plan for the episode of this reset seed.

    The result is NaN if no plan completes the episode without a violation.
    """
    bare = env.unwrapped
    episode = reset_and_script(bare, seed, length_of(env), None)
    known_plant = KnownPlant(task_of(env), episode)
    planner = _Planner(task_of(env), known_plant, episode, true_state_of(bare))
    for plan in planner.plans():
        bare.reset(seed=seed)
        terms = []
        for _, info in known_plant.play(bare, plan):
            if info["cost"]:
                break
            terms.append(info["tracking_error"])
        else:
            return float(np.mean(terms))
    return np.nan


class _Planner:
    """Improves a guess of the best trajectory, in scaled coordinates.

    A guess has one row for each step. As in `IndexProgram`, the row holds the next state x⁺, the
    input u, and the two parts of that step's cost.
    """

    def __init__(self, task: Task, known_plant: KnownPlant, episode: Script, start: Array) -> None:
        model = task.model
        size = known_plant.size
        added_states = ((0, 0), (0, size - model.n))
        self._known_plant = known_plant
        self._start = known_plant.axes.to_scaled(start)
        self._model = replace(
            model,
            A=np.zeros((size, size)),
            B=np.zeros((size, model.m)),
            X=known_plant.X,
            x=known_plant.axes,
        )
        self._index = task.index._replace(rows=np.pad(task.index.rows, added_states))
        self._setpoints = np.pad(model.x.to_scaled(episode.setpoints), added_states)
        self._input_before = model.u.to_scaled(previous_inputs(model, episode.start[None]))
        self._keep_margin(PLAN_MARGIN)

    def plans(self) -> Iterator[FeedbackPlan]:
        """Yield plans with growing margins.

        The caller asks for the next plan only if the last plan broke a bound.
        """
        # The first guess is that the plant is at its setpoints.
        guess = np.pad(self._setpoints, ((0, 0), (0, self._model.m + 2)))
        merit = np.inf
        radius = np.inf  # the radius of the trust region around the guess
        for programs_left in reversed(range(_MOST_PROGRAMS)):
            linearised = self._known_plant.linearised(self._points(guess))
            solution = self._solved(linearised, guess, radius)
            if solution is None:
                if not np.isfinite(radius):
                    # The linear program has no solution even without a trust region. It may
                    # have one if the plant is linearised nearer to the central equilibrium.
                    guess = guess / 2
                merit = np.inf
                radius = np.inf
                continue
            step_sizes = _STEP_SIZES if np.isfinite(merit) else _STEP_SIZES[:1]
            tries = [guess + size * (solution - guess) for size in step_sizes]
            merits = [self._merit(each) for each in tries]
            best = int(np.argmin(merits))
            if best > 0:  # the full step was too long
                radius = 2 * np.abs(tries[best] - guess)[:, :-2].max()
            has_settled = merit - merits[best] <= _SETTLED_GAIN * merits[best]
            guess = tries[best]
            merit = merits[best]
            if has_settled or not programs_left:
                yield self._plan(guess, linearised)
                self._keep_margin(_MARGIN_GROWTH * self._margin)
                merit = np.inf

    def _keep_margin(self, margin: float) -> None:
        """Build the linear program again, with this margin before the bounds of X."""
        steps = self._known_plant.steps
        self._margin = margin
        self._program = IndexProgram(self._model, self._index, steps, -margin)
        self._bounds = self._program.bounds.reshape(steps, -1, 2)
        input_references = np.eye(steps, 1) * self._input_before
        self._limits = self._program.limits(np.hstack([self._setpoints, input_references]))

    def _states_and_inputs(self, guess: Array) -> tuple[Array, Array]:
        """Return the states and the inputs of a guessed trajectory, from the episode's start on."""
        reached, inputs = np.hsplit(guess[:, :-2], [self._known_plant.size])
        return np.vstack([self._start, reached]), inputs

    def _points(self, guess: Array) -> Array:
        """Return one row for each step, with the state before the step and then the input."""
        states, inputs = self._states_and_inputs(guess)
        return np.hstack([states[:-1], inputs])

    def _merit(self, guess: Array) -> float:
        """Return a guessed trajectory's cost plus a penalty for its errors in the dynamics."""
        defects = (
            self._known_plant.following(self._points(guess)) - guess[:, : self._known_plant.size]
        )
        return float(self._program.cost @ guess.ravel() + _DEFECT_PRICE * np.abs(defects).sum())

    def _plan(self, guess: Array, linearised: Linearised) -> FeedbackPlan:
        gains = time_varying_lqr_gains(linearised.A, linearised.B)
        return FeedbackPlan(*self._states_and_inputs(guess), gains)

    def _solved(self, linearised: Linearised, guess: Array, radius: float) -> Array | None:
        """Return the linear program's solution within `radius` of a guessed trajectory, or None."""
        program = self._program
        size = self._known_plant.size
        m = self._model.m

        # The program's dynamics at step k become x_{k+1} − B_k u_k − A_k x_k = push_k.
        x, u, _ = np.split(np.eye(size + m + 2), [size, size + m])
        this_step: Any = sparse.block_diag([x - B @ u for B in linearised.B])
        step_before: Any = sparse.block_diag([A @ x for A in linearised.A])
        shift = sparse.eye_array(step_before.shape[1], k=-(size + m + 2))
        program.dynamics = sparse.csc_array(this_step - step_before @ shift)
        pushes = linearised.pushes.copy()
        pushes[0] += linearised.A[0] @ self._start

        # Narrow the bounds of the states and the inputs to the trust region.
        bounds = self._bounds.copy()
        lower, upper = bounds[:, :-2, 0], bounds[:, :-2, 1]
        centre = guess[:, :-2].clip(lower, upper)
        np.maximum(lower, centre - radius, out=lower)
        np.minimum(upper, centre + radius, out=upper)
        program.bounds = bounds.reshape(-1, 2)
        result = program.by_simplex(self._limits, pushes.ravel())
        if result is None or result.status:
            return None
        return np.asarray(result.x.reshape(guess.shape))
