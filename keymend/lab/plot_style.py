"""Gives every plot the same look.

The colours are Okabe and Ito's, which colour-blind readers can tell apart.
"""

from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

COLOURS = ("#0072B2", "#56B4E9", "#009E73", "#D55E00", "#E69F00", "#CC79A7", "#000000")


def new_figure(panels: int = 1) -> tuple[Figure, list[Axes]]:
    """Returns a figure with so many panels side by side, and the axes of each panel."""
    figure = Figure(figsize=(2.4 + 4.6 * panels, 4.8), dpi=110, layout="constrained")
    axes = list(figure.subplots(1, panels, squeeze=False)[0])
    for each in axes:
        each.grid(alpha=0.25)
        each.spines[["top", "right"]].set_visible(False)
    return figure, axes


def line_style(index: int) -> dict[str, Any]:
    """Returns the colour and the marker of a line. The markers tell lines apart in black-and-white print."""
    return {"color": COLOURS[index % len(COLOURS)], "marker": "osd^vPX"[index % 7], "markersize": 4.5}


def qber_axis(axes: Axes) -> None:
    """Labels the x axis as the QBER, in percent."""
    axes.set_xlabel("QBER")
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{100 * value:g} %"))


def plain_log_axis(axes: Axes) -> None:
    """Makes the y axis logarithmic, with plain numbers as labels rather than powers of ten."""
    axes.set_yscale("log")
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.yaxis.set_minor_formatter(NullFormatter())
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))


def legend_below(figure: Figure, axes: Axes, columns: int) -> None:
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=columns, frameon=False)
