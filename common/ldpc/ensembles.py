"""The shipped ensembles, and how one is fitted to a frame of any length and rate.

An *ensemble*, or degree distribution, is a recipe for a code: it gives the share of the columns that have
each degree. A *family* is a set of ensembles that were designed with one goal, each for its own QBER.

They come from keymend/lab/design, for the binary symmetric channel from 0.1 to 14 % QBER. Between two
ensembles, the shares are interpolated, not optimised.
"""

import json
from bisect import bisect
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache, lru_cache
from operator import attrgetter
from pathlib import Path

import numpy as np

from keymend.common.entropy import binary_entropy
from keymend.common.ldpc.code import CodeShape

FEWEST_ROWS = 3  # A code with fewer rows than this is of no use.
# A frame with enough rows is always allowed columns of up to this degree.
_NEEDED_DEGREE = 24


@dataclass(frozen=True)
class Ensemble:
    """Holds the column degrees that were designed for one QBER, and the efficiency that they reach."""

    qber: float
    # This is what an endless frame discloses, as a multiple of the Shannon limit.
    efficiency: float
    columns: Mapping[int, float]  # This maps each degree to its share of the columns.

    @property
    def rows_per_column(self) -> float:
        return self.efficiency * binary_entropy(self.qber)


@cache
def families() -> dict[str, list[Ensemble]]:
    """Returns the shipped ensembles by the name of their family, each family in order of QBER."""
    found: dict[str, list[Ensemble]] = {}
    for row in json.loads(Path(__file__).with_name("ensembles.json").read_text()):
        columns = {int(degree): share for degree, share in row["columns"].items()}
        found.setdefault(row["family"], []).append(Ensemble(row["qber"], row["efficiency"], columns))
    return found


def design_efficiency(family: str, qber: float) -> float:
    """Returns the family's efficiency at this QBER, interpolated between its two nearest ensembles.

    It does without `np.interp`, which takes five times as long, because every block calls this.
    """
    members = families()[family]
    above = bisect(members, qber, key=attrgetter("qber"))
    low, high = members[max(above - 1, 0)], members[min(above, len(members) - 1)]
    if low is high:
        return low.efficiency
    return low.efficiency + (high.efficiency - low.efficiency) * (qber - low.qber) / (high.qber - low.qber)


def shape_of(fractions: Mapping[int, float], columns: int, rows: int) -> CodeShape:
    """Returns the shape of a code of this size, given the share of its columns for each degree."""
    degrees = sorted(fractions)
    running = np.cumsum([fractions[degree] for degree in degrees])
    counts = np.diff(np.round(running / running[-1] * columns), prepend=0)
    # A short frame has too few rows for the highest degrees, so those are cut to two thirds of its rows. A
    # very short frame needs its columns to reach all of its rows.
    highest = min(rows, max(_NEEDED_DEGREE, rows * 2 // 3))
    merged: Counter[int] = Counter()
    for degree, count in zip(degrees, counts.tolist(), strict=True):
        merged[min(degree, highest)] += int(count)
    return CodeShape(tuple((degree, count) for degree, count in merged.items() if count), rows)


def mixture(family: str, rows_per_column: float) -> dict[int, float]:
    """Returns each degree's share of the columns, between the two ensembles with the nearest rates."""
    members = families()[family]
    ratios = [member.rows_per_column for member in members]
    fractions = {
        degree: float(
            np.interp(rows_per_column, ratios, [member.columns.get(degree, 0) for member in members])
        )
        for degree in {degree for member in members for degree in member.columns}
    }
    fractions[2] *= min(rows_per_column / ratios[0], 1)
    return {degree: share for degree, share in fractions.items() if share}


@lru_cache(maxsize=512)
def fit(family: str, columns: int, rows: int, degree_two_kept: float = 1.0, final_rows: int = 0) -> CodeShape:
    """Returns the shape of a code of this family with so many columns and rows.

    If reveals are expected to split the rows until there are `final_rows`, the degrees are chosen for that
    many rows instead.

    `degree_two_kept` scales the number of degree-2 columns. Those that are not kept get degree 3. That makes
    light codewords rarer: these are patterns of a few errors that no check can see.
    """
    if rows == columns:
        return CodeShape(((1, columns),), rows)  # A tiny block is told the bits themselves.
    fractions = mixture(family, max(rows, final_rows) / columns)
    fractions[3] += (1 - degree_two_kept) * fractions[2]
    fractions[2] *= degree_two_kept
    return shape_of(fractions, columns, rows)
