"""What sifting and estimation add to a secret key: `python -m benchmarks.sifting`.

Through two daemons with Wegman-Carter tags, one block at a time, by `polar`. In turns, the same exchange goes
in as detections, and as bits that were sifted beforehand. Both start as arrays of one element a bit.
"""

from __future__ import annotations

import asyncio
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import count
from statistics import median
from typing import Any

import click
import numpy as np
from numpy.typing import NDArray

from benchmarks.daemons import daemons, peak_mib
from keymend import Secret
from keymend.cli.output import print_table
from keymend.inputs.keys import bits_of
from keymend.lab.exchange import Exchange, Record
from keymend.lab.local_pair import Held, LocalPair
from keymend.protocols import BB84, Decoy

DECOY = Decoy((0.5, 0.15, 0), (0.6, 0.3, 0.1))
CASES = {
    "BB84, test basis 10 %": (Exchange(BB84(), test_share=0.1), False),
    "BB84, even bases": (Exchange(BB84(), test_share=0.5), False),
    "two decoys, 20 %": (Exchange(DECOY, test_share=0.2), False),
    "the same, with pulse numbers": (Exchange(DECOY, test_share=0.2), True),
}
_names = count()


async def timed(
    pair: LocalPair, pack: Callable[[], Sequence[Held]], **terms: Any
) -> tuple[float, float, Secret]:
    """Seconds from the arrays on, and from the calls on."""
    started, (alice, bob) = time.perf_counter(), pack()
    packed = time.perf_counter()
    alices, bobs = await pair.distil(str(next(_names)), alice, bob, method="polar", **terms)
    ended = time.perf_counter()
    if bobs.key is None or alices.key != bobs.key:
        raise click.ClickException(f"no key: {bobs.report.reason}")
    return ended - started, ended - packed, bobs


async def turn(
    pair: LocalPair, exchange: Exchange, record: Record, pulses: NDArray[np.int64] | None
) -> list[float]:
    """Each turn has other bits, with the same errors."""
    flips = np.random.default_rng(next(_names)).integers(0, 2, record.sent.size, bool)
    record = replace(record, sent=record.sent ^ flips, seen=record.seen ^ flips)
    keys = [bits[record.alices_bases | record.bobs_bases == 0] for bits in (record.sent, record.seen)]
    whole, call, raw = await timed(pair, lambda: record.detections(pulses), protocol=exchange.protocol)
    entropy = raw.report.entropy_bits
    sifted_whole, sifted_call, sifted = await timed(pair, lambda: [*map(bits_of, keys)], entropy_bits=entropy)
    return [
        whole,
        whole / sifted_whole,
        call / sifted_call,
        raw.report.round_trips - sifted.report.round_trips,
    ]


async def measure(name: str, size: int, turns: int) -> list[object]:
    exchange, numbered = CASES[name]
    random = np.random.default_rng(1)
    record, pulses = (
        exchange.record(size, random),
        np.cumsum(random.geometric(0.02, size)) if numbered else None,
    )
    async with LocalPair(wegman_carter=True, max_open_bytes=256 << 20) as pair:
        _, *rows = [await turn(pair, exchange, record, pulses) for _ in range(turns + 1)]
        return [name, size, *map(median, zip(*rows, strict=True)), *map(peak_mib, daemons(pair))]


@click.command()
@click.option("--detections", type=int, multiple=True, default=[10**7, 10**8], show_default=True)
@click.option("--case", type=click.Choice([*CASES]), multiple=True, default=[*CASES])
def main(detections: list[int], case: list[str]) -> None:
    rows = [
        asyncio.run(measure(name, size, max(3, min(21, 2 * 10**8 // size))))
        for name in case
        for size in detections
    ]
    header = [
        "link",
        "detections",
        "seconds",
        "over sifted",
        "the calls alone",
        "more round trips",
        "Alice MiB",
        "Bob MiB",
    ]
    print_table(header, rows)


if __name__ == "__main__":
    main()
