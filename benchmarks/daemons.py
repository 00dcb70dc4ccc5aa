"""What `keymend bench` does not show: CPU shares, the cost of latency and of the ledger, and memory."""

import asyncio
import statistics
import sys
import time
from collections.abc import Callable, Coroutine
from dataclasses import replace
from pathlib import Path
from typing import Any
from urllib.request import ProxyHandler, build_opener

import click
import psutil

from keymend.common.protocol.block import Options
from keymend.lab.bench import Workload, room_for, run_bench
from keymend.lab.channel import Channel
from keymend.lab.local_pair import LocalPair

FAST = Workload(Channel(0.05), 1 << 20, 300, Options("ldpc-fast"), in_flight=8)
MIB = 1 << 20

# The product has no such switch, on purpose.
WITHOUT_LEDGER = """
from keymend.cli.main import main
from keymend.common.protocol.entry import Entry
from keymend.common.state.ledger import Ledger
async def nothing(*_, **__):
    return Entry()
Ledger.entry = Ledger.record = Ledger.keep = Ledger.settle = nothing
async def none(*_):
    return []
Ledger.twins = none
main()
"""


class PairWithoutLedger(LocalPair):
    launcher = (sys.executable, "-P", "-c", WITHOUT_LEDGER)


def daemons(pair: LocalPair) -> list[psutil.Process]:
    return [psutil.Process(process.pid) for process in pair.processes.values()]


def resident_mib(pair: LocalPair) -> list[int]:
    return [daemon.memory_info().rss // MIB for daemon in daemons(pair)]


def peak_mib(daemon: psutil.Process) -> int:
    with Path(f"/proc/{daemon.pid}/status").open() as status:
        return next(int(line.split()[1]) // 1024 for line in status if line.startswith("VmHWM"))


async def speed(pair: LocalPair, load: Workload, on_block: Callable[[], None] = lambda: None) -> float:
    totals = await run_bench(pair, load, on_block)
    assert not totals.failures and not totals.mismatched
    return totals.input_bits / totals.seconds / 1e6


async def cpu() -> None:
    async with LocalPair() as pair:
        processes, marks = [*daemons(pair), psutil.Process()], []

        def mark() -> None:
            with build_opener(ProxyHandler({})).open(f"http://127.0.0.1:{pair.ports.bob_metrics}") as page:
                decoder = next(
                    float(line.split()[1]) for line in page if line.startswith(b"keymend_decoder_cpu")
                )
            marks.append([*(sum(process.cpu_times()[:2]) for process in processes), decoder])

        # From the first reply on, so that making the keys is left out.
        await speed(pair, FAST, lambda: None if marks else mark())
        mark()
    alice, bob, client, decoder = (after - before for before, after in zip(*marks, strict=True))
    print(f"CPU seconds: Alice {alice:.2f}, Bob {bob:.2f} (decoder {decoder:.2f}), client {client:.2f}")
    print(f"outside the decoder: {1 - decoder / (alice + bob + client):.1%}")


async def latency() -> None:
    load, ratios = replace(FAST, in_flight=48), []
    async with LocalPair(0, **room_for(48)) as pair:
        assert pair.relay is not None
        await speed(pair, replace(load, blocks=50))
        for _ in range(3):
            near, far = [await speed(pair, load) for pair.relay.rtt_ms in (0, 50)]
            ratios.append(far / near)
            print(f"0 ms: {near:.1f} Mbit/s; 50 ms: {far:.1f}")
    print(f"median ratio: {statistics.median(ratios):.2f}")


async def ledger() -> None:
    """Short runs in turn, so that both pairs see the same drift in the machine's speed."""
    load = replace(FAST, blocks=60)
    async with PairWithoutLedger() as bare, LocalPair(wegman_carter=True) as full:
        speeds = [[await speed(pair, load) for pair in (bare, full)] for _ in range(31)][1:]
    without, with_both = map(statistics.harmonic_mean, zip(*speeds, strict=True))
    print(f"neither: {without:.1f} Mbit/s; ledger and authentication: {with_both:.1f}")
    print(f"cost: {1 - with_both / without:.1%}")


async def scale() -> None:
    for method in "polar", "ldpc-fast", "ldpc":
        seconds = []
        for bits in 10**7, 10**8:
            started = time.perf_counter()
            async with LocalPair() as pair:
                print(f"linked in {time.perf_counter() - started:.1f} s, idle MiB {resident_mib(pair)}")
                load = Workload(FAST.channel, bits, 6, Options(method), in_flight=None)
                mbit_per_s = await speed(pair, load)
                peaks = [peak_mib(daemon) for daemon in daemons(pair)]
            seconds.append(bits / 1e6 / mbit_per_s)
            print(f"{method}, {bits} bits: {seconds[-1]:.2f} s a block, peak MiB {peaks}")
        print(f"{method}: time grew {seconds[1] / seconds[0]:.1f} times")


async def soak() -> None:
    async with LocalPair(wegman_carter=True) as pair:
        for step in range(1, 11):
            await speed(pair, Workload(Channel(0.01, 0.04), 1 << 14, 5000, Options("ldpc-fast"), step, 16))
            print(f"{5000 * step} blocks: MiB {resident_mib(pair)}")


RUNS: dict[str, Callable[[], Coroutine[Any, Any, None]]] = {
    run.__name__: run for run in (cpu, latency, ledger, scale, soak)
}


@click.command(help=__doc__)
@click.argument("what", type=click.Choice(list(RUNS)))
def main(what: str) -> None:
    asyncio.run(RUNS[what]())


if __name__ == "__main__":
    main()
