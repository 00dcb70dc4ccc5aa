"""One stream of blocks: requests in, results out in the same order, and no more held than its share."""

from __future__ import annotations

import asyncio
from collections import deque
from collections.abc import Callable, Coroutine
from typing import Any

from google.protobuf.message import Message

from keymend.common.daemon.runner import Runner
from keymend.common.errors import ProtocolError
from keymend.common.service.server import CallContext
from keymend.common.service.tls import STREAM_ACCEPTED
from keymend.common.service.waiting import until
from keymend.common.wire.fields import sized_field
from keymend.common.wire.parsing import parse
from keymend.v1 import node_pb2 as api

MAX_STREAMS = 8
# A stream takes a share of the caps, or one could fill Alice's daemon while another filled Bob's.
_FEWEST_BLOCK_SHARES, _FEWEST_BYTE_SHARES = 2, 4
# Blocks that start before the link's QBER is known leak more, so few may.
COLD_BLOCKS = 4
_BATCH_BYTES = 1 << 20

_RESULTS = api.ReconcileManyResponse.RESULTS_FIELD_NUMBER  # a DistilManyResponse has the same

# From a block's request, and its batch, to the parts of its serialised result.
Answer = Callable[[Any, Any], Coroutine[Any, Any, list[bytes]]]


class BlockStream:
    def __init__(
        self, runner: Runner[Any], batch_type: type[Message], answer: Answer, streams: set[BlockStream]
    ) -> None:
        self._runner, self._batch_type, self._answer, self._streams = runner, batch_type, answer, streams
        self._unsent: deque[tuple[asyncio.Task[list[bytes]], int]] = deque()
        self._bytes = 0
        self._started, self._sent = asyncio.Event(), asyncio.Event()

    async def serve(self, context: CallContext) -> None:
        """A request that cannot be read is raised, after the results that are due before it."""
        self._streams.add(self)
        reader = asyncio.create_task(self._read_all(context))
        reader.add_done_callback(lambda _: self._started.set())
        try:
            while self._unsent or not reader.done():
                await until(lambda: self._unsent or reader.done(), self._started)
                if self._unsent:
                    await self._send_next(context)
            reader.result()
        finally:
            self._streams.remove(self)
            for task in reader, *(task for task, _ in self._unsent):
                task.cancel()
            reader.add_done_callback(lambda _: reader.cancelled() or reader.exception())

    async def _read_all(self, context: CallContext) -> None:
        await context.send_initial_metadata((STREAM_ACCEPTED,))
        while isinstance(raw := await context.read(), bytes):
            try:
                batch: Any = parse(self._batch_type, raw)
            except ProtocolError as error:
                raise ValueError(error.detail) from None
            size = len(raw) // max(len(batch.blocks), 1)
            del raw
            for request in batch.blocks:
                hinted = getattr(request, "block", request).HasField("qber_hint")
                await self._wait_for_room(size, hinted, getattr(request, "deliver", False))
                self._unsent.append((asyncio.create_task(self._answer(request, batch)), size))
                self._bytes += size
                self._started.set()

    async def _wait_for_room(self, size: int, hinted: bool, delivers: bool) -> None:
        runner, settings = self._runner, self._runner.settings
        while self._unsent:
            blocks = settings.max_open_blocks // max(len(self._streams), _FEWEST_BLOCK_SHARES)
            most_bytes = settings.max_open_bytes // max(len(self._streams), _FEWEST_BYTE_SHARES)
            if not hinted:
                blocks = min(blocks, COLD_BLOCKS + runner.site.metrics.reconciled)
            # Then a full store ends the stream with no other block under way.
            if delivers and not runner.peer.delivery.store.has_room(
                self._bytes + size, len(self._unsent) + 1
            ):
                blocks = 1
            if len(self._unsent) < blocks and self._bytes + size <= most_bytes:
                return
            self._sent.clear()
            await self._sent.wait()

    async def _send_next(self, context: CallContext) -> None:
        await self._unsent[0][0]
        parts: list[bytes] = []
        size = count = 0
        for task, its_size in self._unsent:
            if not task.done() or (count and size + its_size > _BATCH_BYTES):
                break
            parts += sized_field(_RESULTS, task.result())
            size, count = size + its_size, count + 1
        await context.write(b"".join(parts))
        for _ in range(count):
            self._unsent.popleft()
        self._bytes -= size
        self._sent.set()
