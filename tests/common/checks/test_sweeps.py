"""Whatever a fault's strength, no key is longer than what the simulation knows to be secret."""

import math

import numpy as np
import pytest

from keymend import distil
from keymend.common.amplify.protocols import BB84
from tests.common.checks.links import (
    DECOY,
    Rows,
    coins,
    decoy_link,
    markov,
    min_entropy,
    noisy,
    prbs,
    secret_share,
    stating,
)
from tests.conftest import as_in_a_new_process

SIZE = 400_000
INDEX = np.arange(SIZE)
STRENGTHS = 0.0003, 0.001, 0.003, 0.01, 0.02, 0.03, 0.05, 0.1, 0.2, 0.3, 0.5, 0.9
FAST = {"method": "polar", "qber_hint": 0.02}
pytestmark = pytest.mark.filterwarnings("ignore:the key.s bits")


def stretch(random, share, pieces=1):
    """Marks so much of the block, in pieces at random places."""
    length = int(share * SIZE / pieces)
    return (INDEX - random.integers(0, SIZE // pieces - length + 1)) % (SIZE // pieces) < length


# Each gives bits, and the min-entropy of every one of them given those before.
def biased(random, strength):
    return coins(random, SIZE, (1 - strength) / 2), np.full(SIZE, 1 - math.log2(1 + strength))


def biased_either_way(random, strength):
    lean = strength * np.where(INDEX // 10_000 % 2, 1, -1)
    return coins(random, SIZE, (1 + lean) / 2), np.full(SIZE, 1 - math.log2(1 + strength))


def dead_time(random, strength):
    return markov(random, SIZE, -strength), np.full(SIZE, 1 - math.log2(1 + strength))


def stuck(random, strength, pieces=1):
    where = stretch(random, strength, pieces)
    return coins(random, SIZE) | where, 1.0 - where


def stuck_often(random, strength):
    return stuck(random, strength, 20)


def stale(random, strength):
    bits, where = coins(random, SIZE), stretch(random, strength / 2) & (strength * SIZE / 2 <= INDEX)
    return np.where(where, np.roll(bits, int(strength * SIZE / 2)), bits), 1.0 - where


def short_loop(random, strength):
    where = stretch(random, strength)
    return np.where(where, np.resize(coins(random, 37), SIZE), coins(random, SIZE)), 1.0 - where


def generator_falls_back(random, strength):
    where = stretch(random, strength)
    return np.where(where, prbs(random, SIZE), coins(random, SIZE)), 1.0 - where


def stuck_column(random, strength):
    where = INDEX % max(2 ** round(-math.log2(strength)), 2) == 0
    return coins(random, SIZE) & ~where, 1.0 - where


def words_read_twice(random, strength):
    where = (INDEX // 20 % 2 == 1) & (random.random(SIZE // 20 + 1)[INDEX // 20] < strength)
    bits = coins(random, SIZE)
    return np.where(where, np.roll(bits, 20), bits), np.where(INDEX // 20 % 2, 1 - math.log2(1 + strength), 1)


LOCAL = stuck, stuck_often, stale, short_loop, generator_falls_back
SPREAD = biased, biased_either_way, dead_time, stuck_column, words_read_twice


def assert_within(secret, known_secret):
    if secret.key is None:
        assert secret.report.reason.startswith(("check_failed", "no_secret_key")), secret.report.reason
    else:
        assert secret.secret_bits <= known_secret - secret.report.leaked_bits
    return secret.key is not None


@pytest.mark.parametrize("fault", [*LOCAL, *SPREAD], ids=lambda fault: fault.__name__)
def test_a_source_under_a_protocol(fault):
    gave_keys = []
    for number, strength in enumerate(STRENGTHS):
        sent, entropies = fault(random := np.random.default_rng([1, number]), strength)
        rows = Rows.of(random, SIZE, sent)
        secret = distil(*rows.detections(), protocol=BB84(), **FAST)[1]
        gave_keys.append(assert_within(secret, entropies[rows.in_key].sum() * secret_share()))
    assert all(gave_keys[:4]) and (fault is stale or not gave_keys[-1])


@pytest.mark.parametrize("fault", LOCAL, ids=lambda fault: fault.__name__)
def test_sifted_bits_whose_bound_has_no_margin(fault):
    """The eavesdropper knows a fifth of the sound bits, so a cap on the entropy would not do."""
    for number, strength in enumerate(STRENGTHS[3:]):  # shorter stretches may be within chance
        bits, entropies = fault(random := np.random.default_rng([2, number]), strength)
        secret = distil(bits, noisy(bits, random), entropy_bits=0.8 * SIZE, **FAST)[1]
        assert assert_within(secret, entropies.sum() - 0.2 * SIZE) or strength > 0.05


@pytest.mark.parametrize("fault", [*LOCAL, *SPREAD], ids=lambda fault: fault.__name__)
def test_sifted_bits_whose_bound_has_the_usual_margin(fault):
    """A fault within the noise shows in no test. This margin is less than BB84's own."""
    for number, strength in enumerate(STRENGTHS):
        bits, entropies = fault(random := np.random.default_rng([3, number]), strength)
        secret = distil(bits, noisy(bits, random), entropy_bits=0.8 * SIZE - 20 * SIZE**0.5, **FAST)[1]
        assert assert_within(secret, 0.8 * entropies.sum()) or strength > 0.05


@pytest.mark.parametrize(("site", "basis"), [("alice", 0), ("bob", 0), ("bob", None), ("bob", 1)])
def test_a_weak_detector(site, basis):
    for number, strength in enumerate(STRENGTHS):
        random = np.random.default_rng([4, number])
        rows = Rows.of(random, SIZE).with_weak_detector(random, 1 - strength, site, basis=basis)
        secret = distil(*rows.detections(), protocol=BB84(), **FAST)[1]
        # An eavesdropper may hide errors in the test basis's weak detector.
        share = secret_share(0.02 / (1 - strength * (basis != 0)))
        assert assert_within(secret, min_entropy(rows.sent[rows.in_key]) * share) or strength > 0.3


@pytest.mark.parametrize("kind", ["no test", "a known loop", "alternating"])
def test_bases_that_are_known_in_a_stretch(kind):
    """The eavesdropper reads the whole stretch, and makes no errors there."""
    for number, strength in enumerate(STRENGTHS):
        where = stretch(random := np.random.default_rng([5, number]), strength)
        known = {
            "no test": 0,
            "a known loop": np.resize(coins(random, 300, 0.3), SIZE),
            "alternating": INDEX % 2,
        }
        rows = Rows.of(random, SIZE, hers=np.where(where, known[kind], coins(random, SIZE, 0.3)))
        secret = distil(*rows.detections(), protocol=BB84(), **FAST)[1]
        assert assert_within(secret, (rows.in_key & ~where).sum() * secret_share()) or strength > 0.05


def test_pairs_of_like_detectors_in_excess():
    """The true error rate is that before unlike detectors lost their share."""
    for number, strength in enumerate(STRENGTHS):
        rows = Rows.of(random := np.random.default_rng([6, number]), SIZE, qber=0.04)
        rows = rows[(rows.hers == rows.his) & (rows.sent == rows.seen) | (random.random(SIZE) > strength)]
        secret = distil(*rows.detections(), protocol=BB84(), method="polar")[1]
        assert assert_within(secret, rows.in_key.sum() * secret_share(0.04)) or strength > 0.1


@pytest.mark.parametrize("detected", [1, 0.3, 0.1])
@pytest.mark.parametrize("period", [2, 7, 1000, 4099])
def test_a_source_that_leans_towards_a_loop(period, detected):
    gave_keys, size = [], 200_000
    for number, strength in enumerate((0, 0.3, 0.4, 0.5, 0.7, 0.9)):
        random = np.random.default_rng([7, period, number])
        pulses, pattern = random.geometric(detected, size).cumsum(), random.permutation(period) % 2
        sent = np.where(random.random(size) < strength, pattern[pulses % period], coins(random, size))
        rows = Rows.of(random, size, sent)
        secret = distil(*rows.detections(pulses), protocol=BB84(), **FAST)[1]
        known_secret = rows.in_key.sum() * (1 - math.log2(1 + strength)) * secret_share()
        gave_keys.append(assert_within(secret, known_secret))
    assert gave_keys[0] and not gave_keys[-1]


def test_misstated_probabilities():
    pulses, rightly = 6_000_000, []
    for error in 0, 0.002, 0.005, 0.01, 0.02, 0.05, -0.01:
        as_in_a_new_process()  # each statement is tried on the same record
        link = decoy_link(np.random.default_rng(7), pulses, loss=0.5)
        secret = distil(*link, protocol=stating(0.6 + error, 0.3 - error, 0.1) if error else DECOY, **FAST)[1]
        rightly = rightly or secret.report.entropy_bits
        assert (secret.key is None) == (error == 0.05)
        assert secret.key is None or secret.report.entropy_bits <= 1.003 * rightly
