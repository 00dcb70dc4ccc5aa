"""Simulates latency with a TCP relay that delays every byte, keeps their order, and may limit throughput."""

import asyncio
import math
import random
from contextlib import suppress

_READ_BYTES = 1 << 20
_PACKET_BYTES = 1500
_QUEUE_SECONDS = 0.2


class DelayRelay:
    """Forwards connections to `target_port` on loopback, with a delay.

    Each direction is delayed by half of `rtt_ms`, plus up to half of `jitter_ms` at random.
    """

    def __init__(self, target_port: int, rtt_ms: float = 0, jitter_ms: float = 0, seed: int = 0) -> None:
        self.rtt_ms = rtt_ms
        self.jitter_ms = jitter_ms
        # This limits the throughput in each direction. Up to 200 ms of data may queue behind the limit.
        self.bits_per_second: float | None = None
        self.flowing = asyncio.Event()  # Clear this event to simulate a link that is silent but not closed.
        self.flowing.set()
        self._target_port = target_port
        self._random = random.Random(seed)
        self._connections: set[asyncio.Task[None]] = set()

    async def start(self) -> int:
        """Starts the relay, and returns the loopback port that it listens on."""
        self._server = await asyncio.start_server(self._accept, "127.0.0.1", 0, limit=_READ_BYTES)
        return int(self._server.sockets[0].getsockname()[1])

    def cut(self) -> None:
        """Drops the open connections, and any data that is still on its way."""
        for connection in self._connections:
            connection.cancel()

    async def close(self) -> None:
        self._server.close()
        self.cut()
        await asyncio.gather(*self._connections, return_exceptions=True)

    def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        connection = asyncio.create_task(self._relay(reader, writer))
        self._connections.add(connection)
        connection.add_done_callback(self._connections.discard)

    async def _relay(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        """Carries one connection in both directions, until either end closes it."""
        writers = [writer]
        try:
            far_reader, far_writer = await asyncio.open_connection(
                "127.0.0.1", self._target_port, limit=_READ_BYTES
            )
            writers.append(far_writer)
            async with asyncio.TaskGroup() as tasks:
                for source, sink in (reader, far_writer), (far_reader, writer):
                    on_the_way: asyncio.Queue[tuple[float, bytes]] = asyncio.Queue()
                    tasks.create_task(self._take_in(source, on_the_way))
                    tasks.create_task(self._hand_out(on_the_way, sink))
        except* OSError:
            pass  # Both ends learn of the failure when their connections are closed below.
        finally:
            for each in writers:
                each.close()

    async def _take_in(
        self, source: asyncio.StreamReader, on_the_way: asyncio.Queue[tuple[float, bytes]]
    ) -> None:
        """Reads from `source`, and queues each piece with the time at which it is due.

        An empty piece marks the end of the stream.
        """
        clock = asyncio.get_running_loop().time
        sent = clock()
        while True:
            data = b""
            with suppress(OSError):
                data = await source.read(_PACKET_BYTES if self.bits_per_second else _READ_BYTES)
            sent = max(sent, clock()) + 8 * len(data) / (self.bits_per_second or math.inf)
            delay = (self.rtt_ms + self._random.uniform(0, self.jitter_ms)) / 2000
            on_the_way.put_nowait((sent + delay, data))
            if (backlog := sent - clock()) > _QUEUE_SECONDS:
                await asyncio.sleep(backlog - _QUEUE_SECONDS)
            if not data:
                return

    async def _hand_out(
        self, on_the_way: asyncio.Queue[tuple[float, bytes]], sink: asyncio.StreamWriter
    ) -> None:
        """Writes each queued piece to `sink` once it is due. At the end of the stream, it raises an error."""
        clock = asyncio.get_running_loop().time
        while True:
            due, data = await on_the_way.get()
            while (wait := due - clock()) > 0:
                await asyncio.sleep(wait)
            await self.flowing.wait()
            if not data:
                raise ConnectionResetError
            sink.write(data)
            await sink.drain()
