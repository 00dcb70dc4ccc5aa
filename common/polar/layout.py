"""Where a block's bits sit in its polar frames.

Frames are kept *folded*: the polar transform has been applied between their words, but not within each word.
Folding is its own inverse.
"""

import numpy as np

from keymend.common import _native
from keymend.common.bits import BitString, Words, ceil_div
from keymend.common.block.seeds import Purpose, derive

LANES = 64
MAX_WORDS = 1 << 18  # A frame has at most so many words.


class PolarLayout:
    """Shuffles a key's words and cuts them into equal frames. The last frame is filled up with zeros."""

    def __init__(self, key_bits: int, frames: int, seed: int) -> None:
        self._key_bits, self._key_words = key_bits, ceil_div(key_bits, LANES)
        self._seed = derive(seed, Purpose.INTERLEAVER)
        self._shape = frames, ceil_div(self._key_words, frames)

    def fold(self, key: BitString) -> Words:
        """Returns the key as an array with one row for each folded frame."""
        frames = np.empty(self._shape, np.uint64)
        frames.ravel()[self._key_words :] = 0
        _native.polar_shuffle(key.data, self._seed, frames.ravel()[: self._key_words])
        for frame in frames:
            _native.polar_fold(frame)
        return frames

    def unfold(self, frames: list[Words]) -> BitString:
        """Returns the key's bits from these folded frames, in their original order. It undoes `fold`."""
        words = np.concatenate(frames)
        for frame in words.reshape(self._shape):
            _native.polar_fold(frame)
        _native.polar_unshuffle(words[: self._key_words], self._seed)
        return BitString.leading(words, self._key_bits)
