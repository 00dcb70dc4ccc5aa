"""What the counts of three intensities show of the vacuum and single-photon events (Lim et al. 2014).

It assumes exactly known intensities, and its term for the phase error rate is their approximation.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

_BRIGHTEST = 100  # photons a pulse; far beyond any use, and far from overflow


@dataclass(frozen=True)
class Source:
    intensities: Sequence[float]
    probabilities: Sequence[float]

    def __post_init__(self) -> None:
        a, b, c = self.intensities
        if not (b + c < a <= _BRIGHTEST and b > c >= 0):
            raise ValueError(
                f"intensities a, b, c are photons a pulse, with a > b + c and b > c >= 0, not {a}, {b}, {c}"
            )
        if not (min(self.probabilities) > 0 and math.isclose(sum(self.probabilities), 1, abs_tol=1e-6)):
            raise ValueError("the probabilities of the intensities are above 0, and add up to 1")

    def chance_of(self, photons: int) -> float:
        pairs = zip(self.intensities, self.probabilities, strict=True)
        return sum(p * math.exp(-mean) * mean**photons for mean, p in pairs) / math.factorial(photons)

    def scaled(self, counts: Sequence[int], epsilon: float, sign: int) -> list[float]:
        """Each count, moved by Hoeffding's margin, over the chance of an empty pulse of its intensity."""
        margin = sign * math.sqrt(sum(map(float, counts)) / 2 * -math.log(epsilon))
        rows = zip(self.intensities, self.probabilities, counts, strict=True)
        return [math.exp(mean) / p * (count + margin) for mean, p, count in rows]

    def events(self, detections: Sequence[int], epsilon: float) -> tuple[float, float]:
        """At least so many came from no photon, and from one."""
        a, b, c = self.intensities
        (most_a, most_b, most_c), (_, least_b, least_c) = (
            self.scaled(detections, epsilon, sign) for sign in (1, -1)
        )
        vacuum = max((b * least_c - c * most_b) / (b - c), 0)
        single = least_b - most_c - (b * b - c * c) / (a * a) * (most_a - vacuum)
        found = self.chance_of(0) * vacuum, self.chance_of(1) * a * single / (a * (b - c) - b * b + c * c)
        if found[0] + max(found[1], 0) > sum(map(float, detections)):
            raise ValueError("no channel gives these detections; check their order, and the intensities")
        return found


@dataclass(frozen=True)
class Estimate:
    key_vacuum: float
    key_single: float
    test_single: float
    phase_error_rate: float  # 0.5 where the counts show nothing


def estimate(
    source: Source,
    key_detections: Sequence[int],
    test_detections: Sequence[int],
    test_errors: Sequence[int],
    epsilon: float,
) -> Estimate:
    (vacuum, key), (_, test) = (source.events(each, epsilon) for each in (key_detections, test_detections))
    if min(key, test) <= 0:
        return Estimate(vacuum, key, test, 0.5)
    _, b, c = source.intensities
    errors = source.scaled(test_errors, epsilon, 1)[1] - source.scaled(test_errors, epsilon, -1)[2]
    rate = source.chance_of(1) * errors / (b - c) / test
    if rate <= 0:
        raise ValueError("the bound needs some errors among the test bits of the decoy intensity")
    if rate >= 0.5:
        return Estimate(vacuum, key, test, 0.5)
    weight, variance = (key + test) / (key * test), rate * (1 - rate)
    exponent = max(math.log2(weight / variance) - 2 * math.log2(epsilon), 0)
    return Estimate(vacuum, key, test, min(rate + math.sqrt(weight * variance / math.log(2) * exponent), 0.5))
