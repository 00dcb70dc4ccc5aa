"""Bounds the memory of decoders that have stalled and are waiting for more parities from Alice.

A decoder that is refused its memory is dropped, and its frame is decoded afresh when the parities come.
"""

from threading import Lock
from weakref import WeakKeyDictionary

# Each block has an allowance of its own, which is enough for the decoder of its longest frame. So a block
# decodes in a crowd as it does alone. Anything more comes out of an allowance that all blocks share.
_OWN_BYTES, _SHARED_BYTES = 12 << 20, 48 << 20


class StallBudget:
    """Counts the bytes that the stalled decoders of each block hold. Any thread may call it."""

    def __init__(self, own_bytes: int = _OWN_BYTES, shared_bytes: int = _SHARED_BYTES) -> None:
        self._own_bytes, self._shared_bytes = own_bytes, shared_bytes
        self._held: WeakKeyDictionary[object, int] = WeakKeyDictionary()
        self._lock = Lock()

    def grant(self, block: object, size: int) -> bool:
        """Says whether a block may keep `size` more bytes, and counts them if it may.

        They count until `release` is called, or until the object `block` is garbage-collected.
        """
        with self._lock:
            held = self._held.get(block, 0)
            self._held[block] = held + size
            if held + size <= self._own_bytes or self._shared_held() <= self._shared_bytes:
                return True
            self._held[block] = held
            return False

    def release(self, block: object) -> None:
        """Stops counting all the bytes that were granted to a block."""
        with self._lock:
            self._held.pop(block, None)

    def _shared_held(self) -> int:
        """Returns how many bytes the blocks hold beyond their own allowances."""
        return sum(max(held - self._own_bytes, 0) for held in self._held.values())
