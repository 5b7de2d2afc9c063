"""The search for the candidate with the least score, which every tuning uses."""

import math
from collections.abc import Callable, Hashable, Iterable
from itertools import product
from typing import Generic, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from .checks import Array

Candidate = TypeVar("Candidate", bound=Hashable)
Point = tuple[float, ...]
"""A candidate of the compass search."""


class Search(Generic[Candidate]):
    """Tries candidates, each at most once, and keeps the best.

    `judge` yields a candidate's score so far, as often as it likes, and last of all the whole
    score. These are not negative and never fall, so a try is given up as soon as it cannot win.
    A try fails if `judge` yields nothing, yields a score that is not finite, or raises one of
    `failures`. Until a try succeeds, the first candidate counts as the best.

    Args:
        judge: Yields the scores of a candidate.
        report: Is told of each try. It is the function that `progress` yields.
        least_gain: The share of the best score that a try must gain to take its place.
        far_behind: A try is also given up once its score so far exceeds the best one's at the
            same stage by this share of the best score.
        failures: The errors that only mean that a candidate is of no use.
    """

    best: Candidate

    def __init__(
        self,
        judge: Callable[[Candidate], Iterable[float]],
        report: Callable[[str], None],
        *,
        least_gain: float = 0.0,
        far_behind: float | None = None,
        failures: tuple[type[Exception], ...] = (),
    ) -> None:
        self._judge = judge
        self._report = report
        self._least_gain = least_gain
        self._far_behind = far_behind
        self._failures = failures
        self._tried: set[Candidate] = set()
        self.scores: list[float] = []
        """All that `judge` yielded for the best candidate. It is empty if every try failed."""

    @property
    def score(self) -> float:
        """The best candidate's whole score, which is infinite if every try failed."""
        return self.scores[-1] if self.scores else math.inf

    def try_each(self, candidates: Iterable[Candidate]) -> None:
        """Try them in order. Of equally good candidates, the earliest stays."""
        for candidate in candidates:
            self.improves(candidate)

    def improves(self, candidate: Candidate) -> bool:
        """Try a candidate, and say whether it has become the best."""
        if candidate in self._tried:
            return False
        if not self._tried:
            self.best = candidate
        self._tried.add(candidate)
        self._report(f"try {len(self._tried)}")
        scores: list[float] = []
        try:
            for score in self._judge(candidate):
                if not score < self._limit(stage=len(scores)):  # NaN is not below it either
                    return False
                scores.append(score)
        except self._failures:
            return False
        if not scores:
            return False
        self.best = candidate
        self.scores = scores
        return True

    def _limit(self, stage: int) -> float:
        """The score at which a try is given up."""
        to_win = (1 - self._least_gain) * self.score
        if self._far_behind is None or stage >= len(self.scores):
            return to_win
        return min(to_win, self.scores[stage] + self._far_behind * self.score)


def compass(
    search: Search[Point],
    directions: ArrayLike,
    strides: Iterable[float],
    lowest: ArrayLike,
    highest: ArrayLike,
) -> None:
    """Improve the best point of a search that has tried at least one.

    For each stride and each row of `directions`, it walks that way for as long as the score
    improves. If the first step does not, it walks the opposite way. Points are clipped to the
    bounds.
    """

    def steps(by: Array) -> bool:
        point = np.clip(np.add(search.best, by), lowest, highest)
        return search.improves(tuple(point.tolist()))

    def walks(by: Array) -> bool:
        moved = False
        while steps(by):
            moved = True
        return moved

    for stride, direction in product(strides, np.asarray(directions, float)):
        if not walks(stride * direction):
            walks(-stride * direction)
