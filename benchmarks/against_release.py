"""Today's `keymend bench` beside an earlier release's, in turns, so both see the same drift."""

import json
import statistics
import subprocess
import sys
from typing import Any

import click

from keymend.cli.output import print_table

LONG, SHORT = 1 << 22, 20_000
# Block bits, blocks, QBER, further options for both releases, and today's methods.
CASES = {
    "long": (LONG, 100, "2%", (), ("polar", "ldpc-fast")),
    "long-1%": (LONG, 100, "1%", (), ("polar",)),
    "long-5%": (LONG, 100, "5%", (), ("polar",)),
    "polar": (LONG, 300, "2%", (), ("polar",)),
    "polar-tags": (LONG, 300, "2%", ("--wegman-carter",), ("polar",)),
    "polar-secret": (LONG, 200, "2%", ("--wegman-carter", "--entropy-bits", "3500000"), ("polar",)),
    "short": (SHORT, 1000, "2%", (), ("ldpc-fast",)),
    "short-64": (SHORT, 1000, "2%", ("--in-flight", "64"), ("ldpc-fast",)),
}


def bench(python: str, method: str, case: str) -> Any:
    bits, blocks, qber, options, _ = CASES[case]
    command = [python, "-P", "-m", "keymend", "bench", "--json", "--method", method, "--qber", qber, *options]
    command += ["--block-bits", str(bits), "--blocks", str(blocks)]
    return json.loads(subprocess.run(command, check=True, capture_output=True).stdout)


@click.command(help=__doc__)
@click.argument("old_python", type=click.Path(exists=True))
@click.argument("cases", nargs=-1, type=click.Choice(list(CASES)))
@click.option("--turns", default=3, help="Each figure is the median of so many.")
@click.option("--old-method", default="ldpc-fast", show_default=True)
def main(old_python: str, cases: tuple[str, ...], turns: int, old_method: str) -> None:
    rows = []
    for case in cases or CASES:
        runners = [(old_python, old_method), *((sys.executable, method) for method in CASES[case][-1])]
        runs = [[bench(*runner, case)["mbit_per_s"] for runner in runners] for _ in range(turns)]
        old, *todays = zip(*runs, strict=True)
        for (_, method), new in zip(runners[1:], todays, strict=True):
            ratios = sorted(ours / theirs for ours, theirs in zip(new, old, strict=True))
            medians = map(statistics.median, (old, new, ratios))
            rows.append([case, method, *medians, f"{ratios[0]:.2f} to {ratios[-1]:.2f}"])
    print_table(["case", "method", "old Mbit/s", "new Mbit/s", "ratio", "range"], rows)


if __name__ == "__main__":
    main()
