"""Times `TrackingMPC` and the safety filter beside MPC for tracking on DAQP and OSQP directly."""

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
"""The plants that are timed by default."""

STEPS = 100
"""The number of steps of each timed episode."""

_OSQP_EPISODES = 8
"""OSQP is timed on only this many episodes, because it is much slower than DAQP."""

_SAME_INPUT = 0.01
"""The largest difference, in half-ranges, at which two controllers give the same input.

A controller that is timed against `TrackingMPC` must give the same inputs in 99% of the steps.
"""


def solver_rows(choice: EnvChoice, episodes: int) -> Iterator[Row]:
    """Compare `TrackingMPC` with DAQP and OSQP, on the same states and setpoints.

    All three use the terminal equality, its covering horizon and the default weights, and start
    with empty caches. Nothing is yielded for a stated problem, or if X and U are not boxes.
    """
    plant = choice.plant
    model = model_of(plant)
    has_boxes = len(model.X.h) + len(model.U.h) == 2 * (model.n + model.m)
    if model.task.has_ranges or not has_boxes:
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
    filtered = _filtered(choice, episodes)
    yield Row("filtered vector step, per state", "DAQP by hand", filtered, rival.mean())
    # OSQP is timed at the loosest accuracy at which it gives the inputs of `TrackingMPC`.
    for accuracy in OSQP_ACCURACIES:
        rivals = [ours(), OsqpByHand(*problem, accuracy)]
        try:
            own, rival = _replayed(rivals, observations[:_OSQP_EPISODES], model)
        except NumericalError:
            continue
        yield from mean_and_tail(f"{name}: control", f"OSQP at {accuracy:.0e}", own, rival)
        break


def _closed_loops(policy: TrackingMPC, choice: EnvChoice, episodes: int) -> tuple[Array, float]:
    """Play a batch. Return the observations by episode and step, and the mean time per state."""
    envs = choice.make_vec(episodes)
    seconds = 0.0
    observations = [envs.reset(seed=0)[0]]
    for _ in range(STEPS):
        start = time.perf_counter()
        actions, _ = policy.predict(observations[-1])
        seconds += time.perf_counter() - start
        observations.append(envs.step(actions)[0])
    return np.stack(observations[:-1], axis=1).copy("C"), seconds / (episodes * STEPS)


def _replayed(controllers: Sequence[Any], observations: Array, model: Model) -> Array:
    """Return the seconds of each call of `control`, by controller, episode and step.

    The controllers take turns by episode, so that changes in the machine's speed affect all alike.
    An error is raised if they do not give the same inputs.
    """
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
    """Return the seconds per copy of a vector step behind the filter, with random actions."""
    loop = vector_steps(VectorSafetyFilter(choice.make_vec(copies)), STEPS)
    return loop() / copies
