"""The search for the tuning that scores best on simulated true plants."""

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from ..._core.errors import NumericalError
from ..._core.machine import one_blas_thread
from ..._core.progress import progress
from ..._core.search import Point, Search, compass
from ..._core.tolerances import SLIGHT_WEIGHT
from ...sets._plant import Model, output_ranges
from ...sets._uncertain import MARGIN, Uncertainty, measured_rows, sensor_ranges
from .._base import Controller
from .._margins import steady_rows
from .trial import Trial
from .tuning import Tuning


class Coordinates(NamedTuple):
    """A tuning, as powers of ten by which it differs from the one at which the search begins."""

    inputs: float = 0.0
    moves: float = 0.0
    damping: float = 0.0
    """Of a further weight on all states, which is nothing at 0."""
    process_noise: float = 0.0
    """Likewise of a further noise on all states."""
    drift: float = 0.0
    input_noise: float = 0.0
    tail: float = 0.0
    steady_margin: float = 0.0
    passing_margin: float = 0.0
    reserve: float = 0.0
    stated: float = 0.0
    """From 0 to 1: how far the outputs' weights go by the task's index, and the sensors' noise by
    its stated level."""


_LOWEST = Coordinates(-4, -4, 0, 0, -2.5, -3, -1.5, -2, -2, -2, 0)
_HIGHEST = Coordinates(5, 5, 7, 5, 3, 2, 1.5, 1, 1, 1, 1)

_WEIGHTS = [(0, 0, 0), (-2, -1, 0), (1, 1, 2.5), (-1, 2, 3), (1, 1, 4.5), (3, 2, 3.5)]
_FILTERS = [(0, 0, 0), (2, 1, 0), (0, 0.5, -2)]
_FIRST_TRIES = [
    Coordinates(),
    *(
        Coordinates(*weights, *noise, 0, steady, passing, stated=1)
        for weights, noise, (steady, passing) in product(_WEIGHTS, _FILTERS, [(0, -0.3), (1, 0.3)])
    ),
]
_TOGETHER = [
    Coordinates(inputs=1, moves=1, damping=1),
    Coordinates(inputs=1, damping=1),
    Coordinates(process_noise=1, drift=1, input_noise=1),
]
"""The compass search follows these directions, and then each coordinate alone."""

_STEP = Coordinates(1, 1, 1, 1, 1, 1, 0.4, 0.4, 0.25, 0.3, 1)
_STRIDES: Sequence[float] = 1.0, 1.0, 0.5

_LEAST_GAIN, _FAR_BEHIND = 0.003, 0.15
"""Shares of the best score: that a try must gain, and by which it may lag on the way."""

_EPISODES = 32, 128
"""Of a trial, in the first tries and after them. Large plants get fewer."""

_FIRST_DAMPING, _FIRST_NOISE = SLIGHT_WEIGHT / 10, 1e-2
"""The further weight and noise grow from these shares of an output's weight and a model error."""

_LARGEST_SHARE = 0.7
"""Of a margin, and of the input reserve."""


def searched_tuning(
    name: str,
    model: Model,
    observe: str,
    levels: Uncertainty,
    first: Tuning,
    fixed: Mapping[str, Any],
    searched: tuple[str, ...],
    build: Callable[[Tuning], Controller],
) -> Tuning:
    """The best of `first` and some spread-out tries, improved by a compass search.

    The `fixed` fields stay as they are, and only the `searched` coordinates change.
    """
    free = np.isin(Coordinates._fields, searched)

    def tuning_at(point: Point) -> Tuning:
        return _tuning_at(model, observe, first, Coordinates(*point))._replace(**fixed)

    def search_on(trial: Trial, report: Callable[[str], None]) -> Search[Point]:
        def judge(point: Point) -> Iterator[float]:
            return trial.scores(build(tuning_at(point)))

        return Search(
            judge,
            report,
            least_gain=_LEAST_GAIN,
            far_behind=_FAR_BEHIND,
            failures=(NumericalError,),
        )

    def compute() -> Point:
        few, many = _EPISODES
        many = max(min(many, 4 * many // model.n), 2 * few)
        with one_blas_thread, progress(f"tuning {name}") as report:
            rough = search_on(Trial(model, observe, levels, few), report)
            rough.try_each(tuple((free * each).tolist()) for each in _FIRST_TRIES)
            fine = search_on(trial := Trial(model, observe, levels, many), report)
            fine.try_each([tuple(map(float, Coordinates())), rough.best])
            directions = np.vstack([_TOGETHER, np.diag(_STEP)[free]])
            compass(fine, directions, _STRIDES, _LOWEST, _HIGHEST)
        if fine.scores and trial.fails_often(fine.scores):
            logging.getLogger("setpoint_gym").warning(
                "%s: under every tuning that was tried, many simulated true plants violate a "
                "constraint. Expect the same, unless more is measured or the uncertainty is "
                "smaller",
                name,
            )
        return fine.best

    given = tuple((key, np.asarray(value).tobytes()) for key, value in fixed.items())
    return tuning_at(model.once(("tuning", name, observe, levels, given), compute))


def _tuning_at(model: Model, observe: str, first: Tuning, point: Coordinates) -> Tuning:
    factors, states = Coordinates(*10.0 ** np.array(point)), model.region.states.scale
    # In the task's index, an error of each output's own range costs the same.
    costs = np.diag(first.output_weights) * output_ranges(model) ** 2
    usual_cost = costs[model.quantities.tracked].max()
    on_outputs = (usual_cost / np.where(costs > 0, costs, usual_cost)) ** (point.stated / 2)
    # The task's noise is the same share of each sensor's range. `drift` sets its size.
    toward_levels = sensor_ranges(model, measured_rows(model, observe)) / first.sensor_noise
    toward_levels /= np.exp(np.log(toward_levels).mean())

    steady = steady_rows(model)
    margin = first.margin * np.where(steady, factors.steady_margin, factors.passing_margin)
    # The task's setpoints keep only the share MARGIN of the room free.
    largest = np.where(steady, 0.9 * MARGIN, _LARGEST_SHARE) * model.X.h.clip(0)
    damping = (factors.damping - 1) * _FIRST_DAMPING * usual_cost / states**2
    process_noise = (factors.process_noise - 1) * _FIRST_NOISE * first.model_error
    return first._replace(
        output_weights=first.output_weights * np.outer(on_outputs, on_outputs),
        input_weights=factors.inputs * first.input_weights,
        move_weights=factors.moves * first.move_weights,
        state_weights=first.state_weights + damping,
        sensor_noise=first.sensor_noise * toward_levels**point.stated,
        process_noise=first.process_noise + process_noise,
        drift=factors.drift * first.drift,
        input_noise=factors.input_noise * first.input_noise,
        tail_steps=max(round(factors.tail * first.tail_steps), 1),
        margin=np.minimum(margin, largest),
        input_reserve=min(factors.reserve * first.input_reserve, _LARGEST_SHARE),
    )
