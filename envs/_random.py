"""Random numbers as a pure function of an episode's key and a position.

So nothing that an episode draws depends on its actions or on other episodes, and thousands of
episodes draw at once. The function is SplitMix64 (Steele, Lea and Flood, 2014).
"""

from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from ..sets._checks import Array

Keys = NDArray[np.uint64]

_GAMMA = np.uint64(0x9E3779B97F4A7C15)
_FIRST, _SECOND = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)
_PER_DRAW = 256
_STRIDE = np.uint64(int(_GAMMA) * _PER_DRAW * 4 % 2**64)


class Stream(IntEnum):
    NEXT_EPISODE = 0
    START = 1
    SETPOINT = 2
    DISTURBANCE = 3


_OFFSETS = (np.arange(1, 4 * _PER_DRAW + 1, dtype=np.uint64) * _GAMMA).reshape(4, _PER_DRAW, 1)


def first_key(generator: np.random.Generator) -> int:
    return int(generator.bit_generator.random_raw())


def next_keys(keys: Keys) -> Keys:
    return _mixed(keys + _OFFSETS[Stream.NEXT_EPISODE, 0])


def uniform(keys: Keys, stream: Stream, count: int, steps: Keys | None = None) -> Array:
    """`count` rows of numbers in [0, 1), with a column for each episode at its step."""
    if steps is not None:
        keys = keys + steps * _STRIDE
    bits = _mixed(keys + _OFFSETS[stream, :count]) >> np.uint64(11)
    return bits.view(np.int64) * 2.0**-53


def _mixed(z: Keys) -> Keys:
    z ^= z >> np.uint64(30)
    z *= _FIRST
    z ^= z >> np.uint64(27)
    z *= _SECOND
    z ^= z >> np.uint64(31)
    return z
