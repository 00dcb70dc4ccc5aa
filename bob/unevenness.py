"""How error rates differ among Bob's bits. A *group* is the bits of one class at which he has one value.

Rates are kept as logarithms of their ratio to the mean, so they hold while the QBER drifts, and
revised by empirical Bayes. A cluster's job names `Rates` by this module.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from keymend.common.bits import BitString, Floats, count_ones
from keymend.common.block.classes import members
from keymend.common.entropy import binary_entropy

_DRIFT = 0.03  # of a logarithm from block to block, where the counts show no more
_NOISE_DEVIATIONS = 2
_NEGLIGIBLE = 0.08  # in a logarithm; it costs less than 0.001 of efficiency


@dataclass(frozen=True)
class Rates:
    """Of one block's groups. Group 2 c + v is class c, where Bob has v."""

    sizes: Floats
    logs: Floats

    @property
    def uneven(self) -> bool:
        return bool(np.ptp(self.logs[self.sizes > 0]) > 2 * _NEGLIGIBLE)

    def qbers(self, mean: float) -> Floats:
        ratios = np.exp(self.logs)
        return np.asarray(np.clip(mean * ratios * self.sizes.sum() / (ratios @ self.sizes), 1e-9, 0.5))

    def entropy_share(self, mean: float) -> float:
        """Of what the same errors would cost if every bit were alike."""
        if not self.uneven:
            return 1.0
        qbers, weights = self.qbers(mean), self.sizes / self.sizes.sum()
        return float(weights @ [*map(binary_entropy, qbers)]) / binary_entropy(float(qbers @ weights))

    def revised(self, misses: Floats, information: Floats) -> Rates:
        """After evidence that each logarithm is off by so much, with a variance of 1 / information.

        What all share is the mean's. The rest is believed as far as it exceeds chance (empirical Bayes).
        """
        total, freedom = float(information.sum()), np.count_nonzero(information) - 1
        if freedom < 1:
            return self
        misses = misses - misses @ information / total
        excess = float(misses**2 @ information) - freedom - _NOISE_DEVIATIONS * math.sqrt(2 * freedom)
        variance = _DRIFT**2 + max(excess, 0) / max(total - float(information @ information) / total, 1e-9)
        return replace(self, logs=self.logs + misses * variance * information / (1 + variance * information))

    def taught_by(self, planes: tuple[BitString, ...], errors: BitString) -> Rates:
        wrong = errors.words()
        masks = members([plane.words() for plane in planes], errors.size)
        found = np.array([count_ones(mask & wrong) for mask in masks])
        if not found.any():
            return self
        expected = self.sizes * self.qbers(found.sum() / errors.size)
        return self.revised(np.log((found + 0.5) / (expected + 0.5)), (found + expected) / 2)
