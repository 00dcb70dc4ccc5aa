"""The search for loops, stuck stretches and stretches that come twice, in either site's quadratures.

I and Q are each searched by themselves, and also against each other, because the generator of one may loop
while that of the other runs properly.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from keymend.common import _native
from keymend.common.bits import Shorts

# A block with fewer quadratures is not tested. Its bits are disclosed whole, so it gives no secret key.
FEWEST_SAMPLES = 512
# A match counts only if its probability is under e^-_SURPRISE, after allowing for the number of places where
# it could start.
_SURPRISE = 30
# A sender's correlated quadratures match each other more often than the size of their alphabet suggests. But
# if each number has even one fresh random bit, they have no match of this length by chance.
_SHORTEST_AT_SENDER = 80
# The searches for exact copies and for copies of a shape hash windows of so many numbers. A stretch's *shape*
# is the list of places where it turns between rising, falling and standing still.
_EXACT_WINDOW, _SHAPE_WINDOW = 8, 64
# A match of shapes may overrun the real copy by chance, so `_EDGE` numbers at each end are left out when the
# values are compared.
_EDGE, _FEWEST_CHANGES, _MOST_COMPARED = 16, 96, 512
_MOST_SHAPES = 256

_REMEDY = (
    "discard them, and look for a generator that loops or a stale buffer; in later blocks keep one sample a "
    "symbol, and leave out preambles at both sites"
)


class Fault(NamedTuple):
    """Says why quadratures are refused. The problem completes the sentence "Alice's samples ..."."""

    problem: str
    remedy: str


def repetition_in(values: Shorts, shortest: int = _SHORTEST_AT_SENDER) -> Fault | None:
    """Says how the quadratures repeat themselves, or returns None if they do not.

    Correlation is not a fault here. Any correlation at the sender that matters also reaches the receiver,
    whose tests find it. A match of fewer than `shortest` numbers of I, or of Q, is ignored.
    """
    if values.size < FEWEST_SAMPLES:
        return None
    both = np.concatenate((values[::2], values[1::2]))
    varying = [each for each in np.array_split(both, 2) if each.min() < each.max()]
    if not varying:
        return Fault("do not vary", "check the device, and the column that was read")
    numbers = both if len(varying) == 2 else varying[0]
    same = [each[1:] == each[:-1] for each in varying]
    runs = [max(_unlikely_run(each), shortest) for each in same]
    if any(b"\1" * run in each.tobytes() for each, run in zip(same, runs, strict=True) if run <= each.size):
        return Fault("stand still for a stretch", "check the device, and leave out gaps at both sites")
    if _native.find_repeats(numbers, _EXACT_WINDOW, max(runs), 1).size or _has_scaled_copy(numbers):
        return Fault("repeat themselves", _REMEDY)
    return None


def _unlikely_run(same: NDArray[np.bool_]) -> int:
    """Returns a length of match that independent numbers do not reach by chance.

    `same` says which numbers equal their neighbour, which gives the chance that two numbers are equal. No
    single value is likelier than the square root of that chance, and the root gives the factor of 2.
    """
    chance = (np.count_nonzero(same) + _SURPRISE) / (same.size + _SURPRISE + 1)
    return math.ceil(2 * (math.log(same.size) + _SURPRISE) / -math.log(chance))


def _has_scaled_copy(numbers: Shorts) -> bool:
    """Says whether a stretch comes again at any gain, sign and offset.

    None of those three moves the places where the numbers turn, so the search is for a repeat of those
    places. Its window is long, so it also finds exact copies in an alphabet that is too small for the exact
    search.
    """
    rises, falls = numbers[1:] > numbers[:-1], numbers[1:] < numbers[:-1]
    turns = ((rises[1:] ^ rises[:-1]) | (falls[1:] ^ falls[:-1])).astype(np.int16)
    matches = _native.find_repeats(turns, _SHAPE_WINDOW, _FEWEST_CHANGES + 2 * _EDGE, _MOST_SHAPES)
    for first, second, length in matches.reshape(-1, 3).tolist():
        compared = min(length + 2 - 2 * _EDGE, _MOST_COMPARED)
        if _is_copy(*(numbers[start + _EDGE :][:compared] for start in (first, second))):
            return True
    return False


def _is_copy(first: Shorts, second: Shorts) -> bool:
    """Says whether one stretch is a linear function of the other, to within rounding.

    Both must also change value often enough that this cannot be chance.
    """
    if min(np.count_nonzero(np.diff(each)) for each in (first, second)) < _FEWEST_CHANGES:
        return False
    (first_variance, covariance), (_, second_variance) = np.cov(first, second)
    return bool(first_variance * second_variance - covariance**2 < max(first_variance, second_variance))
