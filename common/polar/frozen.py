"""How a polar frame's frozen bits and segments are described in messages.

The lanes of a word are always told in the same order, so one *count* from 0 to 64 says which of them are
frozen. A segment is named by the word at which it ends, and has a check of `CHECK_BITS` bits.
"""

import zlib
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from keymend.common.bits import Indices
from keymend.common.block.seeds import Purpose, derive
from keymend.common.errors import ProtocolError, expect
from keymend.common.polar.layout import LANES

Counts = NDArray[np.uint8]

CHECK_BITS = 16
MAX_SEGMENTS = 4096  # One reveal may name at most so many segments.
# An attempt has at most so many answers. Together with the decoder's own bound, this limits Bob's work.
MAX_ANSWERS = 64
NO_SEGMENTS: Indices = np.empty(0, np.uint32)
_REMEMBERED_BYTES = 1 << 16


def feedback_bits(frames: int) -> int:
    """Returns the size of Bob's reply to an answer, which has his estimate and how far each frame got."""
    return 16 + 16 * frames


def salt_for(seed: int, answer: int) -> int:
    """Returns the seed of the segment checks in the answer with this number.

    Each answer has checks of its own, so a wrong word that passed one check is unlikely to pass the next.
    """
    return derive(derive(seed, Purpose.PROBE), answer)


def added_lanes(before: Counts, after: Counts) -> int:
    """Returns how many more bits are told when the counts rise from `before` to `after`."""
    return int((after - before).sum(dtype=np.uint32))


def first_untold(told: Counts, start: int) -> int:
    """Returns the index of the first word from `start` on with a lane still untold, or the frame's end."""
    untold = told[start:] < LANES
    return start + (int(untold.argmax()) if untold.any() else untold.size)


def pack_counts(counts: Counts) -> bytes:
    return zlib.compress(counts.data, 1)


def read_counts(packed: bytes, words: int) -> Counts:
    """Returns the counts that Alice has packed, or fails the block if they do not fit the frame.

    Short inputs are cached, because a steady link sends the same few again and again.
    """
    return (_remembered_counts if len(packed) <= _REMEMBERED_BYTES else _unpack_counts)(packed, words)


def _unpack_counts(packed: bytes, words: int) -> Counts:
    stream = zlib.decompressobj()
    try:
        counts = np.frombuffer(stream.decompress(packed, words + 1), np.uint8)
    except zlib.error:
        raise ProtocolError("the counts are not a zlib stream") from None
    expect(stream.eof and not stream.unused_data and counts.size == words, "each word has one count")
    expect(counts.max() <= LANES, f"a word has {LANES} lanes")
    return counts


_remembered_counts = lru_cache(maxsize=8)(_unpack_counts)


def read_ends(packed: bytes, start: int, words: int) -> Indices:
    """Returns the segment ends that Alice sent. Fails the block unless they rise from `start` to `words`."""
    expect(len(packed) % 4 == 0 and 0 < len(packed) <= 4 * MAX_SEGMENTS, "the segments are malformed")
    ends = np.frombuffer(packed, np.uint32)
    expect(
        start < ends[0] and (ends[:-1] < ends[1:]).all() and ends[-1] == words,
        "segments must rise to the frame's end",
    )
    return ends
