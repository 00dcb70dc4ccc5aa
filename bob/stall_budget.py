"""Bounds the memory of decoders that wait for Alice. One that is refused starts afresh instead."""

from threading import Lock
from weakref import WeakKeyDictionary

# A block may always keep its longest frame, so that a crowd of them decodes as one alone does.
_OWN_BYTES, _SHARED_BYTES = 12 << 20, 48 << 20


class StallBudget:
    def __init__(self, own_bytes: int = _OWN_BYTES, shared_bytes: int = _SHARED_BYTES) -> None:
        self._own_bytes, self._shared_bytes = own_bytes, shared_bytes
        self._held: WeakKeyDictionary[object, int] = WeakKeyDictionary()
        self._lock = Lock()

    def grant(self, block: object, size: int) -> bool:
        """It counts until `release`, or until `block` is gone."""
        with self._lock:
            held = self._held.get(block, 0)
            self._held[block] = held + size
            if held + size <= self._own_bytes or self._shared_held() <= self._shared_bytes:
                return True
            self._held[block] = held
            return False

    def release(self, block: object) -> None:
        with self._lock:
            self._held.pop(block, None)

    def _shared_held(self) -> int:
        return sum(max(held - self._own_bytes, 0) for held in self._held.values())
