"""Holds a site's secret keys in memory until applications take them. It does no I/O.

Each block's key is a *lot*. A lot has a cursor that only moves forward, so no byte leaves twice, whatever is
asked. A lot begins as a *claim* on room, which is made before its block discloses anything, and a key is
accepted only in place of a claim.

A *master* application orders keys, and the other site sets the same keys aside for its *slave*. They are
*unclaimed* until the slave fetches them.
"""

import hashlib
import math
from collections import OrderedDict
from collections.abc import Iterable, Sequence
from http import HTTPStatus
from typing import NamedTuple

from keymend.common.bits import MAX_BLOCK_BITS
from keymend.common.errors import BlockError, Reason

MAX_LOTS = 1 << 14
MAX_UNCLAIMED_KEYS = 1 << 17
MAX_KEYS_AT_ONCE = 1024
MAX_BYTES_AT_ONCE = MAX_BLOCK_BITS // 8
NOT_FOUND = "one or more keys specified are not found on KME"  # These are the words of ETSI GS QKD 014.

Keys = dict[str, bytes]  # This maps each key's id to the key.


class Refusal(Exception):
    """Refuses an application's request, with an HTTP status. The text never holds key bits."""

    def __init__(self, message: str, status: HTTPStatus = HTTPStatus.SERVICE_UNAVAILABLE) -> None:
        super().__init__(message)
        self.status = status


class Order(NamedTuple):
    """Holds a master's request for `keys` keys of `key_bytes` bytes each, to be shared with a slave."""

    master: str
    slave: str
    keys: int
    key_bytes: int


class Stretch(NamedTuple):
    """Names the bytes of a block's key from `start` to just before `end`."""

    block_id: str
    start: int
    end: int


class _Lot(NamedTuple):
    """Holds a block's key, or its claim on room. The bytes from the cursor, `start`, to `end` are left."""

    end: int
    start: int = 0
    key: bytes | None = None  # This is None while the lot is a claim.
    name: bytes = b""  # This is the same at both sites, and is never used again.
    shared: bool = False  # The other site has said that it holds this lot.
    expires: float = math.inf  # Only a claim that awaits a retry expires.


class _Unclaimed(NamedTuple):
    """Holds a key that is set aside until its slave fetches it, or until it expires."""

    key: bytes
    order: Order
    expires: float


class UnclaimedKeys:
    """Holds the keys that are set aside for slaves, oldest first."""

    def __init__(self) -> None:
        self.held_bytes = self.expired_bytes = 0
        self._keys: OrderedDict[str, _Unclaimed] = OrderedDict()

    def __len__(self) -> int:
        return len(self._keys)

    def require_room(self, order: Order) -> None:
        """Refuses an order if its keys would pass the cap on unclaimed keys."""
        if len(self._keys) + order.keys > MAX_UNCLAIMED_KEYS:
            raise Refusal(f"the slave's site holds {len(self._keys)} keys that no one has fetched")

    def set_aside(self, order: Order, keys: Keys, until: float) -> None:
        """Keeps an order's keys for its slave to fetch before the time `until`."""
        self.require_room(order)
        self._keys.update((key_id, _Unclaimed(key, order, until)) for key_id, key in keys.items())
        self.held_bytes += order.keys * order.key_bytes

    def collect(self, master: str, slave: str, key_ids: Sequence[str], now: float) -> Keys:
        """Removes and returns the keys that a slave asks for. It gives either all of them or none."""
        self.expire(now)
        found = {key_id: self._keys[key_id] for key_id in key_ids if key_id in self._keys}
        if any(each.order.slave != slave for each in found.values()):
            raise Refusal("one or more keys are for another application", HTTPStatus.UNAUTHORIZED)
        if len(found) < len(key_ids) or any(each.order.master != master for each in found.values()):
            raise Refusal(NOT_FOUND, HTTPStatus.BAD_REQUEST)
        if sum(len(each.key) for each in found.values()) > MAX_BYTES_AT_ONCE:
            raise Refusal(f"ask for at most {8 * MAX_BYTES_AT_ONCE} bits at once", HTTPStatus.BAD_REQUEST)
        return {key_id: self._remove(key_id) for key_id in key_ids}

    def expire(self, now: float) -> None:
        """Drops the keys whose time is up."""
        while self._keys and self._keys[oldest := next(iter(self._keys))].expires <= now:
            self.expired_bytes += len(self._remove(oldest))

    def _remove(self, key_id: str) -> bytes:
        """Removes a key, frees its room and returns it."""
        key = self._keys.pop(key_id).key
        self.held_bytes -= len(key)
        return key


class KeyStore:
    """Holds one site's lots and unclaimed keys, within a fixed capacity."""

    def __init__(self, capacity: int) -> None:
        # These count bytes. Those that are `usable` are held at both sites, and no one got the `dropped`.
        self.capacity = capacity
        self.usable = self.dropped = self._lot_bytes = 0
        self.unclaimed = UnclaimedKeys()
        self._lots: OrderedDict[str, _Lot] = OrderedDict()

    @property
    def room(self) -> int:
        return self.capacity - self._lot_bytes - self.unclaimed.held_bytes

    def has_room(self, size: int, lots: int = 1) -> bool:
        """Says whether so many more lots, of `size` bytes in all, would fit."""
        return size <= self.room and len(self._lots) + lots <= MAX_LOTS

    def claim(self, block_id: str, size: int, site: str) -> None:
        """Claims `size` bytes for a block, in place of any claim that it has, or refuses the block.

        `site` names this site in the errors.
        """
        if self.has_claim(block_id):
            self._set(block_id, None)
        if size > self.capacity:
            problem = f"the key may take {size} bytes, more than the {site} daemon's max_store_bytes"
            raise BlockError(Reason.INVALID_REQUEST, problem)
        if block_id in self._lots:
            raise BlockError(Reason.ID_REUSED, f"the {site} key store still has a block with this id")
        if not self.has_room(size):
            raise BlockError(
                Reason.BUSY, f"the {site} key store is full", "retry once applications take keys"
            )
        self._set(block_id, _Lot(size))

    def has_claim(self, block_id: str) -> bool:
        return block_id in self._lots and self._lots[block_id].key is None

    def keep_claim(self, block_id: str, until: float) -> None:
        """Keeps a block's claim for a retry, and lets it expire at the time `until`."""
        self._set(block_id, self._lots[block_id]._replace(expires=until))

    def put(self, block_id: str, name: bytes, key: bytes) -> bool:
        """Stores a block's key in place of its claim, and says whether there was a claim.

        Without one, as after a restart, the key is not stored, since some of it may have been given out.
        """
        if claimed := self.has_claim(block_id):
            self._set(block_id, _Lot(len(key), 0, key, name, self._lots[block_id].shared))
        return claimed

    def held(self) -> list[Stretch]:
        """Returns what is left of each block's key. Claims are left out."""
        return [Stretch(block_id, lot.start, lot.end) for block_id, lot in self._lots.items() if lot.key]

    def awaits_peer(self, block_id: str) -> bool:
        """Says whether the block has a lot here that the other site has not yet said that it holds."""
        return block_id in self._lots and not self._lots[block_id].shared

    def share(self, block_id: str, start: int) -> bool:
        """Records that the other site holds a lot from `start` on, and drops the bytes before that.

        It returns False if this site holds none of that lot, and never will.
        """
        if lot := self._lots.get(block_id):
            self._set(block_id, lot._replace(shared=True))
            self._skip(block_id, start if lot.key else 0)
        return block_id in self._lots

    def unshare_all(self) -> None:
        """Forgets which lots the other site holds, before it lists them afresh on a new link."""
        for block_id, lot in [*self._lots.items()]:
            self._set(block_id, lot._replace(shared=False))

    def drop(self, block_id: str) -> None:
        """Discards what is left of a block's key. A claim is left alone."""
        if (lot := self._lots.get(block_id)) and lot.key:
            self._skip(block_id, lot.end)

    def plan(self, order: Order) -> list[Stretch]:
        """Chooses the oldest bytes that both sites hold for an order, or refuses it if there are too few."""
        if (wanted := order.keys * order.key_bytes) > self.usable:
            raise Refusal(f"{8 * wanted} bits were asked for, and the store has {8 * self.usable}")
        stretches, lots = [], iter(self._lots.items())
        while wanted:
            block_id, lot = next(lots)
            if lot.key and lot.shared:
                stretches.append(Stretch(block_id, lot.start, min(lot.end, lot.start + wanted)))
                wanted -= stretches[-1].end - lot.start
        return stretches

    def take(self, order: Order, stretches: Iterable[Stretch]) -> Keys:
        """Removes the stretches from the store, and returns them cut into the keys of an order.

        The bytes are gone even if the order is then refused. A key's id is derived from its order and from
        where its bytes lie, so one id can only ever stand for one value.
        """
        parts, sound = [], True
        origin = hashlib.shake_128(f"{order.master}\0{order.slave}\0{order.key_bytes}\0".encode())
        for block_id, start, end in stretches:
            lot = self._lots.get(block_id)
            if not (lot and lot.key and lot.start <= start < end <= lot.end):
                sound = False
                continue
            self.dropped += start - lot.start
            self._set(block_id, lot._replace(start=end))
            parts.append(memoryview(lot.key)[start:end])
            origin.update(lot.name + start.to_bytes(8) + end.to_bytes(8))
        if not (sound and is_sound(order) and sum(map(len, parts)) == order.keys * order.key_bytes):
            self.dropped += sum(map(len, parts))
            raise Refusal("the two sites' stores did not agree; ask again")
        data, size, names = b"".join(parts), order.key_bytes, origin.hexdigest(16 * order.keys)
        return {
            _uuid(names[32 * n : 32 * n + 32]): data[n * size : (n + 1) * size] for n in range(order.keys)
        }

    def release(self, block_id: str) -> bool:
        """Ends a claim. Returns True if the other site holds that block's key, and so must be told."""
        shared = self._lots[block_id].shared
        self._set(block_id, None)
        return shared

    def expire(self, now: float) -> list[str]:
        """Drops the unclaimed keys and the claims whose time is up.

        It returns the ids of the blocks of which the other site must be told.
        """
        self.unclaimed.expire(now)
        return [*filter(self.release, [name for name, lot in self._lots.items() if lot.expires <= now])]

    def _skip(self, block_id: str, to: int) -> None:
        """Moves a lot's cursor forward to `to`, and counts the bytes that it passes as dropped."""
        if (lot := self._lots.get(block_id)) and to > lot.start:
            self.dropped += min(to, lot.end) - lot.start
            self._set(block_id, lot._replace(start=to))

    def _set(self, block_id: str, lot: _Lot | None) -> None:
        """Replaces a block's lot, and keeps `room` and `usable` in step. None or an empty lot removes it."""
        lot = lot if lot and lot.start < lot.end else None
        for each, sign in (self._lots.get(block_id), -1), (lot, 1):
            if each:
                self._lot_bytes += sign * (each.end - each.start)
                self.usable += sign * (each.end - each.start) * bool(each.key and each.shared)
        if lot:
            self._lots[block_id] = lot
        else:
            self._lots.pop(block_id, None)


def is_sound(order: Order) -> bool:
    """Says whether an order asks for some key, and is within the limits on one request."""
    return 0 < order.keys <= MAX_KEYS_AT_ONCE and 0 < order.keys * order.key_bytes <= MAX_BYTES_AT_ONCE


def _uuid(digits: str) -> str:
    """Formats 32 hex digits as a version 4 UUID. The standard library takes several times as long."""
    return f"{digits[:8]}-{digits[8:12]}-4{digits[13:16]}-8{digits[17:20]}-{digits[20:]}"
