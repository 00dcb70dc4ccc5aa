"""Chooses the degrees of a leaf's code. None of this is part of the protocol, since Alice names the code."""

import json
import math
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from keymend.common.ldpc.tree.code import FEWEST_ROWS, MAX_DEGREE, MAX_OUTER_DEGREE, LeafShape

FILE = Path(__file__).with_name("ensembles.json")
_LOW_RATE = 0.52  # A code that tells more than this share of its leaf has outer words.


class Ensemble(NamedTuple):
    """Holds the recipe for the codes whose syndrome is the share `told` of their leaf."""

    told: float
    twos_a_row: float
    mids: float  # This share of the core's other columns has the degree `mid_degree`.
    mid_degree: float
    highs: float
    high_degree: float
    core_rate: float  # The core's rows leave this share of it untold. With 0, there are no outer words.
    outer_degree: float
    lean: float
    # A leaf's `tilt` times these is added to `twos_a_row`, and to ln of the high and outer degrees.
    twos_a_tilt: float
    degree_a_tilt: float


@cache
def ensembles() -> list[Ensemble]:
    """Returns the shipped ensembles, which scripts/leaf_ensembles.py has found, by rising `told`."""
    return [Ensemble(**row) for row in json.loads(FILE.read_text())]


def ensemble_for(told: float) -> Ensemble:
    """Returns an ensemble between the two of the right kind whose `told` is nearest, by their logarithms."""
    table = np.array([each for each in ensembles() if bool(each.core_rate) == (told > _LOW_RATE)]).T
    return Ensemble(*(float(np.interp(math.log(told), np.log(table[0]), each)) for each in table))


def shape_of(ensemble: Ensemble, columns: int, rows: int, tilt: float) -> LeafShape:
    """Returns the shape of a code from this ensemble. Its rows must be from 3 to `columns` - 1."""
    kept = columns - rows
    core = (
        min(max(round(kept / ensemble.core_rate), kept + FEWEST_ROWS), columns)
        if ensemble.core_rate
        else columns
    )
    core_rows = core - kept
    twos = int(min(max(ensemble.twos_a_row + ensemble.twos_a_tilt * tilt, 0) * core_rows, 0.8 * core))
    scale = math.exp(ensemble.degree_a_tilt * tilt)
    mid = min(round(ensemble.mid_degree), core_rows)
    high = max(min(round(ensemble.high_degree * scale), core_rows, MAX_DEGREE), mid)
    mids, highs = (int(share * (core - twos)) for share in (ensemble.mids, ensemble.highs))
    outer_edges = round(min(ensemble.outer_degree * scale, core, MAX_OUTER_DEGREE) * (columns - core))
    return LeafShape(
        columns, core, core_rows, twos, mids, mid, highs, high, outer_edges, round(ensemble.lean)
    )
