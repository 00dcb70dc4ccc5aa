"""What Alice's daemon and Bob's have in common: a block's way from the node to its outcome."""

from __future__ import annotations

import asyncio
import logging
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import (
    AbstractAsyncContextManager,
    AbstractContextManager,
    AsyncExitStack,
    asynccontextmanager,
    contextmanager,
    suppress,
)
from dataclasses import replace
from functools import partial
from importlib.metadata import version
from typing import Any, Generic, ParamSpec, TypeVar

import grpc

from keymend.common.block.block import Block
from keymend.common.block.methods import METHODS
from keymend.common.block.outcome import Outcome, attempt_mark, repeated
from keymend.common.block.report import hint_was_wrong, was_delivered
from keymend.common.daemon.admission import Admission, other_bits, other_layout
from keymend.common.daemon.repeats import Repeats
from keymend.common.daemon.turnstile import Turnstile
from keymend.common.delivery.delivery import Delivery
from keymend.common.errors import (
    NO_COMMON_KEY,
    REPORTED,
    RETRY_ADVICE,
    BlockError,
    ProtocolError,
    Reason,
    SetupError,
)
from keymend.common.ldpc.decoder import choose_kernel
from keymend.common.link.channel import Incoming, SessionChannel
from keymend.common.link.link import PROTOCOL_VERSION, Link, LinkState, Stream
from keymend.common.link.silence import TcpConnection
from keymend.common.service.logs import log
from keymend.common.service.metrics import Metrics
from keymend.common.service.settings import Settings
from keymend.common.service.tls import MAX_PEER_MESSAGE_BYTES, Credentials, expiry_problem
from keymend.common.session.attempt import Attempt
from keymend.common.session.ending import failure_of
from keymend.common.session.entry import UNTRIED, Entry
from keymend.common.session.refill import WEAKEST_REFILL_EPSILON, pads_from
from keymend.common.state import pads
from keymend.common.state.ledger import Ledger
from keymend.common.state.link_memory import LinkMemory
from keymend.common.state.pad_counters import PadCounters, restored_site
from keymend.common.state.pool import Pad, PadPool
from keymend.common.state.space import Space
from keymend.common.state.store import StateError, Store
from keymend.common.wire.fields import read_text
from keymend.common.wire.link_key import LinkKey
from keymend.common.wire.transcript import Role, Traffic
from keymend.v1 import peer_pb2 as wire

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")

# How grpc.aio says that a stream is gone.
STREAM_ERRORS = grpc.RpcError, grpc.aio.BaseError, asyncio.InvalidStateError
_MAX_VERSION_LENGTH, _GREETING_SECONDS = 32, 1
_BATCH_ROOM_BYTES = 3 << 20  # on top of the byte a bit that one message may have


class BlockFailed(Exception):
    """An attempt ran and gave no key: the node gets a report."""

    def __init__(self, outcome: Outcome, reason: Reason) -> None:
        self.outcome = outcome
        self.reason = reason


def require_common_key(key: LinkKey | None) -> LinkKey:
    """Without one, the sites have not compared their places, and a pad might be used twice."""
    if key is None:
        raise BlockError(Reason.POOL_EMPTY, NO_COMMON_KEY)
    return key


class Party(ABC, Generic[Incoming]):
    threads: ThreadPoolExecutor  # each side brings its own

    def __init__(self, settings: Settings, credentials: Credentials, store: Store) -> None:
        try:
            self.kernel = choose_kernel(settings.kernel)
        except ValueError as error:
            raise SetupError(str(error)) from None
        self.settings = settings
        self.credentials = credentials
        self.hello = wire.Hello(
            protocol_version=PROTOCOL_VERSION,
            wegman_carter=settings.wegman_carter,
            version=version("keymend"),
        )
        self.store = store
        self.ledger = Ledger(store, settings.state_dir)
        self.repeats = Repeats(self.ledger, settings.role)
        self.link_memory = LinkMemory(store)
        self.pool = PadPool(store)
        self.pad_counters = PadCounters(store, self.pool)
        self.space = Space(settings.state_dir, store)
        self.restore_problem: str | None = None
        self.metrics = Metrics()
        self.admission = Admission(settings, self._run_block, self._refused)
        self.link_changed = asyncio.Event()
        self._turnstile = Turnstile()
        self._key_was_added = False  # since the last Hello was begun
        self.link_state: LinkState[Incoming] = LinkState(
            "the peer has not connected yet", self._log_link, self.certificate_problem
        )
        self.delivery = Delivery(settings, self.link_state)
        self.hello.applications.extend(self.delivery.applications)

    async def load(self) -> None:
        for part in self.ledger, self.repeats, self.pool, self.link_memory:
            await part.load()
        self.space.allow_for(await self.ledger.largest_outcome())

    @abstractmethod
    def connected(self) -> AbstractAsyncContextManager[None]:
        """Keeps up this side's end of the peer link."""

    @abstractmethod
    async def attempt(self, block: Block, entry: Entry) -> Outcome | None:
        """One session. None if it only cleared the way for the next."""

    @abstractmethod
    def tell_refusal(self, block_id: str, error: BlockError) -> None:
        """Spares the other node a wait for a block that was turned away here."""

    def own_status(self) -> dict[str, Any]:
        """The fields that only this side has."""
        return {}

    @property
    def link_limits(self) -> tuple[int, float, float]:
        """For gRPC's options. The reply to a ping may wait behind our data, as long as a round may."""
        silence = self.settings.link_seconds
        longest = min(_BATCH_ROOM_BYTES + self.settings.max_block_bits, MAX_PEER_MESSAGE_BYTES)
        return longest, silence, max(self.settings.round_seconds, silence)

    @property
    def state_problem(self) -> str | None:
        return self.store.problem or self.space.problem

    def certificate_problem(self) -> str | None:
        return expiry_problem(f"{self.settings.role.title()}'s certificate", self.credentials.expires)

    def name_restore(self, problem: str) -> None:
        if problem != self.restore_problem:
            self.restore_problem = problem
            log("site_restored", logging.WARNING, problem=problem)

    def compare_counters(self, alices: wire.PadCounter, bobs: wire.PadCounter) -> None:
        if site := restored_site(alices, bobs):
            self.name_restore(
                f"{site.title()}'s state folder was restored, copied or lost. The pads in doubt were "
                "dropped, but its ledger has forgotten: discard all earlier blocks that have no key yet, and "
                "never add an earlier authentication key again"
            )

    async def carry(
        self,
        stream: Stream,
        incoming: type[Incoming],
        hello: wire.Hello,
        key: LinkKey | None,
        connection: TcpConnection | None,
        on_session: Callable[[SessionChannel[Incoming]], None] | None = None,
    ) -> None:
        """Is the link for as long as the stream lasts."""
        if self._key_was_added and not key:
            return  # The Hellos lacked that key, so the sites greet each other again.
        link = Link(incoming, key, on_session, self.settings.link_seconds / 4)
        link.peer_version = read_text(hello.version, _MAX_VERSION_LENGTH)
        problem = f"the connection to {self.settings.role.peer.title()} was lost"
        self.link_state.came_up(link)
        try:
            with suppress(*STREAM_ERRORS), self.delivery.over(link, hello):
                await link.run(stream, partial(self._watch, connection))
        except TimeoutError:
            problem = (
                f"nothing came from {self.settings.role.peer.title()} for {self.settings.link_seconds:g} s"
            )
        except ProtocolError as error:
            problem = f"{self.settings.role.peer.title()} broke the protocol: {error.detail}"
        finally:
            if self.link_state.link is link:
                self.link_state.went_down(problem)

    async def _watch(self, connection: TcpConnection | None) -> None:
        await (connection.fall_silent(self.settings.link_seconds) if connection else asyncio.Future())
        raise TimeoutError

    async def compute(
        self, work: Callable[Arguments, Value], *args: Arguments.args, **kwargs: Arguments.kwargs
    ) -> Value:
        """Runs off the event loop."""
        return await asyncio.wrap_future(self.threads.submit(work, *args, **kwargs))

    async def step(
        self,
        block: Block,
        receive: Callable[[Incoming], Value],
        message: Incoming,
        threads: ThreadPoolExecutor | None = None,
    ) -> Value:
        if block.bits.size > METHODS[block.options.method].quick_step_bits:
            return await asyncio.wrap_future((threads or self.threads).submit(receive, message))
        first = (
            message.HasField("open") if isinstance(message, wire.BobMessage) else message.HasField("accept")
        )
        await self._turnstile.wait(first)
        return receive(message)

    @contextmanager
    def conversation(self, channel: SessionChannel[Incoming], attempt: Attempt) -> Iterator[None]:
        """However the body ends, the peer hears of it, and a failed attempt gets its report."""
        try:
            yield
        except BlockError as error:
            channel.close(error)
            if error.reason not in REPORTED:
                raise
            raise BlockFailed(
                Outcome(failure_of(attempt, error, channel.transcript.traffic)), error.reason
            ) from None
        except asyncio.CancelledError:
            channel.close(self.admission.interruption())
            raise
        except Exception as error:
            channel.close(self.internal_error(error))
            raise
        channel.close()

    async def _run_block(self, block: Block) -> Outcome:
        try:
            outcome = await self._reconcile(block)
            if was_delivered(outcome.report) and self.delivery.store.has_claim(block.id):
                key = await self.compute(outcome.key, block.bits, self.kernel)
                name = attempt_mark(outcome.attempt, outcome.seed)
                await self.delivery.deposit(block.id, name, key.data[: key.size // 8])
            return outcome
        finally:
            if self.delivery.store.has_claim(block.id):
                retry_due = True
                try:
                    retry_due = await self._peer_may_hold_key(block, whatever_its_bits=True)
                finally:
                    self.delivery.give_up(block.id, retry_due)

    async def _reconcile(self, block: Block) -> Outcome:
        try:
            outcome = None
            while outcome is None:
                entry = await self._entry_for(block)
                if entry.closed and entry.outcome:
                    return repeated(entry.outcome)
                if block.terms and entry.terms_mark not in (None, block.terms_mark) and not entry.unconfirmed:
                    block = replace(block, terms_changed=True)
                async with self._provided_for(block, entry):
                    outcome = await self.attempt(block, entry)
        except asyncio.CancelledError:
            self._log_error(block.id, self.admission.interruption())
            raise
        except Exception as error:
            return await self._failure(block, error)
        report = outcome.report
        self.metrics.count_success(report)
        log("block", **report.to_dict())
        if hint_was_wrong(hint := block.options.qber_hint, report):
            log("hint_wrong", logging.WARNING, block_id=block.id, qber_hint=hint, qber=report.qber)
        if elsewhere := report.disclosed_elsewhere_bits:
            log("bits_repeated", logging.WARNING, block_id=block.id, disclosed_elsewhere_bits=elsewhere)
        if report.defect_bits and not block.has_samples:
            log(
                "defect",
                logging.WARNING,
                block_id=block.id,
                defect=report.defect,
                defect_bits=report.defect_bits,
            )
        await self.link_memory.note_block()
        return outcome

    async def _failure(self, block: Block, error: Exception) -> Outcome:
        """The report of an attempt that was tried. Any other end is raised."""
        failure = error if isinstance(error, BlockFailed | BlockError) else self.internal_error(error)
        retry_due = failure.reason is not Reason.ID_REUSED and await self._peer_may_hold_key(block)
        advice = f". {RETRY_ADVICE}" * retry_due
        self.metrics.count_failure(failure.reason)
        if isinstance(failure, BlockFailed):
            report = failure.outcome.report
            report = replace(report, reason=f"{report.reason}{advice}", peer_may_hold_key=retry_due)
            log("block", logging.WARNING, **report.to_dict())
            return Outcome(report)
        level = logging.WARNING if failure is error else logging.ERROR
        failure = BlockError(failure.reason, failure.detail + advice)
        log("block_error", level, block_id=block.id, reason=str(failure))
        raise failure from None

    async def _peer_may_hold_key(self, block: Block, whatever_its_bits: bool = False) -> bool:
        with suppress(StateError):
            entry = await self.ledger.entry(block.id, masks=False)
            same_bits = whatever_its_bits or block.has_digest(entry.digest)
            return same_bits and (entry.closed or bool(entry.unconfirmed))
        return True

    async def _entry_for(self, block: Block) -> Entry:
        with self.refusing(block, UNTRIED):  # a look-up can fail with a write whose commit it shares
            entry = await self.ledger.entry(block.id)
            if not (same_bits := block.has_digest(entry.digest)) and (entry.lapsed or entry.is_blank):
                await self.ledger.free_id(block.id)
        if entry.is_blank or (entry.lapsed and not same_bits):
            return UNTRIED
        if not same_bits:
            raise other_bits(block.id)
        if entry.layout != block.layout:
            raise other_layout(block.id)
        if entry.closed and entry.outcome is None:
            raise BlockError(
                Reason.ID_REUSED, f"block {block.id!r} was reconciled, and its result has expired"
            )
        return entry

    def pool_level_for(self, block: Block) -> int:
        """How far this block may refill the pool; zero if it may not."""
        epsilon = block.protocol.epsilon_sec if block.protocol else block.terms and block.terms.epsilon_pa
        fit = block.refill and epsilon and epsilon <= WEAKEST_REFILL_EPSILON
        return self.settings.pool_level_bits if fit else 0

    def spends_pad(self, block: Block, entry: Entry) -> bool:
        """Every secret key is tagged, and so is an inquiry into an attempt that may have given one."""
        return (
            self.settings.wegman_carter
            or block.terms is not None
            or bool(entry.unconfirmed and entry.terms_mark)
        )

    async def pad_reserved(self, block: Block) -> AbstractContextManager[object]:
        return self.pool.reserve(block.id)

    @property
    def usable_pad_bits(self) -> int:
        return 0 if self.link_state.link and not self.link_state.link.key else self.pool.bits_left

    async def link_secrets(self) -> list[bytes]:
        """Returns the secrets with which this site tags its Hello, or checks the other's."""
        self._key_was_added = False
        return await self.store.read(pads.link_secrets)

    async def add_key(self, key_id: str, key: bytes) -> None:
        """Adds to the pool. Sites that had no key in common link up again, to see if they have now."""
        link = self.link_state.link
        async with self.space.room_for(2 * len(key)):
            await self.pool.add(key_id, key, compared=bool(link and link.key))
        self._key_was_added = True
        if (link := self.link_state.link) and not link.key:
            link.drop()
            self.link_state.went_down("an authentication key was added, and the sites are linking up again")
        # A greeting may be under way, and the node's next block should find the link that has this key.
        with suppress(BlockError):
            await self.link_state.wait(self.settings.link_seconds if link else _GREETING_SECONDS)

    @asynccontextmanager
    async def _provided_for(self, block: Block, entry: Entry) -> AsyncIterator[None]:
        """Sets aside a pad, and room for the block's outcome, before anything is disclosed."""
        # Masks for discards, corrections and sifting, and a seed; and a quarter more for pads, or a bad QBER.
        parts = 1 + (self.settings.role is Role.BOB) + bool(block.announcement) + bool(block.terms)
        parts += 9 * block.has_samples  # the mapping's message, and Alice's corrections
        size = 0 if entry.outcome else parts * len(block.bits.data) * 5 // 4
        async with AsyncExitStack() as stack:
            with self.refusing(block, entry):
                if (
                    block.deliver and not entry.unconfirmed
                ):  # an earlier attempt's key needs that attempt's claim
                    self.delivery.claim(block)
                if self.spends_pad(block, entry):
                    require_common_key((await self.link_state.wait(self.settings.link_seconds)).key)
                    stack.enter_context(await self.pad_reserved(block))
                await stack.enter_async_context(self.space.room_for(size))
            yield

    @contextmanager
    def refusing(self, block: Block, entry: Entry) -> Iterator[None]:
        """For what may turn a block away before its session."""
        with self.reporting(block, entry):
            try:
                yield
            except StateError as error:
                self.tell_refusal(block.id, self.internal_error(error))
                raise
            except BlockError as error:
                if error.reason is not Reason.PEER_UNREACHABLE:
                    self.tell_refusal(block.id, error)
                raise

    @contextmanager
    def reporting(self, block: Block, entry: Entry) -> Iterator[None]:
        """Gives a block that fails before its session a report, if its reason calls for one."""
        try:
            yield
        except BlockError as error:
            if error.reason not in REPORTED:
                raise
            unstarted = Attempt(block, self.settings.limits, entry.disclosed, {})
            raise BlockFailed(Outcome(failure_of(unstarted, error, Traffic())), error.reason) from None

    async def refill_of(
        self, block: Block, outcome: Outcome | None, done: wire.Done, pad: Pad | None
    ) -> bytes:
        if not (outcome and pad and done.refill_pads):
            return b""
        return pads_from(await self.compute(outcome.refill, block.bits, self.kernel), pad.secret)

    def internal_error(self, error: Exception) -> BlockError:
        cause = f": {error}" if isinstance(error, StateError) else "; its log has the cause"
        return BlockError(Reason.INTERNAL, f"the {self.settings.role} daemon failed{cause}")

    def _refused(self, block_id: str, error: BlockError) -> None:
        self._log_error(block_id, error)
        self.tell_refusal(block_id, error)

    def _log_error(self, block_id: str, error: BlockError) -> None:
        self.metrics.count_failure(error.reason)
        log("block_error", logging.WARNING, block_id=block_id, reason=str(error))

    def _log_link(self) -> None:
        self.link_changed.set()
        if self.link_state.link:
            log("link_up")
        else:
            log("link_down", logging.WARNING, problem=self.link_state.problem)
