"""One comparison of `speed`."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._core.checks import Array


class Row(NamedTuple):
    what: str
    rival: str
    ours: float
    theirs: float
    in_bytes: bool = False


def mean_and_tail(what: str, rival: str, ours: Array, theirs: Array) -> Iterator[Row]:
    yield Row(f"{what}, mean", rival, float(ours.mean()), float(theirs.mean()))
    yield Row(
        f"{what}, p99", rival, float(np.percentile(ours, 99)), float(np.percentile(theirs, 99))
    )
