"""Tests of whether bits are even and independent.

Each test tries one *rule* for guessing a bit, such as "it is 0" or "it is the bit 100 places before", and
finds the stretches where the rule is right more often than chance allows. The rule's *advantage* there is the
share of right guesses less the share of wrong ones. Such a bit lacks log2(1 + advantage) of its min-entropy.
In the code, a rule is a list of lags: the distances to the bits whose XOR is the guess.

Each test returns the defect that it has found, or None if it has found nothing.
"""

from collections import Counter
from collections.abc import Sequence
from functools import reduce

import numpy as np
from numpy.typing import ArrayLike, NDArray

from keymend.common import _native
from keymend.common.bits import BitString
from keymend.common.checks.defects import Cause, Defect, total_of, worst_of
from keymend.common.checks.landmarks import Landmarks

# This has an advantage for each 64 bits. It is empty if the rule has no advantage anywhere.
Advantages = NDArray[np.float32]

MARGIN = 3  # So many standard deviations are added to any departure that is found.
# These lags are always tried. The last two are multiples of most short periods, such as those of stuck
# columns.
_LAGS = 1, 2, 3, 4, 8, 840, 1024
# A lag of up to `_NEAR_LAG` counts as correlation, and a longer one as a pattern. The search for patterns
# suggests at most `_MOST_RULES` rules.
_NEAR_LAG, _MOST_RULES = 8, 32
# Rules beyond `_MOST_RULES` are not tested. Instead, each place where one of them held is charged the bits of
# so many gaps between landmarks.
_SPACINGS_A_PLACE = 4
_SURE_GUESS, _ALMOST_ONE = 0.9, 1 - 1e-12


def share_of_ones(bits: BitString) -> float:
    return bits.count() / max(bits.size, 1)


def imbalance_in(bits: BitString, few_zeros: Cause, margin: float = MARGIN) -> Defect | None:
    """Tests the balance of zeros and ones.

    `few_zeros` is the cause to name if zeros are too rare. The next member of `Cause` is named if ones are.
    """
    if not (advantages := _advantages(bits, 0.5)).size:
        return None
    lean = 2 * share_of_ones(bits) - 1
    one_sided = abs(lean) > advantages.mean() / 2
    # A stuck source and a detector that dies look alike, unless the stuck stretches have both values.
    return _defect(Cause(few_zeros + (lean < 0)) if one_sided else Cause.STUCK, advantages, margin=margin)


def likeness_of(bits: BitString, public: BitString, share: float = 0.5) -> Defect | None:
    """Tests whether the bits can be guessed from public choices, such as the bases.

    `share` is the share of positions at which the two strings would differ if they were independent.
    """
    return _defect(Cause.FOLLOWS_CHOICES, _advantages(bits ^ public, share))


def likeness_at_any_lag(bits: Landmarks, public: BitString) -> Defect | None:
    """Tests whether the bits follow public choices that were made some rows before them, or after."""
    ones, chosen, size = share_of_ones(bits.bits), share_of_ones(public), public.size
    # The nearest lags are always tried. A far lag is found from the landmarks that the two strings share.
    marks, positions = _native.find_landmarks(public.data, size, bits.least_run)
    _, own, other = np.intersect1d(bits.marks, marks, return_indices=True)
    shared = Counter((bits.positions[own].astype(int) - positions[other]).tolist())
    lags = {-2, -1, 1, 2, *(lag for lag, _ in shared.most_common(1))}
    pairs = (_overlap(bits.bits, public, lag) for lag in sorted(lags))
    return worst_of(likeness_of(*pair, ones * (1 - chosen) + chosen * (1 - ones)) for pair in pairs)


def _overlap(bits: BitString, public: BitString, lag: int) -> tuple[BitString, BitString]:
    """Returns the parts of the two strings that line up when `bits` is read from `lag` rows further on."""
    bits, public = bits.after(max(lag, 0)), public.after(max(-lag, 0))
    size = min(bits.size, public.size)
    return BitString.leading(bits.data, size), BitString.leading(public.data, size)


def dependence_of(landmarks: Landmarks, wanted: BitString | None = None) -> Defect | None:
    """Tests whether bits follow from other bits of the same string.

    If only some of the bits make the key, `wanted` marks them.
    """
    # Unbalanced bits agree more often than not. That is charged elsewhere, so each test allows for it.
    return _guessable(landmarks, _LAGS, 1 - 2 * share_of_ones(landmarks.bits), wanted)


def repeats_in(landmarks: Landmarks) -> Defect | None:
    """Tests only for stretches that come again, or that a linear generator made."""
    return _guessable(landmarks, (), 0, None)


def _guessable(
    landmarks: Landmarks, lags: Sequence[int], lean: float, wanted: BitString | None
) -> Defect | None:
    """Tests the rules that a search for patterns suggests, and also a rule for each of `lags`.

    `lean` is the share of zeros less the share of ones, which the tests allow for. `wanted` is as in
    `dependence_of`.
    """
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
    # Each nearby bit may tell something more about the next, so their advantages are combined. The rules that
    # come from one pattern all tell the same thing, so only the greatest of those counts.
    near = np.sqrt(sum(np.square(each) for rule, each in found if _is_near(rule)))
    patterns = [each for rule, each in found if not _is_near(rule)]
    # If bits only lean towards a pattern, their agreement with each other is the square of the pattern's
    # advantage. So the root is taken.
    if all(each.max() < _SURE_GUESS for _, each in found):
        patterns = [*map(np.sqrt, patterns)]
    # Either copy of a repeated stretch may be in the key while the other is made public, so both count.
    copies = [np.roll(each, rule[-1] // 64) for rule, each in found if wanted and rule in suspects]
    advantages = reduce(np.maximum, (*patterns, *copies), near)
    has_pattern = any(each.mean() >= np.minimum(near, 1).mean() for each in patterns)
    cause = Cause.REPEATS if has_pattern else Cause.CORRELATED
    unexplained = others * _SPACINGS_A_PLACE * 2 ** (landmarks.least_run + 1)
    rest = Defect(cause, unexplained / (wanted.count() if wanted else bits.size))
    return total_of([_defect(cause, advantages, wanted), rest])


def _is_near(rule: Sequence[int]) -> bool:
    return len(rule) == 1 and rule[0] <= _NEAR_LAG


def _advantages(bits: BitString, share: float) -> Advantages:
    """Returns twice the distance of each word's share of ones from `share`, where that is beyond chance."""
    return 2 * _native.imbalances(bits.data, bits.size, [((), share, False)])[0]


def _defect(
    cause: Cause, advantages: Advantages, wanted: BitString | None = None, margin: float = MARGIN
) -> Defect | None:
    """Returns the defect for a test's advantages, each raised by `margin` standard deviations."""
    if not advantages.size:
        return None
    # A stuck or repeated stretch reaches into the 64-bit words beside it, by too little to show there. So
    # those words are charged too.
    sure = np.pad(advantages > _SURE_GUESS, 1)
    each = np.minimum(np.where(advantages > 0, advantages, sure[:-2] | sure[2:]).astype(float), _ALMOST_ONE)
    deviations = np.sqrt((1 - each**2) / (64 * np.count_nonzero(each)))
    each += (each > 0) * margin * deviations
    return defect_of(cause, each, np.bitwise_count(wanted.words()) if wanted else None)


def defect_of(cause: Cause, advantages: ArrayLike, weights: NDArray[np.uint8] | None = None) -> Defect:
    """Returns the entropy that bits lack, on average, if they can be guessed with these advantages.

    The loss of Shannon entropy becomes the defect's `known`, and the further loss of min-entropy its `skew`.
    `weights` says how many key bits each advantage applies to.
    """
    each = np.minimum(advantages, _ALMOST_ONE)
    min_entropy = np.average(np.log2(1 + each), weights=weights)
    shannon = np.average(
        ((1 + each) * np.log2(1 + each) + (1 - each) * np.log2(1 - each)) / 2, weights=weights
    )
    return Defect(cause, float(shannon), float(min_entropy - shannon))
