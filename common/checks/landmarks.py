"""Landmarks, by which a stretch of bits is known again at any offset, even if it is inverted.

A *landmark* is a place that the bits themselves pick out, and its *mark* is a hash of the bits there.
common/native/checks/landmarks.hpp has the rule. A block's *anchors* are the few marks that the ledger stores.
"""

from functools import cached_property
from itertools import pairwise

import numpy as np

from keymend.common import _native
from keymend.common.bits import BitString, Words, ceil_div

MARK_BITS = 64
LONGEST_RUN = 24
_HASH_BITS = 58
_BITS_AFTER = 66  # a mark depends on so many bits from its landmark on, and on the run before it
_BITS_AN_ANCHOR, _MOST_ANCHORS = 1 << 20, 16
BITS_A_FREE_ANCHOR = 1 << 12  # The marks of public bits cost no key, so they lie closer together.
_FOLD = 64


def run_of(mark: int) -> int:
    """Tells how rare a mark is: one place in 2^(run + 1) has so long a run. Rarer marks are lower."""
    return LONGEST_RUN - (mark >> _HASH_BITS)


def anchor_count(size: int, most: int = _MOST_ANCHORS, spacing: int = _BITS_AN_ANCHOR) -> int:
    """How many anchors a string of so many bits gets. Each one costs a secret key 64 bits."""
    if size < min(1 << 15, 4 * spacing):
        return 1 if size < 512 else 2
    return min(max(size // spacing, 4), most)


class Landmarks:
    def __init__(self, bits: BitString, for_checks: bool = True) -> None:
        """A longer string has its landmarks further apart, which keeps the work on it small.

        The checks for repeats within a string need them closer together than a ledger does.
        """
        self.bits, digits = bits, bits.size.bit_length()
        self.ledger_run = 2 if digits <= 12 else min(max(digits - 14, 4), 9)
        self.least_run = min(self.ledger_run, max(digits - 16, 4), 7) if for_checks else self.ledger_run
        self.marks, self.positions = _native.find_landmarks(bits.data, bits.size, self.least_run)

    @cached_property
    def ledger_marks(self) -> Words:
        """Those that a daemon keeps in memory."""
        if self.ledger_run == self.least_run:
            return self.marks
        return self.marks.compress(self.marks < (LONGEST_RUN + 1 - self.ledger_run) << _HASH_BITS)

    def marks_down_to(self, run: int) -> Words:
        """Returns the ledger's marks, with commoner ones if a shorter string's anchors may be among those."""
        if run >= self.least_run:
            return self.ledger_marks if run >= self.ledger_run else self.marks
        return _native.find_landmarks(self.bits.data, self.bits.size, run)[0]

    def anchors(self, most: int = _MOST_ANCHORS, spacing: int = _BITS_AN_ANCHOR) -> list[int]:
        """Returns the rarest mark in each of some equal zones. Any half of the string holds a whole zone."""
        size, count = self.bits.size, anchor_count(self.bits.size, most, spacing)
        # Two anchors take the middle quarters, since one of those is in any half.
        edges = (
            [size // 4, size // 2, 3 * size // 4]
            if count == 2
            else [size * n // count for n in range(count + 1)]
        )
        spans = [(start + LONGEST_RUN + 1, end - _BITS_AFTER) for start, end in pairwise(edges)]
        zones = self.positions.searchsorted(np.maximum(spans, 0).astype(np.uint32)).tolist()
        return [int(self.marks[first:last].min()) for first, last in zones if first < last]


def folded(bits: BitString) -> BitString:
    """XORs each bit with a later one. Bits that are somewhat predictable then give marks as good as any."""
    later = bits.after(_FOLD)
    return later ^ BitString.leading(bits.data, later.size)


def gaps_of(choices: BitString) -> BitString:
    """Turns uneven choices, such as bases, into nearly even bits: the parities of the ones' places."""
    return folded(BitString.leading(b"\x55" * ceil_div(choices.size, 8), choices.size).where(choices))
