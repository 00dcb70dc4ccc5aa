"""Links with a fault of a given strength, and what each one's simulation knows to be secret."""

import math
from dataclasses import dataclass, replace

import numpy as np

from keymend import Detections
from keymend.common.amplify.protocols import Decoy
from keymend.common.entropy import binary_entropy

QBER = 0.02
DECOY = Decoy((0.5, 0.15, 0), (0.6, 0.3, 0.1))


def coins(random, size, chance=0.5):
    return (random.random(size) < chance).astype(np.uint8)


def noisy(bits, random, qber=QBER):
    return bits ^ coins(random, bits.size, qber)


@dataclass(frozen=True)
class Rows:
    """A row for each pulse or pair that both sites detected."""

    sent: np.ndarray
    hers: np.ndarray
    seen: np.ndarray
    his: np.ndarray

    @classmethod
    def of(cls, random, size, sent=None, hers=None, his=None, test_share=0.3, qber=QBER):
        sent = coins(random, size) if sent is None else sent.astype(np.uint8)
        hers, his = (
            coins(random, size, test_share) if own is None else own.astype(np.uint8) for own in (hers, his)
        )
        return cls(sent, hers, np.where(hers == his, noisy(sent, random, qber), coins(random, size)), his)

    def __getitem__(self, which):
        return Rows(*(column[which] for column in vars(self).values()))

    def __add__(self, other):
        return Rows(*map(np.concatenate, zip(vars(self).values(), vars(other).values(), strict=True)))

    @property
    def in_key(self):
        return (self.hers | self.his) == 0

    def detections(self, pulses=None):
        return Detections(self.sent, self.hers, pulses=pulses), Detections(self.seen, self.his, pulses=pulses)

    def with_weak_detector(self, random, efficiency, site="bob", bit=1, basis=0, where=True):
        """A `basis` of None stands for both."""
        bits, bases = (self.sent, self.hers) if site == "alice" else (self.seen, self.his)
        weak = (bits == bit) & (basis is None or bases == basis) & where
        return self[~weak | (random.random(bits.size) < efficiency)]


def min_entropy(bits):
    """Of independent bits that have this share of ones."""
    return -bits.size * math.log2(max(bits.mean(), 1 - bits.mean())) if bits.size else 0


def secret_share(qber=QBER):
    """Of ideal bits, if all errors are an eavesdropper's."""
    return 1 - binary_entropy(qber)


def markov(random, size, correlation):
    return np.bitwise_xor.accumulate(coins(random, size, (1 - correlation) / 2))


def looped(random, size, period, chance=0.5):
    return np.resize(coins(random, period, chance), size)


def prbs(random, size, stages=31, tap=28):
    bits = np.append(coins(random, stages - 1), np.ones(size + tap, np.uint8))
    for at in range(stages, size, tap):
        bits[at : at + tap] = bits[at - stages : at - stages + tap] ^ bits[at - tap : at]
    return bits[:size]


def decoy_link(random, pulses, chances=DECOY.probabilities, loss=0.9, rows=None, intensities=None):
    """Alice has a row for every pulse. The `loss` may drift from pulse to pulse."""
    rows = rows or Rows.of(random, pulses)
    if intensities is None:
        intensities = np.searchsorted(np.cumsum(chances), random.random(pulses)).astype(np.uint8)
    clicks = np.flatnonzero(
        random.random(pulses) < -np.expm1(-np.array(DECOY.intensities)[intensities] * (1 - loss))
    )
    return Detections(rows.sent, rows.hers, intensities), Detections(
        rows.seen[clicks], rows.his[clicks], pulses=clicks
    )


def stating(*probabilities):
    return replace(DECOY, probabilities=probabilities)
