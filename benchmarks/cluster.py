"""What a Dask cluster spares Bob, how throughput grows with stand-in workers, and where one Bob stops."""

from __future__ import annotations

import asyncio
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import cycle, islice
from pathlib import Path
from statistics import median

from benchmarks.run import Run, Tables, table
from keymend.common.bits import Bits, BitString
from keymend.common.block.options import Options
from keymend.common.wire.transcript import Role
from keymend.lab.bench import Workload, room_for, run_bench
from keymend.lab.channel import Channel
from keymend.lab.clustered_pair import IN_FLIGHT_A_WORKER, SCHEDULER, ClusteredPair
from keymend.lab.local_pair import LocalPair

BLOCK_BITS = 1 << 20
QBER, BLOCKS, TURNS, STAND_INS = 0.02, 32, 3, 16
RECORDED_BLOCKS = 32


@dataclass(frozen=True)
class Repeating(Channel):
    def labelled_pairs(self, bits: int, seed: int) -> Iterator[tuple[BitString, BitString, Bits | None]]:
        return cycle(islice(super().labelled_pairs(bits, seed), RECORDED_BLOCKS))


def stand_in(*part: object) -> tuple[str, ...]:
    return (
        sys.executable,
        "-P",
        str(Path(__file__).parent / "doubles" / "stand_ins.py"),
        *map(str, part),
        "--",
    )


def simulated(workers: int, in_flight: int, *part: object) -> ClusteredPair:
    pair = ClusteredPair(workers, **room_for(in_flight))
    pair.launcher, pair.worker_launcher = stand_in("repeating_alice"), stand_in(*part)
    return pair


async def costs(pair: LocalPair, load: Workload) -> list[float]:
    """Mbit/s, and each part's CPU ms a block."""
    async with pair:
        parts = [[Role.BOB], [Role.ALICE], [SCHEDULER], getattr(pair, "workers", [])]

        def cpu_seconds() -> list[float]:
            return [sum(pair.cpu_seconds(each) for each in part if each in pair.processes) for part in parts]

        before = cpu_seconds()
        totals = await run_bench(pair, load)
        spent = [1000 * (now - then) / load.blocks for now, then in zip(cpu_seconds(), before, strict=True)]
    assert not (totals.failures or totals.mismatched or totals.cluster.get("dask_fallbacks")), (
        totals.summary()
    )
    return [totals.summary()["mbit_per_s"], *spent]


async def rows() -> list[list[object]]:
    load = Workload(Channel(QBER), BLOCK_BITS, BLOCKS, Options(), in_flight=2 * IN_FLIGHT_A_WORKER)
    turns = [[await costs(pair, load) for pair in (LocalPair(), ClusteredPair(2))] for _ in range(TURNS)]
    own, real = ([*map(median, zip(*each, strict=True))] for each in zip(*turns, strict=True))
    found: list[list[object]] = [["Bob's own threads", *own[:3], "", ""], ["2 real workers", *real]]
    load = Workload(Repeating(QBER), BLOCK_BITS, RECORDED_BLOCKS, Options(qber_hint=QBER), in_flight=1)
    with tempfile.TemporaryDirectory() as records:
        await costs(simulated(1, 1, "recording_worker", records), load)
        in_flight = IN_FLIGHT_A_WORKER * STAND_INS
        load = replace(load, blocks=RECORDED_BLOCKS * STAND_INS, in_flight=in_flight)
        for workers, pace in (STAND_INS, 1), (4, 0):
            name = f"{workers} stand-ins{'' if pace else ' that do not wait'} (**simulated**)"
            found.append(
                [name, *await costs(simulated(workers, in_flight, "waiting_worker", records, pace), load)]
            )
    return found


def measure(_: Run) -> Tables:
    header = ["decoded by", "Mbit/s", "Bob, CPU ms a block", "Alice", "scheduler", "workers"]
    return {"cluster": table(header, asyncio.run(rows()))}
