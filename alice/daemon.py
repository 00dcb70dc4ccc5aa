"""Alice's daemon: pairs her node's blocks with Bob's sessions, and writes the ledger before she speaks."""

from __future__ import annotations

import asyncio
import hmac
import logging
import time
from collections.abc import Awaitable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import (
    AbstractAsyncContextManager,
    AbstractContextManager,
    contextmanager,
    nullcontext,
)
from functools import partial

from keymend.alice.inquiry import Inquiry
from keymend.alice.listener import Listener
from keymend.alice.pairing import Opening, Pairing
from keymend.alice.session import AliceSession
from keymend.common.block.block import Block, check_id
from keymend.common.block.outcome import Outcome
from keymend.common.cores import usable_cores
from keymend.common.daemon.party import Party
from keymend.common.errors import BlockError, ProtocolError, Reason, expect, from_the_peer
from keymend.common.leakage.duplicates import duplicates_message, read_duplicates
from keymend.common.link.channel import SessionChannel
from keymend.common.service import tls, waiting
from keymend.common.service.logs import log
from keymend.common.service.settings import Settings
from keymend.common.session.attempt import Attempt
from keymend.common.session.entry import Entry
from keymend.common.state.pool import Pad
from keymend.common.state.store import Store
from keymend.common.state.write_ahead import WriteAhead
from keymend.common.wire.fields import read_abort
from keymend.common.wire.transcript import Role
from keymend.v1 import peer_pb2 as wire

BobChannel = SessionChannel[wire.BobMessage]


class Alice(Party[wire.BobMessage]):
    def __init__(self, settings: Settings, credentials: tls.Credentials, store: Store) -> None:
        super().__init__(settings, credentials, store)
        self.threads = ThreadPoolExecutor(usable_cores(), "step")
        self._pairing = Pairing()
        self._in_flight = asyncio.Semaphore(settings.max_blocks_in_flight)
        self._attempts: dict[str, tuple[BobChannel, asyncio.Event]] = {}
        self.listener = Listener(self, self._on_session)
        self._greeters: set[asyncio.Task[None]] = set()

    def connected(self) -> AbstractAsyncContextManager[None]:
        return self.listener.listening()

    def certificate_problem(self) -> str | None:
        expiry = self.listener.bobs_expiry
        bobs = tls.expiry_problem("Bob's certificate", expiry) if expiry else None
        return super().certificate_problem() or bobs

    def tell_refusal(self, block_id: str, error: BlockError) -> None:
        self._pairing.refuse_here(block_id, error)

    async def pad_reserved(self, block: Block) -> AbstractContextManager[object]:
        # Bob holds such a block back until the pool can take it, so it is checked once he opens it.
        return nullcontext() if self.pool_level_for(block) else await super().pad_reserved(block)

    async def attempt(self, block: Block, entry: Entry) -> Outcome:
        with self.refusing(block, entry):
            await self.repeats.refuse_known(block)
        with self.reporting(block, entry):  # Bob may have turned it away
            opening = await self._wait_for_bob(block.id)
        channel, message = opening.channel, opening.message
        channel.allow(block)
        session = AliceSession(block, self.settings.limits, self.link_memory.notes, entry.disclosed)
        session.account.ledger_bits = block.ledger_bits(Role.ALICE)
        session.attempt.pool_level_bits = self.pool_level_for(block)
        session.attempt.mapping = entry.mapping if block.has_samples else None
        with self._under_way(block.id, channel), self.conversation(channel, session.attempt):
            if session.attempt.pool_level_bits:
                self.pool.require_pad()
            async with self.repeats.turn(block) as duplicates:
                session.attempt.recall(duplicates)
                session.attempt.recall(
                    await self.repeats.duplicates_under(read_duplicates(message.open.duplicates))
                )
                return await self._correct(session, channel, message)

    async def _correct(self, session: AliceSession, channel: BobChannel, message: wire.BobMessage) -> Outcome:
        block, attempt, key_anchors = session.block, session.attempt, list[int]()
        async with self._in_flight, WriteAhead(self.ledger, attempt, Role.ALICE) as ahead:
            while not message.HasField("done"):
                reply = await self.step(block, session.receive, message)
                if reply.HasField("sifted"):
                    key_anchors = await self._meet_sifted(attempt)
                    reply.duplicates.extend(duplicates_message(attempt.duplicates))
                # A block that waited for its turn may have lost its link meanwhile.
                await channel.check_quiet()
                writes = self._noted_reach(channel, message)
                if key_anchors and (attempt.account.attempt.told_bits or attempt.account.sampled_bits):
                    writes.append(self.ledger.add_anchors(block, key_anchors))
                    key_anchors = []
                await _together(writes, ahead.cover())
                channel.send(reply)
                message = await channel.receive(self.settings.round_seconds)
            return await self._close(session, channel, message)

    async def _meet_sifted(self, attempt: Attempt) -> list[int]:
        """Charges for any bits that a node has sifted from the same rows before. Returns their anchors."""
        anchors = []
        for form in attempt.take_sifted_forms():
            duplicates, own = await self.repeats.meet_key(attempt.block, form)
            attempt.recall(duplicates)
            anchors += own
        return anchors

    def _noted_reach(self, channel: BobChannel, message: wire.BobMessage) -> list[asyncio.Future[None]]:
        """Stores the reach of an Open. Only a tagged one counts, or a forger could empty Bob's pool."""
        opening, key = message.open, channel.link_key
        if key and opening.instance and hmac.compare_digest(opening.reach_tag, key.reach_tag(opening)):
            return [self.pad_counters.note_reach(opening.reach, opening.instance)]
        return []

    @contextmanager
    def _under_way(self, block_id: str, channel: BobChannel) -> Iterator[None]:
        ended = asyncio.Event()
        self._attempts[block_id] = channel, ended
        try:
            yield
        finally:
            del self._attempts[block_id]
            ended.set()

    async def _wait_for_bob(self, block_id: str) -> Opening:
        deadline = time.monotonic() + self.settings.partner_seconds
        paired = self._pairing.expect(block_id)
        try:
            while not paired.done():
                if (left := deadline - time.monotonic()) <= 0:
                    raise _no_partner(Role.BOB, self.settings.partner_seconds)
                await self.link_state.wait(self.settings.link_seconds)
                await waiting.ended(paired, min(left, 0.5))
        except BaseException:
            if not paired.cancel() and paired.exception() is None:
                paired.result().channel.close(self.admission.interruption())
            raise
        return paired.result()

    async def _close(self, session: AliceSession, channel: BobChannel, message: wire.BobMessage) -> Outcome:
        block, done = session.block, message.done
        pad = await self._take_pad(block.id, done, required=block.terms is not None)
        session.attempt.authenticated = pad is not None
        await self._verify(channel, pad, done)
        finish = partial(session.finish, message, channel.transcript.traffic)
        # Only working out what was discarded is worth a hand-over to a thread.
        outcome = await self.compute(finish) if session.account.discarded_bits else finish()
        if pad and (refill := await self.refill_of(block, outcome, done, pad)):
            await self.pool.acknowledge(block.id, pad, refill)
        await self._mark_key(block, outcome)
        writes = [self.pad_counters.note_checked(done.pad_counter)] if pad else []
        await _together(writes, self.ledger.keep(block, session.attempt.agreed, outcome))
        await _send_close(channel, pad)
        return outcome

    async def _mark_key(self, block: Block, outcome: Outcome) -> None:
        """Marks a reconciled key that is new to the ledger, since it may come again as a block."""
        report = outcome.report
        if not block.terms and (block.has_samples or report.key_bits < report.input_bits):
            await self.repeats.remember_key(block, await self.compute(outcome.key, block.bits))

    async def _take_pad(self, block_id: str, done: wire.Done, *, required: bool) -> Pad | None:
        if not (required or self.settings.wegman_carter or done.HasField("pad")):
            return None
        return await self.pool.take_named(block_id, done.pad, refills=done.refill_pads > 0)

    async def _verify(self, channel: BobChannel, pad: Pad | None, done: wire.Done) -> None:
        if pad:
            channel.transcript.verify(Role.BOB, pad.secret, channel.last_mac)
            await self.pool.drop_unacknowledged(done.unacknowledged_pads)

    def _on_session(self, channel: BobChannel) -> None:
        task = asyncio.create_task(self._greet(channel))
        self._greeters.add(task)
        task.add_done_callback(self._greeters.discard)

    async def _greet(self, channel: BobChannel) -> None:
        """Looks after a session until a block from the node takes it over."""
        try:
            message = _compact(await channel.receive(None))
            opening = message.open
            expect(message.HasField("open") and opening.wait_seconds >= 0, "a session starts with Open")
            with from_the_peer():
                check_id(opening.block_id)
            if opening.HasField("refusal"):
                self._pairing.refuse_for_bob(opening.block_id, read_abort(opening.refusal))
                channel.close()
            elif opening.unconfirmed_attempt:
                await self._answer_inquiry(channel, message)
            else:
                await self._wait_for_node(channel, message)
        except BlockError as error:
            channel.close(error)
        except Exception as error:
            failure = self.internal_error(error)
            log("session_error", logging.ERROR, reason=str(failure))
            channel.close(failure)

    async def _wait_for_node(self, channel: BobChannel, message: wire.BobMessage) -> None:
        keeper, block_id = asyncio.current_task(), message.open.block_id
        assert keeper is not None
        opening = Opening(channel, message, keeper)
        if self._pairing.offer(block_id, opening):
            return
        seconds = min(message.open.wait_seconds or float("inf"), self.settings.partner_seconds)
        try:
            async with asyncio.timeout(seconds):
                await channel.receive(None)
            raise ProtocolError("Bob spoke before Alice accepted")
        except TimeoutError:
            raise _no_partner(Role.ALICE, seconds) from None
        finally:
            self._pairing.withdraw(block_id, opening)

    async def _answer_inquiry(self, channel: BobChannel, message: wire.BobMessage) -> None:
        """Tells Bob how the attempt ended whose Close he missed."""
        block_id = message.open.block_id
        if block_id in self._attempts:
            # Its Done may still be on the way, and must not finish it after the verdict.
            earlier, ended = self._attempts[block_id]
            earlier.interrupt(BlockError(Reason.CANCELLED, "Bob opened the block again"))
            await ended.wait()
        entry = await self.ledger.entry(block_id, masks=False)
        inquiry = Inquiry(message, entry)
        try:
            verdict = inquiry.verdict()
        except BlockError as error:
            self._pairing.refuse_for_bob(block_id, error)
            raise
        await asyncio.gather(*self._noted_reach(channel, message))
        channel.send(verdict)
        message = await channel.receive(self.settings.round_seconds)
        inquiry.receive(message)
        pad = await self._take_pad(block_id, message.done, required=bool(entry.terms_mark))
        await self._verify(channel, pad, message.done)
        if pad:
            await self.pad_counters.note_checked(message.done.pad_counter)
        if inquiry.exposed:
            log("key_exposed", logging.WARNING, block_id=block_id)
            await self.ledger.drop_outcome(block_id)
            raise BlockError(
                Reason.ID_REUSED, "Bob disclosed more after Alice released her key; discard it there"
            )
        await _send_close(channel, pad)
        channel.close()


async def _together(writes: list[asyncio.Future[None]], last: Awaitable[None]) -> None:
    """Waits for writes that are queued already, and one more, which then share a commit."""
    try:
        await last
    finally:
        for write in writes:
            await write


def _compact(message: wire.BobMessage) -> wire.BobMessage:
    """An Open may wait long, and once parsed it holds the memory of every field that was repeated."""
    return wire.BobMessage.FromString(message.SerializeToString())


async def _send_close(channel: BobChannel, pad: Pad | None) -> None:
    if pad:
        await pad.spent()
    channel.post(channel.seal(wire.AliceMessage(close=wire.Close()), pad.secret if pad else None))


def _no_partner(role: Role, seconds: float) -> BlockError:
    return BlockError(
        Reason.PARTNER_TIMEOUT, f"the {role} node did not submit this block id within {seconds:g} s"
    )
