"""A quasi-cyclic LDPC code whose rate can be lowered by splitting its checks.

*Quasi-cyclic* means that each edge stands for a whole word of the frame, rotated by the edge's *shift*. A
row's 64 checks are the XOR of its edges. The code is stored as one list of edges, row after row.

A *cut* is a position in that list, and its *running parity* is the XOR of all the edges before it. Alice
discloses running parities at agreed cuts. The first cuts are at the end of every row, which amounts to the
syndrome. Later ones are in the middle of rows, and each *splits* a row in two. Every cut stands for 64 checks
and discloses 64 bits.

Splitting is our own form of the reveals of Elkouss, Martinez-Mateo and Martin. A cut in mid-row is the same
as revealing a punctured bit of degree 2 that joined the two halves, in a code that was designed for the state
in which nothing is revealed. So a code that is split to far more rows than it was built with decodes worse
than one built for that many.
"""

import hashlib
import threading
from collections import OrderedDict
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, Protocol

import numpy as np
from numpy.typing import ArrayLike

from keymend.common import _native
from keymend.common.bits import Indices, Words

LANES = 64
Placement = Literal["sockets", "growth", "dealt"]
_SEED = 1
_CACHED_EDGES = 4_000_000  # So many edges take about 32 MB, together with their cuts.
_CACHED_CODES = 2048


@dataclass(frozen=True)
class CodeShape:
    """Holds the degrees and the size of a code. That names the code, as the construction is deterministic."""

    columns_by_degree: tuple[tuple[int, int], ...]  # These are pairs of (degree, count), by rising degree.
    rows: int

    @property
    def columns(self) -> int:
        return sum(count for _, count in self.columns_by_degree)

    @property
    def edges(self) -> int:
        return sum(degree * count for degree, count in self.columns_by_degree)

    def build(self) -> "Code":
        return construct(self)


@dataclass(frozen=True, eq=False)
class Code:
    """Holds the edges of a code, row after row, and computes a frame's parities from them."""

    columns: int
    edges: Indices  # Each edge is stored as column * 64 + shift.
    # These are the positions in `edges` at which the rows end.
    row_ends: Indices

    @property
    def rows(self) -> int:
        return self.row_ends.size

    @cached_property
    def fingerprint(self) -> bytes:
        """Returns a short hash of the code, which shows whether both sides have built the same one."""
        return hashlib.sha256(self.edges.tobytes() + self.row_ends.tobytes()).digest()[:8]

    @cached_property
    def cuts(self) -> Indices:
        """Returns every cut, in the order in which its running parity is disclosed."""
        levels = [self.row_ends]
        bounds = np.append(np.uint32(0), self.row_ends)
        while bounds.size <= self.edges.size:
            levels.append(((bounds[:-1] + bounds[1:] + 1) // 2)[np.diff(bounds) > 1])
            bounds = np.sort(np.concatenate((bounds, levels[-1])), kind="stable")
        return np.concatenate(levels)

    def running_parities(self, words: Words, first: int, count: int) -> Words:
        """Returns what Alice discloses of a frame: one word for each of `count` cuts, from cut `first` on."""
        return _native.running_parities(words, self.edges, self.cuts[first : first + count])

    def checks(self, running_parities: Words) -> tuple[Indices, Words]:
        """Returns the row ends and the syndrome of the split code, given the running parities so far."""
        return _native.checks(self.cuts[: running_parities.size], running_parities)

    def syndrome(self, words: Words) -> Words:
        return self.checks(self.running_parities(words, 0, self.rows))[1]

    def ones(self) -> tuple[np.ndarray, np.ndarray]:
        """Returns the row and the column of every one in the full parity-check matrix.

        That matrix has a row for each single check, and a column for each single bit.
        """
        lanes = np.arange(LANES)
        edges = self.edges.astype(np.int64)[:, None]
        rows = np.searchsorted(self.row_ends, np.arange(self.edges.size), side="right")[:, None]
        return (rows * LANES + lanes).ravel(), (edges - edges % LANES + (edges + lanes) % LANES).ravel()


def apportion(total: int, weights: ArrayLike) -> Indices:
    """Splits `total` into whole parts in proportion to whole weights, spreading the remainders evenly."""
    running = np.cumsum(weights, dtype=np.int64)
    return np.diff(total * running // max(running[-1:].sum(), 1), prepend=0).astype(np.uint32)


def construct(shape: CodeShape, placement: Placement = "sockets", row_degrees: Indices | None = None) -> Code:
    """Builds the code of this shape.

    The rows' degrees differ by at most one, unless `row_degrees` gives each row its own. Edges are placed at
    random, in "sockets". Progressive edge "growth" avoids short cycles better. If they are "dealt", every row
    gets its share of the columns of each degree, and so decides its own degree.
    """
    degrees, counts = np.array(shape.columns_by_degree, np.uint32).T
    if row_degrees is None:
        row_degrees = np.full(shape.rows, shape.edges // shape.rows, np.uint32)
        row_degrees[: shape.edges % shape.rows] += 1
    return Code(
        shape.columns, *_native.build_graph(np.repeat(degrees, counts), row_degrees, _SEED, placement)
    )


class _Shape(Protocol):
    """Describes what the cache needs of a code's name, which must be hashable."""

    @property
    def edges(self) -> int: ...

    def build(self) -> Code: ...


class _CodeCache:
    """Builds codes on demand, and keeps those that were used most recently.

    Blocks that need the same code share the work of building it, and do not hold up blocks that need another.
    """

    def __init__(self) -> None:
        self._builders: OrderedDict[_Shape, _Builder] = OrderedDict()
        self._edges = 0
        self._lock = threading.Lock()

    def __call__(self, shape: _Shape) -> Code:
        with self._lock:
            if (builder := self._builders.get(shape)) is None:
                builder = self._builders[shape] = _Builder(shape)
                self._edges += shape.edges
            self._builders.move_to_end(shape)
            while len(self._builders) > (1 if self._edges > _CACHED_EDGES else _CACHED_CODES):
                self._edges -= self._builders.popitem(last=False)[0].edges
        return builder.code()


class _Builder:
    """Builds one code the first time that it is asked for, under a lock of its own."""

    def __init__(self, shape: _Shape) -> None:
        self._shape = shape
        self._code: Code | None = None
        self._lock = threading.Lock()

    def code(self) -> Code:
        with self._lock:
            self._code = self._code or self._shape.build()
            return self._code


shared_code = _CodeCache()
