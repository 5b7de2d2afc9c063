"""Means with 95% intervals."""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from ..sets._checks import Array


class Estimate(NamedTuple):
    mean: float
    margin: float
    """Half the width of the 95% interval. Infinite where the sample is too small for one."""


def estimate(scores: Array) -> Estimate:
    """The mean of scores with a row for each training seed and a column for each episode.

    One row gives Student's interval. Several are a crossed design, in which every agent meets
    every episode. The variance of its mean is σ²_seed/S + σ²_episode/E + σ²_residual/(SE), and
    the degrees of freedom are Satterthwaite's.
    """
    scores = np.atleast_2d(scores)
    (seeds, episodes), mean = scores.shape, float(scores.mean())
    if episodes < 2:
        return Estimate(mean, np.inf)
    by_seed, by_episode = scores.mean(axis=1), scores.mean(axis=0)
    parts, freedoms = [by_episode.var(ddof=1) / episodes], [episodes - 1]
    if seeds > 1:
        residuals = scores - by_seed[:, None] - by_episode + mean
        shared = (residuals**2).sum() / ((seeds - 1) * (episodes - 1) * seeds * episodes)
        # The spreads of both sets of means hold the residual part. It is counted once, and no
        # component may be negative.
        parts.append(by_seed.var(ddof=1) / seeds)
        freedoms.append(seeds - 1)
        variance = sum(max(part - shared, 0.0) for part in parts) + shared
    else:
        variance = parts[0]
    if not sum(parts):
        return Estimate(mean, float(stdtrit(min(freedoms), 0.975) * np.sqrt(variance)))
    shares = np.array(parts) / sum(parts)
    freedom = 1 / (shares**2 / freedoms).sum()
    return Estimate(mean, float(stdtrit(freedom, 0.975) * np.sqrt(variance)))
