"""Bits that come again under another id. They give one secret key at most, which pays for every leak."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncIterator, Collection
from contextlib import asynccontextmanager
from dataclasses import replace

from keymend.common.daemon.waiting import ended
from keymend.common.errors import BlockError, Reason
from keymend.common.protocol.block import Block
from keymend.common.protocol.entry import Entry
from keymend.common.protocol.leakage import Disclosed
from keymend.common.protocol.report import Report, was_delivered
from keymend.common.protocol.transcript import Role
from keymend.common.protocol.uses import MAX_USES, TOO_MANY, Uses, total_bits
from keymend.common.state.ledger import Ledger, Twin


class Repeats:
    def __init__(self, ledger: Ledger, role: Role) -> None:
        self._ledger, self._role = ledger, role
        self._under_way: dict[bytes, dict[asyncio.Future[None], bool]] = {}  # by bits: its end, and if secret

    @asynccontextmanager
    async def turn(self, block: Block) -> AsyncIterator[None]:
        """An attempt at a secret key has its bits to itself, and so has one that maps samples."""
        secret = block.terms is not None or block.has_samples
        while rival := next(
            (end for end, alone in self._under_way.get(block.fingerprint, {}).items() if secret or alone),
            None,
        ):
            await ended(rival)
        own, all_of_them = asyncio.Future[None](), self._under_way.setdefault(block.fingerprint, {})
        all_of_them[own] = secret
        try:
            yield
        finally:
            del all_of_them[own]
            if not all_of_them:
                del self._under_way[block.fingerprint]
            own.set_result(None)

    async def look_up(self, block: Block, peers_ids: Collection[str] = ()) -> tuple[Uses, Entry | None]:
        """Refuses a block that a key stands in the way of.

        Nothing more may be said about bits whose secret key is out, so they can be reconciled only from the
        stored outcome. That is the entry, if there is one.
        """
        twins = await self._ledger.twins(block, MAX_USES + 1)
        for twin in twins:
            if (twin.closed or twin.in_doubt) and (twin.secret or block.terms):
                return {}, await self._original(block, twin)
        uses = {twin.id: self._charged(twin.disclosed) for twin in twins}
        if len(uses) > MAX_USES:
            return {TOO_MANY: Disclosed(max(total_bits(uses), block.bits.size))}, None
        return uses | (await self.uses_under(peers_ids) if peers_ids else {}), None

    async def uses_under(self, block_ids: Collection[str]) -> dict[str, Disclosed]:
        found = await self._ledger.disclosed_under(block_ids)
        return {name: self._charged(disclosed) for name, disclosed in found.items()}

    def _charged(self, disclosed: Disclosed) -> Disclosed:
        """Under another id the bases may differ, so test bits count, each site's among its own words."""
        tested = disclosed.tested_bits
        own = Disclosed(told_bits=tested) if self._role is Role.ALICE else Disclosed(sampled_bits=tested)
        return replace(disclosed, tested_bits=0) + own

    async def _original(self, block: Block, twin: Twin) -> Entry:
        entry = await self._ledger.entry(twin.id) if twin.closed and not block.terms else None
        if (
            entry is None
            or entry.outcome is None
            or block.layout
            or entry.layout
            or was_delivered(entry.outcome.report)
        ):
            raise key_is_out(twin.id, certain=twin.closed)
        # As if wholly disclosed: any key that is made of them again gives the first away.
        plain = Report(**Report.to_dict(entry.outcome.report))
        report = replace(plain, block_id=block.id, disclosed_elsewhere_bits=block.bits.size)
        return Entry(block.fingerprint, closed=True, outcome=replace(entry.outcome, report=report))


def key_is_out(block_id: str | None = None, *, certain: bool = True) -> BlockError:
    under = "another id" if block_id is None else f"the id {block_id!r}"
    return BlockError(
        Reason.ID_REUSED,
        f"these bits {'gave' if certain else 'may have given'} a key under {under}, and a second would "
        f"give it away; discard the block{'' if certain else ', and retry that one'}",
    )
