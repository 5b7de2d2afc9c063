"""Means with 95% intervals.

Scores have a row for each training seed and a column for each episode. One row gives Student's
interval. Several are a crossed design, in which every agent meets every episode, so the variance
of the mean is σ²_seed/S + σ²_episode/E + σ²_residual/(SE).
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import betaincinv, stdtrit

from ..._core.checks import Array


@dataclass(frozen=True)
class Estimate:
    mean: float
    margin: float
    """Half the width of the 95% interval. Infinite for a single episode."""


@dataclass(frozen=True, repr=False)
class Share:
    """So many of some independent episodes."""

    count: int
    total: int

    @property
    def value(self) -> float:
        """count/total, or NaN if there were no episodes."""
        return self.count / self.total if self.total else math.nan

    @property
    def interval(self) -> tuple[float, float]:
        """Clopper and Pearson's 95% interval."""
        others = self.total - self.count
        lower = betaincinv(self.count, others + 1, 0.025) if self.count else 0.0
        upper = betaincinv(self.count + 1, others, 0.975) if others else 1.0
        return float(lower), float(upper)

    def __float__(self) -> float:
        return self.value

    def __repr__(self) -> str:
        lower, upper = self.interval
        return f"{self.count} of {self.total} ({lower:.1%} to {upper:.1%})"


def estimate(scores: Array) -> Estimate:
    return difference(scores, np.zeros(scores.shape[-1]))


def difference(scores: Array, others: Array) -> Estimate:
    """The mean of `scores` minus that of `others`, paired by episode but not by training seed."""
    tables = np.atleast_2d(scores), np.atleast_2d(others)
    gaps = tables[0].mean(axis=0) - tables[1].mean(axis=0)
    mean = float(gaps.mean())
    if len(gaps) < 2:
        return Estimate(mean, np.inf)
    # The margins of the episode means and of the seed means add in quadrature. Both hold the
    # residual part, which errs on the wide side. Subtracting it, or pooling the degrees of
    # freedom, covers as little as 91% with three seeds.
    means = [gaps, *(table.mean(axis=1) for table in tables if len(table) > 1)]
    return Estimate(mean, math.hypot(*map(_margin, means)))


def _margin(sample: Array) -> float:
    count = len(sample)
    return float(stdtrit(count - 1, 0.975) * sample.std(ddof=1) / math.sqrt(count))
