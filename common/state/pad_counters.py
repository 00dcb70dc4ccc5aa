"""The two sites' places in the pool. They are compared as the link comes up, before any tag is made.

A site whose state is older than the other remembers was restored or copied. A Bob who has just started
also gives up every pad that Alice's answers may have led him to use: his state could be from just before.
"""

import asyncio
import math
from functools import partial

from keymend.common.errors import expect
from keymend.common.state.counters import StoredNumber
from keymend.common.state.pads import knows_key
from keymend.common.state.pool import PadPool
from keymend.common.state.store import Database, Store
from keymend.common.wire.transcript import PAD_BITS, Role
from keymend.v1 import peer_pb2 as wire

NUMBER_BITS = 62  # of a place or an instance; SQLite's integers have 63


def restored_site(alices: wire.PadCounter, bobs: wire.PadCounter) -> Role | None:
    if bobs.spent < alices.checked:
        return Role.BOB
    return Role.ALICE if alices.checked < bobs.checked else None


class PadCounters:
    def __init__(self, store: Store, pool: PadPool) -> None:
        self._store, self._pool = store, pool

    async def own(self) -> wire.PadCounter:
        checked, upcoming = await self._store.read(StoredNumber.CHECKED.get), await self._pool.next_name()
        return wire.PadCounter(checked=checked, spent=self._pool.spent, next=upcoming)

    async def alices(self, bobs: wire.PadCounter, instance: int) -> wire.PadCounter:
        """Once no session of an earlier link can be answered any more."""
        checked, reach, last = await self._store.read(
            lambda database: [
                each.get(database)
                for each in (StoredNumber.CHECKED, StoredNumber.REACH, StoredNumber.INSTANCE)
            ]
        )
        pad_counter = wire.PadCounter(checked=checked)
        restored = restored_site(pad_counter, bobs)
        if restored is Role.ALICE:
            await self._pool.drop_before(bobs.next)
        # If her state was lost before any pad was spent, the places agree, but Bob has a key that she lacks.
        if restored is Role.ALICE or not await self._store.read(partial(knows_key, key_id=bobs.next.key_id)):
            pad_counter.next.CopyFrom(await self._pool.next_name() or wire.PadName())
        if restored is Role.BOB or instance != last:
            pad_counter.skip_to = max(reach, checked)
        pad_counter.pads_left = self._pool.bits_left // PAD_BITS
        self._pool.fresh_from = math.inf
        return pad_counter

    async def catch_up(self, alices: wire.PadCounter, bobs: wire.PadCounter) -> None:
        """At Bob."""
        _check(alices.checked, alices.skip_to, alices.pads_left)
        alice_lost_some = restored_site(alices, bobs) is Role.ALICE
        await self._pool.give_up(alices, restored=alice_lost_some)
        self._pool.fresh_from = math.inf
        if alice_lost_some:
            await self._store.run(lambda database: StoredNumber.CHECKED.put(database, alices.checked))

    def note_reach(self, reach: int, instance: int) -> asyncio.Future[None]:
        """At Alice, for an Open. It must be stored before she replies."""
        _check(reach, instance)

        def write(database: Database) -> None:
            _raise(database, StoredNumber.REACH, reach)
            StoredNumber.INSTANCE.put(database, instance)

        return self._store.run(write, quick=True)

    def note_checked(self, pad_counter: int) -> asyncio.Future[None]:
        _check(pad_counter)
        return self._store.run(
            lambda database: _raise(database, StoredNumber.CHECKED, pad_counter), quick=True
        )


def _raise(database: Database, counter: StoredNumber, value: int) -> None:
    counter.put(database, max(counter.get(database), value))


def _check(*numbers: int) -> None:
    expect(max(numbers) >> NUMBER_BITS == 0, "a place in the pool is out of range")
