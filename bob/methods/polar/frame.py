"""Keeps all that Bob has been told about one polar frame, and how far he has decoded it.

The polar transform turns a frame into as many parities, which Bob works out in order. They are held in words
of 64 *lanes*, one parity to a lane. Alice tells the lanes that he could only guess. She also cuts the frame
into *segments* and sends a short *check* on each, so that he can see where he has gone wrong. A frame is kept
*folded*, which means that the transform has been applied between its words, but not within them.
"""

import numpy as np

from keymend.common import _native
from keymend.common.bits import Words
from keymend.common.errors import expect
from keymend.common.polar.frozen import (
    CHECK_BITS,
    NO_SEGMENTS,
    Counts,
    added_lanes,
    first_untold,
    read_counts,
    read_ends,
)
from keymend.common.wire.fields import read_bits
from keymend.v1 import peer_pb2 as wire


class PolarFrame:
    """Holds one folded frame and its errors so far. `passed` counts the segments that passed their checks."""

    def __init__(self, folded: Words, kernel: str) -> None:
        # The errors are folded too. They are right only where they have been told or decoded.
        self.errors = np.zeros(folded.size, np.uint64)
        self.passed = 0
        self._folded = folded
        self._kernel = kernel
        self._told: Counts = np.zeros(folded.size, np.uint8)
        self._start = 0
        self._ends = NO_SEGMENTS
        self._checks = np.empty(0, np.uint16)
        self._salt = 0

    @property
    def checked(self) -> bool:
        """Says whether Alice has sent segments and their checks, without which there is nothing to decode."""
        return self._ends.size > 0

    @property
    def done(self) -> bool:
        return self.checked and self.passed == self._ends.size

    def sure_parities(self) -> Words:
        """Returns the parities of the errors that follow from those first words of `errors` that are sure.

        The last segment that passed is not trusted. It may have passed wrongly, and be the reason why the
        next one failed.
        """
        known = first_untold(self._told, self._start_of(max(self.passed - 1, 0)))
        parities = self.errors[: 1 << known.bit_length() >> 1].copy()
        _native.polar_fold(parities)
        return parities

    @staticmethod
    def cost(reveal: wire.PolarReveal) -> int:
        """Returns how many bits a reveal discloses, in lanes and checks together."""
        return reveal.lanes.size + 8 * len(reveal.checks)

    def take(self, reveal: wire.PolarReveal, salt: int) -> None:
        """Takes in a reveal's lanes, and any new segments, whose checks Alice made with `salt`."""
        ends, counts = reveal.ends, reveal.counts
        expect(ends or not reveal.afresh, "expected new segments")
        expect(reveal.afresh or not self.done, "a frame that has decoded can only start afresh")
        expect(8 * len(reveal.checks) == CHECK_BITS * (len(ends) // 4), "each segment has one check")
        before = self._told
        after = np.maximum(before, read_counts(counts, before.size)) if counts else before
        lanes = read_bits(reveal.lanes, added_lanes(before, after), "lanes")
        _native.polar_learn(self.errors, self._folded, before, after, lanes.data)
        self._told = after
        if ends:
            self._start = 0 if reveal.afresh else self._start_of(self.passed)
            self._ends, self.passed, self._salt = read_ends(ends, self._start, before.size), 0, salt
            ours = _native.polar_checks(self._folded, self._start, self._ends, salt)
            self._checks = np.frombuffer(reveal.checks, np.uint16) ^ ours

    def decode(self) -> None:
        """Decodes from the first segment that has not passed, until a check fails or the frame ends."""
        if self.checked:
            start, ends, checks = (
                self._start_of(self.passed),
                self._ends[self.passed :],
                self._checks[self.passed :],
            )
            passed, _ = _native.polar_decode(
                self._kernel, self.errors, self._told, start, ends, checks, self._salt
            )
            self.passed += passed

    def _start_of(self, segment: int) -> int:
        """Returns the index of a segment's first word."""
        return int(self._ends[segment - 1]) if segment else self._start
