"""The search for loops, stuck stretches and stretches that come twice, in either site's samples.

Each quadrature is searched by itself, and against the other, for one generator may loop while the other runs.
"""

import math

import numpy as np
from numpy.typing import NDArray

from keymend.common import _native
from keymend.common.bits import Shorts

FEWEST_SAMPLES = 512  # Fewer are told whole, and so give no secret key.
_SURPRISE = 30  # In nats: how unlikely a match must be, beyond the number of places where it could start.
# A correlated sender matches itself more often than its alphabet suggests. With one fresh bit for each
# number, it still has no match of this length by chance.
_SHORTEST_AT_SENDER = 80
_EXACT_WINDOW, _SHAPE_WINDOW = 8, 64
# A match of shapes may overrun the copy by chance, so its edges are left out when the values are compared.
_EDGE, _FEWEST_CHANGES, _MOST_COMPARED = 16, 96, 512
_MOST_SHAPES = 256

_REMEDY = (
    "discard them, and look for a generator that loops or a stale buffer; in later blocks keep one sample a "
    "symbol, and leave out preambles at both sites"
)


def repetition_in(values: Shorts, shortest: int = _SHORTEST_AT_SENDER) -> str | None:
    """Returns how the samples repeat themselves, with the remedy, or None if they do not.

    Correlation is no fault here: what matters of the sender's reaches the receiver, whose tests find it.
    A match of fewer than `shortest` numbers of one quadrature is ignored.
    """
    if values.size < FEWEST_SAMPLES:
        return None
    both = np.concatenate((values[::2], values[1::2]))
    varying = [each for each in np.array_split(both, 2) if each.min() < each.max()]
    if not varying:
        return "do not vary; check the device, and the column that was read"
    numbers = both if len(varying) == 2 else varying[0]
    same = [each[1:] == each[:-1] for each in varying]
    runs = [max(_unlikely_run(each), shortest) for each in same]
    if any(b"\1" * run in each.tobytes() for each, run in zip(same, runs, strict=True) if run <= each.size):
        return "stand still for a stretch; check the device, and leave out gaps at both sites"
    if _native.find_repeats(numbers, _EXACT_WINDOW, max(runs), 1).size or _has_scaled_copy(numbers):
        return f"repeat themselves; {_REMEDY}"
    return None


def _unlikely_run(same: NDArray[np.bool_]) -> int:
    """Returns a length of match that independent numbers do not reach, from how often neighbours are equal.

    No value is likelier than the root of the chance that two are equal, which gives the factor of 2.
    """
    chance = (np.count_nonzero(same) + _SURPRISE) / (same.size + _SURPRISE + 1)
    return math.ceil(2 * (math.log(same.size) + _SURPRISE) / -math.log(chance))


def _has_scaled_copy(numbers: Shorts) -> bool:
    """Says whether a stretch comes again at any gain, sign and offset.

    None of those moves the places where the numbers turn, so such places are searched for. The window is
    long, so this also finds exact copies in an alphabet that is too small for the exact search.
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
    """Says whether two stretches lie on one line to within rounding, and change too often for chance."""
    if min(np.count_nonzero(np.diff(each)) for each in (first, second)) < _FEWEST_CHANGES:
        return False
    (first_variance, covariance), (_, second_variance) = np.cov(first, second)
    return bool(first_variance * second_variance - covariance**2 < max(first_variance, second_variance))
