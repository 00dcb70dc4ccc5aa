"""The daemons' memory: for the longest blocks, and through a soak with every kind of block."""

import asyncio
import os
from typing import Any

import numpy as np
import psutil

from benchmarks.doubles.applications import Application, serving
from benchmarks.doubles.nodes import Held, distil_at
from benchmarks.run import Run, Tables, peak_mib, table
from keymend import Samples
from keymend.common.amplify.protocols import BB84
from keymend.common.bits import BitString
from keymend.common.block.options import Options
from keymend.common.wire.transcript import Role
from keymend.lab.bench import Workload, run_bench
from keymend.lab.channel import Channel, GaussianChannel
from keymend.lab.exchange import Exchange
from keymend.lab.local_pair import LocalPair

ROUNDS, WARM_ROUNDS, SHORT_BLOCKS = 25, 5, 1000


async def through(pair: LocalPair, load: Workload) -> float:
    totals = await run_bench(pair, load)
    assert not totals.failures and not totals.mismatched
    return totals.seconds


async def longest(method: str) -> list[Any]:
    async with LocalPair() as pair:
        seconds = await through(pair, Workload(Channel(0.05), 10**8, 1, Options(method, 0.05)))
        peaks = [peak_mib(pair, role) for role in Role]
    async with LocalPair() as pair:
        tenth = await through(pair, Workload(Channel(0.05), 10**7, 1, Options(method, 0.05)))
    return [f"`{method}`", seconds, seconds / tenth, *peaks]


def secret_blocks(seed: int) -> list[tuple[Held, Held, dict[str, Any]]]:
    """Long bits, whose seeds go to files; detections; and samples."""
    alices = BitString(os.urandom(1 << 18), 1 << 21)
    errors = BitString.pack(np.random.default_rng(seed).random(alices.size) < 0.02)
    sent, seen = Exchange(BB84()).record(400_000, np.random.default_rng(seed)).detections()
    measured, modulated = next(GaussianChannel(0.5).arrays(1 << 17, seed))
    return [
        (alices, alices ^ errors, {"method": "polar", "entropy_bits": 1_500_000}),
        (sent, seen, {"method": "ldpc-fast", "protocol": BB84()}),
        (Samples(measured), Samples(modulated), {"snr_hint": 0.5, "entropy_bits": 120_000}),
    ]


async def one_round(pair: LocalPair, master: Application, slave: Application, number: int) -> int:
    """Returns how many keys the applications compared."""
    await through(
        pair, Workload(Channel(0.01, 0.04), 1 << 14, SHORT_BLOCKS, Options("ldpc-fast"), number, 16)
    )
    for seed in range(4 * number, 4 * number + 4):
        for kind, (alices, bobs, terms) in enumerate(secret_blocks(seed)):
            secrets = await distil_at(pair, f"{seed}-{kind}", alices, bobs, deliver=True, **terms)
            assert all(each.report.delivered for each in secrets), secrets[1].report.reason
    compared = 0
    while left := await master.stored_keys(slave):
        keys = await master.ask(slave, min(left, 1024))
        assert await slave.fetch(master, *keys) == keys
        compared += len(keys)
    return compared


async def soak() -> list[list[Any]]:
    async with (
        serving(LocalPair(wegman_carter=True, result_seconds=10)) as pair,
        Application(pair, Role.ALICE) as alice,
        Application(pair, Role.BOB) as bob,
    ):
        rows, keys = [], 0
        for number in range(1, ROUNDS + 1):
            keys += await one_round(pair, *((alice, bob) if number % 2 else (bob, alice)), number)
            if number in (WARM_ROUNDS, (WARM_ROUNDS + ROUNDS) // 2, ROUNDS):
                resident = [psutil.Process(pair.processes[role].pid).memory_info().rss >> 20 for role in Role]
                rows.append([number * SHORT_BLOCKS, 12 * number, keys, *resident])
        return rows


def measure(_: Run) -> Tables:
    rows = [asyncio.run(longest(method)) for method in ("polar", "ldpc-fast", "ldpc")]
    return {
        "longest-blocks": table(
            ["10^8 bits at 5 %", "seconds", "times 10^7 bits'", "Alice's peak MiB", "Bob's"], rows
        ),
        "soak": table(
            ["short blocks", "secret ones", "keys fetched", "Alice's MiB", "Bob's"], asyncio.run(soak())
        ),
    }
