"""MPC for tracking with weights that are tuned on the index, as a fair rival of `AgileMPC`."""

import json
from itertools import product
from typing import Any

import numpy as np

from ..._core.checks import Array
from ..._core.errors import SetpointGymError
from ..._core.progress import progress
from ...controllers import TrackingMPC
from ...envs._task import task_of
from ...sets._plant import model_of
from .._scoring import EnvChoice, score_episodes

_SEEDS = range(2**41, 2**41 + 32)
"""Of its episodes, which neither a benchmark nor a training uses."""

_LEAST_GAIN = 0.002
_STRIDES = 1.0, 0.5
_REACH = 4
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

    def weights(powers: Array) -> dict[str, Array]:
        on_inputs, on_offset, on_errors = 10**powers
        return {
            "Q": Q + (on_errors - 1) * errors,
            "R": on_inputs * R,
            "T": on_errors * on_offset * T,
        }

    def scores(powers: Array, otherwise: Array) -> Array:
        """Episodes that this horizon does not cover get their score from elsewhere."""
        try:
            policy = TrackingMPC.from_env(env, horizon=usual.horizon, **weights(powers))
        except SetpointGymError:
            return otherwise
        found = score_episodes(policy, choice, _SEEDS)
        return np.where([s.failure == "outside" for s in found], otherwise, [s.phi for s in found])

    best, tried = np.zeros(3), {(0.0, 0.0, 0.0)}
    least = scores(best, np.full(len(_SEEDS), task.worst_error))
    with progress("tuning MPCT") as report:
        for stride, axis, sign in product(_STRIDES, np.eye(3), (-1, 1)):
            while tuple(powers := best + sign * stride * axis) not in tried and _allowed(powers):
                tried.add(tuple(powers))
                report(f"try {len(tried)}")
                if (found := scores(powers, least)).mean() >= (1 - _LEAST_GAIN) * least.mean():
                    break
                best, least = powers, found
    return weights(best)


def _allowed(powers: Array) -> bool:
    return bool(np.abs(powers).max() <= _REACH and powers[2] >= 0)
