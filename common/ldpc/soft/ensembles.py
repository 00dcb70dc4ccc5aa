"""Multi-edge *ensembles*, which give the proportions of a code for a channel of any capacity.

The structure is that of Jouguet, Kunz-Jacques and Leverrier (2011). A small *core* of the bits is covered by
an LDPC code of its own, the *precode*. Every other bit is *outer*: it is in just one check, together with a
few core bits.

`keymend codes design` makes ensembles.json. Between the rows of that file, every figure is interpolated.
"""

import json
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

PRECODE_DEGREES = 2, 3, 3  # These are the degrees in the precode of the three classes of core bits.
OUTER_DEGREES = 1, 2, 3, 4, 6, 9  # An outer check covers one of these numbers of core bits.


@dataclass(frozen=True)
class SoftEnsemble:
    """Holds the proportions of a multi-edge code that was designed for one channel."""

    capacity: float  # This is the capacity of that channel.
    efficiency: float  # The code keeps this share of the capacity.
    core: float  # The core has so many bits for each bit that is kept.
    classes: tuple[float, ...]  # These are the shares of the core that the classes take.
    pulls: tuple[float, ...]  # A bit is in a number of outer checks in proportion to its class's pull.
    outer: tuple[float, ...]  # These are the shares of the outer checks that have each of `OUTER_DEGREES`.
    # This share of the precode's checks has `short_degree` edges on average. The other checks take the edges
    # that are left.
    short_share: float
    short_degree: float


Row = dict[str, float | list[float]]  # This is an ensemble as JSON stores it.


@cache
def _shipped() -> list[Row]:
    return list(json.loads(Path(__file__).with_name("ensembles.json").read_text()))


def ensemble_for(capacity: float, rows: list[Row] | None = None) -> SoftEnsemble:
    """Returns an ensemble for this capacity, interpolated between the nearest two.

    They are taken from `rows` if that is given, and otherwise from the shipped ensembles.
    """
    rows = rows or _shipped()
    place = np.interp(np.log(capacity), np.log([row["capacity"] for row in rows]), range(len(rows)))
    weights = np.maximum(1 - np.abs(place - np.arange(len(rows))), 0)
    mixed = {name: (weights @ np.array([row[name] for row in rows])).tolist() for name in rows[0]}
    values = {name: tuple(value) if isinstance(value, list) else value for name, value in mixed.items()}
    return SoftEnsemble(**values | {"capacity": capacity})  # type: ignore[arg-type]
