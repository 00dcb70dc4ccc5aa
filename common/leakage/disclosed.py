"""The figures in which a ledger, and the peer protocol, state what has been said about a block."""

from __future__ import annotations

from operator import add, ge
from typing import NamedTuple

from keymend.common.errors import expect
from keymend.v1 import peer_pb2 as wire

MAX_EARLIER_BITS = 1 << 40


class Disclosed(NamedTuple):
    """Counts what one site has seen said about a block. Each site is sure only of its own words."""

    told_bits: int = 0  # Alice said these: her parities and hashes, and what a method then discarded.
    sampled_bits: int = 0  # Bob showed these in the public sample.
    feedback_bits: int = 0  # These are Bob's requests, as far as they depend on the key.
    # This site showed these in the test basis. They are not in this key, but may be in that of another id.
    tested_bits: int = 0

    @property
    def total_bits(self) -> int:
        """Returns what a later attempt must count as leaked.

        That includes Bob's feedback. An attempt that did not finish was never authenticated, so he may have
        been answering someone else, about parities that Alice never told.
        """
        return self.told_bits + self.sampled_bits + self.feedback_bits

    @property
    def shows_key(self) -> bool:
        """Says whether any bit of the key, or any parity of it, is among these."""
        return bool(self.told_bits or self.sampled_bits)

    def __add__(self, other: Disclosed) -> Disclosed:  # type: ignore[override]
        return Disclosed._make(map(add, self, other)) if any(other) else self

    def merged(self, other: Disclosed) -> Disclosed:
        """Joins two sites' counts of the same block, by the higher of each figure."""
        return Disclosed._make(map(max, self, other)) if any(other) else self

    def covers(self, other: Disclosed) -> bool:
        """Says whether each figure is at least as high as the other's."""
        return all(map(ge, self, other))


NOTHING = Disclosed()


def read_earlier(opening: wire.Open) -> Disclosed:
    """Reads what Bob's ledger shows of earlier attempts at the block."""
    said = Disclosed(opening.earlier_told_bits, opening.earlier_sampled_bits, opening.earlier_feedback_bits)
    expect(said.total_bits < MAX_EARLIER_BITS, "the earlier leak is out of range")
    return said
