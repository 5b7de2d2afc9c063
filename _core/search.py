"""The search for the candidate with the lowest score, by which all controllers are tuned."""

import math
from collections.abc import Callable, Hashable, Iterable
from itertools import product
from typing import Generic, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from .checks import Array

Candidate = TypeVar("Candidate", bound=Hashable)
Point = tuple[float, ...]
"""A candidate of the compass search, which is a tuple of coordinates."""


class Search(Generic[Candidate]):
    """A search that tries each candidate at most once, and keeps the one with the lowest score.

    `judge` may yield any number of partial scores for a candidate, and yields the final score last.
    The scores must not be negative and must never decrease. So the search can abandon a candidate
    as soon as a partial score is too high to win.

    A try is the scoring of one candidate. It fails if `judge` yields nothing, yields a score that
    is not finite, or raises one of `failures`. Until a try succeeds, the first candidate counts as
    the best.

    Args:
        judge: A function that yields the partial scores and the final score of a candidate.
        report: A function that is called with a short text at each try, as `progress` yields one.
        least_gain: A candidate becomes the best only if it lowers the best score by more than this
            share.
        far_behind: If this share is given, a try is also abandoned when it falls far behind the
            best candidate. That is when its partial score exceeds the best candidate's partial
            score at the same stage by this share of the best final score.
        failures: The exception types that only mean that a candidate is useless.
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
        """The partial and final scores of the best candidate, or none until one has been scored."""

    @property
    def score(self) -> float:
        """The final score of the best candidate. It is infinite until one has been scored."""
        return self.scores[-1] if self.scores else math.inf

    def try_each(self, candidates: Iterable[Candidate]) -> None:
        """Try the candidates in order. Among equally good candidates, the earliest one wins."""
        for candidate in candidates:
            self.improves(candidate)

    def improves(self, candidate: Candidate) -> bool:
        """Try a candidate, and return whether it has become the best."""
        if candidate in self._tried:
            return False
        if not self._tried:
            self.best = candidate
        self._tried.add(candidate)
        self._report(f"try {len(self._tried)}")
        scores: list[float] = []
        try:
            for score in self._judge(candidate):
                if not score < self._limit(stage=len(scores)):  # a NaN score also fails here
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
        """Return the value at which a candidate's partial score number `stage` rules it out."""
        to_win = (1 - self._least_gain) * self.score
        if self._far_behind is None or stage >= len(self.scores):
            return to_win
        return min(to_win, self.scores[stage] + self._far_behind * self.score)


def compass_search(
    search: Search[Point],
    directions: ArrayLike,
    strides: Iterable[float],
    lowest: ArrayLike,
    highest: ArrayLike,
) -> None:
    """Improve `search.best` by a compass search. At least one point must have been tried before.

    For each step length in `strides` and each row of `directions`, the search steps in that
    direction for as long as the score improves. If the first step brings no improvement, the search
    tries the opposite direction. Points are clipped to the range from `lowest` to `highest`.
    """

    def step_improves(step: Array) -> bool:
        point = np.clip(np.add(search.best, step), lowest, highest)
        return search.improves(tuple(point.tolist()))

    def walk(step: Array) -> bool:
        """Repeat the step while it improves the score, and return whether it ever did."""
        improved = False
        while step_improves(step):
            improved = True
        return improved

    for stride, direction in product(strides, np.asarray(directions, float)):
        if not walk(stride * direction):
            walk(-stride * direction)
