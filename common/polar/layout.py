"""Where a block's bits sit in its polar frames.

Frames are kept *folded*: the polar transform has been applied between their words, but not within each word.
Folding is its own inverse.
"""

import numpy as np

from keymend.common import _native
from keymend.common.bits import BitString, Words
from keymend.common.block.shuffle import Shuffle

LANES = 64
MAX_WORDS = 1 << 18  # A frame has at most so many words.


class PolarLayout(Shuffle):
    """Folds the frames of a shuffled key."""

    def fold(self, key: BitString) -> Words:
        """Returns the key as an array with one row for each folded frame."""
        frames = self.spread(key)
        for frame in frames:
            _native.polar_fold(frame)
        return frames

    def unfold(self, frames: list[Words]) -> BitString:
        """Returns the key's bits from these folded frames, in their original order. It undoes `fold`."""
        words = np.array(frames)
        for frame in words:
            _native.polar_fold(frame)
        return self.gather(words)
