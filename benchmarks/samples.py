"""Continuous variables, beside PyPI's information-reconciliation if that is installed."""

from __future__ import annotations

import asyncio
import time
from importlib import import_module
from importlib.util import find_spec
from itertools import count, islice
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np

from benchmarks.run import PLAIN, WITH_ROUND_TRIPS, Run, Tables, table
from keymend import Samples, reconcile
from keymend.common.block.methods import SOFT_METHOD
from keymend.common.block.options import Options
from keymend.common.entropy import gaussian_capacity
from keymend.common.ldpc.soft.capacity import mapped_capacity
from keymend.lab.bench import Workload, run_bench
from keymend.lab.channel import GaussianChannel
from keymend.lab.local_pair import LocalPair
from keymend.lab.plot_style import legend_below, line_style, new_figure

SNRS = 0.015, 0.03, 0.075, 0.16, 0.3, 0.5, 1
PEER, PEER_BETA, PEER_SNRS = "information_reconciliation", 0.92, (0.03, 0.16)
BLOCKS = {22: 8, 20: 16}  # by the power of two of their length
_seeds = count(1)


async def through_daemons(snr: float, power: int) -> list[float]:
    """Beta and round trips, on a new link."""
    options = Options(SOFT_METHOD, snr_hint=snr)
    async with LocalPair() as pair:
        totals = await run_bench(
            pair, Workload(GaussianChannel(snr), 1 << power, BLOCKS[power], options, next(_seeds), 2)
        )
    assert not totals.failures and not totals.mismatched
    return [totals.summary()[name] for name in ("beta", "round_trips")]


def peer(snr: float, beta: float = PEER_BETA) -> tuple[float, float]:
    """Its CPU seconds a symbol used, with the loading of its matrix; and its share of lost frames."""
    measured, sent = (each.astype(float) for each in next(GaussianChannel(snr).arrays(1 << 20, next(_seeds))))
    run, started = import_module(PEER).reconcile, time.process_time()
    found = run(np.sqrt(snr) * sent, measured, beta * gaussian_capacity(snr), 1.0)
    used = found.get_blocklength() * found.get_num_of_decoding_frames()
    return (time.process_time() - started) / used, found.get_frame_error_rate()


def in_process(snr: float, blocks: int = 4) -> float:
    """CPU seconds a symbol, from the arrays on, with no history."""
    spent = 0.0
    for measured, sent in islice(GaussianChannel(snr).arrays(1 << 20, next(_seeds)), blocks):
        started = time.process_time()
        alice, bob = reconcile(Samples(measured), Samples(sent), snr_hint=snr)
        spent += time.process_time() - started
        assert bob.key and alice.key == bob.key, bob.reason
    return spent / (blocks << 20)


def draw(betas: dict[int, list[float]], peers: list[float], path: Path) -> None:
    figure, (axes,) = new_figure()
    snrs = np.geomspace(SNRS[0], SNRS[-1])
    ceiling = [mapped_capacity(snr) / gaussian_capacity(snr) for snr in snrs]
    axes.plot(snrs, ceiling, "k--", label="ceiling of the mapping")
    for index, (power, found) in enumerate(betas.items()):
        axes.plot(SNRS, found, label=f"keymend, 2^{power} symbols", **line_style(2 * index))
    if peers:
        axes.plot(PEER_SNRS, peers, label=f"information-reconciliation, set to {PEER_BETA}", **line_style(3))
    axes.set(xscale="log", xlabel="SNR", ylabel="beta")
    axes.set_xticks(ticks := [0.015, 0.03, 0.075, 0.16, 0.3, 0.5, 1], [*map(str, ticks)])
    axes.minorticks_off()
    legend_below(figure, axes, 2)
    figure.savefig(path)


def speed(snr: float) -> list[Any]:
    """The medians of three turns."""
    if not find_spec(PEER):
        return [str(snr), 1e-6 / median(in_process(snr) for _ in range(3)), None, None]
    turns = [(in_process(snr), *peer(snr)) for _ in range(3)]
    figures = ((1e-6 / ours, theirs / ours, PEER_BETA * (1 - lost)) for ours, theirs, lost in turns)
    return [str(snr), *map(median, zip(*figures, strict=True))]


def measure(run: Run) -> Tables:
    found = {power: [asyncio.run(through_daemons(snr, power)) for snr in SNRS] for power in BLOCKS}
    speeds = [*map(speed, PEER_SNRS)]
    betas = {power: [beta for beta, _ in each] for power, each in found.items()}
    draw(betas, [row[-1] for row in speeds if row[-1] is not None], run.folder / "beta.png")
    return {
        "beta": table(
            {"symbols, and SNR": PLAIN} | dict.fromkeys(map(str, SNRS), WITH_ROUND_TRIPS),
            [[f"2^{power}", *each] for power, each in found.items()],
        ),
        "samples": table(["SNR", "million symbols a CPU second", "times the peer's speed", "its β"], speeds),
    }
