"""The latency simulator."""

import asyncio
import random
import time

from keymend.lab.relay import DelayRelay


async def test_bytes_come_back_late_whole_and_in_order_despite_jitter():
    async def echo(reader, writer):
        while data := await reader.read(1 << 16):
            writer.write(data)
        writer.close()

    async with await asyncio.start_server(echo, "127.0.0.1", 0) as server:
        relay = DelayRelay(server.sockets[0].getsockname()[1], rtt_ms=40, jitter_ms=30)
        reader, writer = await asyncio.open_connection("127.0.0.1", await relay.start())
        sent, started = random.Random(1).randbytes(1 << 22), time.monotonic()
        for start in range(0, len(sent), 1 << 15):
            writer.write(sent[start : start + (1 << 15)])
            await asyncio.sleep(0)
        first = await reader.readexactly(1)
        assert time.monotonic() - started >= 0.040
        assert first + await reader.readexactly(len(sent) - 1) == sent
        relay.cut()
        assert await reader.read() == b""
        writer.close()
        await relay.close()
