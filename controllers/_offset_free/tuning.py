"""The search for the knobs that score best on simulated true plants. It works in powers of ten."""

import logging
from collections.abc import Callable
from itertools import product

import numpy as np

from ..._core.checks import Array
from ..._core.errors import NumericalError
from ...sets._plant import Model
from ...sets._uncertain import Uncertainty
from .law import Knobs
from .loop import Loop
from .trial import Trial

_LOWEST = Knobs(price=-5, smoothing=-4, damping=-5, distrust=-2, speed=-1, caution=-1.5)
_HIGHEST = Knobs(price=3, smoothing=3, damping=3, distrust=3, speed=2, caution=2)

_FIRST_TRIES = [
    Knobs(*weights, distrust, speed, caution)
    for weights, (distrust, speed), caution in product(
        [(-3, -1.5, -3), (-1, -1, -1), (-2, 1.5, -0.5), (-1, -1, 1.5), (1.5, 0, 0), (1, 1, 2)],
        [(0, 0), (1.5, 1)],
        [0, 1.5],
    )
]
_DIRECTIONS = np.vstack([[1, 1, 1, 0, 0, 0], [1, 0, 1, 0, 0, 0], [0, 0, 0, 1, 1, 0], np.eye(6)])
"""All of the LQR's weights, those on sizes, the whole filter, and then each knob alone."""

_STRIDES = 1.0, 1.0, 0.5
_LEAST_GAIN, _FAR_BEHIND = 0.003, 0.15
"""Shares of the best score: that a try must gain, and by which it may lag on the way."""

_EPISODES = 32, 128
"""Of a trial, in the first tries and after them. Large plants get fewer."""


def tuned(
    name: str, model: Model, observe: str, levels: Uncertainty, build: Callable[[Knobs], Loop]
) -> Knobs:
    """The best of some spread-out tries, improved knob by knob in a compass search."""
    few, many = _EPISODES
    search = _Search(Trial(model, observe, levels, few), build)
    for powers in _FIRST_TRIES:
        search.improves(np.array(powers))
    start, many = search.best, max(min(many, 4 * many // model.n), 2 * few)
    search = _Search(trial := Trial(model, observe, levels, many), build)
    search.improves(start)
    for stride, direction in product(_STRIDES, _DIRECTIONS):
        if not search.goes_along(stride * direction):
            search.goes_along(-stride * direction)
    if search.scores[-2:-1] > [trial.worst]:  # before the charge for an offset
        logging.getLogger("setpoint_gym").warning(
            "%s: under every tuning that was tried, many simulated true plants violate a "
            "constraint. Expect the same, unless more is measured or the uncertainty is smaller",
            name,
        )
    return Knobs(*(10**search.best).tolist())


class _Search:
    def __init__(self, trial: Trial, build: Callable[[Knobs], Loop]) -> None:
        self._trial, self._build = trial, build
        self._tried: set[bytes] = set()
        self.scores: list[float] = []
        self.best = np.array(_FIRST_TRIES[0])

    def improves(self, powers: Array) -> bool:
        powers = np.clip(powers, _LOWEST, _HIGHEST) + 0.0
        if powers.tobytes() in self._tried:
            return False
        self._tried.add(powers.tobytes())
        try:
            loop = self._build(Knobs(*(10**powers).tolist()))
        except NumericalError:  # weights so far apart that a Riccati equation fails
            return False
        scores, best = [], self.scores
        for step, score in enumerate(self._trial.scores(loop)):
            if best and score > min(
                best[step] + _FAR_BEHIND * best[-1], (1 - _LEAST_GAIN) * best[-1]
            ):
                return False
            scores.append(score)
        self.best, self.scores = powers, scores
        return True

    def goes_along(self, stride: Array) -> bool:
        """Stride on while that improves, and say whether the first one did."""
        start = self.best
        while self.improves(self.best + stride):
            pass
        return self.best is not start
