"""Sound links of many shapes. `python -m tests.common.checks.sound 100000` is the long run."""

import sys
from collections import Counter

import numpy as np

from keymend import Detections, distil
from keymend.common.amplify.protocols import BB84, Decoy
from keymend.lab.exchange import Exchange
from tests.common.checks.links import Rows, coins, noisy

ONE_DECOY = Decoy((0.4, 0.13), (0.7, 0.3))
TWO_DECOYS = Decoy((0.5, 0.15, 0), (0.7, 0.2, 0.1))


def drifting(random, size, level):
    """A rate that wanders by up to a factor of two either way."""
    steps = level * 2 ** np.interp(np.arange(1000), np.linspace(0, 1000, 8), random.uniform(-1, 1, 8))
    return steps.repeat(size // 1000 + 1)[:size]


def sifted(random, size):
    bits = coins(random, size)
    return (bits, noisy(bits, random, drifting(random, size, 0.015))), {"entropy_bits": 0.8 * size}


def _rows(random, size):
    hers, his = (
        coins(random, size, share) for share in random.uniform(0.03, 0.5) * random.uniform(0.8, 1, 2)
    )
    return Rows.of(random, size, hers=hers, his=his, qber=drifting(random, size, 0.015))


def pairs(random, size):
    pulses = random.geometric(drifting(random, size, 0.01)).cumsum() if random.random() < 0.1 else None
    return _rows(random, size).detections(pulses), {"protocol": BB84()}


def both_bases(random, size):
    return _rows(random, size).detections(), {"entropy_bits": 0.35 * size}


def decoy_clicks(random, size):
    protocol = (ONE_DECOY, TWO_DECOYS)[random.integers(2)]
    record = Exchange(protocol, 0.015, random.uniform(0.1, 0.5)).record(size, random)
    return record.detections(), {"protocol": protocol}


def decoy_pulses(random, size):
    """Alice has a row for every pulse, and the loss drifts."""
    protocol, pulses = (ONE_DECOY, TWO_DECOYS)[random.integers(2)], 8 * size
    rows, kinds = (
        _rows(random, pulses),
        np.searchsorted(np.cumsum(protocol.probabilities), random.random(pulses)),
    )
    means = np.array(protocol.intensities)[kinds] * drifting(random, pulses, 0.35) + 1e-5
    clicks = np.flatnonzero(random.random(pulses) < -np.expm1(-means))
    seen = Detections(rows.seen[clicks], rows.his[clicks], pulses=clicks)
    return (Detections(rows.sent, rows.hers, kinds), seen), {"protocol": protocol}


KINDS = sifted, pairs, both_bases, decoy_clicks, decoy_pulses


def run(blocks, seed=0, longest=4e6):
    """Counts how the blocks ended. Their lengths start at 1,000, and one in n is over n times that."""
    tally = Counter()
    for number in range(blocks):
        random = np.random.default_rng([seed, number])
        size = int(min(1000 / random.random(), longest))
        held, terms = KINDS[number % len(KINDS)](random, size)
        report = distil(*held, **terms, method="polar")[1].report
        tally[(report.reason or "key").partition(":")[0]] += 1
        tally["charged"] += report.defect is not None
        tally["over 100,000"] += size > 100_000
    return tally


if __name__ == "__main__":
    print(dict(run(*map(int, sys.argv[1:]))))
