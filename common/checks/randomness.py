"""Tests of whether bits are even and independent.

Each test tries one rule for guessing a bit, such as "it is 0" or "it is the bit 100 places before", and finds
the stretches where the rule is right more often than chance allows. Its *advantage* there is the share of
right guesses less the share of wrong ones. Such a bit lacks log2(1 + advantage) of its min-entropy.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce

import numpy as np
from numpy.typing import NDArray

from keymend.common import _native
from keymend.common.bits import BitString
from keymend.common.checks.defects import Cause, Defect, total_of
from keymend.common.checks.landmarks import Landmarks

Advantages = NDArray[np.float32]  # one for each 64 bits; empty if there is none anywhere

MARGIN = 3  # standard deviations, added to whatever is found
# The last two are multiples of most short periods, such as those of stuck columns.
_LAGS = 1, 2, 3, 4, 8, 840, 1024
_MOST_RULES = 32
_SPACINGS_A_PLACE = 4  # where a further rule held, the bits of so many gaps between landmarks are charged
_SURE_GUESS, _ALMOST_ONE = 0.9, 1 - 1e-12


def share_of_ones(bits: BitString) -> float:
    return bits.count() / max(bits.size, 1)


def imbalance_in(bits: BitString, few_zeros: Cause) -> Defect | None:
    """Tests the balance of zeros and ones. The cause after `few_zeros` is that for too few ones."""
    if not (advantages := _advantages(bits, 0.5)).size:
        return None
    lean = 2 * share_of_ones(bits) - 1
    one_sided = abs(lean) > advantages.mean() / 2
    # A stuck source and a detector that dies look alike, unless the stuck stretches have both values.
    return _defect(Cause(few_zeros + (lean < 0)) if one_sided else Cause.STUCK, advantages)


def likeness_of(bits: BitString, public: BitString, share: float = 0.5) -> Defect | None:
    """Tests whether public choices tell the bits. If not, the two differ in this `share` of places."""
    return _defect(Cause.FOLLOWS_CHOICES, _advantages(bits ^ public, share))


def dependence_of(landmarks: Landmarks, wanted: BitString | None = None) -> Defect | None:
    """Tests whether bits follow from other bits. `wanted` marks those that make the key, if not all do."""
    # Unbalanced bits agree more often than not. That is charged elsewhere, so each test allows for it.
    return _guessable(landmarks, _LAGS, 1 - 2 * share_of_ones(landmarks.bits), wanted)


def repeats_in(landmarks: Landmarks) -> Defect | None:
    """Tests only for stretches that come again, or that a linear generator made."""
    return _guessable(landmarks, (), 0, None)


def _guessable(
    landmarks: Landmarks, lags: Sequence[int], lean: float, wanted: BitString | None
) -> Defect | None:
    bits = landmarks.bits
    suspects, others = _native.suspect_rules(
        bits.data, bits.size, landmarks.marks, landmarks.positions, _MOST_RULES
    )
    if not (rules := [*suspects, *([lag] for lag in lags if [lag] not in suspects)]):
        return None
    tests = [(rule, (1 - lean ** (len(rule) + 1)) / 2, rule not in suspects) for rule in rules]
    found = [
        (rule, 2 * departures)
        for rule, departures in zip(rules, _native.imbalances(bits.data, bits.size, tests), strict=True)
        if departures.size
    ]
    if not found:
        return None
    # Several lags may each tell something, but the rules that a loop gives all tell the same.
    repeats = [each for rule, each in found if rule in suspects]
    advantages = np.sqrt(sum(np.square(each) for rule, each in found if rule not in suspects))
    # Either copy of a stretch may be in the key while the other is shown.
    copies = [np.roll(each, rule[-1] // 64) for rule, each in found if wanted and rule in suspects]
    advantages = reduce(np.maximum, (*repeats, *copies), advantages)
    cause = Cause.REPEATS if repeats else Cause.CORRELATED
    unexplained = others * _SPACINGS_A_PLACE * 2 ** (landmarks.least_run + 1)
    rest = Defect(cause, unexplained / (wanted.count() if wanted else bits.size))
    return total_of([_defect(cause, advantages, wanted), rest])


def _advantages(bits: BitString, share: float) -> Advantages:
    return 2 * _native.imbalances(bits.data, bits.size, [((), share, False)])[0]


def _defect(cause: Cause, advantages: Advantages, wanted: BitString | None = None) -> Defect | None:
    if not advantages.size:
        return None
    # A stuck or repeated stretch reaches into the words beside it, by too little to show there.
    sure = np.pad(advantages > _SURE_GUESS, 1)
    each = np.minimum(np.where(advantages > 0, advantages, sure[:-2] | sure[2:]).astype(float), _ALMOST_ONE)
    deviations = np.sqrt((1 - each**2) / (64 * np.count_nonzero(each)))
    each = np.minimum(each + (each > 0) * MARGIN * deviations, _ALMOST_ONE)
    weights = np.bitwise_count(wanted.words()) if wanted else None
    min_entropy = np.average(np.log2(1 + each), weights=weights)
    shannon = np.average(
        ((1 + each) * np.log2(1 + each) + (1 - each) * np.log2(1 - each)) / 2, weights=weights
    )
    return Defect(cause, float(shannon), float(min_entropy - shannon))
