"""Redraws the two result figures of Elkouss, Martinez-Mateo and Martin.

Their paper *modulates* the rate of an LDPC code. A share *delta* of a frame's bits carries no key. Each of
those bits is either *punctured* (unknown to Bob), which raises the rate, or *shortened* (known to both
sites), which lowers it. One figure shows thresholds, which are the highest QBERs that endlessly long codes
would decode. The other shows the efficiency that is measured on real frames.
"""

import asyncio
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from itertools import count
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from keymend.common.block.options import Options
from keymend.common.entropy import binary_entropy
from keymend.common.ldpc import classic
from keymend.common.ldpc.code import LANES, shared_code
from keymend.lab.bench import Workload, run_bench
from keymend.lab.channel import Channel
from keymend.lab.compare import write_csv
from keymend.lab.design.published import published
from keymend.lab.local_pair import LocalPair
from keymend.lab.plot_style import COLOURS, legend_below, line_style, new_figure, qber_axis
from keymend.lab.trials import run_trial

# Each pair is a code's rate and its delta.
_MODULATIONS = ((0.5, 0.1), (0.6, 0.1), (0.7, 0.1), (0.5, 0.05), (0.6, 0.05), (0.7, 0.05), (0.5, 0.5))
_QBERS = np.arange(0.055, 0.1101, 0.005).round(4).tolist()
_MODULATED, _UNMODULATED, _CASCADE = "modulated (ldpc-classic)", "unmodulated", "Cascade"


@dataclass(frozen=True)
class FigurePoint:
    """Holds one point of a curve."""

    curve: str
    qber: float
    efficiency: float
    frames: int = 0  # This is 0 for a threshold, which is computed without simulating frames.
    failed: int = 0


def threshold_point(rate: float, delta: float, shortened: float) -> FigurePoint:
    """Returns the threshold of the published ensemble of this rate, and its efficiency there.

    `shortened` is the share of the frame that is shortened. The rest of `delta` is punctured.
    """
    qber = published()[rate].ensemble.threshold(delta - shortened, shortened)
    modulated = (rate - shortened) / (1 - delta)
    return FigurePoint(f"rate {rate}, delta {delta}", qber, (1 - modulated) / binary_entropy(qber))


def unmodulated_point(qber: float, frames: int) -> FigurePoint:
    """Measures the efficiency of a code that is neither punctured nor shortened.

    It takes the code with the highest rate, among those of `ldpc-classic`, that fails at most one frame in
    twenty.
    """
    for shape in classic.pool(classic.FRAME_BITS // LANES):
        if shape.rows > shape.columns * binary_entropy(qber):
            trial = run_trial(shared_code(shape), qber, frames)
            if 20 * trial.failed <= frames:
                break
    return FigurePoint(_UNMODULATED, qber, trial.efficiency or 0, frames, trial.failed)


async def _through_daemons(frames: int, step: Callable[[], None]) -> list[FigurePoint]:
    """Measures `ldpc-classic` and Cascade through a local pair. It calls `step` after each point."""
    points = []
    async with LocalPair() as pair:
        for qber in _QBERS:
            for curve, options in (
                (_MODULATED, Options("ldpc-classic", qber, sample_bits=0, max_reveals=0)),
                (_CASCADE, Options("cascade", qber)),
            ):
                totals = await run_bench(
                    pair, Workload(Channel(qber), classic.PAYLOAD_BITS, frames, options, in_flight=2)
                )
                failed = totals.failures.total()
                # As in the paper, failed frames are counted separately, and left out of the mean leak.
                leaked = (totals.leaked_bits - failed * classic.PAYLOAD_BITS) / max(frames - failed, 1)
                points.append(FigurePoint(curve, qber, leaked * frames / totals.key_entropy, frames, failed))
                step()
    return points


def _measure(frames: int, points_a_curve: int, on_progress: Callable[[float], None]) -> list[FigurePoint]:
    """Returns the points of every curve in both figures."""
    # The widest modulation is followed only through the paper's range of QBER.
    spans = [(rate, delta, (0.0, delta) if delta < 0.5 else (0.14, 0.28)) for rate, delta in _MODULATIONS]
    jobs = [
        (rate, delta, float(s)) for rate, delta, span in spans for s in np.linspace(*span, points_a_curve)
    ]
    dense = np.arange(0.055, 0.1101, 0.0025).round(4).tolist()
    done, points = count(1), []

    def step() -> None:
        on_progress(next(done) / (len(jobs) + len(dense) + 2 * len(_QBERS)))

    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        futures = [pool.submit(threshold_point, *job) for job in jobs]
        for future in futures + [pool.submit(unmodulated_point, qber, frames) for qber in dense]:
            points.append(future.result())
            step()
    return points + asyncio.run(_through_daemons(frames, step))


def _draw(axes: Axes, points: list[FigurePoint], curve: str, **style: object) -> None:
    found = [point for point in points if point.curve == curve]
    axes.plot([point.qber for point in found], [point.efficiency for point in found], label=curve, **style)  # type: ignore[arg-type]


def redraw(
    directory: Path, frames: int, points_a_curve: int, on_progress: Callable[[float], None]
) -> list[str]:
    """Measures the points, saves both figures and a CSV file in `directory`, and returns the files' names."""
    points = _measure(frames, points_a_curve, on_progress)
    write_csv(directory / "paper.csv", points)
    thresholds, (left,) = new_figure()
    for rate, delta in _MODULATIONS:
        colour = "black" if delta == 0.5 else COLOURS[{0.5: 0, 0.6: 2, 0.7: 5}[rate]]
        _draw(
            left,
            points,
            f"rate {rate}, delta {delta}",
            color=colour,
            linestyle={0.1: "-", 0.05: "--", 0.5: ":"}[delta],
        )
    left.set_title("Thresholds of the published ensembles, by density evolution")
    measured, (right,) = new_figure()
    _draw(right, points, _MODULATED, **line_style(2))
    _draw(right, points, _UNMODULATED, linestyle="--", **line_style(0))
    right.set_title(f"Measured efficiency, n = 200,000, {frames} frames a point")
    for name, figure, axes in ("thresholds.png", thresholds, left), ("measured.png", measured, right):
        _draw(axes, points, _CASCADE, **line_style(3))
        qber_axis(axes)
        axes.set(ylabel="efficiency f (lower is better)", ylim=(1, None))
        legend_below(figure, axes, 3)
        figure.savefig(directory / name)
    return ["thresholds.png", "measured.png", "paper.csv"]
