"""Draws the plots of `keymend compare`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from keymend.common.block.methods import METHODS
from keymend.lab.compare import (
    Plan,
    Point,
    first_qber_without_key,
    over_latency,
    over_qber,
    secret_curve,
    secret_fraction,
)
from keymend.lab.plot_style import legend_below, line_style, new_figure, plain_log_axis, qber_axis

_SHANNON: dict[str, Any] = {"color": "black", "linestyle": ":", "linewidth": 1}


class _Plots:
    """Draws the panels. Each public method draws one, with a line for each reconciliation method."""

    def __init__(self, plan: Plan, points: Sequence[Point]) -> None:
        self._plan, self._points = plan, points
        self._styles = {method: line_style(list(METHODS).index(method)) for method in plan.methods}

    def efficiency(self, axes: Axes) -> None:
        self._over_qber(axes, "net_efficiency")
        axes.axhline(1, label="Shannon limit", **_SHANNON)
        axes.set(
            title="Leak, without Bob's feedback (lower is better)",
            ylabel="net efficiency: bits spent / Shannon limit",
        )
        axes.set_ylim(0.98, min(axes.get_ylim()[1], 1.7))

    def round_trips(self, axes: Axes) -> None:
        self._over_qber(axes, "round_trips")
        plain_log_axis(axes)
        axes.set(title="Round trips (lower is better)", ylabel="round trips a block")

    def one_block(self, axes: Axes) -> None:
        self._throughput(axes, 1, "One block in flight")

    def many_blocks(self, axes: Axes) -> None:
        self._throughput(axes, self._plan.in_flight, f"{self._plan.in_flight} blocks in flight")

    def secret_fraction(self, axes: Axes) -> None:
        self._secret(axes)
        axes.set(title="Secret fraction, and the QBER at which it ends", xlim=(0, 0.115), ylim=(0, 1))

    def secret_fraction_end(self, axes: Axes) -> None:
        """Draws a close-up of the QBERs at which the secret fraction falls to zero."""
        self._secret(axes)
        axes.set(title="Where the key runs out", xlim=(0.045, 0.1125), ylim=(0, 0.3))

    def _over_qber(self, axes: Axes, name: str) -> None:
        """Plots the field `name` of the points against their QBER."""
        for method, style in self._styles.items():
            found = over_qber(self._points, method)
            axes.plot(
                [point.qber for point in found],
                [getattr(point, name) for point in found],
                label=method,
                **style,
            )
        qber_axis(axes)

    def _throughput(self, axes: Axes, in_flight: int, title: str) -> None:
        for method, style in self._styles.items():
            found = over_latency(self._points, method, in_flight)
            axes.plot(
                [point.rtt_ms for point in found],
                [point.mbit_per_s for point in found],
                label=method,
                **style,
            )
        plain_log_axis(axes)
        axes.set(title=f"{title}, QBER {100 * self._plan.latency_qber:g} % (higher is better)")
        axes.set(xlabel="round-trip time, ms", ylabel="Mbit/s")

    def _secret(self, axes: Axes) -> None:
        """Plots each method's secret fraction against the QBER, beside that of the Shannon limit."""
        qbers = np.linspace(0, 0.115, 200).tolist()
        for method, style in self._styles.items():
            if found := over_qber(self._points, method):
                label = f"{method}: {100 * (first_qber_without_key(found) or 0):.1f} %"
                axes.plot(qbers, secret_curve(found, qbers), label=label, markevery=20, **style)
        axes.plot(
            qbers, [secret_fraction(qber, 1) for qber in qbers], label="Shannon limit: 11.0 %", **_SHANNON
        )
        qber_axis(axes)
        axes.set_ylabel("1 - h(Q) - all that is disclosed, feedback too")


def draw_all(directory: Path, plan: Plan, points: Sequence[Point]) -> list[str]:
    """Saves every plot in `directory`, and returns the names of the files."""
    plots = _Plots(plan, points)
    files = {
        "summary.png": (plots.efficiency, plots.one_block),
        "efficiency.png": (plots.efficiency,),
        "round-trips.png": (plots.round_trips,),
        "throughput.png": (plots.one_block, plots.many_blocks),
        "secret-fraction.png": (plots.secret_fraction, plots.secret_fraction_end),
    }
    for name, panels in files.items():
        figure: Figure
        figure, axes = new_figure(len(panels))
        for draw, panel in zip(panels, axes, strict=True):
            draw(panel)
        figure.suptitle(f"Blocks of {plan.block_bits:,} bits through two daemons", fontsize="medium")
        legend_below(figure, axes[0], 4)
        figure.savefig(directory / name)
    return list(files)
