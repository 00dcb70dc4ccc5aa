"""The commands that run simulated keys through two local daemons: `demo`, `bench` and `compare`."""

from __future__ import annotations

import math
from functools import partial
from itertools import count
from pathlib import Path
from statistics import fmean
from typing import TYPE_CHECKING, Any, NamedTuple

import click

from keymend.cli.flags import command, flag, group, switch
from keymend.cli.options import (
    BLOCK_BITS,
    COUNT,
    MILLISECONDS,
    PATH,
    RATE,
    SEED,
    BlockFlags,
    Latency,
    LimitFlags,
    list_of,
)
from keymend.cli.output import NOT_RECONCILED, Failure, print_fields, print_table, progress, require_extra
from keymend.common.block.methods import METHODS

if TYPE_CHECKING:
    from keymend.lab.channel import Channel, GaussianChannel

_DRIFTING_IN_FLIGHT = 4  # A simulated QBER moves from block to block, however short the blocks are.
_MOST_IN_FLIGHT = 1024
_SIMULATED = {"dask_share_labels": True, "dask_share_soft": True}  # Workers may see all of a simulated key.
_RATIO = click.FloatRange(0.001, 1000)


class Impairments(NamedTuple):
    """Holds the flags that make a simulated link's errors uneven."""

    wander_to: float | None = flag(RATE, "Let the QBER wander between --qber and this.")
    jump_to: float | None = flag(RATE, "Let it jump here for 1 to 5 blocks, once in 100 blocks.")
    burst_bits: int | None = flag(COUNT, "Put half of the errors in bursts of N bits.", metavar="N")
    asymmetry: float = flag(
        _RATIO, "Make errors R times as likely where Bob has a 0.", 1, "R", show_default=False
    )
    class_qbers: list[float] | None = flag(
        list_of(RATE, repeats=True),
        "In place of --qber: classes in equal shares, whose labels Bob is given.",
        metavar="Q1,Q2,...",
    )


def _channel(
    qber: float | None, snr: float | None, block_bits: int, uneven: Impairments
) -> Channel | GaussianChannel:
    """Returns the simulated link that the flags of `bench` describe."""
    from keymend.common.block.classes import MAX_CLASSES, MAX_LABELLED_BITS
    from keymend.common.kinds.numbers import MAX_NUMBERS
    from keymend.lab.channel import Channel, GaussianChannel

    if snr is not None:
        if qber is not None or uneven != (None, None, None, 1, None):
            raise click.UsageError("--snr simulates a Gaussian channel, which has no QBER, bursts or classes")
        if math.isnan(snr) or not 8 <= block_bits <= MAX_NUMBERS:
            raise click.UsageError("--snr is a number, and its blocks have 8 to 2^25 symbols")
        return GaussianChannel(snr)
    if classes := (*(uneven.class_qbers or ()),):
        if len(classes) > MAX_CLASSES or block_bits > MAX_LABELLED_BITS:
            raise click.UsageError(f"there are at most {MAX_CLASSES} classes, on blocks of up to 2^25 bits")
        if qber is not None and abs(qber - fmean(classes)) > 1e-4:
            raise click.UsageError(f"--class-qbers makes a QBER of {fmean(classes):.2%}; leave out --qber")
        qber = fmean(classes)
    if qber is None:
        raise click.UsageError("give --qber or --class-qbers; or --snr, for samples")
    if math.isnan(uneven.asymmetry):
        raise click.UsageError("--asymmetry is not a number")
    return Channel(qber, uneven.wander_to, uneven.jump_to, uneven.burst_bits or 0, uneven.asymmetry, classes)


@command
def demo(latency: Latency = group(Latency)) -> None:
    """Take simulated detections to a secret key."""
    import asyncio

    from keymend.cli.demo import run_demo

    asyncio.run(run_demo(latency))


@command
def bench(
    qber: float | None = flag(RATE, "Of the simulated channel; the daemons are not told."),
    snr: float | None = flag(
        _RATIO,
        "In place of --qber: samples from a Gaussian channel. --block-bits then counts real symbols.",
        metavar="S",
    ),
    block_bits: int = flag(BLOCK_BITS, None, 1 << 18, "N"),
    blocks: int = flag(COUNT, None, 100, "K"),
    seed: int = SEED,
    in_flight: int | None = flag(
        click.IntRange(1, _MOST_IN_FLIGHT),
        "Blocks at a time.  [default: 8 to 128 by their length; 4 if the QBER moves; 8 a worker]",
    ),
    uneven: Impairments = group(Impairments),
    workers: int = flag(
        click.IntRange(0, 256), "Decode on a local Dask cluster of N workers, with a thread each.", 0, "N"
    ),
    wegman_carter: bool = switch("Authenticate every block from the pad pool."),
    asked: BlockFlags = group(BlockFlags),
    limits: LimitFlags = group(LimitFlags),
    latency: Latency = group(Latency),
) -> None:
    """Measure efficiency and speed on simulated keys."""
    import asyncio

    from keymend.lab.bench import Totals, Workload, room_for, run_bench
    from keymend.lab.clustered_pair import IN_FLIGHT_A_WORKER, ClusteredPair
    from keymend.lab.local_pair import LocalPair

    channel = _channel(qber, snr, block_bits, uneven)
    if snr is not None and asked.snr_hint is None:
        raise click.UsageError("the daemons are not told the SNR, so give --snr-hint too")
    if in_flight is None and (uneven.wander_to, uneven.jump_to) != (None, None):
        in_flight = _DRIFTING_IN_FLIGHT
    wishes = asked.wishes(channel.kind, block_bits)
    if workers:
        require_extra("distributed", "dask")
        if not METHODS[wishes.options.method].worth_a_cluster:
            raise click.UsageError(f"{wishes.options.method} never uses a cluster; leave out --workers")
        if in_flight is None and workers > 1:
            in_flight = min(IN_FLIGHT_A_WORKER * workers, _MOST_IN_FLIGHT)
    load = Workload(channel, block_bits, blocks, wishes.options, seed, in_flight, wishes.terms)
    settings = (
        room_for(in_flight or 1) | limits.settings() | ({"wegman_carter": True} if wegman_carter else {})
    )
    make_pair: Any = partial(ClusteredPair, workers, **_SIMULATED) if workers else LocalPair

    async def run() -> Totals:
        async with make_pair(*latency.delay, **settings) as daemons:
            with progress("Reconciling") as tell:
                done = count(1)
                return await run_bench(daemons, load, lambda: tell(next(done) / blocks))

    totals = asyncio.run(run())
    print_fields(totals.summary(), asked.as_json)
    if totals.failures or totals.mismatched:
        problem = f"{totals.failures.total()} of {blocks} blocks failed, {totals.mismatched} mismatched"
        raise Failure(problem, NOT_RECONCILED)


@command
def compare(
    out: Path = flag(PATH, "For CSV and plots.", "comparison", "DIR"),
    methods: list[str] = flag(
        list_of(click.Choice([*METHODS])),
        "By default, all that are made for bits.",
        ",".join(name for name, method in METHODS.items() if not method.low_rate),
        show_default=False,
    ),
    qbers: list[float] = flag(list_of(RATE), None, "1%,2%,3.5%,5%,8%,10%,11%"),
    rtts_ms: list[float] = flag(list_of(MILLISECONDS), None, "0,5,50"),
    latency_qber: float = flag(RATE, "The QBER of the latency runs.", "2%"),
    block_bits: int = flag(BLOCK_BITS, None, 1 << 16, "N"),
    blocks: int = flag(COUNT, "At each QBER.", 8, "K"),
    in_flight: int = flag(click.IntRange(2, _MOST_IN_FLIGHT), "How many is 'many'.", 16),
    seed: int = SEED,
) -> None:
    """Compare the methods over QBER and latency.

    Prints tables, and writes CSV and plots. Every method gets the same keys, and the true QBER as its hint.
    """
    require_extra("matplotlib", "plot")
    import asyncio

    from keymend.lab import compare as comparison
    from keymend.lab.compare_plots import draw_all

    plan = comparison.Plan(methods, qbers, rtts_ms, latency_qber, block_bits, blocks, in_flight, seed)
    out.mkdir(parents=True, exist_ok=True)
    with progress("Comparing") as tell:
        points = asyncio.run(comparison.measure(plan, tell))
    for header, rows in comparison.tables(plan, points):
        print_table(header, rows)
        click.echo()
    comparison.write_csv(out / "comparison.csv", points)
    click.echo(f"Wrote comparison.csv and {', '.join(draw_all(out, plan, points))} in {out}.")


COMMANDS = (demo, bench, compare)
