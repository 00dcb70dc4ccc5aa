"""The shipped degree distributions, and fitting one to a frame of any length and rate.

They come from keymend/lab/design, for the binary symmetric channel from 0.1 to 14 % QBER. Between two of
them, the fractions are interpolated, not optimised.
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

FEWEST_ROWS = 3  # with which a code is any use
_NEEDED_DEGREE = 24


@dataclass(frozen=True)
class Ensemble:
    qber: float
    efficiency: float
    columns: Mapping[int, float]  # fractions, by degree

    @property
    def rows_per_column(self) -> float:
        return self.efficiency * binary_entropy(self.qber)


@cache
def families() -> dict[str, list[Ensemble]]:
    """Each in order of QBER."""
    found: dict[str, list[Ensemble]] = {}
    for row in json.loads(Path(__file__).with_name("ensembles.json").read_text()):
        columns = {int(degree): share for degree, share in row["columns"].items()}
        found.setdefault(row["family"], []).append(Ensemble(row["qber"], row["efficiency"], columns))
    return found


def design_efficiency(family: str, qber: float) -> float:
    """Between those of the nearest members. Every block asks, and `np.interp` takes five times as long."""
    members = families()[family]
    above = bisect(members, qber, key=attrgetter("qber"))
    low, high = members[max(above - 1, 0)], members[min(above, len(members) - 1)]
    if low is high:
        return low.efficiency
    return low.efficiency + (high.efficiency - low.efficiency) * (qber - low.qber) / (high.qber - low.qber)


def shape_of(fractions: Mapping[int, float], columns: int, rows: int) -> CodeShape:
    degrees = sorted(fractions)
    running = np.cumsum([fractions[degree] for degree in degrees])
    counts = np.diff(np.round(running / running[-1] * columns), prepend=0)
    # A short frame has too few rows for the highest degrees, and a very short one needs them all.
    highest = min(rows, max(_NEEDED_DEGREE, rows * 2 // 3))
    merged: Counter[int] = Counter()
    for degree, count in zip(degrees, counts.tolist(), strict=True):
        merged[min(degree, highest)] += int(count)
    return CodeShape(tuple((degree, count) for degree, count in merged.items() if count), rows)


def mixture(family: str, rows_per_column: float) -> dict[int, float]:
    """Column fractions between those of the two ensembles designed for the nearest rates."""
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
    """The degrees are those for `final_rows`, if the rows are expected to be split up to so many.

    The degree-2 columns that are not kept get degree 3, which makes light codewords rarer.
    """
    if rows == columns:
        return CodeShape(((1, columns),), rows)  # the bits themselves, for a tiny block
    fractions = mixture(family, max(rows, final_rows) / columns)
    fractions[3] += (1 - degree_two_kept) * fractions[2]
    fractions[2] *= degree_two_kept
    return shape_of(fractions, columns, rows)
