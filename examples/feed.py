"""Two QKD nodes that fill their daemons' key stores, from a simulated BB84 link. Run one at each site:

python examples/feed.py sites/alice/node/keymend.toml 127.0.0.1:7450
python examples/feed.py sites/bob/node/keymend.toml 127.0.0.1:7450

That address, at Alice's node, stands in for the fibre. Whoever can read or reach it gets the keys, so these
are for trials only: never run this on a link whose applications trust their keys. To be rid of them, restart
both daemons.
"""

import asyncio
import os
import socket
import sys
import time
from contextlib import suppress

import numpy as np

from keymend import AsyncClient, Detections, KeymendError, protocols

BLOCKS, PULSES, QBER = 5, 1 << 19, 0.02
PROTOCOL = protocols.BB84(key_bits=100_000)
TRANSIENT = {"daemon_unreachable", "peer_unreachable", "peer_timeout", "shutting_down", "busy"}
NAME_BYTES = 8


def coins(data: bytes) -> np.ndarray:
    return np.unpackbits(np.frombuffer(data, np.uint8)).reshape(2, BLOCKS, PULSES)


def exchange(role: str, address: str) -> tuple[str, list[Detections]]:
    """Stands in for the hardware: a new name for the run, and this site's detections."""
    host, _, port = address.rpartition(":")
    own = os.urandom(NAME_BYTES + BLOCKS * PULSES // 4)
    bits, bases = coins(own[NAME_BYTES:])
    if role == "alice":
        with socket.create_server((host, int(port))) as server, server.accept()[0] as fibre:
            fibre.sendall(pulses := own)
    else:
        pulses = receive(host, int(port))
        sent, their_bases = coins(pulses[NAME_BYTES:])
        bits = np.where(
            bases == their_bases, sent ^ (np.random.default_rng().random(sent.shape) < QBER), bits
        )
    return pulses[:NAME_BYTES].hex(), [*map(Detections, bits, bases)]


def receive(host: str, port: int) -> bytes:
    for _ in range(60):
        with suppress(OSError), socket.create_connection((host, port)) as fibre:
            return fibre.makefile("rb").read()
        time.sleep(1)
    sys.exit(f"Alice's node is not at {host}:{port}")


async def deliver(client: AsyncClient, block_id: str, detections: Detections) -> str:
    """A call that was cut short, or found the store full, is made again, unchanged."""
    for _ in range(30):
        try:
            # Simulated key must not feed the authentication pool. A real node leaves `refill` out.
            secret = await client.distil(block_id, detections, protocol=PROTOCOL, deliver=True, refill=False)
            if (report := secret.report).delivered:
                return f"{report.key_bits} bits, {report.leaked_bits} leaked, {report.secret_bits} delivered"
            if not report.peer_may_hold_key:
                return f"discarded, {report.reason}"
        except KeymendError as error:
            if not (error.peer_may_hold_key or error.reason in TRANSIENT):
                raise
        await asyncio.sleep(1)
    return "discarded, after 30 tries"


async def main(config: str, address: str) -> None:
    async with AsyncClient(config) as client:
        run, blocks = await asyncio.to_thread(exchange, (await client.status()).role, address)
        for number, detections in enumerate(blocks):
            print(f"{run}-{number}: {await deliver(client, f'{run}-{number}', detections)}")


if __name__ == "__main__":
    try:
        asyncio.run(main(*sys.argv[1:3]))
    except KeymendError as error:
        sys.exit(str(error))
