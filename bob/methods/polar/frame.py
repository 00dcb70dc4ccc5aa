"""One polar frame on Bob's side: all he has been told about it, and how far he has decoded."""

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
    def __init__(self, folded: Words, kernel: str) -> None:
        self.errors = np.zeros(folded.size, np.uint64)  # folded too; right where told or decoded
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
        return self._ends.size > 0

    @property
    def done(self) -> bool:
        return self.checked and self.passed == self._ends.size

    @property
    def sure_words(self) -> int:
        """How many words of the errors are known. The last segment passed may be why the next did not."""
        decoded = self._start_of(self.passed if self.done else max(self.passed - 1, 0))
        return first_untold(self._told, decoded)

    @staticmethod
    def cost(reveal: wire.PolarReveal) -> int:
        return reveal.lanes.size + 8 * len(reveal.checks)

    def take(self, reveal: wire.PolarReveal, salt: int) -> None:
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
        return int(self._ends[segment - 1]) if segment else self._start
