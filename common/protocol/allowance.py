"""How many bytes the peer may send in one session."""

from __future__ import annotations

from keymend.common.errors import expect

OPENING_BYTES = 4096
_SPARE_BYTES = 1 << 20
_SESSION_BYTES_PER_BIT = 8


class Allowance:
    def __init__(self) -> None:
        self._bytes_left = self._longest_message = OPENING_BYTES

    def add_block_of(self, bits: int) -> None:
        self._bytes_left += _SPARE_BYTES + _SESSION_BYTES_PER_BIT * bits
        self._longest_message += _SPARE_BYTES + bits

    def spend(self, size: int) -> None:
        self._bytes_left -= size
        expect(
            self._bytes_left >= 0 and size <= self._longest_message,
            "the peer sent more bytes than the block can need",
        )
