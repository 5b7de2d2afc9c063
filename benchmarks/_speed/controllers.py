"""Step times of the controllers in closed loop, and of the same problems through cvxpy."""

import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._core.checks import Array
from ..._core.errors import NumericalError
from ...controllers import AgileMPC, LayeredMPC, TrackingMPC
from ...controllers._layered import Design, ExplicitLayers
from ...controllers._mpc import MPC
from ...controllers._qp import Query
from ...controllers._solvers import backend
from ...envs._task import task_of
from ...sets._plant import fresh_copy
from ...sets._reachable import ExplicitDomain, domain_of
from .._scoring import EnvChoice, length_of

_RIVAL_SOLVES = 300

CONTROLLERS: dict[str, Callable[[Any], MPC]] = {
    "layered": LayeredMPC.from_env,
    "agile": AgileMPC.from_env,
    "mpct-long": lambda env: TrackingMPC.from_env(env, horizon=None),
    "mpct-equality": lambda env: TrackingMPC.from_env(env, horizon=None, terminal="equality"),
}


@dataclass(frozen=True)
class Steps:
    """Times are in seconds."""

    horizon: int
    offline: float
    seconds: Array
    """One row per episode."""
    observations: Array
    """Every one that the controller met."""


def closed_loops(choice: EnvChoice, episodes: int) -> dict[str, Steps]:
    """Each controller starts with empty caches. They take turns by episode, to share any noise."""
    built = {}
    for name, make in CONTROLLERS.items():
        with choice.make() as env:
            task_of(env).plant = fresh_copy(task_of(env).plant)
            start = time.perf_counter()
            built[name] = make(env), time.perf_counter() - start
    with choice.make() as env:
        played = [
            {name: _episode(built[name][0], env, seed) for name in built}
            for seed in range(episodes)
        ]
    return {
        name: Steps(
            controller.horizon,
            offline,
            np.array([each[name][0] for each in played]),
            np.vstack([each[name][1] for each in played]),
        )
        for name, (controller, offline) in built.items()
    }


def through_cvxpy(choice: EnvChoice, observations: Array) -> Array | None:
    """On the layered MPC's problems, the seconds of each call and of ECOS within it, as two rows.

    It is None for implicit layers.

    The rival gets its best form: each problem is compiled beforehand, the layer is given, and it
    runs at its default accuracy, with no tie-break and no check of the result.
    """
    import cvxpy

    task, ecos = choice.task, backend("ecos")
    if not isinstance(domain := domain_of(task.model), ExplicitDomain):
        return None
    problem = task.model, task.horizon, task.weights.scaled(task.model)
    design = Design(*problem, ecos, "equality")
    layers = ExplicitLayers(design, domain, ecos.tracking(*problem, "equality"))
    sample = observations[np.random.default_rng(0).integers(len(observations), size=_RIVAL_SOLVES)]
    compiled, seconds = set(), []
    for query in Query.of(*np.hsplit(sample, 2)):
        solver: Any = layers.solvers[layers.sets.index(query.state)]
        if solver not in compiled:
            compiled.add(solver)
            solver.solve(query)
        with warnings.catch_warnings(), suppress(cvxpy.SolverError):
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            start = time.perf_counter()
            (written := solver.formulation(query).problem).solve(solver="ECOS")
            own = written.solver_stats.setup_time + written.solver_stats.solve_time
            seconds.append((time.perf_counter() - start, own))
    return np.array(seconds).T


def predict_and_control(choice: EnvChoice, observations: Array) -> tuple[float, float]:
    """The mean seconds of each on the same observations, with a layered MPC for each."""
    by_predict, by_control = (LayeredMPC.from_env(choice.make()) for _ in range(2))
    seconds = np.zeros(2)
    for observation in observations:
        state, setpoint = observation.reshape(2, -1)
        start = time.perf_counter()
        by_predict.predict(observation)
        between = time.perf_counter()
        by_control.control(state, setpoint)
        seconds += between - start, time.perf_counter() - between
    return seconds[0] / len(observations), seconds[1] / len(observations)


def _episode(controller: MPC, env: Any, seed: int) -> tuple[Array, Array]:
    plant, steps, (observation, _) = controller.plant, length_of(env), env.reset(seed=seed)
    seconds, seen = np.empty(steps), np.empty((steps, len(observation)))
    for step in range(steps):
        seen[step] = observation
        state, setpoint = observation.reshape(2, -1)
        start = time.perf_counter()
        applied = controller.control(state, setpoint)
        seconds[step] = time.perf_counter() - start
        observation, _, violated, _, _ = env.step(plant.action_from_input(applied))
        if violated:
            raise NumericalError(f"{controller!r} violated a constraint while it was timed")
    return seconds, seen
