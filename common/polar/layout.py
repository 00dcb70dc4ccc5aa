"""Where a block's bits sit in its polar frames, which are kept folded: transformed between words."""

import numpy as np

from keymend.common import _native
from keymend.common.bits import BitString, Words, ceil_div
from keymend.common.block.seeds import Purpose, derive

LANES = 64
MAX_WORDS = 1 << 18  # of a frame


class PolarLayout:
    """Shuffled words, cut into equal frames. The last is filled up with zeros."""

    def __init__(self, key_bits: int, frames: int, seed: int) -> None:
        self._key_bits, self._key_words = key_bits, ceil_div(key_bits, LANES)
        self._seed = derive(seed, Purpose.INTERLEAVER)
        self._shape = frames, ceil_div(self._key_words, frames)

    def fold(self, key: BitString) -> Words:
        """A row a frame."""
        frames = np.empty(self._shape, np.uint64)
        frames.ravel()[self._key_words :] = 0
        _native.polar_shuffle(key.data, self._seed, frames.ravel()[: self._key_words])
        for frame in frames:
            _native.polar_fold(frame)
        return frames

    def unfold(self, frames: list[Words]) -> BitString:
        words = np.concatenate(frames)
        for frame in words.reshape(self._shape):
            _native.polar_fold(frame)
        _native.polar_unshuffle(words[: self._key_words], self._seed)
        return BitString.leading(words, self._key_bits)
