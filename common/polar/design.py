"""Chooses which bits of a polar frame to freeze at a given QBER, and where its segments end.

It uses *density evolution*, which works out the chance that each of the decoder's decisions is wrong. None of
this is part of the protocol, since Alice sends the result.
"""

import math
import threading
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from keymend.common import _native
from keymend.common.bits import Indices, ceil_div
from keymend.common.polar.frozen import MAX_SEGMENTS, Counts, pack_counts
from keymend.common.session.estimate import qber_of, quantise_qber

# A lane is told if its decision would be wrong with a chance above the threshold. These values keep
# stalls to one in every few frames. A threshold three times as high leaks 1 % less, but stalls three times as
# often.
_THRESHOLD, _AT_WORDS, _THRESHOLD_POWER, _HIGHEST_THRESHOLD = 3.5e-4, 1 << 16, 0.4, 4e-3
# Above this QBER the threshold is lowered, because a noisier frame has more lanes near the threshold.
_AT_QBER, _QBER_POWER = 0.02, 0.7
# A strict design multiplies the threshold by this.
_STRICTNESS = 1e-3
_WRONG_DECISIONS_A_SEGMENT = 0.05
_LENGTH_BITS = 9  # Frames share a design when their lengths agree in so many leading bits.
_STRICT_LEVELS = 8  # QBERs share a strict design when they fall in the same run of so many levels.

_designing = threading.Lock()


@dataclass(frozen=True, eq=False)
class Design:
    """Holds how many lanes of each word are frozen, and the word at which each segment ends."""

    counts: Counts
    ends: Indices

    @cached_property
    def packed_counts(self) -> bytes:
        return pack_counts(self.counts)


def design_for(words: int, qber: float, *, strict: bool = False) -> Design:
    """Returns the design for a frame with so many words, at this QBER.

    A strict design tells about a tenth more, and hardly ever stalls.
    """
    grain = 1 << max(words.bit_length() - _LENGTH_BITS, 0)
    step = _STRICT_LEVELS if strict else 1
    with _designing:  # Blocks in flight mostly want the same design, so one computes it while the rest wait.
        design = _design(ceil_div(words, grain) * grain, quantise_qber(qber) // step * step, strict)
    if design.counts.size == words:
        return design
    # The design is for a slightly longer frame. The words left out are known to be zero, which only helps in
    # decoding the others.
    return Design(design.counts[:words], _ending_at(design.ends, words))


@lru_cache(maxsize=64)
def _design(words: int, level: int, strict: bool) -> Design:
    """Computes a design for a quantised QBER, with about equally many wrong decisions in each segment."""
    threshold = min(_THRESHOLD * (_AT_WORDS / words) ** _THRESHOLD_POWER, _HIGHEST_THRESHOLD)
    threshold *= min(_AT_QBER / qber_of(level), 1) ** _QBER_POWER
    counts, risks = _native.polar_design(words, qber_of(level), threshold * (_STRICTNESS if strict else 1))
    counts.flags.writeable = False
    risk = np.cumsum(risks, dtype=np.float64)
    segments = min(max(math.ceil(risk[-1] / _WRONG_DECISIONS_A_SEGMENT), 1), MAX_SEGMENTS)
    cuts = np.searchsorted(risk, risk[-1] * np.arange(1, segments) / segments) + 1
    return Design(counts, _ending_at(np.array(sorted(set(cuts.tolist())), np.uint32), words))


def _ending_at(ends: Indices, words: int) -> Indices:
    """Returns the segment ends that lie inside a frame of so many words, followed by the frame's own end."""
    return np.append(ends[ends < words], np.uint32(words))
