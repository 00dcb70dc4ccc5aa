"""How many bytes the peer may send in one session."""

from __future__ import annotations

from keymend.common.block.block import Block
from keymend.common.errors import expect
from keymend.common.sifting.announcement import MAX_PULSE_BYTES

OPENING_BYTES = 4096
_SPARE_BYTES = 1 << 20
_SESSION_BYTES_PER_BIT = 8
_PULSE_BYTES = 9  # of the longest gap


def room_for_bases(detections: int) -> int:
    """For Bob's, with his pulse numbers, by how many detections Alice holds."""
    return _SPARE_BYTES + min(_PULSE_BYTES * detections, MAX_PULSE_BYTES) + detections


class Allowance:
    def __init__(self) -> None:
        self._bytes_left = self._longest_message = OPENING_BYTES

    def add(self, block: Block) -> None:
        bits = block.bits.size
        bases = room_for_bases(bits) if block.announcement else 0
        mapping = bits * block.has_samples
        self._bytes_left += _SPARE_BYTES + _SESSION_BYTES_PER_BIT * bits + bases
        self._longest_message += max(_SPARE_BYTES + bits + mapping, bases)

    def spend(self, size: int, piece_of: int = 0) -> None:
        self._bytes_left -= size
        expect(
            self._bytes_left >= 0 and max(size, piece_of) <= self._longest_message,
            "the peer sent more bytes than the block can need",
        )
