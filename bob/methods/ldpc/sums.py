"""Keeps the power sums that Alice has told of a frame, with which Bob mends its last few wrong bits.

*Power sums* are the parities of a BCH code. From t of them, algebra locates up to t wrong bits exactly.
"""

import numpy as np

from keymend.common.bits import Words
from keymend.common.errors import expect
from keymend.common.ldpc import sizes, sketch
from keymend.v1 import peer_pb2 as wire


class Sums:
    """Holds the differences between Alice's power sums of a frame and Bob's. It is false while empty."""

    def __init__(self, words: Words) -> None:
        self._words = words
        self._differences: list[int] = []

    def take(self, reveal: wire.LdpcReveal) -> int:
        """Takes in a reveal of more power sums, and returns how many bits it discloses."""
        sums = list(reveal.power_sums)
        bits, told = sketch.sum_bits(self._words.size), len(self._differences)
        expect(
            sums and told + len(sums) <= sketch.MAX_SUMS and max(sums) >> bits == 0,
            "the power sums do not fit the frame",
        )
        self._differences += [
            a ^ b for a, b in zip(sums, sketch.power_sums(self._words, told, len(sums)), strict=True)
        ]
        return bits * len(sums)

    def __bool__(self) -> bool:
        return bool(self._differences)

    def patched(self, pattern: Words) -> Words | None:
        """Returns the error pattern nearest to `pattern` that fits the sums, or None if none is near."""
        ours = sketch.power_sums(pattern, 0, len(self._differences))
        missed = [a ^ b for a, b in zip(ours, self._differences, strict=True)]
        patch = sketch.locate(missed, pattern.size) if any(missed) else np.zeros_like(pattern)
        return None if patch is None else pattern ^ patch

    def size_for_more(self, first: int) -> int:
        """Returns the byte that asks for more sums, or an ACK if the frame has had all that it may.

        The request brings the number of sums up to `first`, or doubles it if that gives more. It is for at
        least one sum, which is enough to clear a frame that is probably right.
        """
        told = len(self._differences)
        count = min(max(told, first - told, 1), sketch.MAX_SUMS - told)
        return sizes.for_sums(count) if count else sizes.ACK
