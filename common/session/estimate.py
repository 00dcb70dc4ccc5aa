"""Estimates the QBER from the start of a frame's polar transform, which Bob has to learn anyway.

Its first n words are equivalent to the parities of bits that lie n words apart. How many of those parities
differ between the two sides shows the QBER.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from keymend.common.bits import Words, count_ones
from keymend.common.block.likelihood import log_likelihood
from keymend.common.errors import expect
from keymend.common.leakage.account import Limits

_QBER_LEVELS, _LEVELS_A_NAT = 1024, 128
_SPREAD_LEVELS, _SPREAD_LEVELS_A_NAT = 64, 8
_QBERS = 0.5 * np.exp(-np.arange(1, _QBER_LEVELS + 1) / _LEVELS_A_NAT)
_LOG_QBERS = np.log(_QBERS)
LOWEST_QBER = float(_QBERS[-1])
# Bob gives up on a block only if every QBER within the limit is less likely than the best one by so many
# nats, which is six standard deviations.
_SURE = 18


def quantise_qber(qber: float) -> int:
    """Returns the level that stands for this QBER. Levels are 0.8 % apart, and rise as the QBER falls."""
    return max(round(_LEVELS_A_NAT * math.log(0.5 / max(qber, LOWEST_QBER))) - 1, 0)


def qber_of(level: int) -> float:
    """Returns the QBER that a level stands for. It undoes `quantise_qber`."""
    return float(_QBERS[level])


@dataclass(frozen=True)
class QberEstimate:
    """Holds Bob's estimate of the QBER, and how uncertain it is."""

    qber: float
    spread: float  # This is the standard deviation of ln QBER.

    @classmethod
    def dequantised(cls, quantised_qber: int, quantised_spread: int) -> QberEstimate:
        """Returns the estimate that Bob's two levels stand for, or fails the block if one is out of range."""
        expect(
            quantised_qber < _QBER_LEVELS and quantised_spread < _SPREAD_LEVELS,
            "the estimate is out of range",
        )
        return cls(qber_of(quantised_qber), math.exp(-quantised_spread / _SPREAD_LEVELS_A_NAT))

    @classmethod
    def measure(cls, frames: Iterable[tuple[Words, int]], limits: Limits) -> QberEstimate:
        """Returns the estimate from these frames, or fails the block if the QBER is surely over the limit.

        Each frame is given as the differences of those parities, and the number of words in the frame.
        """
        parities: Counter[int] = Counter()
        odd: Counter[int] = Counter()
        for sums, words in frames:
            degree, longer = divmod(words, sums.size or 1)
            for its_degree, part in (degree + 1, sums[:longer]), (degree, sums[longer:]):
                if part.size:
                    parities[its_degree] += 64 * part.size
                    odd[its_degree] += count_ones(part)
        likelihood = log_likelihood(_QBERS, list(parities), list(parities.values()), list(odd.values()))
        likelihood -= likelihood.max()
        limits.check_qber(float(_QBERS[likelihood > -_SURE][-1]), "the parities show a QBER above")
        weights = np.exp(likelihood)
        weights /= weights.sum()
        mean = _LOG_QBERS @ weights
        return cls(math.exp(mean), math.sqrt((_LOG_QBERS - mean) ** 2 @ weights))

    def quantised(self) -> tuple[int, int]:
        """Returns the levels of the QBER and of its spread, as Bob sends them."""
        quantised_spread = round(-_SPREAD_LEVELS_A_NAT * math.log(max(self.spread, 1e-9)))
        return quantise_qber(self.qber), min(max(quantised_spread, 0), _SPREAD_LEVELS - 1)

    def at(self, deviations: float) -> float:
        """Returns the QBER that lies so many standard deviations above the estimate."""
        return self.qber * math.exp(deviations * self.spread)
