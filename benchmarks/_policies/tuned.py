"""MPC for tracking with weights that are tuned on the index, as a fair rival of `AgileMPC`."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._core.checks import Array
from ..._core.errors import SetpointGymError
from ..._core.progress import progress
from ..._core.search import Point, Search, compass
from ...controllers import TrackingMPC
from ...envs._task import task_of
from ...sets._plant import model_of
from .._scoring import EnvChoice, score_episodes

_SEEDS = range(2**41, 2**41 + 32)
"""Of its episodes, which neither a benchmark nor a training uses."""

_LEAST_GAIN = 0.002
_STRIDES = 1.0, 0.5
_LOWEST, _HIGHEST = (-4, -4, 0), (4, 4, 4)
"""In powers of ten."""


def tuned_tracking(choice: EnvChoice, env: Any) -> TrackingMPC:
    plant = task_of(env).plant
    key = "mpct-tuned", json.dumps(choice.record, sort_keys=True)
    weights = model_of(plant).once(key, lambda: _search(choice, env))
    return _covering(env, weights)


def _covering(env: Any, weights: dict[str, Array]) -> TrackingMPC:
    """With the covering horizon of these weights, or the environment's if that is longer."""
    shortest = TrackingMPC.from_env(env, horizon=None, **weights)
    if shortest.horizon >= task_of(env).horizon:
        return shortest
    return TrackingMPC.from_env(env, **weights)


def _search(choice: EnvChoice, env: Any) -> dict[str, Array]:
    """A compass search on R, on T, and on how much of the index's own errors Q weighs."""
    task, usual = task_of(env), _covering(env, {})
    Q, R, T = task.weights.Q, task.weights.R, task.weights.T
    errors, scaled = task.index.rows.T @ task.index.rows, task.model.x.weight_inward
    errors *= np.trace(scaled(Q)) / np.trace(scaled(errors))

    def weights(powers: Point) -> dict[str, Array]:
        on_inputs, on_offset, on_errors = 10 ** np.array(powers)
        return {
            "Q": Q + (on_errors - 1) * errors,
            "R": on_inputs * R,
            "T": on_errors * on_offset * T,
        }

    by_episode: dict[Point, Array] = {}

    def judge(powers: Point) -> Iterator[float]:
        """Episodes that this horizon does not cover get their score from the best try so far."""
        otherwise = by_episode.get(search.best, np.full(len(_SEEDS), task.worst_error))
        try:
            policy = TrackingMPC.from_env(env, horizon=usual.horizon, **weights(powers))
        except SetpointGymError:
            return
        found = score_episodes(policy, choice, _SEEDS)
        uncovered = [score.failure == "outside" for score in found]
        by_episode[powers] = np.where(uncovered, otherwise, [score.phi for score in found])
        yield float(by_episode[powers].mean())

    with progress("tuning MPCT") as report:
        search = Search(judge, report, least_gain=_LEAST_GAIN)
        search.try_each([(0.0, 0.0, 0.0)])
        compass(search, -np.eye(3), _STRIDES, _LOWEST, _HIGHEST)
    return weights(search.best)
