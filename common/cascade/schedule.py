"""The passes of Cascade, as both sides derive them.

A *pass* shuffles a frame and cuts it into blocks, whose parities Alice tells. In this file, a *block* is such
a run of bits. Where a parity differs, Bob's questions split the block into *sub-blocks* until he has found an
error.

`cascade` is Brassard and Salvail's schedule. It has four passes, and its block size starts at k1 = ceil(0.73
/ QBER) and doubles with each pass.

`cascade-optimised` has power-of-two blocks (Martinez-Mateo et al., arXiv:1407.3257). Its second pass groups
the bits by the size of the sub-block in which the first pass left them, and so by their chance of being
wrong. It gives each group its own block size (after Pacher et al., ISIT 2015).

Both take tens to hundreds of round trips, and Bob's questions disclose as much as Alice's answers.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from keymend.common import _native
from keymend.common.bits import Bits, BitString, Indices, ceil_div
from keymend.common.block.seeds import Purpose, derive

# A question has a position in its lowest so many bits, and the number of a pass above them.
POSITION_BITS = 24
MAX_PASSES = 128
_MAX_FRAME_BITS = 1 << 20
_ONE = 1 << 20  # The QBER is rounded to a multiple of 1 / _ONE, so that all else is integer arithmetic.
# A block of the second pass is sized to hold about so many errors. More would leak a little less, but take
# many more rounds.
_SECOND_PASS_ERRORS = 3
# From the third pass on, `cascade-optimised` cuts a frame into about so many blocks.
_LATER_BLOCKS = 4


@dataclass(frozen=True, eq=False)
class Pass:
    """Holds the order in which one pass reads a frame, and where it cuts the frame into blocks."""

    order: Indices  # These are positions in the frame. Bits that are known for sure may be left out.
    cuts: Indices  # These are the positions in `order` at which the blocks end.
    # This marks the cuts at which Alice tells a parity. At the others, earlier passes imply that the two
    # sides agree.
    told: NDArray[np.bool_]


def _power_of_two_near(numerator: int, denominator: int) -> int:
    """Returns the power of two that is nearest to the ratio on a logarithmic scale, and at least 1."""
    return 1 << max((2 * numerator**2 // denominator**2).bit_length() - 1, 0) // 2


def _block_ends(size: int, block: int) -> Indices:
    return np.append(np.arange(block, size, block), size).astype(np.uint32)


class Schedule:
    """Cuts a key into frames, and derives each pass from the seed and the QBER that both sides share."""

    def __init__(self, key_bits: int, seed: int, qber: float, optimised: bool) -> None:
        self.optimised = optimised
        self.frames = ceil_div(key_bits, _MAX_FRAME_BITS)
        self.frame_bits = ceil_div(key_bits, self.frames)
        self.least_passes = 7 if self.optimised else 4
        self._seed = seed
        self._key_bits = key_bits
        self._qber = min(max(math.floor(qber * _ONE + 0.5), ceil_div(_ONE, self.frame_bits)), _ONE // 4)

    def split(self, key: BitString) -> Bits:
        """Returns the key's bits as an array with one row for each frame.

        The bits are dealt out in turn, so that every frame sees the same drift in the QBER.
        """
        bits = np.unpackbits(key.octets(), count=self.frames * self.frame_bits)
        return np.ascontiguousarray(bits.reshape(self.frame_bits, self.frames).T)

    def join(self, frames: list[Bits]) -> BitString:
        """Returns the key's bits from these frames, in their original order. It undoes `split`."""
        return BitString.pack(np.column_stack(frames).ravel()[: self._key_bits])

    def passes(self, index: int, first_pass_cuts: list[list[Indices]]) -> list[Pass]:
        """Returns pass number `index` of every frame.

        `first_pass_cuts` lists, for each frame, all the positions in pass 0 whose parities were told or asked
        for. Only the second pass of `cascade-optimised` uses it.
        """
        order = _native.permutation(derive(self._seed, Purpose.FIRST_PASS + index), self.frame_bits)
        if self.optimised and index == 1:
            first = _native.permutation(derive(self._seed, Purpose.FIRST_PASS), self.frame_bits)
            return [self._grouped(order, first, np.unique(np.concatenate(cuts))) for cuts in first_pass_cuts]
        cuts = _block_ends(self.frame_bits, min(self._block_bits(index), ceil_div(self.frame_bits, 2)))
        told = np.ones(cuts.size, bool)
        told[-1] = index == 0 or not self.optimised
        return [Pass(order, cuts, told)] * self.frames

    def _block_bits(self, index: int) -> int:
        if not self.optimised:
            return ceil_div(73 * _ONE, 100 * self._qber) << index
        if index == 0:
            return _power_of_two_near(_ONE, self._qber)
        return _power_of_two_near(self.frame_bits, _LATER_BLOCKS)

    def _grouped(self, order: Indices, first_order: Indices, first_cuts: Indices) -> Pass:
        """Returns the second pass of `cascade-optimised`, which groups bits by their chance of being wrong.

        A bit that the first pass left alone in its sub-block is known for sure, and is left out.
        """
        sizes = np.diff(first_cuts, prepend=0)
        level_of = np.empty(self.frame_bits, np.uint8)
        level_of[first_order] = np.repeat(np.frexp(sizes - 1)[1], sizes)  # This is ceil(log2(size)).
        levels = level_of[order]
        counts = np.bincount(levels)
        cuts, told, start = [np.empty(0, np.uint32)], [np.empty(0, bool)], 0
        for level, count in enumerate(counts.tolist()):
            if level and count:
                # If the two sides' parities of a sub-block of s bits agree, each of its bits is wrong with a
                # chance near (s - 1) QBER^2.
                block = _power_of_two_near(_SECOND_PASS_ERRORS * _ONE**2, ((1 << level) - 1) * self._qber**2)
                block = min(block, _power_of_two_near(count, _LATER_BLOCKS))
                cuts.append(start + _block_ends(count, block))
                told.append(cuts[-1] < start + count)
                start += count
        grouped = order[np.argsort(levels, kind="stable")[counts[0] :]]
        return Pass(grouped, np.concatenate(cuts), np.concatenate(told))
