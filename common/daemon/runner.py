"""Takes each block from the node to its outcome: looks it up, provides for it, tries it, and delivers it."""

import asyncio
import logging
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import (
    AbstractAsyncContextManager,
    AbstractContextManager,
    AsyncExitStack,
    contextmanager,
    suppress,
)
from dataclasses import replace
from functools import partial
from typing import Generic, TypeVar

from keymend.common.block.block import Block
from keymend.common.block.outcome import Outcome, attempt_mark
from keymend.common.block.report import was_delivered
from keymend.common.daemon.admission import Admission, require_same_input
from keymend.common.daemon.block_log import note_error, note_success
from keymend.common.daemon.peer_link import PeerLink, require_common_key
from keymend.common.daemon.turnstile import Turnstile
from keymend.common.errors import REPORTED, RETRY_ADVICE, BlockError, Reason, in_words
from keymend.common.link.channel import Incoming, SessionChannel
from keymend.common.service.logs import log
from keymend.common.session.attempt import Attempt, Context
from keymend.common.session.ending import failure_fields, failure_of
from keymend.common.session.entry import UNTRIED, Entry
from keymend.common.session.refill import pads_from
from keymend.common.state.pool import Pad
from keymend.common.state.store import StateError
from keymend.common.wire.transcript import Role, Traffic
from keymend.v1 import node_pb2 as api
from keymend.v1 import peer_pb2 as wire

Reply = TypeVar("Reply")

# Up to so many bits, times the pads, hashing a refill takes less time than handing it to a thread.
_QUICK_REFILL_BITS = 1 << 24


class BlockFailed(Exception):
    """Says that an attempt ran and gave no key, so that the node gets a report and not an error."""

    def __init__(self, error: BlockError, attempt: Attempt, traffic: Traffic) -> None:
        self.error, self.report = error, failure_of(attempt, error, traffic)


class Runner(ABC, Generic[Incoming]):
    """Runs one site's blocks. Alice and Bob each add how they hold a session with the other."""

    def __init__(self, peer: PeerLink[Incoming]) -> None:
        self.peer: PeerLink[Incoming] = peer
        self.site, self.settings = peer.site, peer.site.settings
        self.admission = Admission(self.settings, self._run_and_deliver, self._refused)
        self._turnstile = Turnstile()

    @abstractmethod
    def connected(self) -> AbstractAsyncContextManager[None]:
        """Keeps up this site's end of the peer link, for as long as the context lasts."""

    @abstractmethod
    async def attempt(self, block: Block, entry: Entry) -> Outcome | None:
        """Holds one session. Returns None if that has only cleared the way for the next."""

    @abstractmethod
    def tell_refusal(self, block_id: str, error: BlockError) -> None:
        """Spares the other node a wait for a block that was turned away here."""

    @abstractmethod
    async def reserve_pad(self, block: Block) -> AbstractContextManager[object]:
        """Sets a pad aside for a block that will spend one, or refuses the block."""

    def add_own_status(self, status: api.GetStatusResponse) -> None:
        """Fills in the fields that only this site has."""

    async def step(
        self, block: Block, receive: Callable[[Incoming], Reply], message: Incoming, threads: Executor
    ) -> Reply:
        """Gives a message to a session. A short block's step runs on the event loop, which is quicker."""
        if block.size > block.method.quick_step_bits:
            return await asyncio.wrap_future(threads.submit(receive, message))
        first = (
            message.HasField("open") if isinstance(message, wire.BobMessage) else message.HasField("accept")
        )
        await self._turnstile.wait(first)
        return receive(message)

    async def refill_of(self, block: Block, outcome: Outcome | None, done: wire.Done, pad: Pad) -> bytes:
        """Returns the pads that a block adds to the pool, if it adds any."""
        if not (outcome and done.refill_pads):
            return b""
        refill = partial(outcome.refill, block.data, self.site.kernel)
        quick = outcome.unhashed and block.size * done.refill_pads <= _QUICK_REFILL_BITS
        return pads_from(refill() if quick else await self.site.compute(refill), pad.secret)

    @contextmanager
    def conversation(self, channel: SessionChannel[Incoming], attempt: Attempt) -> Iterator[None]:
        """Wraps a session, so that the peer hears how it ends, and a failed attempt gets its report."""
        try:
            yield
        except BlockError as error:
            channel.close(error)
            if error.reason not in REPORTED:
                raise
            raise BlockFailed(error, attempt, channel.transcript.traffic) from None
        except asyncio.CancelledError:
            channel.close(self.admission.interruption())
            raise
        except Exception as error:
            channel.close(self.site.internal_error(error))
            raise
        channel.close()

    @contextmanager
    def before_session(self, block: Block, entry: Entry, *, tell_peer: bool = True) -> Iterator[None]:
        """Wraps what may turn a block away before its session, so that the other site hears of that."""
        try:
            yield
        except StateError as error:
            self.tell_refusal(block.id, self.site.internal_error(error))
            raise
        except BlockError as error:
            if tell_peer and error.reason is not Reason.PEER_UNREACHABLE:
                self.tell_refusal(block.id, error)
            if error.reason not in REPORTED:
                raise
            unstarted = Attempt(block, Context(self.settings.limits, {}, entry))
            raise BlockFailed(error, unstarted, Traffic()) from None

    async def _run_and_deliver(self, block: Block) -> Outcome:
        """Runs a block, and puts its key in the key store if it has room claimed there."""
        delivery = self.peer.delivery
        try:
            outcome = await self._run(block)
            if was_delivered(outcome.report) and delivery.store.has_claim(block.id):
                key = await self.site.compute(outcome.key, block.data, self.site.kernel)
                name = attempt_mark(outcome.attempt, outcome.seed)
                await delivery.deposit(block.id, name, key.data[: key.size // 8])
            return outcome
        finally:
            if delivery.store.has_claim(block.id):
                retry_due = True
                try:
                    retry_due = await self._peer_may_hold_key(block, whatever_its_bits=True)
                finally:
                    delivery.give_up(block.id, retry_due)

    async def _run(self, block: Block) -> Outcome:
        """Returns a block's stored outcome, or else holds sessions until one gives an outcome or fails."""
        try:
            outcome = None
            while outcome is None:
                entry = await self._entry_for(block)
                if entry.closed and entry.outcome:
                    return entry.outcome.repeated()
                if block.terms and entry.terms_mark not in (None, block.terms_mark) and not entry.unconfirmed:
                    block = replace(block, terms_changed=True)
                async with AsyncExitStack() as provisions:
                    await self._provide_for(block, entry, provisions)
                    outcome = await self.attempt(block, entry)
        except asyncio.CancelledError:
            note_error(self.site.metrics, block.id, self.admission.interruption())
            raise
        except Exception as error:
            return await self._failure(block, error)
        note_success(self.site.metrics, block, outcome.report)
        await self.site.link_memory.note_block()
        return outcome

    async def _entry_for(self, block: Block) -> Entry:
        """Looks the block's id up, and refuses the block if that id belongs to another."""
        with self.before_session(block, UNTRIED):  # A look-up can fail with a write whose commit it shares.
            entry = await self.site.results.entry(block.id)
            if not (same_bits := block.has_digest(entry.digest)) and (entry.lapsed or entry.is_blank):
                await self.site.results.free_id(block.id)
        if entry.is_blank or (entry.lapsed and not same_bits):
            return UNTRIED
        require_same_input(block.id, same_bits, entry.layout == block.layout)
        if entry.closed and entry.outcome is None:
            raise BlockError(
                Reason.ID_REUSED, f"block {block.id!r} was reconciled, and its result has expired"
            )
        return entry

    async def _provide_for(self, block: Block, entry: Entry, provisions: AsyncExitStack) -> None:
        """Sets aside a pad, and room for the block's outcome and its key, before anything is disclosed."""
        # An outcome has a mask of discards, Bob's corrections and a secret key's seed. A further quarter
        # allows for pads, or for a bad QBER.
        masks = 1 + (self.settings.role is Role.BOB) + bool(block.terms) + block.data.stored_bits_a_bit
        size = 0 if entry.outcome else masks * len(block.data.bits.data) * 5 // 4
        with self.before_session(block, entry):
            if block.deliver and not entry.unconfirmed:  # An earlier attempt's key needs that one's claim.
                self.peer.delivery.claim(block)
            if self.site.spends_pad(block, entry):
                require_common_key((await self.peer.wait(self.settings.link_seconds)).key)
                provisions.enter_context(await self.reserve_pad(block))
            await provisions.enter_async_context(self.site.space.room_for(size))

    async def _failure(self, block: Block, cause: Exception) -> Outcome:
        """Returns the report of an attempt that was tried, or raises the error of one that was not."""
        known = cause.error if isinstance(cause, BlockFailed) else cause
        error = known if isinstance(known, BlockError) else self.site.internal_error(cause)
        retry_due = error.reason is not Reason.ID_REUSED and await self._peer_may_hold_key(block)
        level = logging.WARNING if error is known else logging.ERROR
        error = error.with_remedy(in_words(error.remedy, RETRY_ADVICE * retry_due))
        error.peer_may_hold_key = retry_due
        if not isinstance(cause, BlockFailed):
            note_error(self.site.metrics, block.id, error, level)
            raise error from None
        self.site.metrics.count_failure(error.reason)
        report = replace(cause.report, **failure_fields(error))
        log("block", logging.WARNING, **report.to_dict())
        return Outcome(report)

    async def _peer_may_hold_key(self, block: Block, whatever_its_bits: bool = False) -> bool:
        """Says whether the ledger shows an attempt that may have given the other site a key."""
        with suppress(StateError):
            entry = await self.site.results.entry(block.id, masks=False)
            same_bits = whatever_its_bits or block.has_digest(entry.digest)
            return same_bits and (entry.closed or bool(entry.unconfirmed))
        return True

    def _refused(self, block_id: str, error: BlockError) -> None:
        note_error(self.site.metrics, block_id, error)
        self.tell_refusal(block_id, error)
