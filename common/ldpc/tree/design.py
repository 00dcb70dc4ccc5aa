"""Prunes the tree for a given noise, and chooses each leaf's rows. docs/rate-control.md explains the model.

Every choice is priced in bits of leak: a stall costs a round trip, and an edge update costs Bob time. None of
this is part of the protocol, since Alice names the result.
"""

import json
import math
from functools import cache, lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from keymend.common.bits import Floats
from keymend.common.entropy import binary_entropy
from keymend.common.ldpc.code import LANES
from keymend.common.ldpc.tree.code import FEWEST_ROWS, MAX_COLUMNS
from keymend.common.ldpc.tree.ensembles import ensemble_for, shape_of
from keymend.common.ldpc.tree.evolution import Knowledge, Noise, evolve
from keymend.common.ldpc.tree.frame import CHECK_BITS, UNITS, Kind, Patch

# The model's constants are fitted at these values of ln(H / (1 - H)), for a leaf with the entropy H a bit.
KNOTS = -9, -6, -4, -2, -1, -0.2, 0.2, 0.8, 1.6, 4
FITTED_COLUMNS = 32, 8192  # They are fitted to leaves of these lengths.
LEAST_KEPT_BITS = 1800  # A code that leaves fewer bits untold is a poor one.
_HEAD = 0.85  # The first leaf has at least this entropy a bit, unless it is a single unit.
_TRAPPED = 0.006  # So many of the coded leaves stall on a few wrong bits, however many rows they have.
_MENDING_BITS = 250  # The rows that mend a stall cost about this much.
_DEPTHS = np.log2(np.arange(2 * UNITS).clip(1)).astype(int)


class LeafFit(NamedTuple):
    """Holds the weights of `terms`, which `keymend codes fit --tree` writes to fit.json."""

    gap: list[float]  # These give the bits beyond its entropy that a typical leaf needs.
    scatter: list[float]  # These give the standard deviation of its need.
    work: list[float]  # These give the logarithm of its edge updates a bit.

    @staticmethod
    def terms(bits: Floats, leaves: Knowledge) -> tuple[Floats, Floats, Floats]:
        """Returns the terms of each of the three sums, in a row for each leaf."""
        entropy, ones = leaves.entropy, np.ones_like(bits)
        near = [np.interp(np.log(entropy / (1 - entropy)), KNOTS, knot) for knot in np.eye(len(KNOTS))]
        doubt, tilt = bits * entropy * (1 - entropy), leaves.tilt

        def weighed(*figures: Floats) -> Floats:
            return np.array([figure * weight for figure in figures for weight in near]).T

        gap = weighed(ones, np.sqrt(doubt), doubt, doubt * tilt, doubt * tilt**2)
        return gap, weighed(ones, np.sqrt(bits * leaves.variance)), weighed(ones, np.log(bits))


FIT = LeafFit(**json.loads(Path(__file__).with_name("fit.json").read_text()))


class Prices(NamedTuple):
    """Holds what a round trip and an update of 64 edges are worth, in bits of leak."""

    trip: float
    update: float


class Design:
    """Holds, for each node, the rows that it needs as a leaf, and whether it is cheaper to split it."""

    def __init__(self, noise: Noise, words: int, prices: Prices) -> None:
        nodes, self._columns = evolve(noise).nodes, words >> _DEPTHS
        bits, self._tilts = LANES * self._columns.astype(float), np.rint(5 * nodes.tilt) / 5
        gap, scatter, work = (
            (terms * fit).sum(1) for terms, fit in zip(FIT.terms(bits, nodes), FIT, strict=True)
        )
        self.scatter_rows = (scatter := scatter.clip(16)) / LANES
        # At this many deviations, one more bit of margin saves just one bit's worth of stalls.
        stall = prices.trip + _MENDING_BITS
        margin = np.sqrt(2 * np.log(stall / (scatter * math.sqrt(2 * math.pi))).clip(0.5))
        rows = np.rint((bits * nodes.entropy + gap + margin * scatter) / LANES).clip(FEWEST_ROWS)
        # The stalls that the margin leaves are then worth about `scatter / margin`.
        coded = LANES * rows + scatter / margin + _TRAPPED * stall
        coded += prices.update * self._columns * np.exp(work)
        coded[(bits - LANES * rows < LEAST_KEPT_BITS) | (self._columns > FITTED_COLUMNS[1])] = math.inf
        # A leaf has a check alone, a check and a code, or is told whole.
        checked = np.array([stall * bits * nodes.wrong + bits * nodes.entropy, coded]) + CHECK_BITS
        costs = np.vstack([np.where(self._columns > MAX_COLUMNS, math.inf, checked), bits])
        self.rows: list[int] = np.choose(costs.argmin(0), [0, rows, self._columns]).astype(int).tolist()
        # The first leaf is kept short, so that it costs little to tell whole if Bob needs an estimate.
        self._splits = {1, *(node for node in 2 ** np.arange(8) if nodes.entropy[node] < _HEAD)}
        best = costs.min(0).tolist()
        for node in range(UNITS - 1, 1, -1):
            split = best[2 * node] + best[2 * node + 1] + prices.update * self._columns[node] / 4
            if split < best[node]:
                best[node] = split
                self._splits.add(node)
        self.leaves = cache(self._leaves)

    def _leaves(self, start: int, end: int, node: int = 1) -> list[Patch]:
        """Returns a patch that opens each leaf from the unit `start` up to the unit `end`."""
        unit, units = _place_of(node)
        if not start - units < unit < end:
            return []
        if node in self._splits or unit < start or end < unit + units:
            return self._leaves(start, end, 2 * node) + self._leaves(start, end, 2 * node + 1)
        return [self.patch(node, self.rows[node])]

    def patch(self, node: int, rows: int) -> Patch:
        """Returns a patch that gives a leaf so many rows from scratch, or tells it whole if no code pays."""
        return _patch(node, int(self._columns[node]), rows, float(self._tilts[node]))


def _place_of(node: int) -> tuple[int, int]:
    """Returns a node's first unit, and its number of units."""
    units = UNITS >> node.bit_length() - 1
    return node * units - UNITS, units


@lru_cache(maxsize=4096)
def _patch(node: int, columns: int, rows: int, tilt: float) -> Patch:
    unit, units = _place_of(node)
    if not rows:
        return Patch(unit, units, Kind.RANDOM, 0, 1)
    if LANES * (columns - rows) < LEAST_KEPT_BITS:
        return Patch(unit, units, Kind.CORE)
    return Patch(unit, units, Kind.CODE, shape=shape_of(ensemble_for(rows / columns), columns, rows, tilt))


@lru_cache(maxsize=128)
def design_for(noise: Noise, words: int, frames: int, prices: Prices) -> Design:
    """Returns the design of a frame with so many words. `prices` are for one of 2^22 bits at 2 % QBER.

    The price of a round trip is scaled so that any block stalls about equally often. That of an update is
    scaled to the leak, and is higher for a longer frame, which has leak to spare.
    """
    entropy = binary_entropy(noise.qber) / binary_entropy(0.02)
    trip = prices.trip * entropy**0.4 * (words / (1 << 16)) ** 0.8 * math.sqrt(frames)
    return Design(noise, words, Prices(trip, prices.update * entropy * math.sqrt(words / (1 << 16))))
