"""The paper's results: `keymend codes figures`, and the published thresholds."""

import csv
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

from benchmarks.run import EFFICIENCY, PLAIN, Run, Tables, table
from keymend.lab.design.published import published
from keymend.lab.paper_figures import redraw

FRAMES, POINTS_A_CURVE = 20, 4


def threshold(rate: float) -> float:
    return published()[rate].ensemble.threshold(0, 0)


def measure(run: Run) -> Tables:
    redraw(run.folder, FRAMES, POINTS_A_CURVE, lambda _: None)
    with (run.folder / "paper.csv").open() as file:
        header, *lines = csv.reader(file)
    points = [
        [curve, float(qber), float(f), int(frames), int(lost)] for curve, qber, f, frames, lost in lines
    ]
    _, _, efficiencies, frames, lost = zip(
        *(each for each in points if "classic" in str(each[0])), strict=True
    )
    rates = sorted(published())
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        ours = [*pool.map(threshold, rates)]
    return {
        "thresholds": table(
            {"rate": PLAIN} | dict.fromkeys(map(str, rates), "{:.4f}"),
            [["published", *(published()[rate].threshold for rate in rates)], ["ours", *ours]],
        ),
        "classic": table(
            {"lowest f": EFFICIENCY, "highest f": EFFICIENCY, "frames": PLAIN, "lost": PLAIN},
            [[min(efficiencies), max(efficiencies), sum(frames), sum(lost)]],
        ),
        "paper": table(header, points),
    }
