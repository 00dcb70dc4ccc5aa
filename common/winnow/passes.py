"""Winnow (Buttler et al., 2003): block parities, then Hamming syndromes of the blocks that differ.

Each pass shuffles the surviving bits and cuts them into blocks of 2^m; a remainder sits the pass
out. Every block loses bit 0 for its parity, and a block whose syndrome is told loses bits 1, 2, 4...
What was told determines the lost bits, so it says nothing about the survivors, and Bob can work
back to Alice's whole string: that is what gets verified, and how errors are counted.

A Hamming syndrome mends one error in a block, and adds one where there are three or more.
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
    wanted = max(_ERRORS_A_BLOCK / max(error_rate, 1e-9), 4)
    return 1 << max(min(round(math.log2(wanted)), (bits // _FEWEST_BLOCKS).bit_length() - 1), 0)


def parities_of(blocks: Bits) -> Bits:
    return np.asarray(np.bitwise_xor.reduce(blocks, axis=1))


def syndromes_of(blocks: Bits) -> Bits:
    """A row a block: bit j is the parity of the places whose number has bit j set."""
    sums = np.bitwise_xor.reduce(blocks * np.arange(blocks.shape[1], dtype=np.uint32), axis=1)
    return np.asarray(sums[:, None] >> np.arange(blocks.shape[1].bit_length() - 1) & 1, np.uint8)


@dataclass
class WinnowPass:
    seed: int
    size: int
    block_bits: int
    odd: Flags

    def order(self) -> Indices:
        return _native.permutation(self.seed, self.size)

    @property
    def check_places(self) -> NDArray[np.int64]:
        return 1 << np.arange(self.block_bits.bit_length() - 1)

    def blocks(self, shuffled: NDArray[np.generic]) -> Bits:
        """A view of the shuffled bits, a row a block."""
        return shuffled[: self.odd.size * self.block_bits].view(np.uint8).reshape(-1, self.block_bits)

    def survivors(self) -> Flags:
        kept = np.ones(self.size, bool)
        self.blocks(kept)[:, 0] = False
        self.blocks(kept)[np.ix_(self.odd, self.check_places)] = False
        return kept

    def put_back(self, survivors: Bits) -> Bits:
        shuffled = np.zeros(self.size, np.uint8)
        shuffled[self.survivors()] = survivors
        return shuffled

    def unshuffle(self, shuffled: Bits) -> Bits:
        bits = np.empty_like(shuffled)
        bits[self.order()] = shuffled
        return bits


class Winnower:
    """One side's bits as the passes go by. They stay shuffled, and whole, until the next pass."""

    def __init__(self, key: BitString, seed: int) -> None:
        self.passes: list[WinnowPass] = []
        self._seed = seed
        self._shuffled = key.unpack()
        self._key_bits = key.size
        self._origins = np.arange(key.size, dtype=np.uint32)  # where each shuffled bit stands in the key

    @property
    def blocks(self) -> Bits:
        return self.passes[-1].blocks(self._shuffled)

    def survivors(self) -> Bits:
        return self._shuffled[self.passes[-1].survivors()] if self.passes else self._shuffled

    def next_pass(self, block_bits: int) -> None:
        kept = self.passes[-1].survivors() if self.passes else slice(None)
        bits = self._shuffled[kept]
        expect(block_bits.bit_count() == 1 and block_bits <= max(bits.size, 1), "the block size does not fit")
        expect(len(self.passes) < MAX_PASSES, f"Winnow has at most {MAX_PASSES} passes")
        seed = derive(self._seed, Purpose.FIRST_PASS + len(self.passes))
        self.passes.append(WinnowPass(seed, bits.size, block_bits, np.zeros(bits.size // block_bits, bool)))
        order = self.passes[-1].order()
        self._shuffled, self._origins = bits[order], self._origins[kept][order]

    def discards(self) -> bytes:
        lost = np.ones(self._key_bits, bool)
        lost[self._origins[self.passes[-1].survivors()]] = False
        return BitString.pack(lost).data
