"""Commands that run simulated keys through two local daemons: bench, compare."""

from __future__ import annotations

import math
from itertools import count
from pathlib import Path
from statistics import fmean
from typing import TYPE_CHECKING, Any

import click

from keymend.cli import options
from keymend.cli.output import NOT_RECONCILED, Failure, print_fields, print_table, progress, require_extra
from keymend.common.block.methods import METHODS

if TYPE_CHECKING:
    from keymend.lab.channel import Channel, GaussianChannel

_DRIFTING_IN_FLIGHT = 4  # the simulated QBER moves from block to block, however short they are
_MOST_IN_FLIGHT = 1024
_SIMULATED = {"dask_share_labels": True, "dask_share_soft": True}  # so the workers may see all
_COUNT = click.IntRange(1)


def _gaussian_channel(qber: float | None, block_bits: int, given: dict[str, Any]) -> GaussianChannel:
    from keymend.common.cv.numbers import MAX_SYMBOLS
    from keymend.lab.channel import GaussianChannel

    of_bits = qber, *(given[name] for name in ("class_qbers", "wander_to", "jump_to", "burst_bits"))
    if any(each is not None for each in of_bits) or given["asymmetry"] != 1:
        raise click.UsageError("--snr simulates a Gaussian channel, which has no QBER, bursts or classes")
    if math.isnan(given["snr"]) or not 8 <= block_bits <= MAX_SYMBOLS:
        raise click.UsageError("--snr is a number, and its blocks have 8 to 2^25 symbols")
    if given["snr_hint"] is None:
        raise click.UsageError("the daemons are not told the SNR, so give --snr-hint too")
    return GaussianChannel(given["snr"])


def _channel(qber: float | None, block_bits: int, given: dict[str, Any]) -> Channel:
    from keymend.common.block.classes import MAX_CLASSES, MAX_LABELLED_BITS
    from keymend.lab.channel import Channel

    if classes := (*(given["class_qbers"] or ()),):
        if len(classes) > MAX_CLASSES or block_bits > MAX_LABELLED_BITS:
            raise click.UsageError(f"there are at most {MAX_CLASSES} classes, on blocks of up to 2^25 bits")
        if qber is not None and abs(qber - fmean(classes)) > 1e-4:
            raise click.UsageError(f"--class-qbers makes a QBER of {fmean(classes):.2%}; leave out --qber")
        qber = fmean(classes)
    if qber is None:
        raise click.UsageError("give --qber or --class-qbers; or --snr, for samples")
    if math.isnan(asymmetry := given["asymmetry"]):
        raise click.UsageError("--asymmetry is not a number")
    return Channel(qber, given["wander_to"], given["jump_to"], given["burst_bits"] or 0, asymmetry, classes)


@click.command()
@click.option("--qber", type=options.RATE, help="Of the simulated channel; the daemons are not told.")
@click.option(
    "--snr",
    type=click.FloatRange(0.001, 1000),
    metavar="S",
    help="In place of --qber: samples from a Gaussian channel. --block-bits then counts real symbols.",
)
@click.option("--block-bits", type=options.BLOCK_BITS, default=1 << 18, show_default=True, metavar="N")
@click.option("--blocks", type=_COUNT, default=100, show_default=True, metavar="K")
@options.seed
@click.option(
    "--in-flight",
    type=click.IntRange(1, _MOST_IN_FLIGHT),
    help="Blocks at a time.  [default: 8 to 128 by their length; 4 if the QBER moves; 8 a worker]",
)
@click.option("--wander-to", type=options.RATE, help="Let the QBER wander between --qber and this.")
@click.option("--jump-to", type=options.RATE, help="Let it jump here for 1 to 5 blocks, once in 100 blocks.")
@click.option("--burst-bits", type=_COUNT, metavar="N", help="Put half of the errors in bursts of N bits.")
@click.option(
    "--asymmetry",
    type=click.FloatRange(0.001, 1000),
    default=1,
    metavar="R",
    help="Make errors R times as likely where Bob has a 0.",
)
@click.option(
    "--class-qbers",
    type=options.list_of(options.RATE, repeats=True),
    metavar="Q1,Q2,...",
    help="In place of --qber: classes in equal shares, whose labels Bob is given.",
)
@click.option(
    "--workers",
    type=click.IntRange(0, 256),
    default=0,
    metavar="N",
    help="Decode on a local Dask cluster of N workers, with a thread each.",
)
@click.option("--wegman-carter", is_flag=True, help="Authenticate every block from the pad pool.")
@options.protocol
@options.limits
@options.latency
def bench(
    qber: float | None, block_bits: int, blocks: int, seed: int, in_flight: int | None, **given: Any
) -> None:
    """Measure efficiency and speed on simulated keys."""
    import asyncio

    from keymend.lab.bench import Totals, Workload, room_for, run_bench
    from keymend.lab.clustered_pair import IN_FLIGHT_A_WORKER, ClusteredPair
    from keymend.lab.local_pair import LocalPair

    channel = (_channel if given["snr"] is None else _gaussian_channel)(qber, block_bits, given)
    if in_flight is None and (given["wander_to"] is not None or given["jump_to"] is not None):
        in_flight = _DRIFTING_IN_FLIGHT
    chosen, terms = options.protocol_options(given, block_bits), options.terms(given, block_bits)
    if workers := given["workers"]:
        require_extra("distributed", "dask")
        if not METHODS[chosen.method].worth_a_cluster:
            raise click.UsageError(f"{chosen.method} never uses a cluster; leave out --workers")
        if in_flight is None and workers > 1:
            in_flight = min(IN_FLIGHT_A_WORKER * workers, _MOST_IN_FLIGHT)
    load = Workload(channel, block_bits, blocks, chosen, seed, in_flight, terms)
    settings = room_for(in_flight or 1) | options.limit_settings(given)
    settings |= {"wegman_carter": True} if given["wegman_carter"] else {}

    async def run() -> Totals:
        async with (
            ClusteredPair(workers, *options.delay(given), **_SIMULATED, **settings)
            if workers
            else LocalPair(*options.delay(given), **settings)
        ) as daemons:
            with progress("Reconciling") as tell:
                done = count(1)
                return await run_bench(daemons, load, lambda: tell(next(done) / blocks))

    totals = asyncio.run(run())
    print_fields(totals.summary(), given["as_json"])
    if totals.failures or totals.mismatched:
        raise Failure(
            f"{totals.failures.total()} of {blocks} blocks failed, {totals.mismatched} mismatched",
            NOT_RECONCILED,
        )


@click.command()
@click.option(
    "--out",
    type=options.PATH,
    default="comparison",
    show_default=True,
    metavar="DIR",
    help="For CSV and plots.",
)
@click.option(
    "--methods",
    type=options.list_of(click.Choice(list(METHODS))),
    default=",".join(name for name, method in METHODS.items() if not method.low_rate),
    help="By default, all that are made for bits.",
)
@click.option(
    "--qbers", type=options.list_of(options.RATE), default="1%,2%,3.5%,5%,8%,10%,11%", show_default=True
)
@click.option("--rtts-ms", type=options.list_of(options.MILLISECONDS), default="0,5,50", show_default=True)
@click.option(
    "--latency-qber", type=options.RATE, default="2%", show_default=True, help="The QBER of the latency runs."
)
@click.option("--block-bits", type=options.BLOCK_BITS, default=1 << 16, show_default=True, metavar="N")
@click.option("--blocks", type=_COUNT, default=8, show_default=True, metavar="K", help="At each QBER.")
@click.option(
    "--in-flight",
    type=click.IntRange(2, _MOST_IN_FLIGHT),
    default=16,
    show_default=True,
    help="How many is 'many'.",
)
@options.seed
def compare(out: Path, **given: Any) -> None:
    """Compare the methods over QBER and latency.

    Prints tables, and writes CSV and plots. Every method gets the same keys, and the true QBER as its hint.
    """
    require_extra("matplotlib", "plot")
    import asyncio

    from keymend.lab import compare as comparison
    from keymend.lab.compare_plots import draw_all

    plan = comparison.Plan(**given)
    out.mkdir(parents=True, exist_ok=True)
    with progress("Comparing") as tell:
        points = asyncio.run(comparison.measure(plan, tell))
    for header, rows in comparison.tables(plan, points):
        print_table(header, rows)
        click.echo()
    comparison.write_csv(out / "comparison.csv", points)
    click.echo(f"Wrote comparison.csv and {', '.join(draw_all(out, plan, points))} in {out}.")


COMMANDS = (bench, compare)
