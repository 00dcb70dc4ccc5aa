"""Bob's daemon: dials Alice, opens a session for each block, and releases a key only on her Close."""

from __future__ import annotations

import asyncio
import logging
import secrets
from collections.abc import AsyncIterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, AsyncExitStack, asynccontextmanager, nullcontext
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

import grpc

from keymend.bob.cluster.dispatch import ClusterWorkers
from keymend.bob.session import BobSession
from keymend.bob.workers import Workers
from keymend.common.block.block import Block
from keymend.common.block.methods import METHODS
from keymend.common.block.outcome import Outcome
from keymend.common.daemon.party import STREAM_ERRORS, Party, require_common_key
from keymend.common.errors import BlockError, ProtocolError, SetupError
from keymend.common.ldpc import decoder
from keymend.common.leakage.duplicates import read_duplicates
from keymend.common.link.channel import SessionChannel
from keymend.common.link.link import LINK_METHOD, Stream, disagreement, read_hello, write_hello
from keymend.common.link.silence import TcpConnection
from keymend.common.service import background, tls
from keymend.common.service.logs import log
from keymend.common.service.settings import Settings, split_address
from keymend.common.session.attempt import Attempt
from keymend.common.session.entry import Entry
from keymend.common.session.refill import RESERVED_PADS, most_refill_pads, reserve_reached
from keymend.common.session.states import State
from keymend.common.state.pad_counters import NUMBER_BITS
from keymend.common.state.pool import Pad
from keymend.common.state.store import StateError, Store
from keymend.common.state.write_ahead import WriteAhead
from keymend.common.wire import link_key
from keymend.common.wire.fields import abort_message, read_text
from keymend.common.wire.transcript import PAD_BITS, Role
from keymend.v1 import peer_pb2 as wire

if TYPE_CHECKING:
    from keymend.bob.cluster.connection import ClusterConnection

AliceChannel = SessionChannel[wire.AliceMessage]

_FIRST_REDIAL_SECONDS = 0.05
_LONGEST_REDIAL_SECONDS = 1.0
_HUNG_UP_ADVICE = "; if this goes on, she may hold Bob's certificate to be expired or foreign: read her log"


class Bob(Party[wire.AliceMessage]):
    def __init__(self, settings: Settings, credentials: tls.Credentials, store: Store) -> None:
        super().__init__(settings, credentials, store)
        self._workers = Workers(self.kernel, settings.decoder_threads)
        self.threads = self._workers.pool
        self._cluster = self._connect_cluster() if settings.dask_scheduler else None
        self._cluster_workers = self._cluster and ClusterWorkers(
            self._cluster, self._workers, settings.dask_share_labels, settings.dask_share_soft
        )
        self._reasons_to_keep: set[str] = set()
        self.hello.instance = secrets.randbits(NUMBER_BITS) | 1
        self._redial_seconds = _FIRST_REDIAL_SECONDS
        self.metrics.watch_total("decoder_cpu_seconds", "CPU time spent decoding frames", decoder.cpu_seconds)

    def _connect_cluster(self) -> ClusterConnection:
        if find_spec("distributed") is None:
            raise SetupError("dask_scheduler needs Dask; in the keymend checkout, run: pip install '.[dask]'")
        from keymend.bob.cluster.connection import ClusterConnection

        return ClusterConnection(self.settings, self.credentials, self.metrics)

    @asynccontextmanager
    async def connected(self) -> AsyncIterator[None]:
        async with background.running(dialler=self._keep_dialling), self._cluster or nullcontext():
            yield

    def own_status(self) -> dict[str, Any]:
        return self._cluster.status() if self._cluster else {}

    def _workers_for(self, block: Block) -> Workers:
        if not (self._cluster_workers and METHODS[block.options.method].worth_a_cluster):
            return self._workers
        if (reason := self._cluster_workers.reason_to_keep(block)) is None:
            return self._cluster_workers
        if reason not in self._reasons_to_keep:
            self._reasons_to_keep.add(reason)
            log("cluster_unused", logging.WARNING, block_id=block.id, reason=reason)
        return self._workers

    async def _keep_dialling(self) -> None:
        address = self.settings.peer_address
        options = tls.channel_options(Role.ALICE, *self.link_limits)
        while True:
            try:
                async with grpc.aio.secure_channel(
                    address, self.credentials.for_channel(), options
                ) as channel:
                    call: Any = channel.stream_stream(LINK_METHOD)()
                    await self.run_link(call, TcpConnection(split_address(address)[1]))
            except grpc.aio.AioRpcError as error:
                cause = read_text(error.details() or "")
                # All that gRPC shows of a server that refuses our certificate.
                hung_up = _HUNG_UP_ADVICE * any(
                    sign in cause for sign in ("Socket closed", "Connection reset")
                )
                self.link_state.went_down(f"cannot reach Alice at {address}: {cause}{hung_up}")
            except StateError as error:
                self.link_state.went_down(str(error))
            except (TimeoutError, *STREAM_ERRORS):
                self.link_state.went_down(f"Alice at {address} does not answer")
            except ProtocolError as error:
                self.link_state.went_down(f"Alice broke the protocol: {error.detail}")
            await asyncio.sleep(self._redial_seconds)
            self._redial_seconds = min(1.3 * self._redial_seconds, _LONGEST_REDIAL_SECONDS)

    async def run_link(self, stream: Stream, connection: TcpConnection | None = None) -> None:
        async with asyncio.timeout(2 * self.settings.link_seconds):
            own, link_secrets = link_key.with_nonce(self.hello), await self.link_secrets()
            own.pad_counter.CopyFrom(await self.pad_counters.own())
            link_key.tag_bobs(own, link_secrets)
            await write_hello(stream, own)
            hello = await read_hello(stream)
        if hello is None:
            self.link_state.went_down("Alice closed the link")
        elif problem := disagreement(hello, self.hello):
            if hello.refusal:
                self.name_restore(problem)
            self.link_state.went_down(problem)
        else:
            self.compare_counters(hello.pad_counter, own.pad_counter)
            if key := link_key.key_behind(hello, own, link_secrets):
                await self.pad_counters.catch_up(hello.pad_counter, own.pad_counter)
            self._redial_seconds = _FIRST_REDIAL_SECONDS
            await self.carry(stream, wire.AliceMessage, hello, key, connection)

    def tell_refusal(self, block_id: str, error: BlockError) -> None:
        if (link := self.link_state.link) and not link.backed_up:
            channel = link.open()
            channel.send(wire.BobMessage(open=wire.Open(block_id=block_id, refusal=abort_message(error))))
            channel.close()

    async def pad_reserved(self, block: Block) -> AbstractContextManager[object]:
        if self.pool_level_for(block):
            await self.pool.wait_for_spare(self.settings.partner_seconds)
        return await super().pad_reserved(block)

    async def attempt(self, block: Block, entry: Entry) -> Outcome | None:
        workers = self._workers_for(block)
        session = BobSession(block, self.settings.limits, workers, entry, self.link_memory.notes)
        session.account.ledger_bits = block.ledger_bits(Role.BOB)
        async with AsyncExitStack() as stack:
            with self.refusing(block, entry):
                await self.link_state.wait(self.settings.link_seconds)
                # An inquiry discloses nothing, and only it can end the doubt.
                if not entry.unconfirmed:
                    session.attempt.recall(await stack.enter_async_context(self.repeats.turn(block)))
                    session.attempt.must_refill = self.spends_pad(block, entry) and self._must_refill(block)
                slow = block.is_checked and not block.is_quick_to_scan
                opening = await self.compute(session.open) if slow else session.open()
                if not entry.unconfirmed:
                    # Shows that he can write, and lets him name this id later even if her answer is lost.
                    await self.ledger.record(block, session.attempt.disclosed)
            channel = (await self.link_state.wait(self.settings.link_seconds)).open()
            with self.conversation(channel, session.attempt):
                self._send_open(channel, block, opening, self.spends_pad(block, entry))
                threads = self.threads if workers is self._workers else workers.pool
                return await self._converse(channel, session, threads, self.spends_pad(block, entry))

    def _must_refill(self, block: Block) -> bool:
        """Whether the pool is down to its reserve. It then refuses a block that cannot refill it."""
        low = self.pool.is_down_to(min(RESERVED_PADS, self.settings.pool_level_bits // (2 * PAD_BITS)))
        if low and not self.pool_level_for(block):
            raise reserve_reached()
        return low

    def _send_open(self, channel: AliceChannel, block: Block, message: wire.BobMessage, tagged: bool) -> None:
        opening = message.open
        opening.wait_seconds = self.settings.partner_seconds
        if tagged:
            opening.instance, opening.reach = self.hello.instance, self.pool.reach
            opening.reach_tag = require_common_key(channel.link_key).reach_tag(opening)
        channel.allow(block)
        channel.send(message)

    async def _converse(
        self, channel: AliceChannel, session: BobSession, threads: ThreadPoolExecutor, tagged: bool
    ) -> Outcome | None:
        settings, block, attempt = self.settings, session.block, session.attempt

        async def step(message: wire.AliceMessage) -> wire.BobMessage:
            # She may name more ids, and the same bits may be under way as another block.
            attempt.recall(
                await self.repeats.duplicates_under(
                    {**attempt.duplicates, **read_duplicates(message.duplicates)}
                )
            )
            return await self.step(block, session.receive, message, threads)

        message = await channel.receive(settings.partner_seconds + settings.round_seconds)
        async with WriteAhead(self.ledger, attempt, Role.BOB) as ahead:
            while not (reply := await step(message)).HasField("done"):
                await ahead.cover()
                channel.send(reply)
                message = await channel.receive(settings.round_seconds)
            pad = await self._take_pad(attempt, reply.done) if tagged else None
            done = channel.seal(reply, pad.secret if pad else None)
            outcome = session.finish(channel.transcript.traffic, reply.done.refill_pads)
            if outcome and attempt.corrected_errors is not None:
                # Once Done is out Alice may release her key, so Bob's doubt must outlive a crash.
                await self.ledger.keep(block, attempt.disclosed, outcome, unconfirmed=attempt.name)
            if pad:
                await pad.spent()
        channel.post(done)
        refill = await self.refill_of(block, outcome, reply.done, pad)
        session.close(await channel.receive(settings.round_seconds))
        writes: list[asyncio.Future[Any]] = []
        if pad:
            channel.transcript.verify(Role.ALICE, pad.secret, channel.last_mac)
            writes.append(self.pool.acknowledge(block.id, pad, refill, reply.done.unacknowledged_pads))
            writes.append(self.pad_counters.note_checked(pad.pad_counter))
        await asyncio.gather(*writes, self.ledger.settle(block.id, closed=session.state is State.CLOSED))
        return outcome

    async def _take_pad(self, attempt: Attempt, done: wire.Done) -> Pad:
        """Takes the pad that will tag Done, and fills in what Done says of the pool."""
        block = attempt.block
        done.unacknowledged_pads.extend(await self.pool.unacknowledged_pads(block.id))
        pad = await self.pool.take_next(block.id)
        attempt.authenticated = True
        done.pad.CopyFrom(pad.name)
        done.pad_counter = pad.pad_counter
        if level := min(attempt.pool_level_bits, self.pool_level_for(block)):
            done.refill_pads = self.pool.plan_refill(block.id, level, most_refill_pads(done.hashed_bits))
        return pad
