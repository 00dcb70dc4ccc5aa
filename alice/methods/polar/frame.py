"""One polar frame on Alice's side: what she has told of it, and the reveal that tells more."""

from dataclasses import dataclass

import numpy as np

from keymend.common import _native
from keymend.common.bits import Indices, Words
from keymend.common.errors import expect
from keymend.common.polar.frozen import CHECK_BITS, NO_SEGMENTS, Counts, added_lanes, pack_counts
from keymend.v1 import peer_pb2 as wire


@dataclass(frozen=True)
class Step:
    """A reveal, before its bits are filled in."""

    counts: Counts | None = None
    ends: Indices | None = None
    afresh: bool = False
    packed_counts: bytes = b""  # if they are at hand


class PolarFrame:
    def __init__(self, folded: Words) -> None:
        self.told: Counts = np.zeros(folded.size, np.uint8)
        self.ends = NO_SEGMENTS
        self.passed = 0
        self.decoded_words = 0
        self._folded = folded

    @property
    def done(self) -> bool:
        return self.decoded_words == self._folded.size

    def hear(self, passed: int) -> None:
        expect(self.passed <= passed <= self.ends.size, "a frame's progress is out of range")
        self.passed = passed
        if passed:
            self.decoded_words = int(self.ends[passed - 1])

    def cost(self, step: Step) -> int:
        checks = 0 if step.ends is None else CHECK_BITS * step.ends.size
        return checks + added_lanes(self.told, self._after(step))

    def reveal(self, step: Step, salt: int) -> wire.PolarReveal:
        reveal = wire.PolarReveal(afresh=step.afresh)
        if step.counts is not None:
            before, self.told = self.told, self._after(step)
            reveal.counts = step.packed_counts or pack_counts(step.counts)
            reveal.lanes.data = _native.polar_tell(self._folded, before, self.told)
            reveal.lanes.size = added_lanes(before, self.told)
        if step.ends is not None:
            self.ends, self.passed = step.ends, 0
            self.decoded_words = 0 if step.afresh else self.decoded_words
            reveal.ends = step.ends.tobytes()
            reveal.checks = _native.polar_checks(self._folded, self.decoded_words, step.ends, salt).tobytes()
        return reveal

    def _after(self, step: Step) -> Counts:
        return self.told if step.counts is None else np.maximum(self.told, step.counts)
