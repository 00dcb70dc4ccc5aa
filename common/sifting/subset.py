"""A subset that is exactly uniform, as sampling bounds assume. No seed could give one."""

import numpy as np

from keymend.common.bits import BitString, Random

_PRECISION = 6  # binary digits of the first draw's chance


def random_subset(size: int, count: int, random: Random) -> BitString:
    """Draws each bit alike, then mends the count at random places. No step favours any place."""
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
    """So many draws, less those that repeat or fall outside."""
    places = np.frombuffer(random(4 * count), np.uint32) & (1 << (size - 1).bit_length()) - 1
    places, mask = places[places < size], np.zeros((size + 7) // 8, np.uint8)
    np.bitwise_or.at(mask, places >> 3, (0x80 >> (places & 7)).astype(np.uint8))
    return BitString(mask.tobytes(), size)
