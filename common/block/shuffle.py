"""Shuffles a key into equal frames for polar steps, so that bursts look like independent errors."""

import numpy as np

from keymend.common import _native
from keymend.common.bits import BitString, Words, ceil_div
from keymend.common.block.seeds import Purpose, derive


class Shuffle:
    """Cuts a shuffled key into frames whose words are a multiple of `grain`. Zeros fill up the last."""

    def __init__(self, key_bits: int, frames: int, seed: int, grain: int = 1) -> None:
        self._key_bits, self._key_words = key_bits, ceil_div(key_bits, 64)
        self._seed = derive(seed, Purpose.INTERLEAVER)
        self.shape = frames, ceil_div(self._key_words, frames * grain) * grain

    def spread(self, key: BitString) -> Words:
        """Returns the key as an array with one row for each frame."""
        frames = np.empty(self.shape, np.uint64)
        frames.ravel()[self._key_words :] = 0
        _native.polar_shuffle(key.data, self._seed, frames.ravel()[: self._key_words])
        return frames

    def gather(self, frames: Words) -> BitString:
        """Returns the frames' bits in the key's order. It undoes `spread`, and spoils `frames`."""
        _native.polar_unshuffle(frames.ravel()[: self._key_words], self._seed)
        return BitString.leading(frames.ravel(), self._key_bits)
