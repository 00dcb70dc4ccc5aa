"""The numpy interface to common/native/soft, the 16-bit layered sum-product decoder for multi-edge codes.

Like the 8-bit decoder, it finds the error pattern from the difference of the two syndromes. It finds only the
errors in the core, from which the rest follow. It may stall, or converge to a wrong word, which only the key
hash shows.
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
# A run stops after this many iterations without progress, times the cube root of the words kept.
_PATIENCE = 2.2
_PROGRESS = 0.015  # The doubt must fall by this share of doubt * (1 - doubt) to count as progress.


@dataclass(frozen=True)
class SoftRun:
    """Holds the result of one run of the decoder. common/native/soft/decoder.hpp defines the figures.

    `pattern` marks the core bits that seem wrong. `doubt` is the decoder's mean uncertainty about a core bit,
    from 1 where nothing is known down to 0.

    `agreement` measures how well the checks predict the core's own LLRs. It is near `expected` if those LLRs
    are true, and near zero if they mean nothing. `expected` is also its variance.
    """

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
        """Says whether the decoder has stalled with only a few bits wrong."""
        return 0 < self.unsatisfied_checks <= min(_FEW_CHECKS, self.pattern.size // 100)


@dataclass(frozen=True, eq=False)
class SoftChecks:
    """Holds the differences between Alice's parities of a frame and Bob's."""

    syndrome: Words
    reveals: tuple[tuple[Rows, Words], ...] = ()

    def unsatisfied(self, code: SoftCode, core: Words) -> int:
        """Returns how many checks this error pattern of the core leaves unsatisfied.

        Only the checks on the core alone count, which are those of the precode and of the reveals.
        """
        checks = (code.precode, self.syndrome[code.outer.ends.size :]), *self.reveals
        return sum(count_ones(rows.parities(core) ^ differences) for rows, differences in checks)


class SoftDecoder:
    """Decodes one frame. It keeps its state, so it can go on after a reveal.

    `sizes` has the absolute value of the LLR of each bit in the frame.
    """

    def __init__(self, code: SoftCode, sizes: Shorts, syndrome: Words, kernel: str = "auto") -> None:
        outer, precode, core = code.outer, code.precode, code.shape.core
        edges = np.append(outer.edges, precode.edges)
        ends = np.append(outer.ends, precode.ends + np.uint32(outer.edges.size))
        self.held_bytes = 2 * LANES * (edges.size + ends.size + 3 * core)
        self._native = _native.SoftDecoder(choose_kernel(kernel), edges, ends, syndrome, core, sizes)
        self._reveals = 0
        # A long frame works nearer to the limit of what its code can correct, where progress is slower.
        self._patience = round(_PATIENCE * math.cbrt(code.shape.kept))

    def run(
        self, reveals: Sequence[tuple[Rows, Words]] = (), max_iterations: int = _MAX_ITERATIONS
    ) -> SoftRun:
        """Decodes until the checks are satisfied, progress stops, or `max_iterations` have passed.

        `reveals` must list all of the frame's reveals so far, including those that earlier runs were given.
        """
        for rows, differences in reveals[self._reveals :]:
            self._native.reveal(rows.edges, rows.ends, differences)
            self.held_bytes += 2 * LANES * (rows.edges.size + rows.ends.size)
        self._reveals = len(reveals)
        return SoftRun(*self._native.run(max_iterations, self._patience, _PROGRESS))
