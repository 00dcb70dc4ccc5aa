"""What sifting and estimation add to a secret key.

Through two daemons, one block at a time, by `polar`. In turns, the same exchange goes
in as detections, and as bits that were sifted beforehand. Both start as arrays of one element a bit.
"""

from __future__ import annotations

import asyncio
import time
from collections.abc import Callable, Sequence
from itertools import count
from statistics import median
from typing import Any

import numpy as np
from numpy.typing import NDArray

from benchmarks.doubles.nodes import Held, distil_at
from benchmarks.run import Run, Tables, table
from keymend import Secret
from keymend.common.amplify.protocols import BB84, Decoy
from keymend.inputs.keys import bits_of
from keymend.lab.exchange import Exchange
from keymend.lab.local_pair import LocalPair

DECOY = Decoy((0.5, 0.15, 0), (0.6, 0.3, 0.1))
CASES = {
    "BB84, 10 %": (Exchange(BB84(), test_share=0.1), False),
    "BB84, 50 %": (Exchange(BB84(), test_share=0.5), False),
    "two decoys, 20 %": (Exchange(DECOY, test_share=0.2), False),
    "the same, with pulse numbers": (Exchange(DECOY, test_share=0.2), True),
}
DETECTIONS, TURNS = 10**7, 9
_names = count()


async def timed(pair: LocalPair, pack: Callable[[], Sequence[Held]], **terms: Any) -> tuple[float, Secret]:
    """Seconds from the arrays on."""
    started, (alice, bob) = time.perf_counter(), pack()
    alices, bobs = await distil_at(pair, str(next(_names)), alice, bob, method="polar", **terms)
    ended = time.perf_counter()
    assert bobs.key and alices.key == bobs.key, bobs.report.reason
    return ended - started, bobs


async def turn(pair: LocalPair, exchange: Exchange, pulses: NDArray[np.int64] | None) -> list[float]:
    """The sifted block has the same errors, but other bits, or the ledger would refuse it."""
    record = exchange.record(DETECTIONS, random := np.random.default_rng(next(_names)))
    flips, in_key = random.integers(0, 2, DETECTIONS, bool), record.alices_bases | record.bobs_bases == 0
    keys = [(bits ^ flips)[in_key] for bits in (record.sent, record.seen)]
    seconds, raw = await timed(pair, lambda: record.detections(pulses), protocol=exchange.protocol)
    entropy = raw.report.entropy_bits
    sifted_seconds, _ = await timed(pair, lambda: [*map(bits_of, keys)], entropy_bits=entropy)
    return [seconds, seconds / sifted_seconds]


async def of_a_link(name: str) -> list[object]:
    (exchange, numbered), random = CASES[name], np.random.default_rng(1)
    pulses = np.cumsum(random.geometric(0.02, DETECTIONS)) if numbered else None
    async with LocalPair() as pair:
        _, *rows = [await turn(pair, exchange, pulses) for _ in range(TURNS + 1)]
        return [name, *map(median, zip(*rows, strict=True))]


def measure(_: Run) -> Tables:
    rows = [asyncio.run(of_a_link(name)) for name in CASES]
    return {
        "sifting": table(
            ["link, and the share of the test basis", "seconds", "times the sifted block's"], rows
        )
    }
