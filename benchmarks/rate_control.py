"""Today's rate control beside another release's, or beside itself with a constant changed.

Both get the same blocks and seeds in the library, and share one core, so that they see the same drift.
A warm link has seen six blocks. An uneven one has, in turn, an asymmetry of 3, and two classes at a quarter
and seven quarters of the QBER.
"""

import json
import os
import re
import subprocess
import sys
import time
import warnings
from itertools import islice, product
from typing import Any

import click
import numpy as np

import keymend
from keymend.cli.output import print_table
from keymend.lab.channel import Channel

QBERS = 0.005, 0.01, 0.02, 0.035, 0.05, 0.08, 0.11
BLOCKS = {20_000: (40, 50), 1 << 18: (12, 24), 1 << 20: (4, 8)}  # cold and warm, at each QBER
CASES = [*product(("ldpc", "ldpc-fast"), BLOCKS, ("cold", "warm"), ("even", "uneven"))]
_WARM_UP = 6


def blocks_of(
    method: str, bits: int, channel: Channel, count: int, warm: bool, seed: int
) -> list[list[float]]:
    """For each: efficiency, round trips and CPU seconds."""
    history, rows = keymend.History() if warm else None, []
    pairs = islice(channel.labelled_pairs(bits, seed), count + _WARM_UP * warm)
    for number, (alices, bobs, labels) in enumerate(pairs):
        started = time.process_time()
        _, result = keymend.reconcile(
            *(alices.data, bobs.data),
            key_bits=bits,
            method=method,
            classes=labels,
            history=history,
            seed=seed + number,
        )
        assert result.key == alices.data and result.net_efficiency, result.reason
        rows.append([result.net_efficiency, result.round_trips, time.process_time() - started])
    return rows[-count:]


def measure(case: tuple[str, int, str, str], scale: int, seed: int) -> list[list[list[float]]]:
    method, bits, start, errors = case
    found = []
    for place, qber in enumerate(QBERS):
        uneven = Channel(qber, asymmetry=3), Channel(qber, class_qbers=(qber / 4, 7 * qber / 4))
        channels = uneven if errors == "uneven" else (Channel(qber),)
        count, own_seed = (
            scale * BLOCKS[bits][start == "warm"] // len(channels),
            10_000 * (len(QBERS) * seed + place),
        )
        found.append(
            [
                row
                for each in channels
                for row in blocks_of(method, bits, each, count, start == "warm", own_seed)
            ]
        )
    return found


def serve(changes: list[str]) -> None:
    """In either release: answers each line with a case's figures."""
    warnings.simplefilter("ignore")
    for change in changes:
        from keymend.common.ldpc import rate

        name, value = change.split("=")
        *policy, field = name.split(".")
        owner = vars(getattr(rate, policy[0]) if policy else rate)
        owner[field] = type(owner[field])(value)
    for line in sys.stdin:
        print(json.dumps(measure(*json.loads(line))), flush=True)


def row_for(theirs: Any, ours: Any) -> list[str]:
    change = ours - theirs
    means, by_qber = change.mean(axis=(0, 1)), change[..., 0].mean(axis=1)
    return [
        f"{ours[..., 0].mean():.4f}",
        f"{means[0]:+.4f}",
        f"{change[..., 0].std() / np.sqrt(change[..., 0].size):.4f}",
        f"{by_qber.min():+.3f} to {by_qber.max():+.3f}",
        f"{ours[..., 1].mean():.2f}",
        f"{means[1]:+.2f}",
        f"{theirs[..., 2].sum() / ours[..., 2].sum():.2f}",
    ]


@click.command(help=__doc__)
@click.argument("other_python", type=click.Path(exists=True), default=sys.executable)
@click.option("--set", "changes", multiple=True, help="Of common/ldpc/rate.py, as LEAP=1 or LEAN.margin=0.")
@click.option("--cases", default="", help="A pattern, such as 'ldpc 20000 cold'.")
@click.option("--scale", default=1, help="So many times as many blocks.")
@click.option("--seed", default=1)
def main(other_python: str, changes: tuple[str, ...], cases: str, scale: int, seed: int) -> None:
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    commands = [other_python, "-P", __file__, "serve"], [sys.executable, "-P", __file__, "serve", *changes]
    servers: list[Any] = [
        subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
        for command in commands
    ]
    rows = []
    for case in CASES:
        if re.search(cases, name := " ".join(map(str, case))):
            for server in servers:
                print(json.dumps([case, scale, seed]), file=server.stdin, flush=True)
            rows.append([name, *row_for(*(np.array(json.loads(each.stdout.readline())) for each in servers))])
    for server in servers:
        server.communicate()
    print_table(
        ["case", "efficiency", "change", "its error", "by QBER", "round trips", "change", "speed"], rows
    )


if __name__ == "__main__":
    serve(sys.argv[2:]) if sys.argv[1:2] == ["serve"] else main()
