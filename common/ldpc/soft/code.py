"""A multi-edge, quasi-cyclic code, built afresh for each block from a seed. docs/protocol.md specifies it.

A frame is `columns` words of 64 bits: the core, then the outer words. Its rows come in the order in which
they are told: one for each outer word, the precode, and then the reveals, which lower the rate. Those are
parities of a few core words, and in the end single ones. Every row stands for 64 checks.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import accumulate

import numpy as np
from numpy.typing import ArrayLike

from keymend.common import _native
from keymend.common.bits import Indices, Words, count_ones
from keymend.common.ldpc.code import LANES
from keymend.common.ldpc.soft.ensembles import OUTER_DEGREES, PRECODE_DEGREES, Ensemble
from keymend.v1 import peer_pb2 as wire

MAX_COLUMNS = 1 << 17
MAX_CORE = (1 << 15) - 1  # for the field of the power sums
FEWEST_KEPT, FEWEST_PRECODE_ROWS = 2, max(PRECODE_DEGREES)
import os

_REVEAL_DEGREE = int(os.environ.get("RD", 3))
_PULL_STEPS = 1024


@dataclass(frozen=True)
class Shape:
    """Names a code."""

    seed: int
    class_columns: tuple[int, ...]  # of the core
    pulls: tuple[int, ...]
    outer_rows: tuple[int, ...]  # for each of `OUTER_DEGREES`
    precode_rows: int
    short_rows: int  # of those
    short_edges: int  # in them all

    @property
    def core(self) -> int:
        return sum(self.class_columns)

    @property
    def columns(self) -> int:
        return self.core + sum(self.outer_rows)

    @property
    def kept(self) -> int:
        """Words, if nothing is revealed."""
        return self.core - self.precode_rows

    @property
    def seeds(self) -> list[int]:
        """Of the precode, the outer rows, the two kinds of reveals, and the layout."""
        return list(_native.random_words(self.seed, 5).tolist())

    def check(self, columns: int) -> None:
        """Whatever passes can be built, with at most a dozen edges a word."""
        fits = (
            len(self.class_columns) == len(self.pulls) == len(PRECODE_DEGREES)
            and len(self.outer_rows) == len(OUTER_DEGREES)
            and self.columns == columns
            and self.core <= MAX_CORE
            and all(0 < pull <= _PULL_STEPS for pull in self.pulls)
            and self.kept >= FEWEST_KEPT
            and self.precode_rows >= FEWEST_PRECODE_ROWS
            and self.short_rows < self.precode_rows
            and self.short_rows <= self.short_edges <= self.short_rows * self.core
            and np.dot(self.class_columns, PRECODE_DEGREES) - self.short_edges
            >= self.precode_rows - self.short_rows
        )
        if not fits:
            raise ValueError("the code does not fit the frame")


def shape_named(named: wire.SoftCode) -> Shape:
    counts = tuple(named.class_columns), tuple(named.pulls), tuple(named.outer_rows)
    return Shape(named.seed, *counts, named.precode_rows, named.short_rows, named.short_edges)


def _apportion(total: int, weights: ArrayLike) -> Indices:
    """Whole parts in proportion to whole weights, with the remainders spread evenly."""
    running = np.cumsum(weights, dtype=np.int64)
    return np.diff(total * running // max(running[-1:].sum(), 1), prepend=0).astype(np.uint32)


def _evenly(total: int, parts: int) -> Indices:
    return _apportion(total, np.ones(parts, np.int64))


def fit(ensemble: Ensemble, columns: int, kept: int, seed: int) -> Shape:
    def parts(total: int, shares: tuple[float, ...]) -> tuple[int, ...]:
        return tuple(_apportion(total, np.rint(np.array(shares) * 1e6)).tolist())

    precode = min(max(round(kept * (ensemble.core - 1)), FEWEST_PRECODE_ROWS), columns - kept)
    classes, short = parts(kept + precode, ensemble.classes), int(precode * ensemble.short_share)
    edges = int(np.dot(classes, PRECODE_DEGREES))
    pulls = (max(round(_PULL_STEPS * pull / max(ensemble.pulls)), 1) for pull in ensemble.pulls)
    short_edges = min(round(short * ensemble.short_degree), short * edges // precode)
    outer = parts(columns - kept - precode, ensemble.outer)
    return Shape(seed, classes, tuple(pulls), outer, precode, short, short_edges)


class Code:
    def __init__(self, shape: Shape) -> None:
        self.shape, core, seeds = shape, shape.core, shape.seeds
        inner = np.repeat(PRECODE_DEGREES, shape.class_columns).astype(np.uint32)
        long_rows = _evenly(int(inner.sum()) - shape.short_edges, shape.precode_rows - shape.short_rows)
        rows = np.append(_evenly(shape.short_edges, shape.short_rows), long_rows)
        precode, ends = _native.build_graph(inner, rows, seeds[0], False)
        by_class = np.argsort(np.bincount(precode // LANES, minlength=core), kind="stable")
        pulls = np.empty(core, np.int64)
        pulls[by_class] = np.repeat(shape.pulls, shape.class_columns)
        outer = np.minimum(np.repeat(OUTER_DEGREES, shape.outer_rows), core).astype(np.uint32)
        reveals = np.full(shape.kept // 4, _REVEAL_DEGREE, np.uint32)
        self.edges: Indices = np.concatenate(
            (
                _native.random_rows(outer, _apportion(int(outer.sum()), pulls), seeds[1]),
                precode,
                _native.random_rows(reveals, _evenly(int(reveals.sum()), core), seeds[2]),
                _native.permutation(seeds[3], core) * np.uint32(LANES),
            )
        )
        degrees = outer, np.diff(ends, prepend=np.uint32(0)), reveals, np.ones(core, np.uint32)
        self.row_ends: Indices = np.cumsum(np.concatenate(degrees), dtype=np.uint32)
        self.outer_rows, self.first_rows = accumulate((outer.size, shape.precode_rows))

    def core_parities(self, core: Words) -> Words:
        """What a core adds to every row."""
        running = _native.running_parities(core, self.edges, self.row_ends)
        return running ^ np.append(np.uint64(0), running[:-1])

    def syndrome(self, frame: Words) -> Words:
        """Of every row, told or not."""
        parities = self.core_parities(frame[: self.shape.core])
        parities[: self.outer_rows] ^= frame[self.shape.core :]
        return parities

    def unsatisfied(self, core: Words, syndrome: Words) -> int:
        """Among the checks on the core alone, of as many rows as `syndrome` has."""
        rows = slice(self.outer_rows, syndrome.size)
        return count_ones(self.core_parities(core)[rows] ^ syndrome[rows])

    def complete(self, core: Words, syndrome: Words) -> Words:
        """The frame that has this core and this syndrome."""
        return np.append(core, (self.core_parities(core)[: self.outer_rows] ^ syndrome[: self.outer_rows]))
