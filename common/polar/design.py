"""Code construction: which bits to freeze for a QBER, by density evolution. None of it is protocol."""

import math
import threading
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from keymend.common import _native
from keymend.common.bits import Indices, ceil_div
from keymend.common.polar.estimate import qber_of, quantise_qber
from keymend.common.polar.frozen import MAX_SEGMENTS, Counts, pack_counts

# A lane is told if its decision would be wrong with a chance above the threshold. These values keep
# stalls to one in every few frames; three times as high, they leak 1 % less and stall three times as often.
_THRESHOLD, _AT_WORDS, _THRESHOLD_POWER, _HIGHEST_THRESHOLD = 3.5e-4, 1 << 16, 0.4, 4e-3
_AT_QBER, _QBER_POWER = 0.02, 0.7  # a noisier frame has more lanes near the threshold
_STRICTNESS = 1e-3
_WRONG_DECISIONS_A_SEGMENT = 0.05
_LENGTH_BITS = 9  # frames share a design when their lengths agree in so many leading bits
_STRICT_LEVELS = 8  # QBERs share a strict one when they lie within so many grades

_designing = threading.Lock()


@dataclass(frozen=True, eq=False)
class Design:
    counts: Counts
    ends: Indices

    @cached_property
    def packed_counts(self) -> bytes:
        return pack_counts(self.counts)


def design_for(words: int, qber: float, *, strict: bool = False) -> Design:
    """A strict design tells about a tenth more, and hardly ever stalls."""
    grain = 1 << max(words.bit_length() - _LENGTH_BITS, 0)
    step = _STRICT_LEVELS if strict else 1
    with _designing:  # blocks in flight mostly want the same one
        design = _design(ceil_div(words, grain) * grain, quantise_qber(qber) // step * step, strict)
    if design.counts.size == words:
        return design
    # The words left out are known to be zero, which only helps the others.
    return Design(design.counts[:words], _ending_at(design.ends, words))


@lru_cache(maxsize=64)
def _design(words: int, level: int, strict: bool) -> Design:
    threshold = min(_THRESHOLD * (_AT_WORDS / words) ** _THRESHOLD_POWER, _HIGHEST_THRESHOLD)
    threshold *= min(_AT_QBER / qber_of(level), 1) ** _QBER_POWER
    counts, risks = _native.polar_design(words, qber_of(level), threshold * (_STRICTNESS if strict else 1))
    counts.flags.writeable = False
    risk = np.cumsum(risks, dtype=np.float64)
    segments = min(max(math.ceil(risk[-1] / _WRONG_DECISIONS_A_SEGMENT), 1), MAX_SEGMENTS)
    cuts = np.searchsorted(risk, risk[-1] * np.arange(1, segments) / segments) + 1
    return Design(counts, _ending_at(np.array(sorted(set(cuts.tolist())), np.uint32), words))


def _ending_at(ends: Indices, words: int) -> Indices:
    return np.append(ends[ends < words], np.uint32(words))
