"""Where a block's bits sit in the frames of `ldpc-soft`."""

from collections.abc import Sequence

import numpy as np

from keymend.common import _native
from keymend.common.bits import BitString, Shorts, Words, lanes_of, words_of
from keymend.common.ldpc.code import LANES
from keymend.common.ldpc.soft.code import SoftShape

# Padding gets this LLR, the largest there is, because both sides know its value.
_KNOWN = np.iinfo(np.int16).max


class SoftLayout:
    """Deals a key's 64-bit words out to the frames at random, to even out drift and bursts of errors."""

    def __init__(self, key_bits: int, frames: int, shape: SoftShape) -> None:
        self._key_bits, self._padding = key_bits, LANES * frames * shape.columns - key_bits
        self._order = _native.permutation(shape.seeds[3], frames * shape.columns).reshape(frames, -1)

    def spread(self, key: BitString) -> Words:
        """Returns the key, padded with zeros, as an array with one row for each frame."""
        return words_of(np.pad(key.unpack(), (0, self._padding)))[self._order]

    def gather(self, frames: Sequence[Words]) -> BitString:
        """Returns the key's bits from these frames, in their original order. It undoes `spread`."""
        words = np.empty(self._order.size, np.uint64)
        words[self._order] = frames
        return BitString.pack(lanes_of(words)[: self._key_bits])

    def sizes(self, llrs: Shorts, scale: float, frame: int) -> Shorts:
        """Returns the absolute values of one frame's LLRs, times `scale`. `llrs` is for the whole key."""
        whole, order = self._key_bits // LANES, self._order[frame]
        sizes: Shorts = llrs[: whole * LANES].reshape(whole, LANES).take(order, 0, mode="clip")
        for piece in np.array_split(sizes, sizes.size // (1 << 15) + 1):
            piece[:] = _scaled(piece, scale)
        last = np.pad(_scaled(llrs[whole * LANES :], scale), (0, self._padding), constant_values=_KNOWN)
        sizes[order >= whole] = last.reshape(-1, LANES)[order[order >= whole] - whole]
        return sizes.ravel()


def _scaled(llrs: Shorts, scale: float) -> Shorts:
    """Returns the absolute values of the LLRs times `scale`, rounded and capped to fit 16 bits."""
    return np.asarray(np.minimum(np.abs(llrs * np.float32(scale)) + 0.5, _KNOWN), np.int16)
