"""Simulates one leaf of the polar tree, to find how many rows of parity checks it needs."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from keymend.common import _native
from keymend.common.bits import Floats, Words, lanes_of
from keymend.common.ldpc.code import LANES, shared_code
from keymend.common.ldpc.decoder import choose_kernel
from keymend.common.ldpc.tree.code import FEWEST_ROWS
from keymend.common.ldpc.tree.ensembles import Ensemble, ensemble_for, shape_of
from keymend.common.ldpc.tree.evolution import LLRS, SURPRISE, Knowledge


class Draw(NamedTuple):
    """Holds one simulated set of a leaf's errors."""

    llrs: NDArray[np.int8]
    errors: Words
    surprise: float  # An ideal code would need so many bits to correct them.


class LeafTrial:
    """Draws and decodes the errors of a leaf with so many columns, whose LLRs have this density."""

    ensemble_for: Callable[[float], Ensemble] = staticmethod(ensemble_for)

    def __init__(self, density: Floats, columns: int, random: np.random.Generator) -> None:
        self.density, self.columns, self.bits, self._random = density, columns, LANES * columns, random
        known = Knowledge.of(density[None])
        self.entropy, self.tilt = float(known.entropy[0]), float(known.tilt[0])
        self.deviation = math.sqrt(self.bits * known.variance[0])

    def draw(self) -> Draw:
        counts = self._random.multinomial(self.bits, self.density)
        errors = self._random.integers(0, 1 << 64, self.columns, np.uint64)
        llrs = self._random.permutation(np.repeat(LLRS, counts)).astype(np.int8)
        return Draw(llrs * (1 - 2 * lanes_of(errors).view(np.int8)), errors, float(counts @ SURPRISE))

    def decode(self, draw: Draw, rows: float) -> tuple[bool, float]:
        """Says whether a code with so many rows finds the errors, and with how many edge updates a bit."""
        rows = min(max(round(rows), FEWEST_ROWS), self.columns - 1)
        shape = shape_of(self.ensemble_for(rows / self.columns), self.columns, rows, self.tilt)
        code, found = shared_code(shape), np.zeros_like(draw.errors)
        leaf = self.columns, shape.core, code.edges, code.row_ends, code.syndrome(draw.errors), 0
        _, updates = _native.tree_decode_leaf(choose_kernel(), leaf, draw.llrs, found)
        return np.array_equal(found, draw.errors), updates / self.columns

    def need(self, draw: Draw) -> float:
        """Returns the bits with which the errors are first found, to half a row, by bisection."""
        plenty = draw.surprise + 8 * self.deviation + self.bits * self.entropy * (1 - self.entropy) / 10 + 300
        low, high = max(int(draw.surprise / LANES), FEWEST_ROWS - 1), min(int(plenty / LANES), self.columns)
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (low, middle) if self.decode(draw, middle)[0] else (middle, high)
        return LANES * (high - 0.5)


def random_leaves(random: np.random.Generator, lengths: tuple[int, int]) -> Iterator[LeafTrial]:
    """Yields, without end, such leaves as a plan might give a code. `lengths` bound their columns."""
    while True:
        qber = math.exp(random.uniform(math.log(0.003), math.log(0.12)))
        densities = _native.tree_evolve(qber, qber)[2].reshape(-1, LLRS.size).astype(float)
        for depth in range(3, 9):
            density = densities[random.integers(1 << depth, 2 << depth)]
            leaf = LeafTrial(density / density.sum(), int(math.exp(random.uniform(*np.log(lengths)))), random)
            if leaf.bits * leaf.entropy > 8 and leaf.bits * (1 - leaf.entropy) > 2000 and leaf.entropy < 0.98:
                yield leaf
