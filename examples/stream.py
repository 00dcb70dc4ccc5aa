"""Reconciles simulated blocks over an asyncio stream, with no daemons: both sides, on loopback.

Nothing here authenticates the stream. On a real link you must, or anyone can pass for the other side.
"""

import asyncio
import hashlib

import numpy as np
from numpy.typing import NDArray

import keymend

BLOCKS, BITS, QBER = 3, 100_000, 0.03
LONGEST_MESSAGE = BITS + (2 << 20)

Stream = tuple[asyncio.StreamReader, asyncio.StreamWriter]


async def converse(side: keymend.Side, stream: Stream) -> keymend.Result:
    """A stream has no message boundaries, so each message goes after its length."""
    reader, writer = stream
    message = side.start()
    while True:
        if message is not None:
            writer.write(len(message).to_bytes(4) + message)
            await writer.drain()
        if isinstance(side.result, keymend.Result):
            return side.result
        async with asyncio.timeout(60):
            if (size := int.from_bytes(await reader.readexactly(4))) > LONGEST_MESSAGE:
                raise ConnectionError("the other side sent too long a message")
            received = await reader.readexactly(size)
        message = await asyncio.to_thread(side.receive, received)


async def run_site(role: str, blocks: NDArray[np.int64], stream: Stream) -> None:
    history = keymend.History()
    for number, bits in enumerate(blocks):
        result = await converse(keymend.Side(role, bits, block_id=number, history=history), stream)
        # Only because the keys are simulated: a real key's digest would leak.
        digest = hashlib.sha256(result.key or b"").hexdigest()[:8]
        print(f"{role:5} {number}: {result.status}, {result.leaked_bits} bits leaked, key {digest}")
    stream[1].close()


async def main() -> None:
    random = np.random.default_rng(1)
    alices = random.integers(0, 2, (BLOCKS, BITS))
    bobs = alices ^ (random.random(alices.shape) < QBER)
    accepted: asyncio.Queue[Stream] = asyncio.Queue()
    server = await asyncio.start_server(lambda *stream: accepted.put_nowait(stream), "127.0.0.1", 0)
    async with server:
        bobs_end = await asyncio.open_connection(*server.sockets[0].getsockname())
        await asyncio.gather(run_site("alice", alices, await accepted.get()), run_site("bob", bobs, bobs_end))


if __name__ == "__main__":
    asyncio.run(main())
