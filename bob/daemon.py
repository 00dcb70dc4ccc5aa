"""Bob's daemon: dials Alice, opens a session for each block, and releases a key only on her Close."""

from __future__ import annotations

import asyncio
import logging
import secrets
from collections.abc import AsyncIterator
from contextlib import AbstractContextManager, asynccontextmanager, nullcontext
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

import grpc

from keymend.bob.cluster.dispatch import ClusterWorkers
from keymend.bob.session import BobSession
from keymend.bob.stages.agree import disclosed_in_opening
from keymend.bob.workers import Workers
from keymend.common.daemon import background, tls
from keymend.common.daemon.channel import Channel
from keymend.common.daemon.link import LINK_METHOD, Stream, disagreement, read_hello, write_hello
from keymend.common.daemon.logs import log
from keymend.common.daemon.party import STREAM_ERRORS, Party
from keymend.common.daemon.settings import Settings, split_address
from keymend.common.daemon.silence import Connection
from keymend.common.errors import BlockError, ProtocolError, SetupError
from keymend.common.ldpc import decoder
from keymend.common.protocol.attempt import Attempt
from keymend.common.protocol.block import Block
from keymend.common.protocol.entry import Entry
from keymend.common.protocol.methods import METHODS
from keymend.common.protocol.outcome import Outcome
from keymend.common.protocol.refill import most_refill_pads
from keymend.common.protocol.states import State
from keymend.common.protocol.transcript import Role
from keymend.common.protocol.uses import Uses, read_uses
from keymend.common.protocol.wire import abort_message, read_text
from keymend.common.state.places import NUMBER_BITS
from keymend.common.state.pool import Pad
from keymend.common.state.store import StateError, Store
from keymend.common.state.write_ahead import WriteAhead
from keymend.v1 import peer_pb2 as wire

if TYPE_CHECKING:
    from keymend.bob.cluster.connection import ClusterConnection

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
                    await self.run_link(call, Connection(split_address(address)[1]))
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

    async def run_link(self, stream: Stream, connection: Connection | None = None) -> None:
        async with asyncio.timeout(2 * self.settings.link_seconds):
            if self.settings.wegman_carter:
                self.hello.place.CopyFrom(await self.places.bobs())
            await write_hello(stream, self.hello)
            hello = await read_hello(stream)
        if hello is None:
            self.link_state.went_down("Alice closed the link")
        elif problem := disagreement(hello, self.hello):
            if hello.refusal:
                self.name_restore(problem)
            self.link_state.went_down(problem)
        else:
            if hello.HasField("place"):
                self.compare_places(hello.place, self.hello.place)
                await self.places.catch_up(hello.place, self.hello.place)
            self._redial_seconds = _FIRST_REDIAL_SECONDS
            await self.carry(stream, wire.AliceMessage, hello, connection)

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
        linked = partial(self.link_state.wait, self.settings.link_seconds)
        async with self.repeats.turn(block):
            with self.refusing(block, entry):
                # An inquiry discloses nothing, and only it can end the doubt.
                uses, original = ({}, None) if entry.doubt else await self.repeats.look_up(block)
                await linked()
                if original and original.outcome:
                    entry = replace(original, doubt=original.outcome.attempt)
                elif not entry.doubt:
                    # Shows that he can write, and lets him name this id later even if her answer is lost.
                    await self.ledger.record(block, entry.disclosed + disclosed_in_opening(block))
            return await self._converse((await linked()).open(), block, entry, uses)

    async def _converse(
        self, channel: Channel[wire.AliceMessage], block: Block, entry: Entry, uses: Uses
    ) -> Outcome | None:
        """An entry that is closed is another id's, and this block only repeats it."""
        settings, memory = self.settings, self.link_memory.notes
        channel.allow(block)
        workers = self._workers_for(block)
        session = BobSession(block, settings.limits, workers, entry, memory)
        attempt = session.attempt
        attempt.recall(uses)
        threads = self.threads if workers is self._workers else workers.pool

        async def step(message: wire.AliceMessage) -> wire.BobMessage:
            # She may name more ids, and the same bits may be under way as another block.
            if ids := {**attempt.uses, **read_uses(message.accept.uses)}:
                attempt.recall(await self.repeats.uses_under(ids))
            return await self.step(block, session.receive, message, threads)

        opening = session.open()
        opening.open.wait_seconds, opening.open.repeat = settings.partner_seconds, entry.closed
        if settings.wegman_carter:
            opening.open.instance, opening.open.reach = self.hello.instance, self.pool.reach
        with self.conversation(channel, attempt):
            channel.send(opening)
            message = await channel.receive(settings.partner_seconds + settings.round_seconds)
            async with WriteAhead(self.ledger, attempt, Role.BOB) as ahead:
                while not (reply := await step(message)).HasField("done"):
                    await ahead.cover()
                    channel.send(reply)
                    message = await channel.receive(settings.round_seconds)
                done, pad = await self._seal_done(attempt, channel, reply)
                outcome = session.finish(channel.transcript.traffic, reply.done.refill_pads)
                if outcome and attempt.corrected_errors is not None:
                    # Once Done is out Alice may release her key, so Bob's doubt must outlive a crash.
                    await self.ledger.keep(block, attempt.disclosed, outcome, doubt=attempt.name)
                if pad:
                    await pad.spent()
            channel.post(done)
            refill = await self.refill_of(block, outcome, reply.done)
            session.close(await channel.receive(settings.round_seconds))
            writes: list[asyncio.Future[Any]] = []
            if pad:
                channel.transcript.verify(Role.ALICE, pad.secret, channel.last_mac)
                writes.append(self.pool.tie_off(block.id, pad, refill, reply.done.loose_pads))
            if reply.done.place:
                writes.append(self.places.note_checked(reply.done.place))
            if not entry.closed:
                writes.append(self.ledger.settle(block.id, closed=session.state is State.CLOSED))
            await asyncio.gather(*writes)
            return outcome

    async def _seal_done(
        self, attempt: Attempt, channel: Channel[wire.AliceMessage], message: wire.BobMessage
    ) -> tuple[wire.Envelope, Pad | None]:
        if not self.settings.wegman_carter:
            return channel.seal(message), None
        block, done = attempt.block, message.done
        done.loose_pads.extend(await self.pool.loose_pads(block.id))
        pad = await self.pool.take_next(block.id)
        attempt.authenticated = True
        done.pad.CopyFrom(pad.name)
        done.place = pad.place
        if level := min(attempt.pool_level_bits, self.pool_level_for(block)):
            done.refill_pads = self.pool.plan_refill(block.id, level, most_refill_pads(done.hashed_bits))
        return channel.seal(message, pad.secret), pad
