"""A block whose own data show that it is not secret fails, before anything is said of its key."""

import numpy as np
import pytest

from keymend import Detections, distil, reconcile
from keymend.common.amplify.protocols import BB84
from tests.common.checks.links import DECOY, Rows, coins, decoy_link, looped, markov, noisy, prbs, stating

pytestmark = pytest.mark.filterwarnings("ignore:the key's bits are not random")
SIZE = 200_000
INDEX = np.arange(SIZE)


pytestmark = pytest.mark.filterwarnings("ignore:the key.s bits")


@pytest.fixture
def random(request):
    return np.random.default_rng([*request.node.name.encode()])


def assert_refused(secrets, *words):
    for secret in secrets:
        report = secret.report
        assert secret.key is None and report.reason.startswith("check_failed: "), report.reason
        assert all(each in report.reason for each in words), report.reason
        assert report.leaked_bits == report.sampled_bits == 0


@pytest.mark.parametrize("efficiency", [0, 0.1, 0.3])
@pytest.mark.parametrize(
    ("site", "bit", "basis"), [("alice", 1, 0), ("bob", 0, 0), ("alice", 0, 1), ("bob", 1, 1)]
)
@pytest.mark.parametrize("terms", [{"protocol": BB84()}, {"entropy_bits": 20_000}])
def test_a_dead_or_weak_detector_is_named(random, site, bit, basis, efficiency, terms):
    rows = Rows.of(random, SIZE).with_weak_detector(random, efficiency, site, bit, basis)
    detector = f"the detector for bit {bit} in the {'test' if basis else 'key'} basis"
    assert_refused(distil(*rows.detections(), **terms), detector, f"{site.title()}'s site")


def test_a_detector_that_dies_midway(random):
    rows = Rows.of(random, SIZE).with_weak_detector(random, 0, where=INDEX > SIZE // 4)
    assert_refused(distil(*rows.detections(), protocol=BB84()), "the detector for bit 1 in the key basis")


def test_detectors_that_drop_out_in_turn(random):
    rows = Rows.of(random, SIZE)
    rows = rows[rows.seen == INDEX // 5000 % 2]
    assert_refused(distil(*rows.detections(), protocol=BB84()), "stuck or unbalanced in stretches")


def twice(random, word):
    return coins(random, word * (SIZE // word // 2 + 1)).reshape(-1, word).repeat(2, axis=0).ravel()[:SIZE]


PATTERNS = {
    "zeros": (lambda random: np.zeros(SIZE, np.uint8), "are 1"),
    "sticks late": (lambda random: coins(random, SIZE) | (INDEX > 30_000), "are 0"),
    "a quarter was written": (lambda random: coins(random, SIZE) & (INDEX < SIZE // 4), "are 1"),
    **{f"a loop of {n}": (lambda random, n=n: looped(random, SIZE, n), "") for n in (2, 7, 24, 127, 1000)},
    "a loop of 32,767": (lambda random: looped(random, SIZE, 32_767), "repeat themselves"),
    "a loop, inverted in turn": (lambda random: looped(random, SIZE, 9001) ^ INDEX // 9001 % 2, "repeat"),
    "a noisy loop": (lambda random: noisy(looped(random, SIZE, 5000), random, 0.01), "repeat themselves"),
    "PRBS31": (lambda random: prbs(random, SIZE), "PRBS"),
    "PRBS23, inverted": (lambda random: 1 - prbs(random, SIZE, 23, 18), "PRBS"),
    **{
        f"each word of {n} twice": (lambda random, n=n: twice(random, n), "read twice")
        for n in (12, 16, 24, 32, 48, 100)
    },
    "each bit twice": (lambda random: coins(random, SIZE // 2).repeat(2), "bits"),
    "dead time": (lambda random: markov(random, SIZE, -0.7), "bits"),
    "a counter": (lambda random: np.unpackbits(np.arange(SIZE // 16, dtype=">u2").view(np.uint8)), "bits"),
}


@pytest.mark.parametrize("name", PATTERNS)
def test_sifted_bits_that_are_not_random(random, name):
    make, words = PATTERNS[name]
    bits = make(random).astype(np.uint8)
    assert_refused(distil(bits, noisy(bits, random), entropy_bits=0.8 * SIZE), words)
    assert reconcile(bits, noisy(bits, random))[1].reconciled


@pytest.mark.parametrize("name", PATTERNS)
def test_a_source_that_is_not_random(random, name):
    make, words = PATTERNS[name]
    assert_refused(distil(*Rows.of(random, SIZE, make(random)).detections(), protocol=BB84()), words)


@pytest.mark.parametrize("period", [127, 32_767, 50_000])
@pytest.mark.parametrize("column", ["bits", "bases"])
def test_a_loop_shows_by_pulse_number_when_only_the_clicks_have_rows(random, period, column):
    pulses = random.geometric(0.01, SIZE).cumsum()
    own = {"sent": coins(random, period)} if column == "bits" else {"hers": coins(random, period, 0.3)}
    rows = Rows.of(random, SIZE, **{name: loop[pulses % period] for name, loop in own.items()})
    assert_refused(distil(*rows.detections(pulses), protocol=BB84()), f"Alice's {column}", "pattern")


def test_a_loop_shows_in_alices_rows_when_most_pulses_are_lost(random):
    rows = Rows.of(random, 10 * SIZE, looped(random, 10 * SIZE, 100_003))
    assert_refused(distil(*decoy_link(random, 10 * SIZE, rows=rows), protocol=DECOY), "Alice's bits repeat")


@pytest.mark.parametrize("shift", [0, 1, -1])
@pytest.mark.parametrize("terms", [{"protocol": BB84()}, {"entropy_bits": 20_000}])
def test_bits_that_follow_their_bases(random, shift, terms):
    hers = coins(random, SIZE)
    rows = Rows.of(random, SIZE, np.roll(hers, shift), hers, test_share=0.5)
    assert_refused(distil(*rows.detections(), **terms), "bits")


@pytest.mark.parametrize("lag", [2, -2, 8, -32, 5001])
@pytest.mark.parametrize("test_share", [0.5, 0.35])
def test_bits_that_follow_the_bases_of_other_pulses(random, lag, test_share):
    bases = coins(random, SIZE, test_share)
    rows = Rows.of(random, SIZE, np.roll(bases, lag), bases)
    assert_refused(distil(*rows.detections(), protocol=BB84()), "depend on the bases")


def test_bits_that_follow_their_intensities(random):
    intensities = random.choice(3, SIZE, p=(0.5, 0.5, 0))
    rows = Rows.of(random, SIZE, intensities == 1)
    detections = Detections(rows.sent, rows.hers, intensities), rows.detections()[1]
    assert_refused(distil(*detections, protocol=DECOY), "depend on the bases or the intensities")


def test_three_state_data(random):
    hers = coins(random, SIZE, 0.3)
    rows = Rows.of(random, SIZE, coins(random, SIZE) & ~hers, hers)
    assert_refused(distil(*rows.detections(), protocol=BB84()), "only three states")


BASES = {
    "wave plates set by hand": lambda random: INDEX > 0.7 * SIZE,
    "alternating": lambda random: INDEX % 2,
    "every tenth": lambda random: INDEX % 10 == 0,
    "every thirty-seventh": lambda random: INDEX % 37 == 0,
    "held for a hundred pulses": lambda random: coins(random, SIZE // 100, 0.3).repeat(100),
    "an even loop": lambda random: looped(random, SIZE, 4096),
    "an uneven loop": lambda random: looped(random, SIZE, 4099, 0.1),
    "PRBS31": lambda random: prbs(random, SIZE),
    "no test in most of the block": lambda random: coins(random, SIZE, 0.3) & (INDEX < SIZE // 4),
}


@pytest.mark.parametrize("name", BASES)
@pytest.mark.parametrize("sites", [("hers",), ("his",), ("hers", "his")])
def test_bases_that_are_not_random(random, name, sites):
    rows = Rows.of(random, SIZE, **dict.fromkeys(sites, BASES[name](random)))
    assert_refused(distil(*rows.detections(), protocol=BB84()), "bases are not")


@pytest.mark.parametrize("shift", [0, 12_345])
@pytest.mark.parametrize("site", ["hers", "his"])
def test_bases_that_an_earlier_block_announced(random, site, shift):
    bases = coins(random, SIZE + shift, 0.3)
    assert distil(*Rows.of(random, SIZE, **{site: bases[:SIZE]}).detections(), protocol=BB84())[1].key
    again = Rows.of(random, SIZE, **{site: bases[shift:]})
    assert_refused(
        distil(*again.detections(), protocol=BB84()), "bases are not random", "some of them public"
    )


@pytest.mark.parametrize("kept", [0, 0.02, 0.3])
def test_pairs_that_coincide_only_in_like_detectors(random, kept):
    rows = Rows.of(random, 20_000)
    alike = (rows.hers == rows.his) & (rows.sent == rows.seen)
    rows = rows[alike | (random.random(alike.size) < kept)]
    assert_refused(distil(*rows.detections(), protocol=BB84()), "not independent", "delays")


@pytest.mark.parametrize("stated", [(0.65, 0.25, 0.1), (0.3, 0.6, 0.1), (0.6, 0.1, 0.3)])
def test_wrong_decoy_probabilities(random, stated):
    assert_refused(distil(*decoy_link(random, 5 * SIZE), protocol=stating(*stated)), "probabilities")


@pytest.mark.parametrize("held", [1, 1000])
def test_intensities_that_come_in_a_fixed_order(random, held):
    cycle = np.resize(np.array([0, 0, 1, 0, 2, 0, 1, 0, 0, 1]).repeat(held), 5 * SIZE)
    assert_refused(
        distil(*decoy_link(random, 5 * SIZE, intensities=cycle), protocol=DECOY), "intensities are not"
    )
