"""Multi-edge ensembles: the proportions of a code, for any capacity.

The structure is that of Jouguet, Kunz-Jacques and Leverrier (2011). A small *core* of bits has a *precode*.
Every other bit is *outer*: it has one check of its own, on a few core bits. `keymend codes design` makes
ensembles.json, and between its rows every figure is interpolated.
"""

import json
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

PRECODE_DEGREES = 2, 3, 3  # of each class of core bits
OUTER_DEGREES = 1, 2, 3, 4, 6, 9  # the core bits in an outer check


@dataclass(frozen=True)
class SoftEnsemble:
    capacity: float  # of the channel that it was designed for
    efficiency: float  # the share of that which it keeps
    core: float  # bits, for each one kept
    classes: tuple[float, ...]  # their shares of the core
    pulls: tuple[float, ...]  # each class's outer checks a bit, in proportion
    outer: tuple[float, ...]  # the shares of `OUTER_DEGREES`
    short_share: float  # of the precode's checks; the rest take the edges that are left
    short_degree: float


Row = dict[str, float | list[float]]  # an ensemble, in JSON


@cache
def _shipped() -> list[Row]:
    return list(json.loads(Path(__file__).with_name("ensembles.json").read_text()))


def ensemble_for(capacity: float, rows: list[Row] | None = None) -> SoftEnsemble:
    rows = rows or _shipped()
    place = np.interp(np.log(capacity), np.log([row["capacity"] for row in rows]), range(len(rows)))
    weights = np.maximum(1 - np.abs(place - np.arange(len(rows))), 0)
    mixed = {name: (weights @ np.array([row[name] for row in rows])).tolist() for name in rows[0]}
    values = {name: tuple(value) if isinstance(value, list) else value for name, value in mixed.items()}
    return SoftEnsemble(**values | {"capacity": capacity})  # type: ignore[arg-type]
