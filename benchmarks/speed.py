"""Speed through the daemons: of each method, and of secret keys beside reconciling alone."""

import asyncio
import sys
from statistics import median
from typing import Any

from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter

from benchmarks.run import PLAIN, RANGE, Run, Tables, bench, table
from keymend.common.block.methods import METHODS
from keymend.common.block.options import Options
from keymend.common.ldpc.decoder import usable_kernels
from keymend.lab.bench import Workload, run_bench
from keymend.lab.channel import Channel
from keymend.lab.local_pair import LocalPair
from keymend.lab.plot_style import line_style, new_figure

SHORT, LONG, QBER = 20_000, 1 << 22, 0.02
TURNS, RUN_SECONDS = 7, 4
CLOSE_TURNS = 15  # Speeds that differ by only a few percent need more turns.
_POLAR = f"--method polar --block-bits {LONG} --qber {QBER} --blocks 100"
_CASES = {
    "reconciling": _POLAR,
    "distilling": f"{_POLAR} --entropy-bits 3500000 --wegman-carter",
    **{
        f"short blocks, `{name}`": f"--method {name} --block-bits {SHORT} --qber {QBER} --blocks 1500"
        for name in ("ldpc", "ldpc-fast")
    },
}
_TREE = f"--block-bits {LONG} --qber {QBER} --blocks 100"
_WANDERING = f"--block-bits {LONG} --qber 0.015 --wander-to 0.03 --blocks 100"
_FAST = f"--method ldpc-fast --block-bits {1 << 20} --qber {QBER} --blocks 100"


async def on_a_warm_link(method: str, bits: int) -> dict[str, Any]:
    """The first runs warm the link up, and show how many blocks make a long enough one."""
    async with LocalPair() as pair:
        blocks = 1
        while True:
            totals = await run_bench(
                pair, Workload(Channel(QBER), bits, blocks, Options(method), blocks, None)
            )
            if totals.seconds > RUN_SECONDS / 2 and blocks > 1:
                return totals.summary()
            blocks = max(blocks + 1, int(blocks * RUN_SECONDS / totals.seconds))


def in_turns(release: str | None) -> dict[tuple[str, str], list[Any]]:
    """By case and Python. Neighbours in a turn see much the same drift in the machine's speed."""
    runs: dict[tuple[str, str], list[Any]] = {
        (case, python): [] for case in _CASES for python in (sys.executable, release) if python
    }
    for turn in range(CLOSE_TURNS):
        for case, python in reversed(runs) if turn % 2 else runs:
            runs[case, python].append(bench(_CASES[case], python))
    return runs


def of_the_tree(kernel: str, release: str | None) -> list[Any]:
    """The default method beside `polar`, and both LDPC methods beside an earlier release, in turns."""
    cases = [(each, sys.executable) for each in (_TREE, _POLAR, _WANDERING, _FAST)]
    if release:
        cases += [(_TREE.replace("--blocks 100", "--blocks 12"), release), (_FAST, release)]
    turns = [[bench(*case, kernel) for case in cases] for _ in range(TURNS)]
    tree, polar, wandering, fast, *earlier = map(list, zip(*turns, strict=True))
    gains = map(ratio, (tree, fast), earlier) if earlier else (None, None)
    return [f"`{kernel}`", middle(tree)["mbit_per_s"], ratio(tree, polar), *gains, ratio(wandering, tree)]


def ratio(ours: list[Any], theirs: list[Any]) -> tuple[float, float, float]:
    ratios = [one["mbit_per_s"] / other["mbit_per_s"] for one, other in zip(ours, theirs, strict=True)]
    return median(ratios), min(ratios), max(ratios)


def middle(runs: list[Any]) -> dict[str, float]:
    return {name: median(each[name] for each in runs) for name in runs[0] if isinstance(runs[0][name], float)}


def draw(axes: Axes, bits: int, found: dict[str, dict[str, Any]]) -> None:
    for index, (method, figures) in enumerate(found.items()):
        point = figures["mbit_per_s"], figures["net_efficiency"]
        style = line_style(index)
        axes.plot(*point, color=style["color"], marker=style["marker"], markersize=8)
        axes.annotate(method, point, xytext=(7, -3), textcoords="offset points", fontsize="small")
    axes.set(title=f"Blocks of {bits:,} bits", xlabel="Mbit/s (higher is better)", xscale="log")
    axes.set(ylabel="bits spent / Shannon limit (lower is better)", xlim=(0.02, 1000), ylim=(1, 1.6))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))


def measure(run: Run) -> Tables:
    turns = in_turns(run.release)
    plain, secret = (turns[case, sys.executable] for case in ("reconciling", "distilling"))
    methods = [name for name, method in METHODS.items() if not method.low_rate]
    found = {
        bits: {
            name: middle(plain)
            if (name, bits) == ("polar", LONG)
            else asyncio.run(on_a_warm_link(name, bits))
            for name in methods
        }
        for bits in (SHORT, LONG)
    }
    figure, panels = new_figure(len(found))
    for axes, bits in zip(panels, found, strict=True):
        draw(axes, bits, found[bits])
    figure.suptitle(f"Two daemons on one machine, QBER {100 * QBER:g} %, no hint", fontsize="medium")
    figure.savefig(run.folder / "leak-against-speed.png")
    points = [[name, bits, each["net_efficiency"]] for bits in found for name, each in found[bits].items()]
    return {
        "speed": table(
            ["Mbit/s, on blocks of", "20,000 bits", "2^22 bits"],
            [[f"`{name}`", *(each[name]["mbit_per_s"] for each in found.values())] for name in methods],
        ),
        "tree": table(
            {"kernel": PLAIN, "`ldpc`, Mbit/s": PLAIN}
            | dict.fromkeys(("share of `polar`'s", "times 0.2.0's", "`ldpc-fast`, times 0.2.0's"), RANGE)
            | {"`ldpc` if the link wanders, as a share": RANGE},
            [of_the_tree(kernel, run.release) for kernel in usable_kernels() if kernel != "portable"],
        ),
        "leak-at-that-speed": table(["method", "bits", "efficiency"], points),
        "secret": table(
            {
                "": PLAIN,
                "Mbit/s taken in": PLAIN,
                "secret Mbit/s": PLAIN,
                "share of reconciling's speed": RANGE,
            },
            [
                [
                    "distilling",
                    *map(middle(secret).get, ("mbit_per_s", "secret_mbit_per_s")),
                    ratio(secret, plain),
                ]
            ],
        ),
        "against-the-release": table(
            {"": PLAIN, "its Mbit/s": PLAIN, "times as fast": RANGE},
            [
                [case, middle(theirs)["mbit_per_s"], ratio(turns[case, sys.executable], theirs)]
                for (case, python), theirs in turns.items()
                if python != sys.executable
            ],
        ),
    }
