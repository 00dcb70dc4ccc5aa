"""Sifting and the test, against numpy and against a recount of the wire."""

import math
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from keymend import Detections, bounds
from keymend.common import _native
from keymend.common.amplify.protocols import BB84
from keymend.common.bits import BitString
from keymend.common.block.options import Options
from keymend.common.leakage.account import Limits
from keymend.common.sifting.subset import random_subset
from keymend.common.wire.transcript import Role
from keymend.v1 import peer_pb2 as wire
from tests.conversation import LIMITED, converse, keys, seeded
from tests.recount import assert_counted, hashed_bits, pulses_in, sifted_rows
from tests.sifting import ONE_DECOY, PROTOCOLS, converse_on, record_of

SIZE = 200_003


def sifting_of(talk):
    return talk.parsed(Role.BOB)[1].bases, talk.parsed(Role.ALICE)[1].sifted


@pytest.mark.parametrize("protocol", PROTOCOLS.values(), ids=PROTOCOLS)
@pytest.mark.parametrize("method", LIMITED)
def test_the_counts_are_those_of_the_arrays_and_of_the_wire(method, protocol):
    record = record_of(protocol, SIZE, 0.004)
    talk = converse_on(record.detections(), protocol, method=method)
    report, sifting, matched = talk.report, talk.report.sifting, record.alices_bases == record.bobs_bases
    assert talk.keys[0] == talk.keys[1]
    assert report.to_dict() | {"seconds": 0} == talk.outcomes[1].report.to_dict() | {"seconds": 0}
    assert_counted(report, talk.messages)

    def by_intensity(rows):
        return tuple(np.bincount(record.intensities[rows], minlength=record.intensities.max() + 1))

    key, test, wrong = (
        matched & (record.bobs_bases == 0),
        matched & (record.bobs_bases == 1),
        record.sent != record.seen,
    )
    assert (sifting.key_detections, sifting.test_detections) == (by_intensity(key), by_intensity(test))
    assert sifting.mismatched + sifting.tested + report.input_bits == sifting.detections == SIZE
    if protocol is None:
        assert report.input_bits == matched.sum()
        if not report.sampled_bits + report.discarded_bits:
            assert np.array_equal(talk.keys[1].unpack(), record.sent[matched])
        return
    assert (sifting.test_errors, report.corrected_errors) == (by_intensity(test & wrong), (key & wrong).sum())
    assert sifting.key_errors == (by_intensity(key & wrong) if protocol is ONE_DECOY else ())
    assert talk.outcomes[1].tally == (sifting.key_detections, by_intensity(key & wrong))
    if isinstance(protocol, BB84):
        bound = bounds.bb84(key.sum(), test.sum(), (test & wrong).sum() / test.sum())
    else:
        counts = sifting.key_detections, sifting.test_detections, sifting.test_errors
        source = protocol.intensities, protocol.probabilities
        bound = bounds.decoy(*source, *counts, protocol.epsilon_sec, key_errors=by_intensity(key & wrong))
    assert (report.entropy_bits, report.epsilon_pa) == pytest.approx(bound, rel=1e-12)
    assert report.secret_bits == hashed_bits(talk.messages, bound.entropy_bits) > 0
    assert report.epsilon_total == pytest.approx(protocol.epsilon_sec + report.epsilon_correct)


@pytest.mark.parametrize(("protocol", "more"), [(None, 1), (BB84(), 2)])
def test_sifting_takes_a_round_trip_and_the_test_another(protocol, more):
    sifted = converse_on(record_of(BB84(), 20_000).detections(), protocol, qber_hint=0.03).report
    assert (
        sifted.round_trips
        == converse(*keys(sifted.input_bits, 0.01), qber_hint=0.03).report.round_trips + more
    )


def test_bases_serve_as_classes():
    random, memory = np.random.default_rng(1), ({}, {})
    for _ in range(3):
        bits, bases = random.integers(0, 2, (2, 100_000))
        seen = bits ^ (random.random(bits.size) < np.where(bases, 0.06, 0.002))
        pair = Detections(bits, bases), Detections(seen, bases)
        talk = converse_on(pair, history=memory[0], bobs_memory=memory[1])
    assert talk.report.efficiency < 1 and talk.outcomes[1].tally[0] == tuple(np.bincount(bases))


@pytest.mark.parametrize(("alice_has", "bob_has"), [(1, 0.1), (0.6, 0.7), (0.999, 0.999), (0.05, 1)])
@pytest.mark.parametrize("first", [0, 2**63 - 40_000])
def test_the_sites_keep_the_pulses_that_both_hold(alice_has, bob_has, first):
    record, random = record_of(None, 40_000), np.random.default_rng(2)
    hers, his = (np.flatnonzero(random.random(40_000) < share) for share in (alice_has, bob_has))
    numbers = [None if rows.size == 40_000 and not first else rows + first for rows in (hers, his)]
    sent = Detections(record.sent[hers], record.alices_bases[hers], record.intensities[hers], numbers[0])
    talk = converse_on((sent, Detections(record.seen[his], record.bobs_bases[his], pulses=numbers[1])))
    both = np.intersect1d(hers, his)
    kept = both[record.alices_bases[both] == record.bobs_bases[both]]
    assert all(np.array_equal(key.unpack(), record.sent[kept]) for key in talk.keys)
    assert [each.report.sifting.unpaired for each in talk.outcomes] == [
        hers.size - both.size,
        his.size - both.size,
    ]
    bases, sifted = sifting_of(talk)
    assert np.array_equal(pulses_in(bases)[sifted_rows(bases, sifted)[0]], kept + first)
    assert_counted(talk.report, talk.messages)


@pytest.mark.parametrize(
    "protocol", [BB84(key_bits=70_000, test_bits=20_000), replace(ONE_DECOY, key_bits=70_000)]
)
def test_a_fixed_length_is_the_same_for_every_block_and_its_subset_is_fresh(protocol):
    talks = [
        converse_on(
            record_of(protocol, SIZE, 0.004, seed).detections(),
            protocol,
            12_000,
            9000,
            qber_hint=0.005,
            random=seeded(run),
        )
        for run, seed in enumerate((1, 1, 2))
    ]
    for talk in talks:
        report, (key, _) = talk.report, sifted_rows(*sifting_of(talk))
        assert (report.input_bits, report.entropy_bits, report.variable_length_bits) == (70_000, 12_000, 0)
        assert report.secret_bits == hashed_bits(talk.messages) == int(3000 - report.hashing_bits)
        assert report.sifting.surplus > 10_000 and np.mean(key > SIZE / 2) == pytest.approx(0.5, abs=0.02)
    assert sifting_of(talks[0])[1].subset != sifting_of(talks[1])[1].subset


def test_the_margin_is_for_the_test_bits_that_were_fixed():
    report = converse_on(record_of(BB84(), SIZE).detections(), BB84(key_bits=70_000, test_bits=5000)).report
    rate = report.sifting.test_errors[0] / report.sifting.tested
    assert report.entropy_bits == pytest.approx(bounds.bb84(70_000, 5000, rate).entropy_bits)


@pytest.mark.parametrize(("entropy_bits", "leak_budget"), [(None, 15_000), (40_000, None)])
def test_a_length_that_is_only_half_fixed_pays_for_varying(entropy_bits, leak_budget):
    talk = converse_on(record_of(BB84(), SIZE).detections(), BB84(), entropy_bits, leak_budget)
    assert talk.report.variable_length_bits == 56
    assert talk.report.secret_bits == hashed_bits(talk.messages, talk.report.estimate.entropy_bits)


@pytest.mark.parametrize(
    ("size", "qber", "terms", "cause"),
    [
        (SIZE, 0.25, {}, "over the qber_limit"),
        (SIZE, 0.12, {}, "corrected, at a QBER of 12.0%"),
        (SIZE, 0.01, {"entropy_bits": 80_000}, "under the threshold of 80000"),
        (SIZE, 0.01, {"leak_budget": 80_000}, "80000 of leak_budget"),
        (300, 0.01, {}, "too noisy or too short"),
    ],
)
def test_a_hopeless_block_fails_before_correction(size, qber, terms, cause):
    talk = converse_on(record_of(BB84(), size, qber).detections(), BB84(), **terms)
    assert talk.error.reason == "no_secret_key" and cause in talk.error.detail
    assert talk.alice.account.disclosed_bits == talk.bob.account.disclosed_bits == 0
    assert talk.alice.attempt.measured.estimate == talk.bob.attempt.measured.estimate is not None


def test_a_clean_key_basis_gives_a_key_beside_a_noisy_test():
    record = record_of(BB84(), SIZE, 0.13)
    detections = replace(record, seen=np.where(record.bobs_bases, record.seen, record.sent)).detections()
    assert "qber_hint" in converse_on(detections, BB84()).error.detail
    assert converse_on(detections, BB84(), qber_hint=0.002, bob_options=Options()).report.secret_bits > 20_000


def test_the_cap_is_a_share_of_the_sifted_bits():
    talk = converse_on(record_of(None, 40_000, 0.05).detections(), limits=Limits(leak_cap=0.2))
    assert (
        talk.error.reason == "leak_cap"
        and talk.alice.account.spent_bits <= 0.2 * talk.alice.attempt.prepared.key.size + 512
    )


def _in(part, change):
    def alter(message):
        if part in {described.name for described, _ in message.ListFields()}:
            change(getattr(message, part))

    return alter


def _with_a_sample_for_sifting(message):
    if isinstance(message, wire.AliceMessage) and message.HasField("accept"):
        message.accept.sifts, message.sample_bits = False, 9


FAULTS = {
    "Alice estimates": _in("test", lambda test: setattr(test, "entropy_bits", test.entropy_bits + 1)),
    "bits of test": _in("test", lambda test: test.ClearField("bits")),
    "not of the size announced": _in("bases", lambda bases: setattr(bases, "pulses", b"\1")),
    "intensities are unknown": _in("sifted", lambda sifted: setattr(sifted, "intensity_count", 3)),
    "not of the size agreed": _in(
        "sifted", lambda it: setattr(it.subset, "data", bytes(len(it.subset.data)))
    ),
    "sifts exactly when": _with_a_sample_for_sifting,
    "errors by intensity": _in("done", lambda done: setattr(done, "decoy_errors", done.corrected_errors + 1)),
    "makes the secret key": _in("done", lambda done: setattr(done, "decoy_errors", 0)),
}


@pytest.mark.parametrize("cause", FAULTS)
def test_a_faulty_peer_is_caught(cause):
    detections = record_of(ONE_DECOY, SIZE, 0.004).detections()
    talk = converse_on(detections, replace(ONE_DECOY, key_bits=80_000), alter=FAULTS[cause])
    assert talk.error.reason == "protocol_error" and cause in talk.error.detail


@given(st.binary(max_size=70), st.data(), st.booleans())
def test_masks_take_bits_out_and_put_them_back(data, more, portable):
    kinds = st.sampled_from([0, 255]) | st.integers(0, 255)
    mask = bytes(more.draw(st.lists(kinds, min_size=len(data), max_size=len(data))))
    bits, marks = (np.unpackbits(np.frombuffer(each, np.uint8)) for each in (data, mask))
    dense = BitString(*_native.gather_marked(data, mask, portable))
    assert dense == BitString.pack(bits[marks == 1])
    assert _native.scatter_marked(dense.data, mask, portable) == np.packbits(bits & marks).tobytes()


@pytest.mark.parametrize(("size", "count"), [(5, 2), (6, 5), (4, 4), (9, 1)])
def test_every_subset_is_as_likely(size, count, monkeypatch):
    random = seeded()
    drawn = Counter(random_subset(size, count, random) for _ in range(3000))
    assert {subset.count() for subset in drawn} == {count} and len(drawn) == math.comb(size, count)
    assert all(abs(times - 3000 / len(drawn)) < 4 * math.sqrt(3000 / len(drawn)) for times in drawn.values())
