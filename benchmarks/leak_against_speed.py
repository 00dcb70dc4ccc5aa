"""Plots leak against speed for every method, through the daemons, on short blocks and on long ones."""

import asyncio
from pathlib import Path
from typing import Any

import click
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter

from keymend.cli.options import RATE
from keymend.cli.output import print_table
from keymend.common.protocol.block import Options
from keymend.common.protocol.methods import METHODS
from keymend.lab.bench import Workload, run_bench
from keymend.lab.channel import Channel
from keymend.lab.local_pair import LocalPair
from keymend.lab.plot_style import line_style, new_figure

LENGTHS = 20_000, 1 << 22
_FEW_BLOCKS, _RUN_SECONDS = 2, 4


async def measure(method: str, bits: int, qber: float) -> dict[str, Any]:
    """The first runs warm the link up, and show how many blocks make a long enough one."""
    async with LocalPair() as pair:
        blocks = _FEW_BLOCKS
        while True:
            totals = await run_bench(
                pair, Workload(Channel(qber), bits, blocks, Options(method), blocks, None)
            )
            if totals.seconds > _RUN_SECONDS / 2 and blocks > _FEW_BLOCKS:
                return totals.summary()
            blocks = max(blocks + 2, int(blocks * _RUN_SECONDS / totals.seconds))


def draw(axes: Axes, bits: int, found: dict[str, dict[str, Any]]) -> None:
    for index, (method, figures) in enumerate(found.items()):
        point = figures["mbit_per_s"], figures["net_efficiency"]
        style = line_style(index)
        axes.plot(*point, color=style["color"], marker=style["marker"], markersize=8)
        axes.annotate(method, point, xytext=(7, -3), textcoords="offset points", fontsize="small")
    axes.set(title=f"Blocks of {bits:,} bits", xlabel="Mbit/s (higher is better)", xscale="log")
    axes.set(ylabel="bits spent / Shannon limit (lower is better)", xlim=(0.03, 1000), ylim=(1, 1.6))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))


@click.command(help=__doc__)
@click.option("--qber", type=RATE, default="2%")
@click.option("--out", type=click.Path(path_type=Path), default="leak-against-speed.png")
def main(qber: float, out: Path) -> None:
    figure, panels = new_figure(len(LENGTHS))
    columns = "blocks", "failed", "net_efficiency", "round_trips", "mbit_per_s"
    for axes, bits in zip(panels, LENGTHS, strict=True):
        found = {
            method: asyncio.run(measure(method, bits, qber))
            for method in METHODS
            if not METHODS[method].low_rate
        }
        print_table([f"{bits} bits", *columns], ([m, *(found[m][name] for name in columns)] for m in found))
        draw(axes, bits, found)
    figure.suptitle(f"Two daemons on one machine, QBER {100 * qber:g} %, no hint", fontsize="medium")
    figure.savefig(out)


if __name__ == "__main__":
    main()
