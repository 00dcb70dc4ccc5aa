"""What Alice's daemon and Bob's have in common: a block's way from the node to its outcome."""

from __future__ import annotations

import asyncio
import logging
import shutil
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import (
    AbstractAsyncContextManager,
    AbstractContextManager,
    ExitStack,
    contextmanager,
    suppress,
)
from functools import partial
from typing import Any, Generic, ParamSpec, TypeVar

import grpc

from keymend.common.daemon.admission import Admission, other_bits
from keymend.common.daemon.channel import Channel, Incoming
from keymend.common.daemon.link import PROTOCOL_VERSION, Link, LinkState, Stream
from keymend.common.daemon.logs import log
from keymend.common.daemon.metrics import Metrics
from keymend.common.daemon.settings import Settings
from keymend.common.daemon.silence import Connection
from keymend.common.daemon.tls import MAX_PEER_MESSAGE_BYTES, Credentials
from keymend.common.daemon.turnstile import Turnstile
from keymend.common.errors import REPORTED, BlockError, ProtocolError, Reason, SetupError
from keymend.common.ldpc.decoder import choose_kernel
from keymend.common.protocol.block import Block
from keymend.common.protocol.entry import UNTRIED, Entry
from keymend.common.protocol.methods import METHODS
from keymend.common.protocol.outcome import Outcome
from keymend.common.protocol.report import hint_was_wrong
from keymend.common.protocol.session import Session
from keymend.common.protocol.states import DISTIL_REVISION, REVISION
from keymend.common.protocol.transcript import Traffic
from keymend.common.state.ledger import Ledger
from keymend.common.state.link_memory import LinkMemory
from keymend.common.state.pool import PadPool
from keymend.common.state.store import StateError, Store
from keymend.v1 import peer_pb2 as wire

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")

# How grpc.aio says that a stream is gone.
STREAM_ERRORS = grpc.RpcError, grpc.aio.BaseError, asyncio.InvalidStateError
_BATCH_ROOM_BYTES = 3 << 20  # on top of the byte a bit that one message may have
_LEAST_FREE_BYTES = 1 << 16


class BlockFailed(Exception):
    """An attempt ran and gave no key: the node gets a report."""

    def __init__(self, outcome: Outcome, reason: Reason) -> None:
        self.outcome = outcome
        self.reason = reason


class Party(ABC, Generic[Incoming]):
    threads: ThreadPoolExecutor  # each side brings its own
    link_memory: LinkMemory  # likewise

    def __init__(self, settings: Settings, credentials: Credentials, store: Store) -> None:
        try:
            self.kernel = choose_kernel(settings.kernel)
        except ValueError as error:
            raise SetupError(str(error)) from None
        self.settings = settings
        self.credentials = credentials
        self.hello = wire.Hello(
            protocol_version=PROTOCOL_VERSION, wegman_carter=settings.wegman_carter, revision=REVISION
        )
        self.store = store
        self.ledger = Ledger(store)
        self.pool = PadPool(store)
        self.metrics = Metrics()
        self.admission = Admission(settings, self._reconcile, self._refused)
        self.link_changed = asyncio.Event()
        self._turnstile = Turnstile()
        self.link_state: LinkState[Incoming] = LinkState("the peer has not connected yet", self._log_link)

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
        with suppress(OSError):
            if not self.store.problem and shutil.disk_usage(self.settings.state_dir).free < _LEAST_FREE_BYTES:
                return "the disk of state_dir is full; free some space on it"
        return self.store.problem

    async def carry(
        self,
        stream: Stream,
        incoming: type[Incoming],
        peer: wire.Hello,
        connection: Connection | None,
        on_session: Callable[[Channel[Incoming]], None] | None = None,
    ) -> None:
        """Is the link for as long as the stream lasts."""
        pulse = self.settings.link_seconds / 4 if peer.revision else None
        link = Link(incoming, self.settings.wegman_carter, on_session, pulse)
        link.peer_revision = peer.revision
        problem = f"the connection to {self.settings.role.peer.title()} was lost"
        self.link_state.came_up(link)
        try:
            with suppress(*STREAM_ERRORS):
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

    async def _watch(self, connection: Connection | None) -> None:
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
    def conversation(self, channel: Channel[Incoming], session: Session | None = None) -> Iterator[None]:
        """However the body ends, the peer hears of it, and a failed attempt gets its report."""
        try:
            yield
        except BlockError as error:
            channel.close(error)
            if session is None or error.reason not in REPORTED:
                raise
            raise BlockFailed(
                Outcome(session.failure(error, channel.transcript.traffic)), error.reason
            ) from None
        except asyncio.CancelledError:
            channel.close(self.admission.interruption())
            raise
        except Exception as error:
            channel.close(self.internal_error(error))
            raise
        channel.close()

    async def _reconcile(self, block: Block) -> Outcome:
        try:
            outcome = None
            while outcome is None:
                entry = await self._entry_for(block)
                if entry.closed and entry.outcome:
                    return entry.outcome
                await self._require_revision_of_peer(block, entry)
                with await self.pad_reserved(block):
                    outcome = await self.attempt(block, entry)
        except BlockFailed as failed:
            self.metrics.count_failure(failed.reason)
            log("block", logging.WARNING, **failed.outcome.report.to_dict())
            return failed.outcome
        except BlockError as error:
            self._log_error(block.id, error)
            raise
        except asyncio.CancelledError:
            self._log_error(block.id, self.admission.interruption())
            raise
        except Exception as error:
            failure = self.internal_error(error)
            self.metrics.count_failure(Reason.INTERNAL)
            log("block_error", logging.ERROR, block_id=block.id, reason=str(failure))
            raise failure from None
        self.metrics.count_success(outcome.report)
        log("block", **outcome.report.to_dict())
        if hint_was_wrong(hint := block.options.qber_hint, outcome.report):
            log("hint_wrong", logging.WARNING, block_id=block.id, qber_hint=hint, qber=outcome.report.qber)
        await self.link_memory.note_block()
        return outcome

    async def _entry_for(self, block: Block) -> Entry:
        entry = await self.ledger.entry(block.id)
        if not block.has_digest(entry.digest):
            if entry.lapsed:
                return UNTRIED
            raise other_bits(block.id)
        if entry.closed and entry.outcome is None:
            raise BlockError(
                Reason.ID_REUSED, f"block {block.id!r} was reconciled, and its result has expired"
            )
        return entry

    async def _require_revision_of_peer(self, block: Block, entry: Entry) -> None:
        method, peer = block.options.method, self.settings.role.peer.title()
        needed, feature = max(
            (METHODS[method].revision, f"the method {method}"),
            (DISTIL_REVISION if block.terms else 0, "distil"),
        )
        if needed:
            link = await self.link_state.wait(self.settings.link_seconds)
            if link.peer_revision < needed:
                error = BlockError(
                    Reason.PEER_OUTDATED, f"{peer}'s release lacks {feature}; upgrade {peer}'s site"
                )
                self.tell_refusal(block.id, error)
                unstarted = Session(block, self.settings.limits, entry.disclosed)
                raise BlockFailed(Outcome(unstarted.failure(error, Traffic())), error.reason)

    def pool_level_for(self, block: Block) -> int:
        """How far this block may refill the pool; zero if it may not."""
        return self.settings.pool_level_bits if self.settings.wegman_carter and block.terms else 0

    async def pad_reserved(self, block: Block) -> AbstractContextManager[object]:
        stack = ExitStack()
        try:
            if self.settings.wegman_carter:
                stack.enter_context(self.pool.reserve(block.id))
        except BlockError as error:
            self.tell_refusal(block.id, error)
            raise
        return stack

    async def refill_of(self, block: Block, outcome: Outcome | None, done: wire.Done) -> bytes:
        return (
            await self.compute(outcome.refill, block.bits, self.kernel)
            if outcome and done.refill_pads
            else b""
        )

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
