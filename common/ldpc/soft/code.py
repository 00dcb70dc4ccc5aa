"""A multi-edge, quasi-cyclic code, built afresh for each block from a seed. docs/protocol.md specifies it.

A frame is `columns` words of 64 bits: first the *core*, and then the *outer* words. The syndrome has one row
for each outer word, which is the XOR of that word and a few rotated words of the core. Then come the rows of
the *precode*, which is an ordinary LDPC code on the core alone. A reveal lowers the rate by adding more rows
on the core. Every row stands for 64 checks.
"""

from dataclasses import dataclass

import numpy as np

from keymend.common import _native
from keymend.common.bits import Indices, Words
from keymend.common.ldpc.code import LANES, apportion
from keymend.common.ldpc.soft.ensembles import OUTER_DEGREES, PRECODE_DEGREES, SoftEnsemble
from keymend.v1 import peer_pb2 as wire

MAX_COLUMNS = 1 << 17
MAX_CORE = (1 << 15) - 1  # The largest field for power sums covers no more words than this.
FEWEST_KEPT, FEWEST_PRECODE_ROWS = 2, max(PRECODE_DEGREES)
_PULL_STEPS, _LONGEST_ROW = 1024, 256


@dataclass(frozen=True)
class SoftShape:
    """Holds the seed and the counts from which both sides build the same code."""

    seed: int
    class_columns: tuple[int, ...]  # These count the core's columns in each class.
    # A column's share of the outer rows' edges is in proportion to the *pull* of its class.
    pulls: tuple[int, ...]
    outer_rows: tuple[int, ...]  # These count the outer rows that have each of `OUTER_DEGREES`.
    precode_rows: int
    short_rows: int  # So many of the precode's rows are *short*: they have their own count of edges.
    short_edges: int  # The short rows have so many edges in all.

    @property
    def core(self) -> int:
        return sum(self.class_columns)

    @property
    def columns(self) -> int:
        return self.core + sum(self.outer_rows)

    @property
    def kept(self) -> int:
        """Returns how many words of a frame the syndrome leaves undisclosed, before any reveal."""
        return self.core - self.precode_rows

    @property
    def precode_parts(self) -> list[tuple[int, int]]:
        """Returns (edges, rows) for the precode's short rows, and then for its other rows."""
        rest = int(np.dot(self.class_columns, PRECODE_DEGREES)) - self.short_edges
        return [(self.short_edges, self.short_rows), (rest, self.precode_rows - self.short_rows)]

    @property
    def seeds(self) -> list[int]:
        """Returns the seeds of the precode, the outer rows, the reveals and the layout, in that order."""
        return list(_native.random_words(self.seed, 4).tolist())

    def check(self, columns: int) -> None:
        """Raises ValueError unless this shape is valid for a frame with so many columns.

        The peer names the shape, so the limits ensure that any shape which passes is built in a time that is
        linear in the frame's length.
        """
        fits = (
            len(self.class_columns) == len(self.pulls) == len(PRECODE_DEGREES)
            and len(self.outer_rows) == len(OUTER_DEGREES)
            and self.columns == columns
            and self.core <= MAX_CORE
            and all(0 < pull <= _PULL_STEPS for pull in self.pulls)
            and self.kept >= FEWEST_KEPT
            and self.precode_rows >= FEWEST_PRECODE_ROWS
            and all(0 <= rows <= edges <= _LONGEST_ROW * rows for edges, rows in self.precode_parts)
        )
        if not fits:
            raise ValueError("the code does not fit the frame")


def shape_named(named: wire.SoftCode) -> SoftShape:
    """Returns the shape that a wire message describes, without checking it."""
    counts = tuple(named.class_columns), tuple(named.pulls), tuple(named.outer_rows)
    return SoftShape(named.seed, *counts, named.precode_rows, named.short_rows, named.short_edges)


def fit(ensemble: SoftEnsemble, columns: int, kept: int, seed: int) -> SoftShape:
    """Returns the shape of a code from this ensemble that keeps `kept` of a frame's `columns` words."""

    def parts(total: int, shares: tuple[float, ...]) -> tuple[int, ...]:
        return tuple(apportion(total, np.rint(np.array(shares) * 1e6)).tolist())

    precode = min(max(round(kept * (ensemble.core - 1)), FEWEST_PRECODE_ROWS), columns - kept)
    classes, short = parts(kept + precode, ensemble.classes), int(precode * ensemble.short_share)
    edges = int(np.dot(classes, PRECODE_DEGREES))
    pulls = (max(round(_PULL_STEPS * pull / max(ensemble.pulls)), 1) for pull in ensemble.pulls)
    short_edges = min(round(short * ensemble.short_degree), short * edges // precode)
    outer = parts(columns - kept - precode, ensemble.outer)
    return SoftShape(seed, classes, tuple(pulls), outer, precode, short, short_edges)


@dataclass(frozen=True, eq=False)
class Rows:
    """Holds some rows over the core, as a list of edges and the position in it at which each row ends."""

    edges: Indices  # Each edge is stored as a core column * 64 + a shift.
    ends: Indices

    def parities(self, core: Words) -> Words:
        """Returns one word for each row, which holds the row's 64 parities of this core."""
        running = _native.running_parities(core, self.edges, self.ends)
        return running ^ np.append(np.uint64(0), running[:-1])


class SoftCode:
    """Holds the precode and the outer rows, which it builds from a shape."""

    def __init__(self, shape: SoftShape) -> None:
        self.shape, core, seeds = shape, shape.core, shape.seeds
        inner = np.repeat(PRECODE_DEGREES, shape.class_columns).astype(np.uint32)
        rows = np.concatenate([apportion(edges, np.ones(count)) for edges, count in shape.precode_parts])
        self.precode = Rows(*_native.build_graph(inner, rows, seeds[0], "sockets"))
        by_class = np.argsort(np.bincount(self.precode.edges // LANES, minlength=core), kind="stable")
        pulls = np.empty(core, np.int64)
        pulls[by_class] = np.repeat(shape.pulls, shape.class_columns)
        degrees = np.minimum(np.repeat(OUTER_DEGREES, shape.outer_rows), core).astype(np.uint32)
        # The rows of each degree are drawn separately, so that every column has its share of each degree.
        parts = enumerate(np.split(degrees, np.cumsum(shape.outer_rows[:-1])))
        edges = [
            _native.random_rows(part, apportion(int(part.sum()), pulls), _native.random_word(seeds[1], index))
            for index, part in parts
        ]
        self.outer = Rows(np.concatenate(edges), np.cumsum(degrees, dtype=np.uint32))

    def syndrome(self, frame: Words) -> Words:
        """Returns the parities of the frame's outer rows, followed by those of the precode."""
        core, outer = np.split(frame, [self.shape.core])
        return np.append(self.outer.parities(core) ^ outer, self.precode.parities(core))

    def complete(self, core: Words, syndrome: Words) -> Words:
        """Returns the whole frame that has this core and this syndrome."""
        return np.append(core, self.outer.parities(core) ^ syndrome[: self.outer.ends.size])


class Reveals:
    """Draws the rows of one frame's reveals, in the same way on both sides.

    The rows take the core's columns in a random order. When too few are left, a new order is drawn.
    """

    def __init__(self, shape: SoftShape) -> None:
        self._core, self._seed, self._passes = shape.core, shape.seeds[2], 0
        self._unused: Indices = np.empty(0, np.uint32)

    def next(self, rows: int, degree: int) -> Rows:
        """Returns the rows of the next reveal, each of which covers `degree` words of the core."""
        if self._unused.size < rows * degree:
            order, shifts = (_native.random_word(self._seed, 2 * self._passes + each) for each in (0, 1))
            lanes = (_native.random_words(shifts, self._core) % LANES).astype(np.uint32)
            self._unused = _native.permutation(order, self._core) * np.uint32(LANES) + lanes
            self._passes += 1
        edges, self._unused = np.split(self._unused, [rows * degree])
        return Rows(edges, np.arange(1, rows + 1, dtype=np.uint32) * np.uint32(degree))
