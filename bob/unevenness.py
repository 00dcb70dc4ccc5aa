"""Models how error rates differ among Bob's bits.

A *group* is the bits of one class at which Bob has one value. Each group's error rate is kept as the
logarithm of its ratio to the mean, so that it stays valid while the QBER drifts. The rates are revised by
empirical Bayes, which here means that evidence is believed only as far as it exceeds what chance would give.

A cluster's job is pickled, and so names `Rates` by the path of this module.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from itertools import compress
from operator import mul
from typing import NamedTuple

from keymend.common.bits import BitString
from keymend.common.block.classes import counts_by_label
from keymend.common.entropy import binary_entropy

# A group's logarithm is taken to drift by so much from block to block, unless the counts show more.
_DRIFT = 0.03
# Evidence is put down to chance unless it exceeds chance by so many standard deviations.
_NOISE_DEVIATIONS = 2
# A logarithm may be off by so much and be ignored, which costs less than 0.001 of efficiency.
_NEGLIGIBLE = 0.08


class Rates(NamedTuple):
    """Holds the size of each group of one block, and the logarithm of its relative error rate.

    Group 2 c + v is the bits of class c at which Bob has the value v. Most blocks have only two groups, and
    on so few numbers plain Python is several times as fast as numpy.
    """

    sizes: Sequence[int]
    logs: Sequence[float]

    @property
    def uneven(self) -> bool:
        """Says whether the groups' error rates differ by enough to matter."""
        logs = [*compress(self.logs, self.sizes)]
        return max(logs) - min(logs) > 2 * _NEGLIGIBLE

    @property
    def by_value(self) -> Rates:
        """Returns the rates of Bob's zeros and of his ones, over all classes."""
        sizes, logs = self
        return Rates([sum(sizes[v::2]) for v in (0, 1)], [2 * sum(logs[v::2]) / len(logs) for v in (0, 1)])

    @property
    def mean_ratio(self) -> float:
        """Returns the mean over all bits of the ratios that `logs` stand for. Revisions move it from 1."""
        return self.mean_of(map(math.exp, self.logs))

    def mean_of(self, values: Iterable[float]) -> float:
        """Returns the mean over all bits of a figure that is given for each group."""
        return _dot(values, self.sizes) / sum(self.sizes)

    def qbers(self, mean: float) -> list[float]:
        """Returns the QBER of each group, in a block whose overall QBER is `mean`."""
        unit = mean / self.mean_ratio
        return [min(max(unit * math.exp(log), 1e-9), 0.5) for log in self.logs]

    def entropy_share(self, mean: float) -> float:
        """Returns what the errors cost to correct, as a share of their cost if every bit were alike."""
        if not self.uneven:
            return 1.0
        qbers = self.qbers(mean)
        return self.mean_of(map(binary_entropy, qbers)) / binary_entropy(self.mean_of(qbers))

    def revised(self, misses: Sequence[float], information: Sequence[float]) -> Rates:
        """Returns the rates after evidence that each group's logarithm is off by its entry in `misses`.

        Each miss has a variance of 1 / `information`. The part that all misses share is an error in the mean
        QBER, so it is left out. The rest is believed as far as it exceeds chance (empirical Bayes).
        """
        total, freedom = sum(information), sum(map(bool, information)) - 1
        if freedom < 1:
            return self
        shared = _dot(misses, information) / total
        misses = [miss - shared for miss in misses]
        chance = freedom + _NOISE_DEVIATIONS * math.sqrt(2 * freedom)
        excess = max(_dot(map(mul, misses, misses), information) - chance, 0)
        variance = _DRIFT**2 + excess / max(total - _dot(information, information) / total, 1e-9)
        steps = zip(self.logs, misses, information, strict=True)
        return Rates(
            self.sizes, [log + miss * variance * it / (1 + variance * it) for log, miss, it in steps]
        )

    def taught_by(self, planes: tuple[BitString, ...], errors: BitString) -> Rates:
        """Returns the rates as revised by the errors that were found in a block.

        Plane k of `planes` holds bit k of the number of each key bit's group.
        """
        counts = counts_by_label(planes, errors)
        if not any(counts):
            return self
        pairs = [*zip(counts, map(mul, self.sizes, self.qbers(sum(counts) / errors.size)), strict=True)]
        misses = [math.log((found + 0.5) / (expected + 0.5)) for found, expected in pairs]
        return self.revised(misses, [(found + expected) / 2 for found, expected in pairs])


def _dot(first: Iterable[float], second: Iterable[float]) -> float:
    return float(sum(map(mul, first, second)))
