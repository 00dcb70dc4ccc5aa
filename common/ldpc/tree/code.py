"""The code of one leaf, which both sides build from a few integers. docs/protocol.md specifies it.

A leaf of which Bob knows little needs a code of low rate. Such a code covers only the leaf's first words, its
*core*. Each other word is an *outer* one, and has a row of its own that ties it to a few words of the core.
"""

from collections import Counter
from typing import NamedTuple

import numpy as np

from keymend.common import _native
from keymend.common.ldpc.code import LANES, Code, CodeShape, apportion, construct

MAX_COLUMNS = 1 << 14
FEWEST_ROWS = 3
MAX_DEGREE, MAX_OUTER_DEGREE, _MAX_MEAN_DEGREE = 32, 8, 12
_PULL_A_DEGREE = 8


class LeafShape(NamedTuple):
    """Names a leaf's code. The core's columns have the degree 3, but for those that are counted here."""

    columns: int
    core: int
    core_rows: int
    twos: int  # So many columns have the degree 2.
    mids: int
    mid_degree: int
    highs: int
    high_degree: int
    outer_edges: int  # The outer rows have so many edges to the core in all.
    # A column of degree d gets a share of those edges in proportion to 8 d - `lean`.
    lean: int

    @property
    def inner(self) -> CodeShape:
        """Returns the shape of the code on the core alone."""
        counts = Counter({2: self.twos, 3: self.core - self.twos - self.mids - self.highs})
        counts[self.mid_degree] += self.mids
        counts[self.high_degree] += self.highs
        return CodeShape(tuple(sorted((+counts).items())), self.core_rows)

    @property
    def outer(self) -> int:
        return self.columns - self.core

    @property
    def edges(self) -> int:
        beyond_three = self.mids * (self.mid_degree - 3) + self.highs * (self.high_degree - 3) - self.twos
        return 3 * self.core + beyond_three + self.outer_edges + self.outer

    def fits(self) -> bool:
        """Says whether the code can be built, in a time that is linear in the leaf's length."""
        return (
            FEWEST_ROWS <= self.core_rows < self.core <= self.columns <= MAX_COLUMNS
            and self.twos + self.mids + self.highs <= self.core
            and 3 <= self.mid_degree <= self.high_degree <= min(self.core_rows, MAX_DEGREE)
            and self.outer <= self.outer_edges <= self.outer * min(self.core, MAX_OUTER_DEGREE)
            and self.lean < 2 * _PULL_A_DEGREE
            and self.edges <= _MAX_MEAN_DEGREE * self.columns
        )

    def build(self) -> Code:
        """Builds the code: first the outer rows, shortest first, and then the core's."""
        inner = construct(self.inner, "dealt")
        if not self.outer:
            return inner
        pulls = _PULL_A_DEGREE * np.bincount(inner.edges // LANES) - self.lean
        degrees = np.sort(apportion(self.outer_edges, np.ones(self.outer)))
        edges = _native.random_rows(degrees, apportion(self.outer_edges, pulls), self.outer_edges)
        own = np.arange(self.core, self.columns) * LANES
        edges = np.insert(edges, np.cumsum(degrees, dtype=np.intp), own)
        ends = np.append(np.cumsum(degrees + 1, dtype=np.uint32), inner.row_ends + np.uint32(edges.size))
        return Code(self.columns, np.append(edges, inner.edges), ends)
