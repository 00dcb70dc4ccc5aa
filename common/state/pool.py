"""Hands out the pre-shared pads for Wegman-Carter authentication. A pad is deleted before its tag is sent.

Bob takes his oldest pad and names it, and Alice takes the one that he names. A block may bring a *refill*,
which is a part of its secret key that becomes new pads. Alice adds the refill before she sends Close, and Bob
after he receives it, so she has every pad that he has. If he never sees that Close, he reports the pad as
*unacknowledged* in a later session. She then drops the pad and its refill, and so is left with no pad that he
lacks.
"""

import asyncio
import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field

from keymend.common.errors import BlockError, Reason, expect
from keymend.common.state import pads
from keymend.common.state.counters import StoredNumber
from keymend.common.state.pads import Name, StoredPad, add_key
from keymend.common.state.store import Database, Store
from keymend.common.wire.transcript import PAD_BITS, PAD_BYTES
from keymend.v1 import peer_pb2 as wire

# One Done reports at most so many, since it must fit an inquiry's allowance of bytes.
MAX_UNACKNOWLEDGED_PADS = 16
# A crash costs each block in flight two pads. If the pool has this many for each block, half of the pool
# outlives the crash.
_PADS_A_BLOCK = 4
_QUICK_REFILL_BYTES = 16 * PAD_BYTES


@dataclass(frozen=True)
class Pad:
    """Holds a pad that a session has taken. Its removal from the state file may still be under way."""

    name: wire.PadName
    secret: bytes = field(repr=False)
    _removal: asyncio.Future[int]
    pad_counter: int  # Only Bob sets this. It is 0 at Alice.

    async def spent(self) -> None:
        """Waits until the pad is deleted on disk. Nothing made with the pad may be sent before then.

        Call this as late as possible, so that the deletion can share a commit with other writes.
        """
        await asyncio.shield(self._removal)


@dataclass
class _Claim:
    """Records what a block under way takes from the pool, and what it will bring."""

    needs_pad: bool = True
    # These name the block's own pad, and the unacknowledged pads that it reports.
    names: set[Name] = field(default_factory=set)
    refill_pads: int = 0


class PadPool:
    """Shares the pads in the state file among the blocks under way, and keeps count of what is left."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self.spent = 0  # At Bob, this is the pad counter of the last pad that he took.
        # Pads from this number on were added since the sites last compared their pad counters, so none of
        # them can have been used.
        self.fresh_from = math.inf
        self._pads = 0
        self._leaving = 0  # So many pads have been taken, but are still counted in `_pads`.
        self._taking, self._queue = asyncio.Lock(), asyncio.Lock()
        self._changed = asyncio.Event()
        self._claims: dict[str, _Claim] = {}

    async def load(self) -> None:
        """Reads the count of pads, and Bob's pad counter, from the state file."""
        (self._pads,) = await self._store.read(
            lambda database: database.execute("SELECT count(*) FROM pads").fetchone()
        )
        self.spent = await self._store.read(StoredNumber.SPENT.get)

    @property
    def bits_left(self) -> int:
        return PAD_BITS * self._pads

    @property
    def reach(self) -> int:
        """Returns the highest pad counter that the blocks under way can bring Bob to."""
        return self.spent - self._leaving + sum(claim.needs_pad for claim in self._claims.values())

    async def next_name(self) -> wire.PadName | None:
        """Returns the name of the oldest pad, or None if the pool is empty."""
        async with self._taking:
            row = await self._store.read(pads.oldest)
        return row and _on_the_wire(row.name)

    async def drop_before(self, name: wire.PadName) -> None:
        """Drops the pads before Bob's oldest, at an Alice whose state has fallen behind his.

        If she lacks the named pad, she drops all but those added since the pad counters were last compared.
        """
        await asyncio.shield(
            self._change(
                lambda database: -pads.drop_before(database, _name_of(name), self.fresh_from), quick=False
            )
        )

    async def give_up(self, alices: wire.PadCounter, *, restored: bool) -> None:
        """Makes Bob give up the oldest pads, which he may have used, and those that Alice has lost.

        `restored` says that Alice's state has gone backwards. He then keeps no more pads than she has.
        """
        skip_to = alices.skip_to

        def write(database: Database) -> int:
            spent = StoredNumber.SPENT.get(database)
            skipped = pads.skip(database, skip_to - spent, self.fresh_from)
            lost = 0
            if alices.HasField("next"):
                lost += pads.drop_before(database, _name_of(alices.next), -math.inf)
            if restored:
                lost += pads.keep_oldest(database, alices.pads_left)
            # The lost pads count as spent too. Otherwise a copy of this state that still has them would skip
            # too few.
            StoredNumber.SPENT.put(database, max(spent, skip_to) + lost)
            return -skipped - lost

        async with self._taking:
            if skip_to > self.spent or alices.HasField("next"):
                await asyncio.shield(self._change(write, quick=False))
            self.spent = max(self.spent, await self._store.read(StoredNumber.SPENT.get))

    async def add(self, key_id: str, key: bytes, *, compared: bool = True) -> None:
        """Adds a user's authentication key to the pool.

        `compared` says whether the sites have a link on which they have compared their pad counters.
        """

        def write(database: Database) -> int:
            if not compared:
                self.fresh_from = min(self.fresh_from, pads.next_number(database))
            return add_key(database, key_id, key)

        await asyncio.shield(self._change(write, quick=False))

    def is_down_to(self, reserve: int) -> bool:
        """Says whether the blocks under way would leave fewer than `reserve` pads."""
        return self._pads - sum(claim.needs_pad for claim in self._claims.values()) < reserve

    def require_pad(self) -> None:
        """Refuses a block, before it discloses anything, unless a pad will be left for it."""
        if self._pads <= len(self._claims) and self._pads <= sum(c.needs_pad for c in self._claims.values()):
            raise _empty()

    @contextmanager
    def reserve(self, block_id: str) -> Iterator[None]:
        """Holds a pad back for a block while the context lasts, or refuses the block if none is left."""
        self.require_pad()
        self._claims[block_id] = _Claim()
        try:
            yield
        finally:
            del self._claims[block_id]
            self._changed.set()

    async def wait_for_spare(self, seconds: float) -> None:
        """Waits, for at most `seconds`, until the pool can afford another block in flight.

        A low pool thus lets blocks go a few at a time, and grows by their refills.
        """
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds), self._queue:
                while self._claims and self._pads < _PADS_A_BLOCK * (len(self._claims) + 1):
                    self._changed.clear()
                    await self._changed.wait()

    async def take_next(self, block_id: str) -> Pad:
        """Takes Bob's oldest pad for a block. It is unacknowledged until he has checked Alice's Close."""
        # Blocks take pads one at a time, so that each look-up is queued behind the removal before it.
        async with self._taking:
            if (row := await self._store.read(pads.oldest)) is None:
                raise _empty()
            self.spent += 1
            return self._take(block_id, row, unacknowledged=True, pad_counter=self.spent)

    async def take_named(self, block_id: str, name: wire.PadName, *, refills: bool = False) -> Pad:
        """Takes at Alice the pad that Bob has named. `refills` says that the session is to bring a refill."""
        if (row := await self._store.read(lambda database: pads.named(database, _name_of(name)))) is None:
            raise BlockError(
                Reason.POOL_EMPTY,
                "Alice's pool lacks the pad that Bob used",
                "retry, and give her any key that only he has",
            )
        return self._take(block_id, row, unacknowledged=refills)

    async def unacknowledged_pads(self, block_id: str) -> list[wire.PadName]:
        """Returns the unacknowledged pads for Bob to report in this block's Done.

        Their sessions ended without a Close, and no other Done is reporting them.
        """
        async with self._taking:
            # The busy names are gathered before the look-up, since a session that ends during it may yet have
            # its pad acknowledged.
            busy = {name for claim in self._claims.values() for name in claim.names}
            found = await self._store.read(
                lambda database: pads.unacknowledged(database, len(busy) + MAX_UNACKNOWLEDGED_PADS)
            )
            names = [name for name in found if name not in busy][:MAX_UNACKNOWLEDGED_PADS]
            self._claims[block_id].names.update(names)
        return [_on_the_wire(name) for name in names]

    def plan_refill(self, block_id: str, level_bits: int, most_pads: int) -> int:
        """Decides and returns how many pads a block should bring, up to `most_pads`.

        The aim is to fill the pool to `level_bits`, counting the pads that other blocks will bring.
        """
        expected = self._pads - self._leaving + sum(claim.refill_pads for claim in self._claims.values())
        planned = self._claims[block_id].refill_pads = max(
            min(level_bits // PAD_BITS - expected, most_pads), 0
        )
        return planned

    def acknowledge(
        self, block_id: str, pad: Pad, refill: bytes, reported: Iterable[wire.PadName] = ()
    ) -> asyncio.Future[int]:
        """Queues a write that acknowledges a session's pad and adds its refill.

        Call this once the session is sure to close. `reported` names the unacknowledged pads that its Done
        reported, and that Alice has therefore dropped. They are acknowledged too. The future gives the number
        of pads added.
        """
        own, others = _name_of(pad.name), [*map(_name_of, reported)]

        def write(database: Database) -> int:
            for name in others:
                pads.acknowledge(database, name)
            return pads.acknowledge(database, own, refill)

        claim = self._claims.get(block_id) or _Claim()
        adding = self._change(write, quick=len(refill) <= _QUICK_REFILL_BYTES)
        adding.add_done_callback(lambda _: setattr(claim, "refill_pads", 0))
        return asyncio.shield(adding)

    async def drop_unacknowledged(self, names: Iterable[wire.PadName]) -> None:
        """Drops at Alice the pads that Bob reports as unacknowledged, and their refills.

        Call this only once Bob's tag has vouched for the names.
        """
        if unacknowledged := [*map(_name_of, names)]:
            expect(
                len(unacknowledged) <= MAX_UNACKNOWLEDGED_PADS,
                f"Done has at most {MAX_UNACKNOWLEDGED_PADS} unacknowledged pads",
            )
            await asyncio.shield(
                self._change(
                    lambda database: -sum(pads.undo(database, name) for name in unacknowledged), quick=False
                )
            )

    def _take(self, block_id: str, row: StoredPad, *, unacknowledged: bool, pad_counter: int = 0) -> Pad:
        """Queues the deletion of a pad, and returns the pad at once. Bob's `pad_counter` is stored too."""
        claim = self._claims.get(block_id) or _Claim()

        def remove(database: Database) -> int:
            pads.spend(database, row, unacknowledged=unacknowledged)
            if pad_counter:
                StoredNumber.SPENT.put(database, pad_counter)
            return -1

        def count_off(_: object) -> None:
            claim.needs_pad = False
            self._leaving -= 1

        claim.names.add(row.name)
        self._leaving += 1
        removal = self._change(remove, quick=True)
        removal.add_done_callback(count_off)
        return Pad(_on_the_wire(row.name), row.secret, removal, pad_counter)

    def _change(self, work: Callable[[Database], int], *, quick: bool) -> asyncio.Future[int]:
        """Queues a write, and keeps the count of pads in step.

        `work` returns by how many pads the pool grew.
        """

        def count(job: asyncio.Future[int]) -> None:
            self._pads += 0 if job.exception() else job.result()
            self._changed.set()

        job = self._store.run(work, quick=quick)
        job.add_done_callback(count)
        return job


def _name_of(name: wire.PadName) -> Name:
    return Name(name.key_id, name.index)


def _on_the_wire(name: Name) -> wire.PadName:
    return wire.PadName(key_id=name.key_id, index=name.position)


def _empty() -> BlockError:
    """Returns the error for a pool that has no pad left."""
    return BlockError(
        Reason.POOL_EMPTY,
        "no authentication key is left",
        "call AddAuthenticationKey at both sites, with secret key that was never used",
    )
