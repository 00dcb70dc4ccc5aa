"""Continuous variables: `python -m benchmarks.samples beta|hints|speed|scale`.

`speed` and the plot compare with PyPI's information-reconciliation, if that is installed.
"""

from __future__ import annotations

import asyncio
import time
from importlib import import_module
from importlib.util import find_spec
from itertools import count, islice
from pathlib import Path
from statistics import median
from typing import Any

import click
import numpy as np

from benchmarks.daemons import daemons, peak_mib
from keymend import Samples, reconcile
from keymend.cli.output import print_table
from keymend.common.entropy import gaussian_capacity
from keymend.common.ldpc.soft.capacity import mapped_capacity
from keymend.common.protocol.block import Options
from keymend.common.protocol.methods import SOFT_METHOD
from keymend.lab.bench import Workload, run_bench
from keymend.lab.channel import GaussianChannel
from keymend.lab.local_pair import LocalPair

SNRS = 0.015, 0.03, 0.075, 0.16, 0.3, 0.5, 1
PEER, PEER_BETA, PEER_SNRS = "information_reconciliation", 0.92, (0.03, 0.16)
_seeds = count(1)


async def through_daemons(
    snr: float, symbols: int, blocks: int, hint: float = 1, in_flight: int | None = None
) -> dict[str, Any]:
    """A new link. `cpu` is of both daemons and both nodes, for each symbol."""
    load = Workload(
        GaussianChannel(snr),
        symbols,
        blocks,
        Options(SOFT_METHOD, snr_hint=hint * snr),
        next(_seeds),
        in_flight,
    )
    async with LocalPair() as pair:
        ends: list[float] = []

        def cpu() -> float:
            return sum(map(pair.cpu_seconds, pair.processes))

        before = cpu()
        totals = await run_bench(pair, load, lambda: ends.append(time.process_time()))
        nodes = (ends[-1] - ends[0]) * blocks / max(blocks - 1, 1)
        spent = (cpu() - before + nodes) / (symbols * blocks)
        return totals.summary() | {"cpu": spent, "peaks": [*map(peak_mib, daemons(pair))]}


def peer(snr: float, beta: float = PEER_BETA) -> tuple[float, float]:
    """Its CPU seconds a symbol used, with the loading of its matrix; and its share of lost frames."""
    measured, sent = (each.astype(float) for each in next(GaussianChannel(snr).arrays(1 << 20, next(_seeds))))
    run, started = import_module(PEER).reconcile, time.process_time()
    found = run(np.sqrt(snr) * sent, measured, beta * gaussian_capacity(snr), 1.0)
    used = found.get_blocklength() * found.get_num_of_decoding_frames()
    return (time.process_time() - started) / used, found.get_frame_error_rate()


def in_process(snr: float, blocks: int = 10) -> float:
    """CPU seconds a symbol, from the arrays on, with no history."""
    spent = 0.0
    for measured, sent in islice(GaussianChannel(snr).arrays(1 << 20, next(_seeds)), blocks):
        started = time.process_time()
        alice, bob = reconcile(Samples(measured), Samples(sent), snr_hint=snr)
        spent += time.process_time() - started
        if bob.key is None or alice.key != bob.key:
            raise click.ClickException(f"no key: {bob.reason}")
    return spent / (blocks << 20)


def draw(betas: dict[int, list[float]], path: Path) -> None:
    from keymend.lab.plot_style import legend_below, line_style, new_figure

    figure, (axes,) = new_figure()
    snrs = np.geomspace(SNRS[0], SNRS[-1])
    ceiling = [mapped_capacity(snr) / gaussian_capacity(snr) for snr in snrs]
    axes.plot(snrs, ceiling, "k--", label="ceiling of the mapping")
    for index, (power, found) in enumerate(betas.items()):
        axes.plot(SNRS, found, label=f"keymend, 2^{power} symbols", **line_style(2 * index))
    if find_spec(PEER):
        kept = [PEER_BETA * (1 - peer(snr)[1]) for snr in PEER_SNRS]
        axes.plot(PEER_SNRS, kept, label=f"information-reconciliation, set to {PEER_BETA}", **line_style(3))
    axes.set(xscale="log", xlabel="SNR", ylabel="beta")
    axes.set_xticks(ticks := [0.015, 0.03, 0.075, 0.16, 0.3, 0.5, 1], [*map(str, ticks)])
    axes.minorticks_off()
    legend_below(figure, axes, 2)
    figure.savefig(path)


@click.group()
def main() -> None:
    pass


@main.command()
@click.option("--plot", type=click.Path(path_type=Path))
def beta(plot: Path | None) -> None:
    runs = {power: [asyncio.run(through_daemons(snr, 1 << power, 40)) for snr in SNRS] for power in (22, 20)}
    shown = "beta", "round_trips", "failed"
    rows = (
        [f"2^{power}, {name}", *(run[name] for run in each)] for power, each in runs.items() for name in shown
    )
    print_table(["SNR", *map(str, SNRS)], rows)
    if plot:
        draw({power: [run["beta"] for run in each] for power, each in runs.items()}, plot)


@main.command()
def hints() -> None:
    cases = [(snr, hint) for snr in PEER_SNRS for hint in (0.9, 1.1)]
    runs = (asyncio.run(through_daemons(snr, 1 << 20, 40, hint)) for snr, hint in cases)
    rows = (
        [*case, run["beta"], run["round_trips"], run["failed"]] for case, run in zip(cases, runs, strict=True)
    )
    print_table(["SNR", "hint / SNR", "beta", "round trips", "failed"], rows)


@main.command()
def speed() -> None:
    """Million symbols a CPU second, on blocks of 2^20: the medians of three turns."""
    rows, compared = [], bool(find_spec(PEER))
    for snr in PEER_SNRS:
        turns = [
            (
                in_process(snr),
                asyncio.run(through_daemons(snr, 1 << 20, 40))["cpu"],
                peer(snr)[0] if compared else 0,
            )
            for _ in range(3)
        ]
        library, served, theirs = map(median, zip(*turns, strict=True))
        ratios = [1e-6 / theirs, theirs / library, theirs / served] if compared else ["not installed"] * 3
        rows.append([snr, 1e-6 / library, 1e-6 / served, *ratios])
    print_table(["SNR", "library", "daemons", "peer", "library / peer", "daemons / peer"], rows)


@main.command()
def scale() -> None:
    """2^24 symbols against a tenth of that, one block at a time."""
    rows = []
    for snr in PEER_SNRS:
        short, long = (
            asyncio.run(through_daemons(snr, (1 << 24) // part, 4 * part, in_flight=1)) for part in (10, 1)
        )
        ratios = 10 * long["seconds"] / short["seconds"], 10 * long["cpu"] / short["cpu"]
        rows.append([snr, long["seconds"] / 4, *ratios, long["beta"], long["failed"], *long["peaks"]])
    print_table(
        ["SNR", "seconds", "over a tenth", "in CPU time", "beta", "failed", "Alice MiB", "Bob MiB"], rows
    )


if __name__ == "__main__":
    main()
