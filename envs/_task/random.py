"""Random numbers as a pure function of an episode's key and a position.

So nothing that an episode draws depends on its actions or on other episodes, and thousands of
episodes draw at once. The function is SplitMix64 (Steele, Lea and Flood, 2014).
"""

from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from ..._core.checks import Array

Keys = NDArray[np.uint64]

_GAMMA = np.uint64(0x9E3779B97F4A7C15)
# NumPy takes arrays without axes in faster than it does scalars.
_FIRST, _SECOND, _11, _27, _30, _31 = (
    np.array(number, np.uint64)
    for number in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB, 11, 27, 30, 31)
)
_UNIT = np.array(2.0**-53)
COARSE = 2.0**15
"""Coarse bits lie from minus this to just below it."""
_PER_DRAW = 256
_STRIDE = np.array(int(_GAMMA) * _PER_DRAW * 4 % 2**64, np.uint64)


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


def lanes(stream: Stream, count: int) -> Keys:
    """The positions of `count` numbers of a stream, as a column."""
    assert count <= _PER_DRAW
    return _OFFSETS[stream, :count]


def random_bits(keys: Keys, steps: Keys, positions: Keys) -> Keys:
    """A row for each position, and a column for each episode at its step."""
    return _mixed(keys + steps * _STRIDE + positions)


def uniform(bits: Keys) -> Array:
    """Numbers in [0, 1)."""
    numbers = (bits >> _11).view(np.int64).astype(np.float64)
    numbers *= _UNIT
    return numbers


def coarse_bits(keys: Keys, steps: Keys, stream: Stream, count: int) -> NDArray[np.int16]:
    """Like `random_bits`, but `count` rows of 16 bits, at a quarter of the cost."""
    bits = random_bits(keys, steps, lanes(stream, (count + 3) // 4)).astype("<u8", copy=False)
    return (
        bits.view("<i2")
        .reshape(len(bits), -1, 4)
        .transpose(0, 2, 1)
        .reshape(4 * len(bits), -1)[:count]
    )


def _mixed(z: Keys) -> Keys:
    z ^= z >> _30
    z *= _FIRST
    z ^= z >> _27
    z *= _SECOND
    z ^= z >> _31
    return z
