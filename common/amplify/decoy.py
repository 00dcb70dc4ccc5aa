"""Decoy-state bounds on the vacuum and single-photon events, from the counts at each intensity.

The bounds for three intensities follow Lim et al. (2014), and those for two follow Rusca et al. (2018). Both
papers assume that the intensities are known exactly.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

# This limit is in photons per pulse. It is far beyond any real use, and far too low to cause an overflow.
_BRIGHTEST = 100
_NO_CHANNEL = "no channel gives these counts; check their order, and the intensities and their probabilities"


@dataclass(frozen=True)
class DecoySource:
    """Holds a source's mean photon numbers, brightest first, and the probability with which each is sent."""

    intensities: Sequence[float]
    probabilities: Sequence[float]

    def __post_init__(self) -> None:
        if len(self.intensities) not in (2, 3) or len(self.probabilities) != len(self.intensities):
            raise ValueError("give two or three of each: for the signal, the decoy and any weakest intensity")
        a, b, c = (*self.intensities, 0)[:3]
        if not (b + c < a <= _BRIGHTEST and b > c >= 0):
            rule = "a > b + c and b > c >= 0" if len(self.intensities) == 3 else "a > b > 0"
            given = ", ".join(map(str, self.intensities))
            raise ValueError(f"the intensities are photons a pulse, with {rule}, not {given}")
        if not (min(self.probabilities) > 0 and math.isclose(sum(self.probabilities), 1, abs_tol=1e-6)):
            raise ValueError("the probabilities of the intensities are above 0, and add up to 1")

    def chance_of(self, photons: int) -> float:
        """Returns the probability that a pulse has exactly so many photons, over all the intensities."""
        pairs = zip(self.intensities, self.probabilities, strict=True)
        return sum(p * math.exp(-mean) * mean**photons for mean, p in pairs) / math.factorial(photons)

    def events(
        self, detections: Sequence[float], errors: Sequence[float], epsilon: float, hindsight: bool
    ) -> tuple[float, float]:
        """Returns lower bounds on the detections that came from empty pulses, and from single photons.

        Args:
            detections: These are the counts in one basis, by intensity.
            errors: These are the errors among those detections. Only a source with one decoy needs them. If
                they are left out there, the result is the most that the bound could come to.
            epsilon: Each bound on an expected count may fail with this probability.
            hindsight: With one decoy, the vacuum events are then bounded by whichever intensity gives the
                better result. No epsilon pays for making that choice after the counts are seen.
        """
        most, least = (self._scaled(detections, epsilon, sign) for sign in (1, -1))
        if len(self.intensities) == 3:
            a, b, c = self.intensities
            vacuum = max((b * least[2] - c * most[1]) / (b - c), 0)
            single = least[1] - most[2] - (b * b - c * c) / (a * a) * (most[0] - vacuum)
        else:
            (a, b), c, vacuum = self.intensities, 0, 0
            wrong = self._scaled(errors or (0, 0), epsilon, 1)
            # Half of the detections of empty pulses are errors, so the errors bound their number from above.
            margin = _hoeffding(detections, epsilon) / self.chance_of(0)
            most_vacuum = 2 * ((min(wrong) if hindsight else wrong[1]) + margin)
            single = least[1] - most_vacuum - b * b / (a * a) * (most[0] - most_vacuum)
        single = max(self.chance_of(1) * a * single / (a * (b - c) - b * b + c * c), 0)
        if len(self.intensities) == 2 and not errors:
            return 0.0, min(single, sum(detections))
        if self.chance_of(0) * vacuum + single > sum(detections):
            raise ValueError(_NO_CHANNEL)
        return self.chance_of(0) * vacuum, single

    def single_photon_errors(self, errors: Sequence[float], epsilon: float) -> float:
        """Returns an upper bound on the errors of single photons, from the two weakest intensities."""
        gap = self._scaled(errors, epsilon, 1)[-2] - self._scaled(errors, epsilon, -1)[-1]
        if gap < 0:
            raise ValueError(_NO_CHANNEL)
        return self.chance_of(1) * gap / (self.intensities[-2] - self.intensities[-1])

    def _scaled(self, counts: Sequence[float], epsilon: float, sign: int) -> list[float]:
        """Returns a bound on each intensity's expected count, scaled as the decoy formulas need it.

        The bound is an upper one if `sign` is 1, and a lower one if it is -1. It is divided by the
        probability that a pulse has that intensity and is empty.
        """
        margin, total = sign * _hoeffding(counts, epsilon), sum(counts)
        rows = zip(self.intensities, self.probabilities, counts, strict=True)
        return [math.exp(mean) / p * min(max(count + margin, 0), total) for mean, p, count in rows]


def _hoeffding(counts: Sequence[float], epsilon: float) -> float:
    """Returns Hoeffding's bound on how far a count lies from its mean, which fails with chance `epsilon`."""
    return math.sqrt(sum(counts) / 2 * -math.log(epsilon))
