"""Frame error rates of the shipped codes, with no reveal, beside the least that their length allows.

A hint fixes the code, and the true QBER falls step by step until hardly a frame is lost, or a floor shows.
"""

import math
from concurrent.futures import ProcessPoolExecutor
from itertools import count, islice
from multiprocessing import get_context
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

import keymend
from benchmarks.run import EFFICIENCY, PLAIN, Run, Tables, percent, table
from keymend.common.entropy import binary_entropy
from keymend.lab.channel import Channel
from keymend.lab.plot_style import line_style, new_figure

ENOUGH_LOST, MOST_FRAMES, MOST_BITS, FEWEST_FRAMES, MOST_POINTS = 12, 250, 1 << 25, 60, 7


class Code(NamedTuple):
    method: str
    bits: int
    hint: float


class Point(NamedTuple):
    qber: float
    told: int
    frames: int
    lost: int


_FRAMES = ("ldpc-fast", 1 << 17), ("ldpc", 1 << 17), ("ldpc", 1 << 19), ("polar", 1 << 20)
CODES = [
    *(Code(*each, hint) for hint in (0.02, 0.08) for each in (*_FRAMES, ("ldpc-classic", 180_000))),
    *(Code("ldpc-soft", bits, 0.25) for bits in (1 << 17, 1 << 19)),
]


def least_error_rate(bits: int, told: int, qber: float) -> float:
    """The normal approximation for one-way reconciliation: told = n h + sqrt(n v) z - log2(n) / 2."""
    deviation = math.sqrt(bits * qber * (1 - qber)) * math.log2((1 - qber) / qber)
    return NormalDist().cdf((bits * binary_entropy(qber) - math.log2(bits) / 2 - told) / deviation)


def trial(code: Code, qber: float, most_frames: int, seed: int) -> Point:
    """It stops at once where the first frames are all lost."""
    frames = lost = told = 0
    for alices, bobs in islice(Channel(qber).pairs(code.bits, seed), most_frames):
        _, result = keymend.reconcile(
            *(alices.data, bobs.data),
            key_bits=code.bits,
            method=code.method,
            qber_hint=code.hint,
            sample_bits=0,
            max_reveals=0,
            seed=seed + frames,
        )
        frames, lost, told = frames + 1, lost + (result.key != alices.data), max(told, result.leaked_bits)
        if lost == ENOUGH_LOST or lost == frames == 2:
            break
    return Point(qber, told, frames, lost)


def curve(code: Code) -> list[Point]:
    told = trial(code, code.hint, 1, 0).told
    qbers = np.linspace(code.hint / 2, 0.5, 50_000)
    shannon = float(np.interp(told / code.bits, [*map(binary_entropy, qbers)], qbers))
    step = 0.8 * math.sqrt(code.hint * (1 - code.hint) / code.bits)
    most_frames, points = min(max(MOST_BITS // code.bits, FEWEST_FRAMES), MOST_FRAMES), []
    for number in count(1):
        point = trial(code, shannon - number * step, most_frames, 1000 * number)
        if point.lost < point.frames:
            points.append(point)
        if point.lost <= 1 or len(points) == MOST_POINTS:
            break
    return points


def efficiency(code: Code, told: int, qber: float) -> float:
    return told / code.bits / binary_entropy(qber)


def draw(axes: Axes, curves: dict[Code, list[Point]]) -> None:
    for index, (code, points) in enumerate(curves.items()):
        style, told, seen = line_style(index), points[0].told, [each for each in points if each.lost]
        axes.plot(
            [efficiency(code, told, each.qber) for each in seen],
            [each.lost / each.frames for each in seen],
            label=f"{code.method}, {code.bits:,} bits",
            **style,
        )
        qbers = np.linspace(points[-1].qber, min(1.3 * points[0].qber, 0.49), 2000).tolist()
        least = [least_error_rate(code.bits, told, qber) for qber in qbers]
        axes.plot([efficiency(code, told, qber) for qber in qbers], least, ":", color=style["color"])
    axes.set(yscale="log", ylim=(2e-3, 1.1), xlim=(0.99, None), xlabel="bits disclosed / Shannon limit")
    axes.legend(fontsize="small", loc="upper center", bbox_to_anchor=(0.5, -0.15), ncols=2, frameon=False)


def measure(run: Run) -> Tables:
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        curves = dict(zip(CODES, pool.map(curve, CODES), strict=True))
    hints = sorted({code.hint for code in CODES})
    figure, panels = new_figure(len(hints))
    for axes, hint in zip(panels, hints, strict=True):
        draw(axes, {code: points for code, points in curves.items() if code.hint == hint})
        axes.set_title(f"Codes for a QBER of {percent(hint)}")
    panels[0].set_ylabel("frame error rate; dotted, the finite-length limit")
    figure.savefig(run.folder / "error-rates.png")
    columns = dict.fromkeys((*Code._fields, *Point._fields), PLAIN) | {
        "efficiency": EFFICIENCY,
        "limit": PLAIN,
    }
    rows = [
        [
            *code,
            *each,
            efficiency(code, each.told, each.qber),
            least_error_rate(code.bits, each.told, each.qber),
        ]
        for code, points in curves.items()
        for each in points
    ]
    return {"error-rates": table(columns, rows)}
