"""Compares the two sites' pad counters as the link comes up, before any pad is used for a tag.

Bob numbers the pads that he spends or drops, upwards, and that number is the *pad counter*. Each site stores
the highest counter whose tag it has *checked*. Alice also stores Bob's *instance*, a random number that is
new each time his daemon starts, and his *reach*, the highest counter that his open blocks can bring him to.

If a site's state is older than the other site remembers, it was restored from a backup or copied. A Bob who
has just started also gives up every pad that Alice's answers may have led him to use, since his state could
be a copy from just before he used them.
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

NUMBER_BITS = 62  # A pad counter or an instance has at most so many bits. SQLite's integers have 63.


def restored_site(alices: wire.PadCounter, bobs: wire.PadCounter) -> Role | None:
    """Returns the site whose state is older than the other site remembers, or None if neither's is."""
    if bobs.spent < alices.checked:
        return Role.BOB
    return Role.ALICE if alices.checked < bobs.checked else None


class PadCounters:
    """Stores this site's pad counters, and brings its pool into step with the other site's."""

    def __init__(self, store: Store, pool: PadPool) -> None:
        self._store, self._pool = store, pool

    async def own(self) -> wire.PadCounter:
        """Returns this site's counters and the name of its oldest pad, for a Hello."""
        checked, upcoming = await self._store.read(StoredNumber.CHECKED.get), await self._pool.next_name()
        return wire.PadCounter(checked=checked, spent=self._pool.spent, next=upcoming)

    async def alices(self, bobs: wire.PadCounter, instance: int) -> wire.PadCounter:
        """Returns the counters for Alice's Hello, which tell Bob what pads to give up.

        If she was restored, she first drops the pads that are older than his oldest. Call this only once no
        session of an earlier link can be answered any more.
        """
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
        # If Alice's state was lost before any pad was spent, the counters agree, but Bob has a key that she
        # lacks.
        if restored is Role.ALICE or not await self._store.read(partial(knows_key, key_id=bobs.next.key_id)):
            pad_counter.next.CopyFrom(await self._pool.next_name() or wire.PadName())
        if restored is Role.BOB or instance != last:
            pad_counter.skip_to = max(reach, checked)
        pad_counter.pads_left = self._pool.bits_left // PAD_BITS
        self._pool.fresh_from = math.inf
        return pad_counter

    async def catch_up(self, alices: wire.PadCounter, bobs: wire.PadCounter) -> None:
        """Makes Bob give up the pads that Alice's Hello rules out.

        If she was restored, he also lowers his checked counter to hers.
        """
        _check(alices.checked, alices.skip_to, alices.pads_left)
        alice_lost_some = restored_site(alices, bobs) is Role.ALICE
        await self._pool.give_up(alices, restored=alice_lost_some)
        self._pool.fresh_from = math.inf
        if alice_lost_some:
            await self._store.run(lambda database: StoredNumber.CHECKED.put(database, alices.checked))

    def note_reach(self, reach: int, instance: int) -> asyncio.Future[None]:
        """Queues at Alice a write of the reach and the instance in an Open.

        The write must end before she replies.
        """
        _check(reach, instance)

        def write(database: Database) -> None:
            _raise(database, StoredNumber.REACH, reach)
            StoredNumber.INSTANCE.put(database, instance)

        return self._store.run(write, quick=True)

    def note_checked(self, pad_counter: int) -> asyncio.Future[None]:
        """Queues a write which records that the tag of the pad with this counter has been checked."""
        _check(pad_counter)
        return self._store.run(
            lambda database: _raise(database, StoredNumber.CHECKED, pad_counter), quick=True
        )


def _raise(database: Database, counter: StoredNumber, value: int) -> None:
    """Raises a stored number to `value`, unless it is higher already."""
    counter.put(database, max(counter.get(database), value))


def _check(*numbers: int) -> None:
    """Raises ProtocolError if a number from the peer is too large to store."""
    expect(max(numbers) >> NUMBER_BITS == 0, "a pad counter is out of range")
