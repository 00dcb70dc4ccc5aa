"""Bounds the bytes that the peer may send in one session, so that a faulty peer cannot exhaust our memory."""

from keymend.common.errors import expect

OPENING_BYTES = 4096
SPARE_BYTES = 1 << 20

_SESSION_BYTES_PER_BIT = 8


class Allowance:
    """Counts down the bytes that the peer may still send. At first there is room only for an Open."""

    def __init__(self) -> None:
        self._bytes_left = self._longest_message = OPENING_BYTES

    def add(self, bits: int, more_bytes: int, longest_message: int) -> None:
        """Makes room for a block of so many bits. Preparing it may need more bytes, and a longer message."""
        self._bytes_left += SPARE_BYTES + _SESSION_BYTES_PER_BIT * bits + more_bytes
        self._longest_message += max(SPARE_BYTES + bits, longest_message)

    def spend(self, size: int, piece_of: int = 0) -> None:
        """Counts a message, or a piece of one that has `piece_of` bytes in all."""
        self._bytes_left -= size
        fits = self._bytes_left >= 0 and max(size, piece_of) <= self._longest_message
        expect(fits, "the peer sent more bytes than the block can need")
