"""Models how error rates differ among Bob's bits.

A *group* is the bits of one class at which Bob has one value. Each group's error rate is kept as the
logarithm of its ratio to the mean, so that it stays valid while the QBER drifts. The rates are revised by
empirical Bayes, which here means that evidence is believed only as far as it exceeds what chance would give.

A cluster's job is pickled, and so names `Rates` by the path of this module.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from keymend.common.bits import BitString, Floats
from keymend.common.block.classes import counts_by_label
from keymend.common.entropy import binary_entropy

# A group's logarithm is taken to drift by so much from block to block, unless the counts show more.
_DRIFT = 0.03
# Evidence is put down to chance unless it exceeds chance by so many standard deviations.
_NOISE_DEVIATIONS = 2
# A logarithm may be off by so much and be ignored, which costs less than 0.001 of efficiency.
_NEGLIGIBLE = 0.08


@dataclass(frozen=True)
class Rates:
    """Holds the size of each group of one block, and the logarithm of its relative error rate.

    Group 2 c + v is the bits of class c at which Bob has the value v.
    """

    sizes: Floats
    logs: Floats

    @property
    def uneven(self) -> bool:
        """Says whether the groups' error rates differ by enough to matter."""
        return bool(np.ptp(self.logs[self.sizes > 0]) > 2 * _NEGLIGIBLE)

    @property
    def by_value(self) -> Rates:
        """Returns the rates of Bob's zeros and of his ones, over all classes."""
        return Rates(self.sizes.reshape(-1, 2).sum(0), self.logs.reshape(-1, 2).mean(0))

    def qbers(self, mean: float) -> Floats:
        """Returns the QBER of each group, in a block whose overall QBER is `mean`."""
        ratios = np.exp(self.logs)
        return np.asarray(np.clip(mean * ratios * self.sizes.sum() / (ratios @ self.sizes), 1e-9, 0.5))

    def entropy_share(self, mean: float) -> float:
        """Returns what the errors cost to correct, as a share of their cost if every bit were alike."""
        if not self.uneven:
            return 1.0
        qbers, weights = self.qbers(mean), self.sizes / self.sizes.sum()
        return float(weights @ [*map(binary_entropy, qbers)]) / binary_entropy(float(qbers @ weights))

    def revised(self, misses: Floats, information: Floats) -> Rates:
        """Returns the rates after evidence that each group's logarithm is off by its entry in `misses`.

        Each miss has a variance of 1 / `information`. The part that all misses share is an error in the mean
        QBER, so it is left out. The rest is believed as far as it exceeds chance (empirical Bayes).
        """
        total, freedom = float(information.sum()), np.count_nonzero(information) - 1
        if freedom < 1:
            return self
        misses = misses - misses @ information / total
        excess = float(misses**2 @ information) - freedom - _NOISE_DEVIATIONS * math.sqrt(2 * freedom)
        variance = _DRIFT**2 + max(excess, 0) / max(total - float(information @ information) / total, 1e-9)
        return replace(self, logs=self.logs + misses * variance * information / (1 + variance * information))

    def taught_by(self, planes: tuple[BitString, ...], errors: BitString) -> Rates:
        """Returns the rates as revised by the errors that were found in a block.

        Plane k of `planes` holds bit k of the number of each key bit's group.
        """
        found = np.array(counts_by_label(planes, errors))
        if not found.any():
            return self
        expected = self.sizes * self.qbers(found.sum() / errors.size)
        return self.revised(np.log((found + 0.5) / (expected + 0.5)), (found + expected) / 2)
