"""Landmarks, by which a stretch of bits is recognised at any offset, even if it is inverted.

A *landmark* is a position that the bits themselves pick out: the end of a run in which they do not change.
The longer that *run* is, the rarer the landmark. A landmark's *mark* is a number that holds the length of the
run and a hash of the bits that follow. common/native/checks/landmarks.hpp has the exact rule. A block's
*anchors* are the few marks that the leak ledger stores.
"""

from functools import cached_property, lru_cache
from itertools import pairwise

import numpy as np

from keymend.common import _native
from keymend.common.bits import BitString, Indices, Words, ceil_div

MARK_BITS = 64
LONGEST_RUN = 24
_HASH_BITS = 58  # The hash fills so many low bits of a mark, and the bits above them encode the run.
# A mark depends on so many bits from its landmark on, and also on the run before the landmark.
_BITS_AFTER = 66
_BITS_AN_ANCHOR, _MOST_ANCHORS = 1 << 20, 16
BITS_A_FREE_ANCHOR = 1 << 12  # The marks of public bits cost no key, so they lie closer together.
_FOLD = 64  # `folded` combines bits that lie so far apart.


def run_of(mark: int) -> int:
    """Returns the length of the run before a mark's landmark, which says how rare the mark is.

    One position in 2^(run + 1) has so long a run. Rarer marks are lower numbers.
    """
    return LONGEST_RUN - (mark >> _HASH_BITS)


def anchor_count(size: int, most: int = _MOST_ANCHORS, spacing: int = _BITS_AN_ANCHOR) -> int:
    """Returns how many anchors a string of `size` bits gets. Each one costs a secret key 64 bits.

    A long string gets one anchor for each `spacing` bits, but at least four and at most `most`.
    """
    if size < min(1 << 15, 4 * spacing):
        return 1 if size < 512 else 2
    return min(max(size // spacing, 4), most)


class Landmarks:
    """Holds the marks and the positions of the landmarks in one string of bits."""

    def __init__(self, bits: BitString, for_checks: bool = True) -> None:
        """Finds the landmarks whose runs are at least `least_run` long.

        A longer string asks for a longer run, so that its landmarks lie further apart and the work stays
        small. The leak ledger needs only the runs from `ledger_run` up. The checks for repeats within a
        string need landmarks closer together than that, and `for_checks` asks for those too.
        """
        self.bits, digits = bits, bits.size.bit_length()
        self.ledger_run = 2 if digits <= 12 else min(max(digits - 14, 4), 9)
        self.least_run = min(self.ledger_run, max(digits - 16, 4), 7) if for_checks else self.ledger_run
        self.marks, self.positions = _native.find_landmarks(bits.data, bits.size, self.least_run)

    @cached_property
    def ledger_marks(self) -> Words:
        """Returns the marks that are rare enough for the leak ledger. A daemon keeps these in memory."""
        if self.ledger_run == self.least_run:
            return self.marks
        return self.marks.compress(self.marks < (LONGEST_RUN + 1 - self.ledger_run) << _HASH_BITS)

    def marks_down_to(self, run: int) -> Words:
        """Returns the ledger's marks, and also commoner ones if that is needed to reach down to `run`.

        A shorter string may have its anchors among those commoner marks.
        """
        if run >= self.least_run:
            return self.ledger_marks if run >= self.ledger_run else self.marks
        return _native.find_landmarks(self.bits.data, self.bits.size, run)[0]

    def anchors(self, most: int = _MOST_ANCHORS, spacing: int = _BITS_AN_ANCHOR) -> list[int]:
        """Cuts the string into equal zones, and returns the rarest mark of each zone that has a mark.

        Any stretch that is half as long as the string holds a whole zone, and so that zone's anchor.
        """
        zones = self.positions.searchsorted(
            _zones(self.bits.size, anchor_count(self.bits.size, most, spacing))
        )
        marks = (self.marks[first:last] for first, last in zones.tolist() if first < last)
        return [each.item(each.argmin()) for each in marks]


@lru_cache(maxsize=8)
def _zones(size: int, count: int) -> Indices:
    """Returns, for each zone, where the landmarks start and end whose marks depend on that zone alone."""
    # With two anchors the zones are the middle quarters, since any half of the string holds one of those.
    edges = (
        [size * n // 4 for n in (1, 2, 3)] if count == 2 else [size * n // count for n in range(count + 1)]
    )
    spans = [(start + LONGEST_RUN + 1, end - _BITS_AFTER) for start, end in pairwise(edges)]
    return np.maximum(spans, 0).astype(np.uint32)


def folded(bits: BitString) -> BitString:
    """Returns the XOR of each bit with a later one.

    Bits that are somewhat predictable then give marks that are as good as those of random bits.
    """
    later = bits.after(_FOLD)
    return later ^ BitString.leading(bits.data, later.size)


def gaps_of(choices: BitString) -> BitString:
    """Turns uneven choices, such as bases, into nearly even bits, in which landmarks can be found.

    Each one among the choices gives a bit that says whether its position is odd. Those bits are then folded.
    """
    return folded(BitString.leading(b"\x55" * ceil_div(choices.size, 8), choices.size).where(choices))
