"""The PID controller that `OffsetFreeMPC` is compared with."""

from collections.abc import Callable, Iterator
from itertools import product
from typing import Any, Self

import numpy as np
from scipy.optimize import minimize

from ..._core.checks import Array, Indices, Mask
from ..._core.progress import progress
from ..._core.search import Point, compass_search
from ..._core.tolerances import NEGLIGIBLE
from ...sets._plant import Model, Plant, model_of
from ...sets._uncertain import Uncertainty
from .._base import Controller
from .._environment import read_env
from .._qp import Query
from .._response import step_response
from .base import levels_to_tune_for
from .search import STRIDES, SearchEffort, episodes_for, search_by
from .trial import Trial

_SHARED = 4
"""The number of entries of a PID's tuning that all its loops share. They are the time at which the
decoupler inverts the step response, the time constant of the derivative's filter, the setpoint
weight, and a flag that is 1 if the derivative comes from the state."""

_FIRST_TRIES = list(product((0, 1), (0, 0.6), (-1, -0.5, 0, 0.5), (0.5, 1.5), (-2, -0.5, 0, 0.5)))
"""The grid from whose best point the search for a PID's tuning starts. A point begins with a flag
that is 1 if the derivative comes from the state. Then come exponents of ten for the decoupler's
time, and for the gain, integral time and derivative time of all loops."""

_LIMIT = 3.0
"""The search keeps each exponent of ten in a PID's tuning between minus and plus this value."""

_STEP = 0.4
"""The length of the first steps of the search for a PID's tuning, in powers of ten."""

_NELDER_MEAD_TRIES = 300
"""The most trials that the final Nelder-Mead search may run. It bounds the time of a tuning."""


class PID(Controller):
    """One PID loop for each tracked output, behind a constant decoupler.

    The decoupler inverts the plant's step response at a chosen time. The derivative is filtered. It
    is either the change of the measurement, or the change that the model predicts from the state,
    which is useful if a speed is measured. For anti-windup, an input's integral is frozen while it
    would drive that input further beyond a bound.

    `powers` holds the tuning as exponents of ten. The first `_SHARED` entries are common to all
    loops. They are followed by the gains of all loops, the integral times, and the derivative
    times. The last entries are the inputs' weights in the decoupler, which matter if there are more
    inputs than loops. The filter's time constant is in steps, and the other times are multiples of
    the plant's response time.
    """

    batched = True

    def __init__(self, plant: Plant, powers: Point | None = None, observe: str = "state") -> None:
        super().__init__(plant, observe=observe)
        model = self._model
        tracked = model.quantities.tracked
        response = step_response(model)
        loops = int(tracked.sum())
        factors = 10.0 ** np.array(powers or _point(model, 0, 0, -0.5, 0.5, -2))
        decoupler_time, filter_time, self._setpoint_weight, from_state = factors[:_SHARED]
        self._from_state = from_state > 10**0.5  # the flag is nearer to 1 than to 0
        gains, integral_times, derivative_times = factors[_SHARED : -model.m].reshape(3, loops)
        time = response.times().response
        self._outputs = model.quantities.C[tracked] / response.ranges[tracked, None].clip(
            NEGLIGIBLE
        )
        decoupler_steps = int(np.ceil(decoupler_time * time))
        coupling = self._outputs @ response.reach[:decoupler_steps][-1]
        weights = factors[-model.m :]
        decoupler = (weights * response.inputs)[:, None] * np.linalg.pinv(coupling * weights)
        self._gain = decoupler * gains
        self._integral_times = time * integral_times
        self._derivative_times = time * derivative_times
        self._smoothing = 1 / (1 + filter_time)
        self._sums = self._memory.column(np.full(model.m, np.nan))
        self._slopes = self._memory.column(np.zeros(loops))
        self._measured = self._memory.column(np.zeros(loops))
        self._setpoints = self._memory.column(np.zeros(loops))

    @classmethod
    def from_env(cls, env: Any, **overrides: Any) -> Self:
        """Return a PID that is tuned on the same simulated true plants as `OffsetFreeMPC`."""
        plant = read_env(env, "plant")
        observe = read_env(env, "observe")
        model = model_of(plant)
        levels = Uncertainty.of(model, levels_to_tune_for(env))
        powers = model.cached(
            ("pid", observe, levels), lambda: _searched_powers(plant, observe, levels)
        )
        return super().from_env(env, **{"powers": powers} | overrides)

    def _input(self, query: Query, episode: int) -> Array:
        return self._as_a_batch_of_one(query, episode)

    def _inputs(self, queries: Query, episodes: Indices) -> tuple[Array, Mask]:
        model = self._model
        measured = queries.state @ self._outputs.T
        wanted = queries.reference @ self._outputs.T
        sums = self._sums.rows(episodes)
        slopes = self._slopes.rows(episodes)
        last_measured = self._measured.rows(episodes)
        last_wanted = self._setpoints.rows(episodes)
        new = np.isnan(sums[:, 0])
        sums[new] = model.u.centre
        last_measured[new] = measured[new]
        last_wanted[new] = measured[new]

        changes = measured - last_measured
        if self._from_state:
            following = model.physical.step(queries.state, model.u.centre)
            changes = following @ self._outputs.T - measured
        slopes += self._smoothing * (changes - slopes)
        errors = wanted - measured
        # With a setpoint weight below 1, the integral cancels a part of the jump that a new
        # setpoint causes in the proportional term.
        sums += (self._setpoint_weight - 1) * (wanted - last_wanted) @ self._gain.T
        asked = sums + (errors - self._derivative_times * slopes) @ self._gain.T
        inputs = model.rate_limited(queries.state, model.region.admissible(asked))
        additions = errors / self._integral_times @ self._gain.T
        winds_up = (asked - inputs) * additions > NEGLIGIBLE * model.u.scale * np.abs(additions)
        self._sums[episodes] = sums + additions * ~winds_up
        self._slopes[episodes] = slopes
        self._measured[episodes] = measured
        self._setpoints[episodes] = wanted
        return inputs, np.ones(len(inputs), dtype=bool)


def _point(
    model: Model,
    from_state: float,
    decoupler_time: float,
    gain: float,
    integral: float,
    derivative: float,
) -> Point:
    """Return the tuning, as exponents of ten, of a PID whose loops all have the same settings."""
    loops = np.repeat([gain, integral, derivative], model.quantities.tracked.sum()).tolist()
    return (decoupler_time, -1.0, 0.0, from_state, *loops, *[0.0] * model.m)


def _searched_powers(plant: Plant, observe: str, levels: Uncertainty) -> Point:
    """Return the best PID tuning found by a grid, a compass search and a Nelder-Mead search."""
    model: Model = model_of(plant)
    loops = int(model.quantities.tracked.sum())

    def judged_by(trial: Trial) -> Callable[[Point], Iterator[float]]:
        def judge(powers: Point) -> Iterator[float]:
            return trial.scores(PID(plant, powers, observe))

        return judge

    few, many = episodes_for(model, SearchEffort())
    with progress("tuning PID") as report:
        rough = search_by(judged_by(Trial(model, observe, levels, few)), report)
        rough.try_each(_point(model, *each) for each in _FIRST_TRIES)
        judge = judged_by(Trial(model, observe, levels, many))
        fine = search_by(judge, report)
        fine.improves(rough.best)
        # These three directions change the gain, the integral time or the derivative time in all
        # loops at once.
        together = np.pad(np.kron(np.eye(3), np.ones(loops)), ((0, 0), (_SHARED, model.m)))
        directions = _STEP * np.vstack([together, np.eye(len(rough.best))])
        strides = [*STRIDES, *(each / 2 for each in STRIDES)]
        compass_search(fine, directions, strides, -_LIMIT, _LIMIT)
        fine.improves(_nelder_mead(judge, fine.best))
    return fine.best


def _nelder_mead(judge: Callable[[Point], Iterator[float]], start: Point) -> Point:
    """Return the PID tuning that a Nelder-Mead search finds from the tuning `start`.

    The best gains lie in a narrow valley beside gains that cause violations. No single direction of
    the compass search follows that valley.
    """

    def within_limits(powers: Array) -> Point:
        return tuple(powers.clip(-_LIMIT, _LIMIT).tolist())

    def score(powers: Array) -> float:
        *_, final = judge(within_limits(powers))
        return final

    simplex = np.vstack([start, start + _STEP * np.eye(len(start))])
    options: Any = {"maxfev": _NELDER_MEAD_TRIES, "initial_simplex": simplex}
    result = minimize(score, simplex[0], method="Nelder-Mead", options=options)
    return within_limits(result.x)
