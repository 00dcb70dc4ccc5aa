"""What to tell next of a polar frame. None of it is protocol; the constants are choices.

While the QBER is vague, only the frame's start is told, from which Bob estimates it. Then comes a
design for that QBER. A stall now and then is chance, and more lanes of that segment mend it. Stalls
in quick succession mean too low a rate, and two in one place may mean a check that passed wrongly.
"""

import math

import numpy as np

from keymend.alice.methods.polar.frame import PolarFrame, Step
from keymend.common.polar.design import design_for
from keymend.common.polar.estimate import LOWEST_QBER, QberEstimate
from keymend.common.polar.frozen import first_untold
from keymend.common.polar.layout import LANES

_PRECISE = 0.015  # the spread of an estimate that is not worth another round trip
_PRECISE_NOISES = 3  # or so many times the frame's counting noise
_BLIND = 0.45  # an estimate this vague gives only a lower bound
# Parities that expect this many errors, or half as many, estimate well and are nearly all due anyway.
_ERRORS_A_PARITY = 1.2
_AIM = 0.5  # standard deviations above the estimate
_SAFE_AIM = 3  # when no reveal can follow
_CONTRADICTS = 2  # standard deviations
_SOON = 0.12  # of the segments, from one stall to the next
_LEAST_RISE, _MOST_RISE = 0.012, 0.5  # in ln QBER; it doubles with each stall that comes soon
_RECUT = 1.1  # segments are cut anew when the QBER has risen by this factor


class Planner:
    def __init__(self, frame: PolarFrame, highest_qber: float) -> None:
        self.frame = frame
        self._words = frame.told.size
        self._highest_qber = highest_qber
        self._qber = self._cut_for = 0.0  # of the last design, and of the segments
        self._stalled_at: int | None = None
        self._passed_before = 0
        self._quick_stalls = 0

    @property
    def designed(self) -> bool:
        return self._qber > 0

    def next_step(self, estimate: QberEstimate, last_chance: bool) -> Step:
        if self.frame.done:  # and yet the keys differ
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
        """In place of a first design that the leak cap has no room for."""
        self._qber *= share
        return self._rest(strict=False)

    def _noise(self, qber: float) -> float:
        return 1 / math.sqrt(qber * LANES * self._words + 1)

    def _is_vague(self, estimate: QberEstimate) -> bool:
        return estimate.spread > max(_PRECISE, min(_PRECISE_NOISES * self._noise(estimate.qber), _BLIND))

    def _words_to_estimate(self, qber: float) -> int:
        return 1 << math.ceil(
            math.log2(max(self._words * min(qber, self._highest_qber) / _ERRORS_A_PARITY, 1))
        )

    def _estimating(self, estimate: QberEstimate) -> Step | None:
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
            if _SOON * frame.ends.size < 1:  # one segment is too much of such a frame to be strict about
                return step
        counts = np.zeros(self._words, np.uint8) if step.counts is None else step.counts.copy()
        strict = design_for(self._words, self._qber, strict=True).counts
        counts[start:end] = np.maximum(counts[start:end], strict[start:end])
        if soon and self._is_vague(estimate):
            counts[start : self._words_to_estimate(self._qber)] = LANES
        return Step(counts, step.ends, step.afresh)

    def _rest(self, *, strict: bool, afresh: bool = False) -> Step:
        """A design for all that has not decoded."""
        design, start = design_for(self._words, self._qber, strict=strict), self.frame.decoded_words
        ends = None
        if afresh or not self.frame.ends.size or self._qber > _RECUT * self._cut_for:
            ends = design.ends if afresh else design.ends[design.ends > start]
            self._cut_for, self._passed_before = self._qber, 0
        if not start:
            return Step(design.counts, ends, afresh, design.packed_counts)
        return Step(design.counts * (np.arange(self._words) >= start), ends, afresh)
