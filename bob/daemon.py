"""Bob's daemon. He opens a session for each block, and releases a key only on Alice's Close."""

from __future__ import annotations

import asyncio
import logging
from collections.abc import AsyncIterator
from concurrent.futures import Executor
from contextlib import AbstractContextManager, AsyncExitStack, asynccontextmanager, nullcontext
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from keymend.bob.cluster.dispatch import ClusterWorkers
from keymend.bob.dialler import Dialler
from keymend.bob.session import BobSession
from keymend.bob.workers import Workers
from keymend.common.block.block import Block
from keymend.common.block.outcome import Outcome
from keymend.common.daemon.peer_link import require_common_key
from keymend.common.daemon.runner import Runner
from keymend.common.daemon.site import Site
from keymend.common.errors import BlockError, SetupError
from keymend.common.ldpc import decoder
from keymend.common.leakage.duplicates import Duplicates, read_duplicates
from keymend.common.link.channel import SessionChannel
from keymend.common.service import background
from keymend.common.service.logs import log
from keymend.common.session.attempt import Attempt
from keymend.common.session.entry import Entry
from keymend.common.session.refill import RESERVED_PADS, most_refill_pads, reserve_reached
from keymend.common.session.states import State
from keymend.common.state.pool import Pad
from keymend.common.state.write_ahead import WriteAhead
from keymend.common.wire.fields import abort_message
from keymend.common.wire.transcript import PAD_BITS, Role
from keymend.v1 import node_pb2 as api
from keymend.v1 import peer_pb2 as wire

if TYPE_CHECKING:
    from keymend.bob.cluster.connection import ClusterConnection

AliceChannel = SessionChannel[wire.AliceMessage]


class Bob(Runner[wire.AliceMessage]):
    """Runs each of his node's blocks in a session of its own, and decodes it here or on a cluster."""

    def __init__(self, site: Site) -> None:
        self.dialler = Dialler(site)
        super().__init__(self.dialler)
        self._workers = Workers(site.kernel, site.settings.threads, site.threads)
        self._cluster = _connect_cluster(site) if site.settings.dask_scheduler else None
        self._cluster_workers = self._cluster and ClusterWorkers(
            self._cluster, self._workers, site.settings.dask_share_labels, site.settings.dask_share_soft
        )
        self._reasons_to_keep: set[str] = set()  # Each reason not to use the cluster is logged only once.
        site.metrics.watch_total("decoder_cpu_seconds", "CPU time spent decoding frames", decoder.cpu_seconds)

    @asynccontextmanager
    async def connected(self) -> AsyncIterator[None]:
        async with background.running(dialler=self.dialler.keep_dialling), self._cluster or nullcontext():
            yield

    def add_own_status(self, status: api.GetStatusResponse) -> None:
        if self._cluster:
            status.MergeFrom(self._cluster.status())

    def tell_refusal(self, block_id: str, error: BlockError) -> None:
        if (link := self.peer.link) and not link.backed_up:
            channel = link.open()
            channel.send(wire.BobMessage(open=wire.Open(block_id=block_id, refusal=abort_message(error))))
            channel.close()

    async def reserve_pad(self, block: Block) -> AbstractContextManager[object]:
        if self.site.pool_level_for(block):
            await self.site.pool.wait_for_spare(self.settings.partner_seconds)
        return self.site.pool.reserve(block.id)

    async def attempt(self, block: Block, entry: Entry) -> Outcome | None:
        site, workers, tagged = self.site, self._workers_for(block), self.site.spends_pad(block, entry)
        context = site.context_for(block, entry)
        duplicates: Duplicates = {}
        async with AsyncExitStack() as stack:
            with self.before_session(block, entry):
                await self.peer.wait(self.settings.link_seconds)
                # An inquiry needs none of this. It discloses nothing, and nothing else can settle the block.
                if not entry.unconfirmed:
                    duplicates = await stack.enter_async_context(site.repeats.turn(block))
                    context = (
                        context._replace(must_refill=True) if tagged and self._must_refill(block) else context
                    )
                session = BobSession(block, context, workers)
                session.account.recall(duplicates)
                slow = block.is_checked and not block.is_quick_to_scan
                message = await site.compute(session.open) if slow else session.open()
                if not entry.unconfirmed:
                    # This shows that Bob can write, and lets him name this id later even if no answer comes.
                    await site.ledger.record(block, session.account.to_record)
            channel = (await self.peer.wait(self.settings.link_seconds)).open()
            with self.conversation(channel, session.attempt):
                message.open.wait_seconds = self.settings.partner_seconds
                if tagged:
                    message.open.instance, message.open.reach = self.peer.hello.instance, site.pool.reach
                    message.open.reach_tag = require_common_key(channel.link_key).reach_tag(message.open)
                channel.allow(block)
                channel.send(message)
                return await self._converse(channel, session, workers.pool, tagged)

    def _workers_for(self, block: Block) -> Workers:
        """Chooses the cluster for a block that is worth it, unless its workers could learn the key."""
        if not (self._cluster_workers and block.method.worth_a_cluster):
            return self._workers
        if (reason := self._cluster_workers.reason_to_keep(block)) is None:
            return self._cluster_workers
        if reason not in self._reasons_to_keep:
            self._reasons_to_keep.add(reason)
            log("cluster_unused", logging.WARNING, block_id=block.id, reason=reason)
        return self._workers

    def _must_refill(self, block: Block) -> bool:
        """Says whether the pool is down to its reserve. It then refuses a block that cannot refill it."""
        low = self.site.pool.is_down_to(min(RESERVED_PADS, self.settings.pool_level_bits // (2 * PAD_BITS)))
        if low and not self.site.pool_level_for(block):
            raise reserve_reached()
        return low

    async def _converse(
        self, channel: AliceChannel, session: BobSession, threads: Executor, tagged: bool
    ) -> Outcome | None:
        """Answers Alice until Bob is done, stores his outcome, and returns it once she has closed."""
        site, block, account, seconds = self.site, session.block, session.account, self.settings.round_seconds

        async def step(message: wire.AliceMessage) -> wire.BobMessage:
            # Alice may name more ids, and the same bits may be under way as another block.
            named = {**account.duplicates, **read_duplicates(message.duplicates)}
            account.recall(await site.repeats.duplicates_under(named))
            return await self.step(block, session.receive, message, threads)

        message = await channel.receive(self.settings.partner_seconds + seconds)
        async with WriteAhead(site.ledger, site.results, session.attempt, Role.BOB) as ahead:
            while not (reply := await step(message)).HasField("done"):
                await ahead.cover()
                channel.send(reply)
                message = await channel.receive(seconds)
            pad = await self._take_pad(session.attempt, reply.done) if tagged else None
            channel.transcript.traffic.authenticated = tagged
            done = channel.seal(reply, pad.secret if pad else None)
            outcome = session.finish(channel.transcript.traffic, reply.done.refill_pads)
            if outcome and session.attempt.verified:
                # Once Done is out Alice may release her key, so Bob must remember this even after a crash.
                await site.results.keep(block, account.to_record, outcome, unconfirmed=True)
            if pad:
                await pad.spent()
        channel.post(done)
        refill = await self.refill_of(block, outcome, reply.done, pad) if pad else b""
        session.close(await channel.receive(seconds))
        writes: list[asyncio.Future[Any]] = []
        if pad:
            channel.transcript.verify(Role.ALICE, pad.secret, channel.last_mac)
            writes.append(site.pool.acknowledge(block.id, pad, refill, reply.done.unacknowledged_pads))
            writes.append(site.pad_counters.note_checked(pad.pad_counter))
        await asyncio.gather(*writes, site.results.settle(block.id, closed=session.state is State.CLOSED))
        return outcome

    async def _take_pad(self, attempt: Attempt, done: wire.Done) -> Pad:
        """Takes the pad that will tag Done, and fills in what Done says of the pool."""
        pool, block_id = self.site.pool, attempt.block.id
        done.unacknowledged_pads.extend(await pool.unacknowledged_pads(block_id))
        pad = await pool.take_next(block_id)
        done.pad.CopyFrom(pad.name)
        done.pad_counter = pad.pad_counter
        if level := min(attempt.agreement.pool_level_bits, attempt.context.pool_level_bits):
            done.refill_pads = pool.plan_refill(block_id, level, most_refill_pads(done.hashed_bits))
        return pad


def _connect_cluster(site: Site) -> ClusterConnection:
    if find_spec("distributed") is None:
        raise SetupError("dask_scheduler needs Dask; in the keymend checkout, run: pip install '.[dask]'")
    from keymend.bob.cluster.connection import ClusterConnection

    return ClusterConnection(site.settings, site.credentials, site.metrics)
