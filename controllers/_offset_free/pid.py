"""The PID controller that `OffsetFreeMPC` is compared with."""

from collections.abc import Callable, Iterator
from itertools import product
from typing import Any, Self

import numpy as np
from scipy.optimize import minimize

from ..._core.checks import Array, Indices, Mask
from ..._core.progress import progress
from ..._core.search import Point, compass
from ..._core.tolerances import FAINTEST
from ...sets._plant import Model, Plant, model_of
from ...sets._uncertain import Uncertainty
from .._base import Controller
from .._qp import Query
from .._response import step_response
from .._surroundings import read_env
from .base import levels_to_tune_for
from .search import STRIDES, Effort, episodes_for, search_by
from .trial import Trial

_SHARED = 4
"""The coordinates that all loops share. They are the decoupler's time, the filter's time, the
setpoint's weight, and 1 if the derivative comes from the state."""

_FIRST_TRIES = list(product((0, 1), (0, 0.6), (-1, -0.5, 0, 0.5), (0.5, 1.5), (-2, -0.5, 0, 0.5)))
"""The source of the derivative, the decoupler's time, and every loop's gain and two times."""

_LIMIT, _STEP = 3.0, 0.4
"""In powers of ten: how far the search may go from its origin, and its first stride."""

_POLISHING_TRIES = 300


class PID(Controller):
    """One PID loop for each tracked output, behind a constant decoupler.

    The decoupler inverts what the inputs do within a given time. The derivative is filtered. It
    is the change of the measurement, or the change that the state implies, as with a measured
    speed. An input's sum rests while it would drive that input further beyond a bound.

    `powers` are powers of ten: the `_SHARED` ones, then each loop's gain, then its integral
    time, its derivative time, and last each input's weight in the decoupler, which matters where
    there are more inputs than loops. Times are in units of the plant's response time.
    """

    batched = True

    def __init__(self, plant: Plant, powers: Point | None = None, observe: str = "state") -> None:
        super().__init__(plant, observe=observe)
        model, tracked = self._model, self._model.quantities.tracked
        response, loops = step_response(model), int(tracked.sum())
        factors = 10.0 ** np.array(powers or _point(model, 0, 0, -0.5, 0.5, -2))
        looking, filtering, self._setpoint_weight, from_state = factors[:_SHARED]
        self._from_state = from_state > 10**0.5
        gains, integral_times, derivative_times = factors[_SHARED : -model.m].reshape(3, loops)
        time = response.times().response
        self._outputs = model.quantities.C[tracked] / response.ranges[tracked, None].clip(FAINTEST)
        moved = self._outputs @ response.reach[: int(np.ceil(looking * time))][-1]
        weights = factors[-model.m :]
        self._gain = (weights * response.inputs)[:, None] * np.linalg.pinv(moved * weights) * gains
        self._integral_times, self._derivative_times = (
            time * integral_times,
            time * derivative_times,
        )
        self._smoothing = 1 / (1 + filtering)
        self._sums = self._memory.column(np.full(model.m, np.nan))
        self._slopes = self._memory.column(np.zeros(loops))
        self._measured = self._memory.column(np.zeros(loops))
        self._setpoints = self._memory.column(np.zeros(loops))

    @classmethod
    def from_env(cls, env: Any, **overrides: Any) -> Self:
        """Tuned by the search of `OffsetFreeMPC`, on the same simulated true plants."""
        plant, observe = read_env(env, "plant"), read_env(env, "observe")
        model = model_of(plant)
        levels = Uncertainty.of(model, levels_to_tune_for(env))
        powers = model.once(("pid", observe, levels), lambda: _searched(plant, observe, levels))
        return super().from_env(env, **{"powers": powers} | overrides)

    def _input(self, query: Query, episode: int) -> Array:
        return self._as_a_batch_of_one(query, episode)

    def _inputs(self, queries: Query, episodes: Indices) -> tuple[Array, Mask]:
        model = self._model
        measured, wanted = queries.state @ self._outputs.T, queries.reference @ self._outputs.T
        sums, slopes = self._sums.rows(episodes), self._slopes.rows(episodes)
        last_measured, last_wanted = self._measured.rows(episodes), self._setpoints.rows(episodes)
        new = np.isnan(sums[:, 0])
        sums[new], last_measured[new], last_wanted[new] = (
            model.u.centre,
            measured[new],
            measured[new],
        )

        changes = measured - last_measured
        if self._from_state:
            following = model.physical.step(queries.state, model.u.centre)
            changes = following @ self._outputs.T - measured
        slopes += self._smoothing * (changes - slopes)
        errors = wanted - measured
        # With a setpoint weight below 1, the sum takes back part of the kick of a new setpoint.
        sums += (self._setpoint_weight - 1) * (wanted - last_wanted) @ self._gain.T
        asked = sums + (errors - self._derivative_times * slopes) @ self._gain.T
        inputs = model.quantities.rate_limited(queries.state, model.region.admissible(asked))
        additions = errors / self._integral_times @ self._gain.T
        winding = (asked - inputs) * additions > FAINTEST * model.u.scale * np.abs(additions)
        self._sums[episodes] = sums + additions * ~winding
        self._slopes[episodes] = slopes
        self._measured[episodes], self._setpoints[episodes] = measured, wanted
        return inputs, np.ones(len(inputs), dtype=bool)


def _point(
    model: Model, from_state: float, looking: float, gain: float, integral: float, derivative: float
) -> Point:
    """With the same values in every loop."""
    loops = np.repeat([gain, integral, derivative], model.quantities.tracked.sum()).tolist()
    return (looking, -1.0, 0.0, from_state, *loops, *[0.0] * model.m)


def _searched(plant: Plant, observe: str, levels: Uncertainty) -> Point:
    model: Model = model_of(plant)
    loops = int(model.quantities.tracked.sum())

    def judged_by(trial: Trial) -> Callable[[Point], Iterator[float]]:
        def judge(powers: Point) -> Iterator[float]:
            return trial.scores(PID(plant, powers, observe))

        return judge

    few, many = episodes_for(model, Effort())
    with progress("tuning PID") as report:
        rough = search_by(judged_by(Trial(model, observe, levels, few)), report)
        rough.try_each(_point(model, *each) for each in _FIRST_TRIES)
        judge = judged_by(Trial(model, observe, levels, many))
        fine = search_by(judge, report)
        fine.improves(rough.best)
        together = np.pad(np.kron(np.eye(3), np.ones(loops)), ((0, 0), (_SHARED, model.m)))
        directions = _STEP * np.vstack([together, np.eye(len(rough.best))])
        compass(fine, directions, [*STRIDES, *(each / 2 for each in STRIDES)], -_LIMIT, _LIMIT)
        fine.improves(_polished(judge, fine.best))
    return fine.best


def _polished(judge: Callable[[Point], Iterator[float]], start: Point) -> Point:
    """The best gains lie along a narrow edge of violations, which no single direction follows."""

    def within_limits(powers: Array) -> Point:
        return tuple(powers.clip(-_LIMIT, _LIMIT).tolist())

    def score(powers: Array) -> float:
        *_, final = judge(within_limits(powers))
        return final

    simplex = np.vstack([start, start + _STEP * np.eye(len(start))])
    options: Any = {"maxfev": _POLISHING_TRIES, "initial_simplex": simplex}
    return within_limits(minimize(score, simplex[0], method="Nelder-Mead", options=options).x)
