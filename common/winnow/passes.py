"""The passes of Winnow (Buttler et al., 2003): block parities, then Hamming syndromes where those differ.

Each *pass* shuffles the surviving bits and cuts them into blocks of 2^m bits. In this file, a *block* is such
a run of bits. Any remainder sits the pass out. A block's *Hamming syndrome* is the XOR of the positions of
its set bits, so the two sides' syndromes differ by the position of a single error. This mends a block with
one error, but adds an error where there are three or more.

Every block loses bit 0 to pay for its parity, and a block whose syndrome is told also loses bits 1, 2, 4 and
so on. Given the survivors, what was told determines the lost bits, so it says nothing about the survivors
themselves. It also lets Bob work back to Alice's whole string, which is what the key hash verifies and what
errors are counted against.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from keymend.common import _native
from keymend.common.bits import Bits, BitString, Indices
from keymend.common.block.seeds import Purpose, derive
from keymend.common.errors import expect

MAX_PASSES = 128
_ERRORS_A_BLOCK = 0.65
_FEWEST_BLOCKS = 8

Flags = NDArray[np.bool_]


def block_bits_for(error_rate: float, bits: int) -> int:
    """Returns the block size, a power of two, for a pass over so many bits with this error rate."""
    wanted = max(_ERRORS_A_BLOCK / max(error_rate, 1e-9), 4)
    return 1 << max(min(round(math.log2(wanted)), (bits // _FEWEST_BLOCKS).bit_length() - 1), 0)


def parities_of(blocks: Bits) -> Bits:
    return np.asarray(np.bitwise_xor.reduce(blocks, axis=1))


def syndromes_of(blocks: Bits) -> Bits:
    """Returns the Hamming syndromes, as an array with one row for each block.

    Bit j of a syndrome is the parity of the block's bits at the positions whose number has bit j set.
    """
    sums = np.bitwise_xor.reduce(blocks * np.arange(blocks.shape[1], dtype=np.uint32), axis=1)
    return np.asarray(sums[:, None] >> np.arange(blocks.shape[1].bit_length() - 1) & 1, np.uint8)


@dataclass
class WinnowPass:
    """Describes one pass: how it shuffles and cuts its `size` bits, and which blocks differed."""

    seed: int
    size: int
    block_bits: int
    # This marks the blocks whose parities differ between the two sides.
    odd: Flags

    def order(self) -> Indices:
        return _native.permutation(self.seed, self.size)

    @property
    def check_places(self) -> NDArray[np.int64]:
        """Returns the positions 1, 2, 4 and so on, which a block loses if its syndrome is told."""
        return 1 << np.arange(self.block_bits.bit_length() - 1)

    def blocks(self, shuffled: NDArray[np.generic]) -> Bits:
        """Returns a view of the shuffled bits with one row for each block, leaving out any remainder."""
        return shuffled[: self.odd.size * self.block_bits].view(np.uint8).reshape(-1, self.block_bits)

    def survivors(self) -> Flags:
        """Returns a mask of the shuffled bits that this pass keeps."""
        kept = np.ones(self.size, bool)
        self.blocks(kept)[:, 0] = False
        self.blocks(kept)[np.ix_(self.odd, self.check_places)] = False
        return kept

    def put_back(self, survivors: Bits) -> Bits:
        """Returns the shuffled bits, with the survivors in their positions and zeros for the lost bits."""
        shuffled = np.zeros(self.size, np.uint8)
        shuffled[self.survivors()] = survivors
        return shuffled

    def unshuffle(self, shuffled: Bits) -> Bits:
        bits = np.empty_like(shuffled)
        bits[self.order()] = shuffled
        return bits


class Winnower:
    """Holds one side's bits as the passes go by.

    After a pass, the bits stay in its shuffled order, and those that it loses are not dropped until the next.
    """

    def __init__(self, key: BitString, seed: int) -> None:
        self.passes: list[WinnowPass] = []
        self._seed = seed
        self._shuffled = key.unpack()
        self._key_bits = key.size
        # This gives the position in the key of each shuffled bit.
        self._origins = np.arange(key.size, dtype=np.uint32)

    @property
    def blocks(self) -> Bits:
        return self.passes[-1].blocks(self._shuffled)

    def survivors(self) -> Bits:
        """Returns the bits that the latest pass keeps, in its order, or all bits before the first pass."""
        return self._shuffled[self.passes[-1].survivors()] if self.passes else self._shuffled

    def next_pass(self, block_bits: int) -> None:
        """Drops the bits that the latest pass has lost, and shuffles the rest for a new pass.

        Fails the block if the block size does not fit, or if there would be too many passes.
        """
        kept = self.passes[-1].survivors() if self.passes else slice(None)
        bits = self._shuffled[kept]
        expect(block_bits.bit_count() == 1 and block_bits <= max(bits.size, 1), "the block size does not fit")
        expect(len(self.passes) < MAX_PASSES, f"Winnow has at most {MAX_PASSES} passes")
        seed = derive(self._seed, Purpose.FIRST_PASS + len(self.passes))
        self.passes.append(WinnowPass(seed, bits.size, block_bits, np.zeros(bits.size // block_bits, bool)))
        order = self.passes[-1].order()
        self._shuffled, self._origins = bits[order], self._origins[kept][order]

    def discards(self) -> bytes:
        """Returns a packed mask of the key bits that any pass has lost, in the key's own order."""
        lost = np.ones(self._key_bits, bool)
        lost[self._origins[self.passes[-1].survivors()]] = False
        return BitString.pack(lost).data
