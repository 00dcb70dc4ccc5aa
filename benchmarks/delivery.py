"""How fast applications get keys, beside how fast `polar` fills the store."""

import asyncio
import os
import time

import numpy as np

from benchmarks.doubles.applications import Application, serving
from benchmarks.run import Run, Tables, table
from keymend.common.wire.transcript import Role
from keymend.lab.local_pair import LocalPair

BLOCKS, BLOCK_BITS, QBER = 64, 1 << 22, 0.02
SINGLE_KEYS = 3000
LARGE_REQUESTS = (1024, 256), (1024, 4096), (1, 1 << 22)  # keys, and the bits of each


async def fill(pair: LocalPair, run: str) -> float:
    """In secret bits a second."""
    alices = [os.urandom(BLOCK_BITS // 8) for _ in range(BLOCKS)]
    errors = (np.packbits(np.random.default_rng().random(BLOCK_BITS) < QBER) for _ in alices)
    bobs = [(np.frombuffer(each, np.uint8) ^ next(errors)).tobytes() for each in alices]

    async def node(role: Role, blocks: list[bytes]) -> int:
        items = [(f"{run}-{number}", each) for number, each in enumerate(blocks)]
        stream = pair.clients[role].distil_many(items, 3_500_000, method="polar", deliver=True, refill=False)
        return sum([secret.secret_bits async for secret in stream])

    start = time.perf_counter()
    bits, _ = await asyncio.gather(node(Role.ALICE, alices), node(Role.BOB, bobs))
    return bits / (time.perf_counter() - start)


async def drain(master: Application, slave: Application, requests: int, number: int, size: int) -> float:
    """In keys a second, one request at a time, each fetched and compared at the other site."""
    start = time.perf_counter()
    for _ in range(requests):
        keys = await master.ask(slave, number, size)
        assert await slave.fetch(master, *keys) == keys
    return requests * number / (time.perf_counter() - start)


async def rows() -> list[list[object]]:
    async with (
        serving(LocalPair(wegman_carter=True)) as pair,
        Application(pair, Role.ALICE) as master,
        Application(pair, Role.BOB) as slave,
    ):
        filled = await fill(pair, "fill")
        eight = await asyncio.gather(*(drain(master, slave, SINGLE_KEYS // 4, 1, 256) for _ in range(8)))
        rates = {
            ("1 of 256 bits", 256): await drain(master, slave, SINGLE_KEYS, 1, 256),
            ("the same, eight requests at a time", 256): 8 * min(eight),
        }
        for number, size in LARGE_REQUESTS:
            requests = min((64 << 20) // (number * size), 50)
            rates[f"{number:,} of {size:,} bits", size] = await drain(master, slave, requests, number, size)
        return [[name, rate, size * rate / 1e6, size * rate / filled] for (name, size), rate in rates.items()]


def measure(_: Run) -> Tables:
    header = ["keys a request", "keys a second", "Mbit/s", "times the filling"]
    return {"delivery": table(header, asyncio.run(rows()))}
