"""Chooses what to tell next of a polar frame.

None of this is part of the protocol, and the constants are choices. A *design* says which lanes to tell at a
given QBER, and where the segments end. A *strict* design tells more, and hardly ever stalls. Bob *stalls*
when he cannot make a segment pass its check.

While the QBER is vague, Alice tells only the start of the frame, from which Bob estimates it. Then she sends
a design for that QBER. An occasional stall is due to chance, and more lanes of that segment mend it. Stalls
in quick succession mean that she has told too little of the whole frame. Two stalls in one place may mean
that an earlier check passed wrongly.
"""

import math

import numpy as np

from keymend.alice.methods.polar.frame import PolarFrame, Step
from keymend.common.polar.design import design_for
from keymend.common.polar.frozen import first_untold
from keymend.common.polar.layout import LANES
from keymend.common.session.estimate import LOWEST_QBER, QberEstimate

# An estimate is not worth another round trip once its spread, the standard deviation of ln QBER, is this
# small.
_PRECISE = 0.015
_PRECISE_NOISES = 3  # Nor is it once its spread is within so many times the frame's counting noise.
_BLIND = 0.45  # An estimate with more spread than this gives only a lower bound on the QBER.
# Parities that are expected to cover between half this many errors and this many give a good estimate, and a
# design would tell nearly all of them anyway.
_ERRORS_A_PARITY = 1.2
_AIM = 0.5  # A design is for a QBER that is so many standard deviations above the estimate.
_SAFE_AIM = 3  # This takes the place of `_AIM` when no reveal can follow.
_CONTRADICTS = 2  # An estimate contradicts a design if it is higher by so many standard deviations.
_SOON = 0.12  # A stall comes soon if at most this share of the segments has passed since the last one.
# These bound the rise in ln QBER after a stall that comes soon. The rise doubles with each such stall.
_LEAST_RISE, _MOST_RISE = 0.012, 0.5
_RECUT = 1.1  # The segments are cut anew when the QBER has risen by this factor.


class Planner:
    """Plans the reveals of one frame, from Bob's estimates of the QBER and from where he stalls."""

    def __init__(self, frame: PolarFrame, highest_qber: float) -> None:
        self.frame = frame
        self._words = frame.told.size
        self._highest_qber = highest_qber
        # These are the QBER of the last design, and the QBER for which the segments were cut.
        self._qber = self._cut_for = 0.0
        self._stalled_at: int | None = None
        self._passed_before = 0
        self._quick_stalls = 0

    @property
    def designed(self) -> bool:
        """Says whether the frame has had a design, and not only lanes from which to estimate the QBER."""
        return self._qber > 0

    def next_step(self, estimate: QberEstimate, last_chance: bool) -> Step:
        """Returns what to tell next. `last_chance` says that no reveal can follow this one."""
        # The frame has decoded and yet the keys differ, so it gets fresh checks from its start.
        if self.frame.done:
            self._stalled_at, self._passed_before = None, 0
            return Step(ends=design_for(self._words, self._cut_for).ends, afresh=True)
        if self.designed and estimate.at(-_CONTRADICTS) <= self._qber:
            return self._after_stall(estimate, last_chance)
        if not (last_chance and self.designed) and (step := self._estimating(estimate)):
            return step
        qber = min(estimate.at(_SAFE_AIM if last_chance else _AIM), self._highest_qber)
        if self.designed and qber <= self._qber:
            return self._after_stall(estimate, last_chance)
        self._qber = max(qber, LOWEST_QBER) * math.exp(_SAFE_AIM * self._noise(qber) * last_chance)
        return self._rest(strict=last_chance)

    def thriftier_step(self, share: float) -> Step:
        """Returns a step to replace a first design that the leak cap has no room for.

        The new design is for `share` times the QBER, so it tells less.
        """
        self._qber *= share
        return self._rest(strict=False)

    def _noise(self, qber: float) -> float:
        """Returns the counting noise, which is the relative standard deviation of the frame's error count."""
        return 1 / math.sqrt(qber * LANES * self._words + 1)

    def _is_vague(self, estimate: QberEstimate) -> bool:
        """Says whether a better estimate would be worth another round trip."""
        return estimate.spread > max(_PRECISE, min(_PRECISE_NOISES * self._noise(estimate.qber), _BLIND))

    def _words_to_estimate(self, qber: float) -> int:
        """Returns how many of the frame's first words Bob needs in order to estimate such a QBER well."""
        return 1 << math.ceil(
            math.log2(max(self._words * min(qber, self._highest_qber) / _ERRORS_A_PARITY, 1))
        )

    def _estimating(self, estimate: QberEstimate) -> Step | None:
        """Returns a step that tells more of the frame's start, or None if no better estimate is worth it."""
        if not self._is_vague(estimate):
            return None
        words = self._words_to_estimate(estimate.at(-1))
        known = first_untold(self.frame.told, self.frame.decoded_words)
        if estimate.spread > _BLIND and estimate.at(1) * self._words > known:
            words = max(words, 1 << known.bit_length())
        if not known < words <= 2 * self._words * self._highest_qber:
            return None
        counts = np.zeros(self._words, np.uint8)
        counts[self.frame.decoded_words : words] = LANES
        return Step(counts)

    def _after_stall(self, estimate: QberEstimate, last_chance: bool) -> Step:
        """Returns a step that tells more of the segment at which Bob has stalled.

        If the stall came soon after the last one, the step also has a design for a higher QBER.
        """
        frame = self.frame
        start, end = frame.decoded_words, int(frame.ends[frame.passed])
        again, self._stalled_at = start == self._stalled_at, start
        soon = again or last_chance or frame.passed - self._passed_before <= _SOON * frame.ends.size
        self._passed_before = frame.passed
        step = Step()
        if soon:
            rise = max(_LEAST_RISE, self._noise(self._qber)) * 2 ** (self._quick_stalls + 2 * last_chance)
            self._quick_stalls += 1
            self._qber = min(self._qber * math.exp(min(rise, _MOST_RISE)), 0.5)
            step = self._rest(strict=last_chance, afresh=again and start > 0)
            # With so few segments, a strict design for one of them would tell too much of the frame.
            if _SOON * frame.ends.size < 1:
                return step
        counts = np.zeros(self._words, np.uint8) if step.counts is None else step.counts.copy()
        strict = design_for(self._words, self._qber, strict=True).counts
        counts[start:end] = np.maximum(counts[start:end], strict[start:end])
        if soon and self._is_vague(estimate):
            counts[start : self._words_to_estimate(self._qber)] = LANES
        return Step(counts, step.ends, step.afresh)

    def _rest(self, *, strict: bool, afresh: bool = False) -> Step:
        """Returns a step with the design at the current QBER, for all the words that have not decoded."""
        design, start = design_for(self._words, self._qber, strict=strict), self.frame.decoded_words
        ends = None
        if afresh or not self.frame.ends.size or self._qber > _RECUT * self._cut_for:
            ends = design.ends if afresh else design.ends[design.ends > start]
            self._cut_for, self._passed_before = self._qber, 0
        if not start:
            return Step(design.counts, ends, afresh, design.packed_counts)
        return Step(design.counts * (np.arange(self._words) >= start), ends, afresh)
