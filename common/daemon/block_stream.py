"""Serves one stream of blocks from a node.

The blocks run side by side, but their results go out in the order of the requests. A stream holds no more
than its share of the daemon's limits on open blocks and bytes.
"""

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
# Even a lone stream gets only a half of the blocks and a quarter of the bytes. Otherwise one stream could
# fill Alice's daemon while another filled Bob's, and no block would find its partner.
_FEWEST_BLOCK_SHARES, _FEWEST_BYTE_SHARES = 2, 4
# Blocks that start before the link's QBER is known leak more. So a stream may at first have only so many
# blocks open without a hint, and one more for each block that the daemon has reconciled.
COLD_BLOCKS = 4
_BATCH_BYTES = 1 << 20

# A DistilManyResponse has its results under the same field number.
_RESULTS = api.ReconcileManyResponse.RESULTS_FIELD_NUMBER

# Such a function takes a block's request and the batch that it came in. It runs the block, and returns the
# parts of its serialised result.
Answer = Callable[[Any, Any], Coroutine[Any, Any, list[bytes]]]


class BlockStream:
    """Reads batches of requests from one call, runs their blocks, and writes batches of results.

    Args:
        runner: It has the daemon's settings, metrics and key store.
        batch_type: The node sends messages of this type.
        answer: It runs one block.
        streams: These are the daemon's open streams, which share its limits. This one is among them while it
            is served.
    """

    def __init__(
        self, runner: Runner[Any], batch_type: type[Message], answer: Answer, streams: set[BlockStream]
    ) -> None:
        self._runner, self._batch_type, self._answer, self._streams = runner, batch_type, answer, streams
        # Each block whose result has not been sent has its task here, with its size in bytes.
        self._unsent: deque[tuple[asyncio.Task[list[bytes]], int]] = deque()
        self._bytes = 0
        self._started, self._sent = asyncio.Event(), asyncio.Event()

    async def serve(self, context: CallContext) -> None:
        """Serves the call until its requests have ended and all results are sent.

        If a request cannot be read, its error is raised only after the results that are due before it.
        """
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
        """Reads every batch of requests, and starts a task for each block as soon as there is room for it."""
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
        """Waits until the stream's share has room for a block of `size` bytes. A lone block never waits.

        `hinted` says whether the block has a QBER hint, and `delivers` whether its key goes to the key store.
        """
        runner, settings = self._runner, self._runner.settings
        while self._unsent:
            blocks = settings.max_open_blocks // max(len(self._streams), _FEWEST_BLOCK_SHARES)
            most_bytes = settings.max_open_bytes // max(len(self._streams), _FEWEST_BYTE_SHARES)
            if not hinted:
                blocks = min(blocks, COLD_BLOCKS + runner.site.metrics.reconciled)
            # If the key store may be too full, blocks go one at a time. A full store then ends the stream
            # with no other block under way.
            if delivers and not runner.peer.delivery.store.has_room(
                self._bytes + size, len(self._unsent) + 1
            ):
                blocks = 1
            if len(self._unsent) < blocks and self._bytes + size <= most_bytes:
                return
            self._sent.clear()
            await self._sent.wait()

    async def _send_next(self, context: CallContext) -> None:
        """Waits for the oldest result, and sends it with as many of the next ones as are ready and fit."""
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
