"""MPC for tracking with weights that are tuned for the index Φ, as a fair rival of `AgileMPC`."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._core.checks import Array
from ..._core.errors import SetpointGymError
from ..._core.progress import progress
from ..._core.search import Point, Search, compass_search
from ...controllers import TrackingMPC
from ...envs._task import task_of
from ...sets._plant import model_of
from .._scoring import EnvChoice, score_episodes

_SEEDS = range(2**41, 2**41 + 32)
"""The reset seeds of the tuning episodes. Neither a benchmark nor a training uses them."""

_LEAST_GAIN = 0.002
"""New weights replace the best weights only if they lower Φ by this share."""

_STRIDES = 1.0, 0.5
"""The step sizes of the search, in powers of ten: first a factor of 10, and then of √10."""

_LOWEST, _HIGHEST = (-4, -4, 0), (4, 4, 4)
"""The lowest and the highest factors that the tuning tries, in powers of ten.

The three factors scale R, T, and the weight in Q of the errors that Φ measures.
"""


def tuned_tracking(choice: EnvChoice, env: Any) -> TrackingMPC:
    """Return a `TrackingMPC` with tuned weights. They are cached for each environment."""
    plant = task_of(env).plant
    key = "mpct-tuned", choice.key
    weights = model_of(plant).cached(key, lambda: _search(choice, env))
    return _covering(env, weights)


def _covering(env: Any, weights: dict[str, Array]) -> TrackingMPC:
    """Return a `TrackingMPC` with these weights and their covering horizon.

    If the environment's own horizon is longer, that horizon is used.
    """
    shortest = TrackingMPC.from_env(env, horizon=None, **weights)
    if shortest.horizon >= task_of(env).horizon:
        return shortest
    return TrackingMPC.from_env(env, **weights)


def _search(choice: EnvChoice, env: Any) -> dict[str, Array]:
    """Return the weights Q, R and T with the lowest Φ that a compass search finds.

    The search tunes three factors. They scale R, T, and the weight in Q of the errors that Φ
    measures.
    """
    task = task_of(env)
    untuned = _covering(env, {})
    Q, R, T = task.weights.Q, task.weights.R, task.weights.T
    # This weight penalises the errors that Φ measures, and has the size of Q in scaled coordinates.
    errors = task.index.rows.T @ task.index.rows
    scaled = task.model.x.weight_to_scaled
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
        """Yield the mean Φ of the weights for these powers of ten, at the untuned horizon.

        An episode that starts outside the domain gets the score that it had with the best weights
        so far, because the final controller gets its own covering horizon.
        """
        fallback = by_episode.get(search.best, np.full(len(_SEEDS), task.worst_error))
        try:
            policy = TrackingMPC.from_env(env, horizon=untuned.horizon, **weights(powers))
        except SetpointGymError:
            return
        found = score_episodes(policy, choice, _SEEDS)
        uncovered = [score.failure == "outside" for score in found]
        by_episode[powers] = np.where(uncovered, fallback, [score.phi for score in found])
        yield float(by_episode[powers].mean())

    with progress("tuning MPCT") as report:
        search = Search(judge, report, least_gain=_LEAST_GAIN)
        search.try_each([(0.0, 0.0, 0.0)])
        compass_search(search, -np.eye(3), _STRIDES, _LOWEST, _HIGHEST)
    return weights(search.best)
