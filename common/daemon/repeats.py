"""Finds the earlier blocks that share bits with a block, and keeps such blocks from running side by side.

A *fingerprint* identifies a block's exact input. Blocks that share only some bits are found by *marks*, which
are hashes of short stretches of the bits. *Anchors* are the few marks that the leak ledger stores. A *rival*
is an open attempt that matches a block, and may not run at the same time as it.
"""

import asyncio
from collections.abc import AsyncIterator, Collection, Sequence
from contextlib import asynccontextmanager
from functools import partial

from keymend.common.bits import BitString
from keymend.common.block.block import Block
from keymend.common.block.trace import Search
from keymend.common.errors import BlockError, Reason
from keymend.common.leakage.account import Account
from keymend.common.leakage.duplicates import Duplicates
from keymend.common.leakage.relatives import Matches, RecentBlocks, duplicates_of, with_test_told
from keymend.common.service.waiting import ended
from keymend.common.state.leak_ledger import LeakLedger
from keymend.common.wire.transcript import Role


class Repeats:
    """Looks for a block's duplicates in the leak ledger, and among the recent blocks in memory."""

    def __init__(self, ledger: LeakLedger, role: Role) -> None:
        self._ledger, self._role = ledger, role
        self.recent = RecentBlocks()
        # The open attempts are filed by fingerprint. Each has a future that is set when it ends, and a flag
        # that says whether it must run alone.
        self._under_way: dict[bytes, dict[asyncio.Future[None], bool]] = {}

    async def refuse_known(self, block: Block) -> None:
        """Refuses a block at once if exactly these bits may have given a key that rules out another.

        This looks only for the same fingerprint. `turn` finds the blocks that share just some of the bits.
        """
        matches = Matches({block.fingerprint})
        duplicates_of(block, self._role, await self._ledger.relatives(block, matches), matches)

    @asynccontextmanager
    async def turn(self, block: Block) -> AsyncIterator[Duplicates]:
        """Waits for the block's rivals to end, and yields what was disclosed of its bits under other ids.

        It refuses the block if an earlier key rules it out. An attempt at a secret key must run alone, with
        no other attempt on the same bits, and so must one that maps quadratures.
        """
        _, search, matches = await self._meet(block)
        rivals, own = self._rivals(block, matches.all), asyncio.Future[None]()
        self._under_way.setdefault(block.fingerprint, {})[own] = block.is_checked
        try:
            for rival in rivals:
                await ended(rival)
            yield duplicates_of(
                block, self._role, await self._ledger.relatives(block, matches, search), matches
            )
        finally:
            del self._under_way[block.fingerprint][own]
            if not self._under_way[block.fingerprint]:
                del self._under_way[block.fingerprint]
            own.set_result(None)

    async def meet_derived(self, block: Block, strings: Sequence[BitString], account: Account) -> list[int]:
        """Charges the account for earlier blocks that had any of `strings`, and returns the strings' anchors.

        The strings are bits that were derived from this block's input, for example by sifting. If a rival has
        some of them, the block fails as busy.
        """
        found = []
        for bits in strings:
            anchors, search, matches = await self._meet(block, bits)
            if self._rivals(block, matches.all - {block.fingerprint}):
                raise BlockError(Reason.BUSY, "another open block has some of the same bits")
            relatives = await self._ledger.relatives(block, matches, search)
            account.recall(duplicates_of(block, self._role, relatives, matches))
            found += anchors
        return found

    async def remember_key(self, block: Block, key: BitString) -> None:
        """Stores the anchors of a block's key, so that the key is recognised if it comes back as a block."""
        anchors, _, _ = await self._meet(block, key)
        await self._ledger.add_anchors(block, anchors)

    async def duplicates_under(self, block_ids: Collection[str]) -> Duplicates:
        """Returns what this site disclosed under ids that the other site names, whatever its bits were."""
        found = await self._ledger.disclosed_under(block_ids) if block_ids else {}
        return {name: with_test_told(disclosed, self._role) for name, disclosed in found.items()}

    async def _meet(
        self, block: Block, derived: BitString | None = None
    ) -> tuple[list[int], Search, Matches]:
        """Looks for the block's bits, or for `derived` bits, among the recent blocks, and adds them there.

        It returns their anchors, the marks to look up in the leak ledger, and the recent blocks that match.
        """
        scan = partial(self.recent.scan, block, derived)
        trace, anchors, search = scan() if block.is_quick_to_scan else await asyncio.to_thread(scan)
        return anchors, search, self.recent.meet(trace, anchors, search, block.fingerprint)

    def _rivals(self, block: Block, fingerprints: set[bytes]) -> list[asyncio.Future[None]]:
        """Returns a future for the end of each open attempt, under these fingerprints, that is a rival."""
        open_ones = (self._under_way.get(fingerprint, {}).items() for fingerprint in fingerprints)
        return [end for attempts in open_ones for end, alone in attempts if alone or block.is_checked]
