"""Alice's daemon. It pairs her node's blocks with Bob's sessions, and writes the ledger before she speaks."""

import asyncio
import time
from collections.abc import Awaitable
from contextlib import AbstractAsyncContextManager, AbstractContextManager, nullcontext
from functools import partial

from keymend.alice.authentication import BobChannel, authenticate, note_reach, send_close
from keymend.alice.greeter import Greeter, no_partner
from keymend.alice.listener import Listener
from keymend.alice.pairing import Opening
from keymend.alice.session import AliceSession
from keymend.common.block.block import Block
from keymend.common.block.outcome import Outcome
from keymend.common.daemon.runner import Runner
from keymend.common.daemon.site import Site
from keymend.common.errors import BlockError
from keymend.common.leakage.duplicates import duplicates_message, read_duplicates
from keymend.common.service import waiting
from keymend.common.session.entry import Entry
from keymend.common.state.write_ahead import WriteAhead
from keymend.common.wire.transcript import Role
from keymend.v1 import peer_pb2 as wire


class Alice(Runner[wire.BobMessage]):
    """Runs each of her node's blocks in the session that Bob opens for it."""

    def __init__(self, site: Site) -> None:
        self._greeter = Greeter(site)
        self.listener = Listener(site, self._greeter.greet)
        super().__init__(self.listener)
        self._in_flight = asyncio.Semaphore(site.settings.max_blocks_in_flight)

    def connected(self) -> AbstractAsyncContextManager[None]:
        return self.listener.listening()

    def tell_refusal(self, block_id: str, error: BlockError) -> None:
        self._greeter.pairing.refuse_here(block_id, error)

    async def reserve_pad(self, block: Block) -> AbstractContextManager[object]:
        # Bob holds a block that may refill back until the pool can take it, so it is checked later.
        return nullcontext() if self.site.pool_level_for(block) else self.site.pool.reserve(block.id)

    async def attempt(self, block: Block, entry: Entry) -> Outcome:
        repeats = self.site.repeats
        with self.before_session(block, entry):
            await repeats.refuse_known(block)
        with self.before_session(block, entry, tell_peer=False):  # Bob himself may have turned it away.
            channel, message, _ = await self._wait_for_bob(block.id)
        channel.allow(block)
        session = AliceSession(block, self.site.context_for(block, entry))
        with self._greeter.under_way(block.id, channel), self.conversation(channel, session.attempt):
            if session.attempt.context.pool_level_bits:
                self.site.pool.require_pad()
            async with repeats.turn(block) as duplicates:
                session.account.recall(duplicates)
                session.account.recall(
                    await repeats.duplicates_under(read_duplicates(message.open.duplicates))
                )
                try:
                    return await self._converse(session, channel, message)
                except BlockError as error:
                    session.note_failure(error)
                    raise

    async def _wait_for_bob(self, block_id: str) -> Opening:
        """Returns Bob's Open for the block. It gives up early if the link stays down."""
        deadline = time.monotonic() + self.settings.partner_seconds
        paired = self._greeter.pairing.expect(block_id)
        try:
            while not paired.done():
                if (left := deadline - time.monotonic()) <= 0:
                    raise no_partner(Role.BOB, self.settings.partner_seconds)
                await self.peer.wait(self.settings.link_seconds)
                await waiting.ended(paired, min(left, 0.5))
        except BaseException:
            if not paired.cancel() and paired.exception() is None:
                paired.result().channel.close(self.admission.interruption())
            raise
        return paired.result()

    async def _converse(
        self, session: AliceSession, channel: BobChannel, message: wire.BobMessage
    ) -> Outcome:
        """Answers Bob's messages until he is done, and then closes the block."""
        site, block, account, derived_anchors = self.site, session.block, session.account, list[int]()
        async with (
            self._in_flight,
            WriteAhead(site.ledger, site.results, session.attempt, Role.ALICE) as ahead,
        ):
            while not message.HasField("done"):
                reply = await self.step(block, session.receive, message, site.threads)
                if derived := session.attempt.take_derived():
                    derived_anchors = await site.repeats.meet_derived(block, derived, account)
                    reply.duplicates.extend(duplicates_message(account.duplicates))
                await channel.check_quiet()  # A block that waited for its turn may have lost its link.
                writes = note_reach(site, channel, message.open)
                if derived_anchors and account.attempt.shows_key:
                    writes.append(site.ledger.add_anchors(block, derived_anchors))
                    derived_anchors = []
                await _together(writes, ahead.cover())
                channel.send(reply)
                message = await channel.receive(self.settings.round_seconds)
            return await self._close(session, channel, message)

    async def _close(self, session: AliceSession, channel: BobChannel, message: wire.BobMessage) -> Outcome:
        """Authenticates Bob's Done, stores the outcome and any refill, and only then sends Close."""
        site, block, done = self.site, session.block, message.done
        pad = await authenticate(site, channel, block.id, done, bool(block.terms))
        finish = partial(session.finish, message, channel.transcript.traffic)
        # Only working out what was discarded takes long enough to be worth a thread.
        outcome = await site.compute(finish) if session.account.discarded_bits else finish()
        if pad and (refill := await self.refill_of(block, outcome, done, pad)):
            await site.pool.acknowledge(block.id, pad, refill)
        is_new = not block.data.key_is_in_bits or outcome.report.key_bits < outcome.report.input_bits
        if is_new and not block.terms:  # The ledger must know such a key, as it may come back as a block.
            await site.repeats.remember_key(block, await site.compute(outcome.key, block.data))
        writes = [site.pad_counters.note_checked(done.pad_counter)] if pad else []
        await _together(writes, site.results.keep(block, session.account.of_both_sites, outcome))
        await send_close(channel, pad)
        return outcome


async def _together(writes: list[asyncio.Future[None]], last: Awaitable[None]) -> None:
    """Waits for writes that are queued already, and for one more, so that they all share a commit."""
    try:
        await last
    finally:
        for write in writes:
            await write
