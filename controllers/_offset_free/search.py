"""The search for the tuning that scores best on simulated true plants."""

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from ..._core.errors import NumericalError
from ..._core.machine import one_blas_thread
from ..._core.progress import progress
from ..._core.search import Point, Search, compass_search
from ...sets._plant import Model
from ...sets._uncertain import MARGIN, Uncertainty
from .._base import Controller
from .._margins import steady_rows
from .stated import stated_tuning
from .trial import Trial
from .tuning import Tuning


class Coordinates(NamedTuple):
    """A candidate tuning, as the powers of ten by which its settings differ from a base tuning.

    `inputs`, `moves` and `states` scale the weights. `steady_margin` scales the margins of bounds
    that equilibria can come near, and `transient_margin` scales the other margins. `reserve` scales
    the input reserve, and `integral_time` scales `tail_steps`.
    """

    inputs: float = 0.0
    moves: float = 0.0
    states: float = 0.0
    process_noise: float = 0.0
    drift: float = 0.0
    input_noise: float = 0.0
    steady_margin: float = 0.0
    transient_margin: float = 0.0
    reserve: float = 0.0
    integral_time: float = 0.0
    stated: float = 0.0
    """Which tuning is scaled: 0 for the one at which the search begins, 1 for `stated_tuning`."""


_LOWEST = Coordinates(-5, -4, -5, -2, -2.5, -3, -2, -2, -2, -1.5, 0)
_HIGHEST = Coordinates(4, 4, 4, 3, 2, 2, 1, 1, 1, 2, 1)
"""`_LOWEST` and `_HIGHEST` are the corners of the box within which the search stays."""

_WEIGHTS = [(-3, -1.5, -3), (-1, -1, -1), (-2, 1.5, -0.5), (-1, -1, 1.5), (1.5, 0, 0), (1, 1, 2)]
"""The exponents of ten that scale the weights on inputs, input moves and states in the search's
coarse grid of tunings."""

_FILTERS = [(0, 0, 0), (1.5, 1, 0)]
"""The exponents of ten that scale (process_noise, drift, input_noise) in the search's coarse grid
of tunings. They give a slow and a quick Kalman filter."""

_BACK_OFFS = [(0, -0.45, -0.3, 0), (1, 0.15, 0, 1.5)]
"""The exponents of ten (steady_margin, transient_margin, reserve, integral_time) in the search's
coarse grid of tunings. The first set keeps less distance from the bounds than the second."""

_FIRST_TRIES = [
    Coordinates(*weights, *noise, *back_off, stated=1)
    for weights, noise, back_off in product(_WEIGHTS, _FILTERS, _BACK_OFFS)
]
"""A coarse grid of tunings around `stated_tuning`, whose best point is a second start for the
compass search."""

_TOGETHER = [
    Coordinates(inputs=1, moves=1, states=1),
    Coordinates(inputs=1, states=1),
    Coordinates(process_noise=1, drift=1, input_noise=1),
]
"""The compass search follows these directions first, and then each coordinate alone."""

_STEP = Coordinates(1, 1, 1, 1, 1, 1, 0.4, 0.25, 0.4, 1)
"""The step of the compass search along each single coordinate, in powers of ten. The coordinate
`stated`, which picks the base tuning, is never changed."""

STRIDES: Sequence[float] = 1.0, 1.0, 0.5
"""The compass search makes one round over all directions with each of these factors on its
steps."""

_LEAST_GAIN = 0.003
"""A candidate tuning becomes the best only if it lowers the best score by at least this share."""

_FAR_BEHIND = 0.15
"""A candidate tuning, or a starting point of the search, is given up if it is behind the best by
this share of the best score. This saves the time of trials that are unlikely to win."""


class SearchEffort(NamedTuple):
    """How many episodes and candidates a search for a tuning uses."""

    episodes: tuple[int, int] = 32, 128
    """The number of episodes of a trial in the coarse grid of tunings, and in the compass search.
    Large plants get fewer episodes in the compass search."""
    first_tries: int = len(_FIRST_TRIES)
    """How many tunings of the coarse grid `_FIRST_TRIES` are tried."""
    strides: int = len(STRIDES)
    """The number of rounds of the compass search. `STRIDES` has the step size of each round."""
    each_alone: bool = True
    """Whether the search also changes each coordinate alone, and not only groups of coordinates."""


_LARGEST_SHARE = 0.7
"""The largest share of the actuators' strength that a searched tuning may keep in reserve. It is
also the largest margin, as a share of the room, for a bound that no equilibrium comes near."""


def searched_tuning(
    name: str,
    model: Model,
    observe: str,
    levels: Uncertainty,
    first: Tuning,
    fixed: Mapping[str, Any],
    unsearched: tuple[str, ...],
    build: Callable[[Tuning], Controller],
    effort: SearchEffort,
    equations: Any,
) -> Tuning:
    """Return the best tuning that a compass search finds. The model caches the result.

    The search has two starts: `first`, and the best tuning of a coarse grid. It goes on from both,
    unless one start scores far worse than the other.

    Args:
        name: The controller's name, for messages and for the key of the cache.
        model: The plant.
        observe: Whether the "state" or only the "output" is measured.
        levels: The uncertainty of the simulated true plants.
        first: The tuning at which the search begins.
        fixed: The fields of the tuning that the user gave, which the search does not change.
        unsearched: The names of the `Coordinates` that stay at zero.
        build: Makes a controller from a tuning.
        effort: How much the search tries.
        equations: The nonlinear equations that the true plants follow, or None.
    """
    free = ~np.isin(Coordinates._fields, unsearched)
    origins = first, stated_tuning(model, observe, levels, first)

    def tuning_at(point: Point) -> Tuning:
        coordinates = Coordinates(*point)
        origin = origins[int(coordinates.stated)]
        return _tuning_at(model, origin, coordinates).overridden(fixed)

    def search_on(trial: Trial, report: Callable[[str], None]) -> Search[Point]:
        def judge(point: Point) -> Iterator[float]:
            return trial.scores(build(tuning_at(point)))

        return search_by(judge, report)

    def compute() -> Point:
        few, many = episodes_for(model, effort)
        directions = np.array(_TOGETHER)
        if effort.each_alone:
            directions = np.vstack([directions, np.diag(_STEP)[free]])
        with one_blas_thread, progress(f"tuning {name}") as report:
            trial = Trial(model, observe, levels, many, equations)
            searches = [search_on(trial, report)]
            searches[0].improves(tuple(map(float, Coordinates())))
            if effort.first_tries:
                spacing = len(_FIRST_TRIES) // effort.first_tries
                rough = search_on(Trial(model, observe, levels, few, equations), report)
                first_tries = _FIRST_TRIES[spacing // 4 :: spacing]
                rough.try_each(tuple((free * each).tolist()) for each in first_tries)
                searches.append(search_on(trial, report))
                searches[1].improves(rough.best)

            promising = (1 + _FAR_BEHIND) * min(search.score for search in searches)
            for search in searches:
                if search.score <= promising:
                    compass_search(search, directions, STRIDES[: effort.strides], _LOWEST, _HIGHEST)
        fine = min(searches, key=lambda search: search.score)
        if fine.scores and trial.fails_often(fine.scores):
            logging.getLogger("setpoint_gym").warning(
                "%s: under every tuning that was tried, many simulated true plants violate a "
                "constraint. Expect the same, unless more is measured or the uncertainty is "
                "smaller",
                name,
            )
        return fine.best

    given = tuple((key, np.asarray(value).tobytes()) for key, value in fixed.items())
    cache_key = "tuning", name, observe, levels, given, equations
    return tuning_at(model.cached(cache_key, compute))


def search_by(
    judge: Callable[[Point], Iterator[float]], report: Callable[[str], None]
) -> Search[Point]:
    """Return a `Search` with this module's rules for accepting and giving up a candidate."""
    return Search(
        judge, report, least_gain=_LEAST_GAIN, far_behind=_FAR_BEHIND, failures=(NumericalError,)
    )


def episodes_for(model: Model, effort: SearchEffort) -> tuple[int, int]:
    """Return the number of episodes of a trial for the coarse grid, and for the compass search."""
    few, many = effort.episodes
    affordable = min(many, 4 * many // model.n)  # fewer on a plant with more than four states
    return few, max(affordable, 2 * few)


def _tuning_at(model: Model, origin: Tuning, point: Coordinates) -> Tuning:
    """Return the tuning `origin`, with its settings scaled by the powers of ten in `point`."""
    factors = Coordinates(*10.0 ** np.array(point))
    steady = steady_rows(model)
    margin = origin.margin * np.where(steady, factors.steady_margin, factors.transient_margin)
    # The task's setpoints keep only the share MARGIN of the room free, so a wider margin would make
    # some of them unreachable.
    largest = np.where(steady, 0.9 * MARGIN, _LARGEST_SHARE) * model.X.h.clip(0)
    return origin._replace(
        tail_steps=max(round(factors.integral_time * origin.tail_steps), 1),
        input_weights=factors.inputs * origin.input_weights,
        move_weights=factors.moves * origin.move_weights,
        state_weights=factors.states * origin.state_weights,
        process_noise=factors.process_noise * origin.process_noise,
        drift=factors.drift * origin.drift,
        input_noise=factors.input_noise * origin.input_noise,
        margin=np.minimum(margin, largest),
        input_reserve=min(factors.reserve * origin.input_reserve, _LARGEST_SHARE),
    )
