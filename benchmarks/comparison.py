"""`keymend compare`: every method on the same keys, over QBER and over latency."""

import asyncio
from dataclasses import astuple, fields

from benchmarks.run import PLAIN, Run, Tables, percent, table
from keymend.common.block.methods import METHODS
from keymend.lab import compare
from keymend.lab.compare_plots import draw_all

PLAN = compare.Plan(
    methods=[name for name, method in METHODS.items() if not method.low_rate],
    qbers=(0.01, 0.02, 0.035, 0.05, 0.08, 0.1, 0.11),
    rtts_ms=(0, 5, 50),
    latency_qber=0.02,
    block_bits=1 << 16,
    blocks=24,
    in_flight=16,
    seed=1,
)
SHOWN = 0.01, 0.02, 0.05, 0.08, 0.1


def measure(run: Run) -> Tables:
    points = asyncio.run(compare.measure(PLAN, lambda _: None))
    assert not any(point.mismatched for point in points)
    draw_all(run.folder, PLAN, points)
    swept = {name: {each.qber: each for each in compare.over_qber(points, name)} for name in PLAN.methods}
    far = {name: compare.over_latency(points, name, 1)[-1].seconds_a_block for name in PLAN.methods}
    return {
        "methods": table(
            {"QBER": PLAIN} | dict.fromkeys(map(percent, SHOWN), "{:.3f} ({:.0f})") | {"blocks lost": PLAIN},
            [
                [
                    f"`{name}`",
                    *([own[qber].net_efficiency, own[qber].round_trips] for qber in SHOWN),
                    sum(own[qber].failed for qber in SHOWN),
                ]
                for name, own in swept.items()
            ],
        ),
        "latency": table(
            ["", "seconds a block", "times `ldpc`'s", "secret fraction at 5 %"],
            [
                [f"`{name}`", far[name], far[name] / far["ldpc"], swept[name][0.05].secret_fraction]
                for name in ("ldpc", "cascade", "cascade-optimised")
            ],
        ),
        "comparison": table([each.name for each in fields(compare.Point)], [[*astuple(p)] for p in points]),
    }
