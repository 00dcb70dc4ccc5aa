"""What a Dask cluster spares Bob, how throughput grows with stand-in workers, and where one Bob stops."""

from __future__ import annotations

import argparse
import asyncio
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import cycle, islice
from pathlib import Path

from keymend.cli.output import print_table
from keymend.common.bits import Bits, BitString
from keymend.common.protocol.block import Options
from keymend.common.protocol.transcript import Role
from keymend.lab.bench import Workload, room_for, run_bench
from keymend.lab.channel import Channel
from keymend.lab.clustered_pair import IN_FLIGHT_A_WORKER, SCHEDULER, ClusteredPair
from keymend.lab.local_pair import LocalPair

BLOCK_BITS = 1 << 20
RECORDED_BLOCKS = 32


@dataclass(frozen=True)
class Repeating(Channel):
    def labelled_pairs(self, bits: int, seed: int) -> Iterator[tuple[BitString, BitString, Bits | None]]:
        return cycle(islice(super().labelled_pairs(bits, seed), RECORDED_BLOCKS))


def stand_in(*part: object) -> tuple[str, ...]:
    return sys.executable, "-P", str(Path(__file__).with_name("stand_ins.py")), *map(str, part), "--"


def simulated(workers: int, in_flight: int, *part: object) -> ClusteredPair:
    pair = ClusteredPair(workers, **room_for(in_flight))
    pair.launcher, pair.worker_launcher = stand_in("repeating_alice"), stand_in(*part)
    return pair


async def measure(name: str, pair: LocalPair, load: Workload) -> list[object]:
    async with pair:
        parts = [[Role.BOB], [Role.ALICE], [SCHEDULER], getattr(pair, "workers", [])]

        def cpu_seconds() -> list[float]:
            return [sum(pair.cpu_seconds(each) for each in part if each in pair.processes) for part in parts]

        before = cpu_seconds()
        totals = await run_bench(pair, load)
        spent = [1000 * (now - then) / load.blocks for now, then in zip(cpu_seconds(), before, strict=True)]
    if totals.failures or totals.mismatched or totals.cluster.get("dask_fallbacks"):
        sys.exit(f"{name}: not every block went as planned: {totals.summary()}")
    summary = totals.summary()
    return [
        name,
        load.blocks,
        summary["net_efficiency"],
        summary["round_trips"],
        summary["mbit_per_s"],
        *spent,
    ]


async def compare(qber: float, blocks: int, turns: int, worker_counts: list[int]) -> list[list[object]]:
    load = Workload(Channel(qber), BLOCK_BITS, blocks, Options(), in_flight=2 * IN_FLIGHT_A_WORKER)
    rows = []
    for _ in range(turns):
        rows.append(await measure("Bob's own threads", LocalPair(), load))
        rows.append(await measure("2 real workers", ClusteredPair(2), load))
    load = Workload(Repeating(qber), BLOCK_BITS, RECORDED_BLOCKS, Options(qber_hint=qber), in_flight=1)
    with tempfile.TemporaryDirectory() as records:
        rows.append(
            await measure("1 real worker, recording", simulated(1, 1, "recording_worker", records), load)
        )
        for workers, pace in *((count, 1) for count in worker_counts), (4, 0):
            name = f"{workers} stand-ins" + ("" if pace else ", with no wait")
            crowd = workers if pace else max(worker_counts)
            in_flight = IN_FLIGHT_A_WORKER * crowd
            pair = simulated(workers, in_flight, "waiting_worker", records, pace)
            sized = replace(load, blocks=2 * RECORDED_BLOCKS * crowd, in_flight=in_flight)
            rows.append(await measure(name, pair, sized))
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--qber", type=float, default=0.02)
    parser.add_argument("--blocks", type=int, default=100, help="for each real run")
    parser.add_argument("--turns", type=int, default=3, help="of the two real runs")
    parser.add_argument("--workers", type=int, nargs="+", default=[1, 4, 16], help="numbers of stand-ins")
    given = parser.parse_args()
    header = "decoded by", "blocks", "efficiency", "round trips", "Mbit/s"
    costs = "Bob, CPU ms a block", "Alice", "scheduler", "workers"
    print_table([*header, *costs], asyncio.run(compare(given.qber, given.blocks, given.turns, given.workers)))


if __name__ == "__main__":
    main()
