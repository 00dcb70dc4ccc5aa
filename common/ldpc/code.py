"""A quasi-cyclic LDPC code whose rate can be lowered by splitting its checks.

The base graph is a list of edges, row after row. Alice discloses the running parity of that list
at agreed cuts: first at the end of every row, which is the syndrome, then in the middle of rows.
A cut in mid-row is the reveal of a punctured degree-2 bit that joined the two halves, with the
code designed for the unrevealed end. Every cut stands for 64 checks and discloses 64 bits.

Splitting is our own form of the reveals of Elkouss, Martinez-Mateo and Martin. A code split to far
more rows than it was built with decodes worse than one built for them.
"""

import hashlib
import threading
from collections import OrderedDict
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from keymend.common import _native
from keymend.common.bits import Indices, Words

LANES = 64
_SEED = 1
_CACHED_EDGES = 4_000_000  # about 32 MB with their cuts
_CACHED_CODES = 256


@dataclass(frozen=True)
class CodeShape:
    """Names a code: the construction is deterministic."""

    columns_by_degree: tuple[tuple[int, int], ...]  # (degree, count), degrees rising
    rows: int

    @property
    def columns(self) -> int:
        return sum(count for _, count in self.columns_by_degree)

    @property
    def edges(self) -> int:
        return sum(degree * count for degree, count in self.columns_by_degree)


@dataclass(frozen=True, eq=False)
class Code:
    columns: int
    edges: Indices  # column * 64 + shift
    row_ends: Indices

    @property
    def rows(self) -> int:
        return self.row_ends.size

    @cached_property
    def fingerprint(self) -> bytes:
        return hashlib.sha256(self.edges.tobytes() + self.row_ends.tobytes()).digest()[:8]

    @cached_property
    def cuts(self) -> Indices:
        """Every position in the edge list, in the order in which its parity is disclosed."""
        levels = [self.row_ends]
        bounds = np.append(np.uint32(0), self.row_ends)
        while bounds.size <= self.edges.size:
            levels.append(((bounds[:-1] + bounds[1:] + 1) // 2)[np.diff(bounds) > 1])
            bounds = np.sort(np.concatenate((bounds, levels[-1])), kind="stable")
        return np.concatenate(levels)

    def running_parities(self, words: Words, first: int, count: int) -> Words:
        """What Alice discloses: a word for each of `count` cuts."""
        return _native.running_parities(words, self.edges, self.cuts[first : first + count])

    def checks(self, running_parities: Words) -> tuple[Indices, Words]:
        """The row ends and the syndrome that the first running parities amount to."""
        return _native.checks(self.cuts[: running_parities.size], running_parities)

    def syndrome(self, words: Words) -> Words:
        return self.checks(self.running_parities(words, 0, self.rows))[1]

    def ones(self) -> tuple[np.ndarray, np.ndarray]:
        """The row and the column of every one in the lifted parity-check matrix."""
        lanes = np.arange(LANES)
        edges = self.edges.astype(np.int64)[:, None]
        rows = np.searchsorted(self.row_ends, np.arange(self.edges.size), side="right")[:, None]
        return (rows * LANES + lanes).ravel(), (edges - edges % LANES + (edges + lanes) % LANES).ravel()


def construct(shape: CodeShape, edge_growth: bool = False, row_degrees: Indices | None = None) -> Code:
    """Rows take two adjacent degrees unless `row_degrees` gives each its own."""
    degrees, counts = np.array(shape.columns_by_degree, np.uint32).T
    if row_degrees is None:
        row_degrees = np.full(shape.rows, shape.edges // shape.rows, np.uint32)
        row_degrees[: shape.edges % shape.rows] += 1
    return Code(
        shape.columns, *_native.build_graph(np.repeat(degrees, counts), row_degrees, _SEED, edge_growth)
    )


class _CodeCache:
    """The codes used last. Blocks that need the same one share the work, and hold up no others."""

    def __init__(self) -> None:
        self._builders: OrderedDict[CodeShape, _Builder] = OrderedDict()
        self._edges = 0
        self._lock = threading.Lock()

    def __call__(self, shape: CodeShape) -> Code:
        with self._lock:
            if (builder := self._builders.get(shape)) is None:
                builder = self._builders[shape] = _Builder(shape)
                self._edges += shape.edges
            self._builders.move_to_end(shape)
            while len(self._builders) > (1 if self._edges > _CACHED_EDGES else _CACHED_CODES):
                self._edges -= self._builders.popitem(last=False)[0].edges
        return builder.code()


class _Builder:
    def __init__(self, shape: CodeShape) -> None:
        self._shape = shape
        self._code: Code | None = None
        self._lock = threading.Lock()

    def code(self) -> Code:
        with self._lock:
            self._code = self._code or construct(self._shape)
            return self._code


shared_code = _CodeCache()
