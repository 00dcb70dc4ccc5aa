"""Draws a subset that is exactly uniform, as the sampling bounds assume.

A generator with a short seed could not give one, so all the randomness is drawn afresh.
"""

import numpy as np

from keymend.common.bits import BitString, Random

# In the first draw, a position's chance of being taken is rounded down to so many binary digits.
_PRECISION = 6


def random_subset(size: int, count: int, random: Random) -> BitString:
    """Returns a mask of `size` bits that has exactly `count` ones, at uniformly random positions.

    It first takes each position with the same chance, and then adds or removes random positions until the
    count is right. No step favours any position, so the result is uniform.
    """
    mask, chance = np.zeros((size + 7) // 8, np.uint8), (count << _PRECISION) // size
    for digit in range(_PRECISION):
        coins = np.frombuffer(random(mask.size), np.uint8)
        mask = mask | coins if chance >> digit & 1 else mask & coins
    subset = BitString.leading(mask, size) if count < size else BitString.ones(size)
    while excess := subset.count() - count:
        candidates = subset if excess > 0 else ~subset
        subset ^= _at_most(abs(excess), candidates.count(), random).spread(candidates)
    return subset


def _at_most(count: int, size: int, random: Random) -> BitString:
    """Returns a mask of `size` bits that has at most `count` ones, at random positions.

    It draws `count` positions, and drops those that repeat or that fall outside the mask.
    """
    places = np.frombuffer(random(4 * count), np.uint32) & (1 << (size - 1).bit_length()) - 1
    places, mask = places[places < size], np.zeros((size + 7) // 8, np.uint8)
    np.bitwise_or.at(mask, places >> 3, (0x80 >> (places & 7)).astype(np.uint8))
    return BitString(mask.tobytes(), size)
