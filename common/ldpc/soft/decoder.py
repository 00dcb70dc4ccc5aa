"""Layered sum-product decoding of a multi-edge code, in 16 bits: the numpy face of common/native/soft.

Like the 8-bit decoder, it finds the error pattern from the difference of the two syndromes; here only the
core's, from which the rest follows. It may stall, or converge to a wrong word, which only the tag shows.
"""

from __future__ import annotations

from dataclasses import dataclass, field

from keymend.common import _native
from keymend.common.bits import Shorts, Words
from keymend.common.ldpc.code import LANES
from keymend.common.ldpc.decoder import choose_kernel
from keymend.common.ldpc.soft.code import Code

_MAX_ITERATIONS = 1000
_FEW_CHECKS = 24


@dataclass(frozen=True)
class Run:
    """common/native/soft/decoder.hpp defines the figures."""

    pattern: Words = field(repr=False)
    iterations: int
    unsatisfied_checks: int
    agreement: float
    expected: float

    @property
    def converged(self) -> bool:
        return self.unsatisfied_checks == 0

    @property
    def in_trapping_set(self) -> bool:
        return 0 < self.unsatisfied_checks <= min(_FEW_CHECKS, self.pattern.size // 8)


class Decoder:
    """One frame's. It keeps its state, so it can go on after a reveal."""

    def __init__(self, code: Code, sizes: Shorts, pace: float, kernel: str = "auto") -> None:
        self.held_bytes = 2 * LANES * (code.edges.size + code.row_ends.size + 2 * code.shape.core)
        self._pace = pace
        self._native = _native.SoftDecoder(
            choose_kernel(kernel), code.edges, code.row_ends, code.shape.core, sizes
        )

    def run(self, syndrome: Words, max_iterations: int = _MAX_ITERATIONS) -> Run:
        """With as many rows as `syndrome` has."""
        return Run(*self._native.run(syndrome, max_iterations, self._pace))
