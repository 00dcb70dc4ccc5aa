"""Layered sum-product decoding of a multi-edge code, in 16 bits: the numpy face of common/native/soft.

Like the 8-bit decoder, it finds the error pattern from the difference of the two syndromes; here only the
core's, from which the rest follows. It may stall, or converge to a wrong word, which only the tag shows.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from keymend.common import _native
from keymend.common.bits import Shorts, Words, count_ones
from keymend.common.ldpc.code import LANES
from keymend.common.ldpc.decoder import choose_kernel
from keymend.common.ldpc.soft.code import Rows, SoftCode

_MAX_ITERATIONS = 1000
_FEW_CHECKS = 24
_PATIENCE = 2.2  # iterations without progress, for each cube root of the words kept
_PROGRESS = 0.015  # of doubt (1 - doubt)


@dataclass(frozen=True)
class SoftRun:
    """common/native/soft/decoder.hpp defines the figures."""

    pattern: Words = field(repr=False)
    iterations: int
    unsatisfied_checks: int
    doubt: float
    agreement: float
    expected: float

    @property
    def converged(self) -> bool:
        return self.unsatisfied_checks == 0

    @property
    def in_trapping_set(self) -> bool:
        return 0 < self.unsatisfied_checks <= min(_FEW_CHECKS, self.pattern.size // 100)


@dataclass(frozen=True, eq=False)
class SoftChecks:
    """The differences between Alice's parities of a frame and Bob's."""

    syndrome: Words
    reveals: tuple[tuple[Rows, Words], ...] = ()

    def unsatisfied(self, code: SoftCode, core: Words) -> int:
        """Among the checks on the core alone."""
        checks = (code.precode, self.syndrome[code.outer.ends.size :]), *self.reveals
        return sum(count_ones(rows.parities(core) ^ differences) for rows, differences in checks)


class SoftDecoder:
    """One frame's. It keeps its state, so it can go on after a reveal."""

    def __init__(self, code: SoftCode, sizes: Shorts, syndrome: Words, kernel: str = "auto") -> None:
        outer, precode, core = code.outer, code.precode, code.shape.core
        edges = np.append(outer.edges, precode.edges)
        ends = np.append(outer.ends, precode.ends + np.uint32(outer.edges.size))
        self.held_bytes = 2 * LANES * (edges.size + ends.size + 3 * core)
        self._native = _native.SoftDecoder(choose_kernel(kernel), edges, ends, syndrome, core, sizes)
        self._reveals = 0
        # A long frame is nearer its threshold, where all is slower.
        self._patience = round(_PATIENCE * math.cbrt(code.shape.kept))

    def run(
        self, reveals: Sequence[tuple[Rows, Words]] = (), max_iterations: int = _MAX_ITERATIONS
    ) -> SoftRun:
        """`reveals` has all so far."""
        for rows, differences in reveals[self._reveals :]:
            self._native.reveal(rows.edges, rows.ends, differences)
            self.held_bytes += 2 * LANES * (rows.edges.size + rows.ends.size)
        self._reveals = len(reveals)
        return SoftRun(*self._native.run(max_iterations, self._patience, _PROGRESS))
