"""Keeps track of what Alice has told of one polar frame, and builds the reveals that tell more.

The polar transform turns a frame into as many parities, which Bob works out in order. They are held in words
of 64 *lanes*, one parity to a lane. Alice tells the lanes that Bob could only guess, which are the *frozen
bits*. She also cuts the frame into *segments* and sends a short *check* on each, so that he can see where he
has gone wrong. A frame is kept *folded*, which means that the transform has been applied between its words,
but not within them.
"""

from dataclasses import dataclass

import numpy as np

from keymend.common import _native
from keymend.common.bits import Indices, Words
from keymend.common.errors import expect
from keymend.common.polar.frozen import CHECK_BITS, NO_SEGMENTS, Counts, added_lanes, pack_counts
from keymend.v1 import peer_pb2 as wire


@dataclass(frozen=True)
class Step:
    """Holds the plan for a reveal, before its bits are filled in.

    `counts` says how many lanes of each word Bob is to know, and `ends` says at which words the new segments
    end. Either is None if it does not change. With `afresh`, the new segments start from the frame's first
    word, so that Bob decodes it all again.
    """

    counts: Counts | None = None
    ends: Indices | None = None
    afresh: bool = False
    packed_counts: bytes = b""  # This is `counts` as it is sent, if that form is already at hand.


class PolarFrame:
    """Holds one folded frame, with what Alice has told of it and how far Bob has decoded it."""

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
        """Records Bob's report that so many of the current segments have passed their checks."""
        expect(self.passed <= passed <= self.ends.size, "a frame's progress is out of range")
        self.passed = passed
        if passed:
            self.decoded_words = int(self.ends[passed - 1])

    def cost(self, step: Step) -> int:
        """Returns how many bits a step would disclose, in lanes and checks together."""
        checks = 0 if step.ends is None else CHECK_BITS * step.ends.size
        return checks + added_lanes(self.told, self._after(step))

    def reveal(self, step: Step, salt: int) -> wire.PolarReveal:
        """Returns the reveal that carries out a step, and records it as told. `salt` varies the checks."""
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
        """Returns how many lanes of each word will have been told after a step."""
        return self.told if step.counts is None else np.maximum(self.told, step.counts)
