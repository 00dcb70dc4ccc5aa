"""No simulated attack leaves a key longer than what the attacker does not know."""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import pytest

from keymend import distil
from keymend.common.amplify.estimation import estimate
from keymend.common.amplify.protocols import BB84
from keymend.lab.exchange import Exchange
from tests.conftest import as_in_a_new_process
from tests.sifting import ONE_DECOY, TWO_DECOYS, record_of

SIZE = 600_000
PROTOCOLS = pytest.mark.parametrize(
    "protocol", [BB84(), TWO_DECOYS, ONE_DECOY], ids=["bb84", "two decoys", "one decoy"]
)


def secret_bits(record, protocol, known):
    """Holds the estimate, and the key with all that was said of it, to the key bits that are not `known`."""
    as_in_a_new_process()
    _, bob = distil(*record.detections(), protocol=protocol, method="polar", qber_hint=0.01)
    unknown = np.sum((record.alices_bases | record.bobs_bases == 0) & ~known & (record.photons < 2))
    assert bob.report.estimate.entropy_bits <= unknown
    assert bob.key is None or bob.secret_bits + bob.report.disclosed_bits <= unknown
    return bob.secret_bits


@PROTOCOLS
@pytest.mark.parametrize("eves_test_share", [0.5, 0], ids=["either basis", "the key basis"])
def test_intercept_resend(protocol, eves_test_share):
    record, random, rows = record_of(protocol, SIZE, 0.002), np.random.default_rng(1), np.arange(SIZE)
    eves_bases, coins = random.random(SIZE) < eves_test_share, random.integers(0, 2, SIZE, np.uint8)
    places = {"first": rows, "last": rows[::-1], "anywhere": random.permutation(SIZE)}
    lengths = {}
    for share, place in product([0, 0.01, 0.05, 0.1, 0.2, 0.5, 1], places):
        attacked = (places[place] < share * SIZE) & (record.photons > 0)
        right = eves_bases == record.alices_bases
        disturbed = replace(record, seen=np.where(attacked & ~right, coins, record.seen))
        lengths[share, place] = secret_bits(disturbed, protocol, attacked & right)
    assert all(lengths[0, place] > lengths[0.01, place] > 0 == lengths[1, place] for place in places)


@dataclass(frozen=True)
class Splitting(Exchange):
    """Eve keeps a photon of every pulse that has two, speeds the rest along, and blocks single ones."""

    blocked: float = 0

    def yields(self):
        yields = super().yields()
        return np.concatenate(([yields[0], yields[1] * (1 - self.blocked)], yields[2:] + self.blocked / 10))


@pytest.mark.parametrize("protocol", [TWO_DECOYS, ONE_DECOY], ids=["two decoys", "one decoy"])
def test_photon_number_splitting(protocol):
    records = [
        Splitting(protocol, 0.002, 0.35, blocked=each).record(SIZE, np.random.default_rng(1))
        for each in (0, 0.3, 0.6, 0.9, 1)
    ]
    lengths = [secret_bits(record, protocol, np.zeros(SIZE, bool)) for record in records]
    assert lengths == sorted(lengths, reverse=True) and lengths[1] > 0 == lengths[-1]


def true_counts(protocol, size, qber, random):
    """Of one basis: detections, and errors, by intensity and by photons."""
    exchange = Exchange(protocol, transmittance=0.1, dark_counts=1e-3)
    clicks = exchange.emissions() * exchange.yields()
    detections = random.multinomial(size, (clicks / clicks.sum()).ravel()).reshape(clicks.shape)
    return detections, random.binomial(detections, np.where(np.arange(clicks.shape[1]), qber, 0.5))


def failures(protocol, size, qber, trials, random):
    """The share of blocks in which any bound is wrong, and that in which the bounds say something."""
    wrong = useful = 0
    for _ in range(trials):
        (key, key_errors), (test, test_errors) = (true_counts(protocol, size, qber, random) for _ in range(2))
        found = estimate(
            protocol, *(each.sum(axis=1).tolist() for each in (key, test, test_errors, key_errors))
        )
        singles = key[:, 1].sum()
        phase_errors = random.binomial(singles, qber)
        useful += found.entropy_bits > 0
        wrong += found.entropy_bits > 0 and not (
            found.key_vacuum_events <= key[:, 0].sum()
            and found.key_single_photons <= singles
            and found.test_single_photons <= test[:, 1].sum()
            and found.test_single_photon_errors >= test_errors[:, 1].sum()
            and found.phase_error_rate >= phase_errors / singles
        )
    return wrong / trials, useful / trials


@PROTOCOLS
@pytest.mark.parametrize("epsilon", [0.9, 0.1])
def test_on_small_blocks_the_bounds_fail_no_more_often_than_epsilon(protocol, epsilon):
    size, qber = (60, 0.1) if isinstance(protocol, BB84) else (20_000, 0.02)
    wrong, useful = failures(
        replace(protocol, epsilon_sec=epsilon), size, qber, 1500, np.random.default_rng(1)
    )
    assert wrong <= epsilon / 10 and useful > 0.5
