"""A polar frame's frozen bits, as a count of lanes told for each word; and a check on each segment."""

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
MAX_SEGMENTS = 4096  # in one reveal
MAX_ANSWERS = 64  # in an attempt; with the decoder's own bound, this bounds Bob's work
NO_SEGMENTS: Indices = np.empty(0, np.uint32)
_REMEMBERED_BYTES = 1 << 16


def feedback_bits(frames: int) -> int:
    """The size of Bob's reply to an answer: his estimate, and how far each frame got."""
    return 16 + 16 * frames


def salt_for(seed: int, answer: int) -> int:
    """Each answer has checks of its own, so a wrong word that passed one is unlikely to pass the next."""
    return derive(derive(seed, Purpose.PROBE), answer)


def added_lanes(before: Counts, after: Counts) -> int:
    return int((after - before).sum(dtype=np.uint32))


def first_untold(told: Counts, start: int) -> int:
    """The first word from `start` on that has a lane still untold, or the frame's end."""
    untold = told[start:] < LANES
    return start + (int(untold.argmax()) if untold.any() else untold.size)


def pack_counts(counts: Counts) -> bytes:
    return zlib.compress(counts.data, 1)


def read_counts(packed: bytes, words: int) -> Counts:
    """A steady link sends the same few again and again."""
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
    expect(len(packed) % 4 == 0 and 0 < len(packed) <= 4 * MAX_SEGMENTS, "the segments are malformed")
    ends = np.frombuffer(packed, np.uint32)
    expect(
        start < ends[0] and (ends[:-1] < ends[1:]).all() and ends[-1] == words,
        "segments must rise to the frame's end",
    )
    return ends
