"""Tests of whether bases and intensities were chosen at random, though perhaps with uneven chances.

If they were not, the test bits do not represent the whole key. Each public function returns the share of the
key that the test bits may fail to represent. That share is 0 unless the departure from randomness is too
large for chance.
"""

import math
from collections.abc import Sequence

from keymend.common import _native
from keymend.common.bits import BitString
from keymend.common.checks.landmarks import Landmarks, gaps_of
from keymend.common.checks.randomness import MARGIN, repeats_in, share_of_ones

SURPRISE = 21  # Truly random choices fail one test with a probability of e^-SURPRISE.
_LAGS = 1, 2, 3, 4, 8  # Each choice is compared with the choices that lie so many rows before it.
_NEARLY_EVEN = 0.02  # Choices whose share of ones is this close to a half are treated as even bits.


def unevenness_of(choices: BitString) -> float:
    """Returns the total variation distance between where the ones lie and where the zeros lie."""
    share = share_of_ones(choices)
    (departures,) = _native.imbalances(choices.data, choices.size, [((), share, False)])
    if not departures.size:
        return 0.0
    # A departure in one stretch is balanced by an opposite one in the rest of the string, which is spread too
    # thinly to be found. So each departure that is found counts twice.
    variance = share * (1 - share)
    margin = MARGIN * math.sqrt(variance * 64 * int((departures > 0).sum())) / choices.size
    return min((float(departures.mean()) + margin) / variance, 1.0)


def correlation_of(choices: BitString) -> float:
    """Returns how well a choice can be predicted from the choices just before it."""
    rare = _with_rare_ones(choices)
    share, count, squares = share_of_ones(rare), rare.count(), 0.0
    for pairs in _native.count_pairs(rare.data, rare.size, _LAGS):
        if count and _native.surprise_at(pairs, count, share) > SURPRISE:
            squares += (abs(pairs / count - share) / (1 - share) + MARGIN / math.sqrt(rare.size)) ** 2
    return min(math.sqrt(squares), 1.0)


def repetition_in(choices: BitString) -> float:
    """Returns the share of the choices that repeat others, or come from a linear generator."""
    even = abs(share_of_ones(choices) - 0.5) < _NEARLY_EVEN
    found = repeats_in(Landmarks(choices if even else gaps_of(_with_rare_ones(choices))))
    return found.share if found else 0.0


def dependence_between(table: Sequence[int]) -> float:
    """Returns the share of the matching bases that is in excess of what independent choices would give.

    `table` counts how often the two sites' bases were 00, 01, 10 and 11, with Alice's basis first.
    """
    total, alices, bobs = sum(table), table[2] + table[3], table[1] + table[3]
    rows = (table[1], total - alices), (table[3], alices)
    if sum(_native.surprise_at(ones, size, bobs / total) for ones, size in rows) <= SURPRISE:
        return 0.0
    # If only a share s of the pairs with unlike bases is kept, the odds ratio is s squared.
    like_keys, unlike, other_unlike, like_tests = counts = [count + 0.5 for count in table]
    log_odds = abs(math.log(unlike * other_unlike / (like_keys * like_tests)))
    return 1 - math.exp(-(log_odds + MARGIN * math.sqrt(sum(1 / count for count in counts))) / 2)


def _with_rare_ones(choices: BitString) -> BitString:
    """Returns the choices, inverted if need be so that 1 is the rarer value."""
    return choices if 2 * choices.count() <= choices.size else ~choices
