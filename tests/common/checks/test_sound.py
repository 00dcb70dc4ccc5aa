"""Sound links are left alone, and a modest fault costs a modest share of the key."""

import numpy as np
import pytest

from keymend import Detections, distil
from keymend.common.amplify.protocols import BB84
from keymend.lab.exchange import Exchange
from tests.common.checks import sound
from tests.common.checks.links import Rows


def test_no_sound_block_fails_a_check_or_is_charged():
    tally = sound.run(1500, seed=1, longest=300_000)
    assert tally["key"] > 400 and tally["key"] + tally["no_secret_key"] == 1500 and not tally["charged"]


@pytest.mark.parametrize("kind", sound.KINDS, ids=lambda kind: kind.__name__)
def test_a_long_sound_block_keeps_its_entropy(kind):
    held, terms = kind(np.random.default_rng(4), 2_000_000)
    report = distil(*held, **terms, method="polar")[1].report
    assert (report.defect_bits, report.defect) == (0, None)
    assert report.entropy_bits == (terms.get("entropy_bits") or report.estimate.entropy_bits) > 0


@pytest.mark.parametrize("basis", [0, None])
@pytest.mark.parametrize(
    ("size", "qber"), [(60_000, 0.02), (300_000, 0.01), (2_000_000, 0.02), (2_000_000, 0.05)]
)
def test_a_detector_at_nine_tenths_keeps_three_quarters_of_the_key(size, qber, basis):
    random, keys = np.random.default_rng(3), []
    for efficiency in 1, 0.9:
        rows = Rows.of(random, 2 * size, qber=qber).with_weak_detector(random, efficiency, basis=basis)[:size]
        keys.append(distil(*rows.detections(), protocol=BB84(), qber_hint=qber)[1])
    assert 0.75 * keys[0].secret_bits < keys[1].secret_bits < 0.95 * keys[0].secret_bits
    assert "the detector for bit 1" in keys[1].report.defect
    assert keys[1].report.entropy_bits == keys[1].report.estimate.entropy_bits - keys[1].report.defect_bits


def test_and_so_it_does_with_decoys():
    random, keys, size = np.random.default_rng(4), [], 3_000_000
    for efficiency in 1, 0.9:
        record = Exchange(sound.TWO_DECOYS).record(size * 11 // 10, random)
        kept = np.flatnonzero((record.seen == 0) | (random.random(record.seen.size) < efficiency))[:size]
        sent = Detections(record.sent[kept], record.alices_bases[kept], record.intensities[kept])
        seen = Detections(record.seen[kept], record.bobs_bases[kept])
        _, bob = distil(sent, seen, protocol=sound.TWO_DECOYS, method="ldpc-fast", qber_hint=0.02)
        keys.append(bob.secret_bits)
    assert 0.75 * keys[0] < keys[1] < 0.95 * keys[0]


def test_a_defect_makes_a_fixed_length_variable_and_must_leave_the_threshold():
    random = np.random.default_rng(5)
    terms = {"leak_budget": 40_000, "qber_hint": 0.02}
    reports = []
    for more in (
        {"entropy_bits": 150_000},
        {"entropy_bits": 100_000, "protocol": BB84()},
        {"entropy_bits": 125_000, "protocol": BB84()},
    ):
        rows = Rows.of(random, 400_000).with_weak_detector(random, 0.85, basis=None)
        reports.append(distil(*rows.detections(), **terms, **more)[1].report)
    own_bound, low, high = reports
    assert (own_bound.entropy_bits, own_bound.variable_length_bits) == (150_000 - own_bound.defect_bits, 56)
    assert (low.entropy_bits, low.variable_length_bits) == (100_000, 0)
    assert high.estimate.entropy_bits > 125_000 and "detector" in high.reason and "threshold" in high.reason


def test_the_hardware_pair_distils(outside_data):
    keys = [(outside_data / "hardware-pair" / f"{site}_key.bin").read_bytes() for site in ("Alice", "Bob")]
    alice, bob = distil(*keys, entropy_bits=50_000)
    assert alice.key == bob.key and bob.secret_bits > 12_000
    assert 0 < bob.report.defect_bits < 10_000  # its bits lean by 4 %, and that wanders
