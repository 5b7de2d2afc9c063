"""`TrackingMPC` and the filter beside the same MPC on a bare solver, on the same queries."""

import time
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..._core.checks import Array
from ..._core.errors import NumericalError
from ..._core.tolerances import OSQP_ACCURACIES
from ...controllers import TrackingMPC, VectorSafetyFilter
from ...sets._plant import Model, Weights, model_of
from .._scoring import EnvChoice
from .by_hand import DaqpByHand, OsqpByHand
from .loops import vector_steps
from .row import Row, mean_and_tail

PLANTS = "DoubleIntegratorTransposed", "QuadrupleTank", "AFTI16", "Crazyflie"
STEPS = 100

_OSQP_EPISODES = 8
_SAME_INPUT = 0.01
"""Of a half-range. A rival's inputs must be this close to ours in 99 steps of 100."""


def solver_rows(choice: EnvChoice, episodes: int) -> Iterator[Row]:
    """With the terminal equality at its covering horizon, the default weights, and empty caches."""
    model = model_of(plant := choice.plant)
    if model.task.is_stated or len(model.X.h) + len(model.U.h) != 2 * (model.n + model.m):
        return
    horizon = TrackingMPC(plant, terminal="equality").horizon
    problem = model, horizon, Weights.of(model).scaled(model)

    def ours() -> TrackingMPC:
        return TrackingMPC(plant, horizon, terminal="equality")

    observations, batched = _closed_loops(ours(), choice, episodes)
    name = f"MPCT, N = {horizon}"
    own, rival = _replayed([ours(), DaqpByHand(*problem)], observations, model)
    yield from mean_and_tail(f"{name}: control", "DAQP by hand", own, rival)
    yield Row(f"predict on {episodes}, per state", "DAQP by hand", batched, rival.mean())
    yield Row(
        "filtered vector step, per state", "DAQP by hand", _filtered(choice, episodes), rival.mean()
    )
    for accuracy in OSQP_ACCURACIES:  # the loosest that gives the same inputs
        rivals = [ours(), OsqpByHand(*problem, accuracy)]
        try:
            own, rival = _replayed(rivals, observations[:_OSQP_EPISODES], model)
        except NumericalError:
            continue
        yield from mean_and_tail(f"{name}: control", f"OSQP at {accuracy:.0e}", own, rival)
        break


def _closed_loops(policy: TrackingMPC, choice: EnvChoice, episodes: int) -> tuple[Array, float]:
    """The observations by episode and step, and the seconds that `predict` took for each."""
    envs, seconds = choice.make_vec(episodes), 0.0
    observations = [envs.reset(seed=0)[0]]
    for _ in range(STEPS):
        start = time.perf_counter()
        actions, _ = policy.predict(observations[-1])
        seconds += time.perf_counter() - start
        observations.append(envs.step(actions)[0])
    return np.stack(observations[:-1], axis=1).copy("C"), seconds / (episodes * STEPS)


def _replayed(controllers: Sequence[Any], observations: Array, model: Model) -> Array:
    """The seconds of each call. The controllers take turns by episode, to share any noise."""
    seconds = np.empty((len(controllers), *observations.shape[:2]))
    inputs = np.empty((*seconds.shape, model.m))
    for episode, rows in enumerate(observations):
        for number, controller in enumerate(controllers):
            for step, (state, setpoint) in enumerate(rows.reshape(len(rows), 2, -1)):
                start = time.perf_counter()
                applied = controller.control(state, setpoint)
                seconds[number, episode, step] = time.perf_counter() - start
                inputs[number, episode, step] = applied
    gaps = np.abs(inputs - inputs[0]) / model.region.inputs.scale
    if (gaps <= _SAME_INPUT).all(axis=(0, 3)).mean() < 0.99:
        raise NumericalError(
            f"{type(controllers[-1]).__name__} gives other inputs than TrackingMPC"
        )
    return seconds


def _filtered(choice: EnvChoice, copies: int) -> float:
    return vector_steps(VectorSafetyFilter(choice.make_vec(copies)), STEPS)() / copies
