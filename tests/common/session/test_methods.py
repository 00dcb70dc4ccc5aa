"""Every method, end to end in memory. Several cases are faults that users of other tools have reported."""

import json
from itertools import islice
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from keymend.common.bits import BitString
from keymend.common.block.methods import METHODS
from keymend.common.block.options import Options
from keymend.common.entropy import binary_entropy
from keymend.common.ldpc.decoder import BitDecoder, Run
from keymend.common.leakage.account import Limits
from keymend.common.wire.transcript import Role
from keymend.lab.channel import Channel
from tests.conversation import LIMITED, converse, keys, wrong_word

every_method = pytest.mark.parametrize("method", METHODS)


def flipped(bits, positions):
    return bits ^ BitString.pack(np.isin(np.arange(bits.size), positions))


def is_subsequence(part, whole):
    remaining = iter(whole)
    return all(bit in remaining for bit in part)


def run_link(channel, bits, blocks, **options):
    """Total efficiency and mean round trips, with one history."""
    history = {}
    talks = [
        converse(alice, bob, history=history, seed=number, **options)
        for number, (alice, bob) in enumerate(islice(channel.pairs(bits, 7), blocks))
    ]
    assert all(talk.keys[0] == talk.keys[1] for talk in talks)
    reports = [talk.report for talk in talks]
    spent = sum(report.leaked_bits + report.sampled_bits + report.discarded_bits for report in reports)
    return spent / sum(bits * binary_entropy(r.qber) for r in reports), np.mean(
        [r.round_trips for r in reports]
    )


@every_method
def test_the_key_is_alices_bits_in_order(method):
    alice, bob = keys(20_003, 0.03)
    talk = converse(alice, bob, method=method, sample_bits=500)
    report, (key, bobs) = talk.report, talk.keys
    assert key == bobs and key.size == report.key_bits == 20_003 - 500 - report.discarded_bits
    assert (report.discarded_bits > 0) == (method == "winnow")
    assert is_subsequence(key.unpack().tolist(), alice.unpack().tolist())
    assert {**vars(report), "seconds": 0} == {**vars(talk.outcomes[1].report), "seconds": 0}


@every_method
def test_errors_are_counted_exactly(method):
    alice, bob = keys(20_000, 0.05)
    assert (
        converse(alice, bob, method=method, qber_hint=0.05).report.corrected_errors == (alice ^ bob).count()
    )


@every_method
@pytest.mark.parametrize("bits", [1, 2, 7, 63, 64, 65, 129, 1000, 4095, 4096, 4097])
def test_short_blocks(method, bits):
    alice, _ = keys(bits, 0)
    talk = converse(alice, flipped(alice, range(6, bits, 50)), method=method)
    assert talk.keys[0] == talk.keys[1]


@pytest.mark.parametrize(
    ("method", "frame"),
    [("ldpc", 1 << 20), ("ldpc-fast", 1 << 17), ("ldpc-classic", 180_000), ("cascade", 1 << 20)],
)
@pytest.mark.parametrize("beyond", [-1, 0, 1])
def test_lengths_one_off_a_frame(method, frame, beyond):
    alice, bob = keys(frame + beyond, 0.07)
    talk = converse(alice, flipped(bob, [alice.size - 1]), method=method, qber_hint=0.07)
    assert talk.keys == (alice, alice)
    assert talk.report.efficiency < 1.25


@settings(max_examples=150)
@given(
    st.sampled_from(list(METHODS)),
    st.integers(1, 6000),
    st.floats(0, 0.5),
    st.none() | st.floats(0, 0.15),
    st.integers(0, 999),
)
def test_keys_are_equal_or_there_are_none(method, bits, qber, hint, seed):
    talk = converse(*keys(bits, qber, seed), method=method, qber_hint=hint, seed=seed)
    if talk.error:
        assert talk.error.reason in ("qber_limit", "leak_cap", "reveal_limit")
    else:
        assert talk.keys[0] == talk.keys[1]


@settings(max_examples=100)
@given(st.integers(500, 40_000), st.floats(0, 0.08), st.none() | st.floats(0, 0.1), st.integers(0, 999))
def test_ldpc_recovers_from_any_hint(bits, qber, hint, seed):
    alice, bob = keys(bits, qber, seed)
    assert converse(alice, bob, qber_hint=hint, seed=seed).keys == (alice, alice)


@every_method
def test_identical_keys_have_no_efficiency_and_no_nan(method):
    alice, _ = keys(10_000, 0)
    report = converse(alice, alice, method=method).report
    assert (report.corrected_errors, report.qber, report.efficiency, report.net_efficiency) == (
        0,
        0,
        None,
        None,
    )
    assert "NaN" not in json.dumps(report.to_dict())


@every_method
def test_a_hint_of_zero_fixes_one_flip(method):
    alice, _ = keys(50_000, 0)
    talk = converse(alice, flipped(alice, [777]), method=method, qber_hint=0)
    assert talk.report.corrected_errors == 1 and talk.keys[0] == talk.keys[1]


@every_method
@pytest.mark.parametrize("hint", [None, 0.02])
@pytest.mark.parametrize("relation", ["unrelated", "inverted"])
def test_unrelated_keys_fail(method, hint, relation):
    alice, bob = keys(10_000, 0.5)
    talk = converse(
        alice,
        bob if relation == "unrelated" else flipped(alice, range(10_000)),
        method=method,
        qber_hint=hint,
    )
    assert (
        talk.error.reason in ("qber_limit", "leak_cap", "reveal_limit", "verification_failed")
        and not talk.outcomes
    )
    assert "bit order" in talk.error.detail and "sifted" in talk.error.detail
    assert talk.alice.account.spent_bits <= (1 if METHODS[method].low_rate else 0.8) * 10_000 + 512


@every_method
def test_a_wrong_word_is_never_accepted(method):
    with wrong_word(times=1000):
        talk = converse(*keys(20_000, 0.03), method=method, qber_hint=0.03)
    assert talk.error is not None and not any(message.HasField("done") for message in talk.parsed(Role.BOB))


@pytest.mark.parametrize(("bits", "method"), [(1 << 17, "ldpc"), (1 << 19, "ldpc-fast")])
@pytest.mark.parametrize("unsatisfied_checks", [0, 2])
def test_a_few_wrong_bits_cost_little(bits, method, unsatisfied_checks):
    """The first frame's decoder ends five bits off, whether it knows it or not."""
    run, spoiled = BitDecoder.run, []

    def stuck(self, row_ends, syndrome, *limits):
        result = run(self, row_ends, syndrome, *limits)
        spoiled.append(syndrome.tobytes())
        if syndrome.tobytes() != spoiled[0]:
            return result
        pattern = result.pattern.copy()
        pattern[[3, 50, 400, 999, 1500]] ^= np.uint64(1 << 9)
        return Run(pattern, result.iterations, unsatisfied_checks, unsatisfied_checks)

    pair = keys(bits, 0.05)
    plain = converse(*pair, method=method, qber_hint=0.055).report
    with mock.patch.object(BitDecoder, "run", stuck):
        talk = converse(*pair, method=method, qber_hint=0.055)
    assert talk.keys[0] == talk.keys[1]
    assert 0 < talk.report.leaked_bits - plain.leaked_bits < 500


@pytest.mark.parametrize("method", ["ldpc", "ldpc-classic"])
def test_reveals_are_limited_on_request(method):
    pair = keys(90_000, 0.07)
    assert converse(*pair, method=method, qber_hint=0.062).report.round_trips > 2
    talk = converse(*pair, method=method, qber_hint=0.055, max_reveals=0)
    assert talk.error.reason == "reveal_limit" and len(talk.messages) == 2
    assert "raise max_reveals" in talk.error.remedy
    assert converse(*pair, method=method, qber_hint=0.07, max_reveals=0).report.round_trips == 2


def test_alice_holds_the_limit_on_reveals_whatever_bob_believes():
    def hide_limit(message):
        if hasattr(message, "accept") and message.HasField("accept"):
            message.accept.ClearField("max_reveals")

    talk = converse(
        *keys(30_000, 0.05), qber_hint=0.02, max_reveals=0, bob_options=Options(), alter=hide_limit
    )
    assert talk.error.reason == "reveal_limit" and len(talk.parsed(Role.ALICE)) == 1


@pytest.mark.parametrize("method", LIMITED)
def test_the_qber_limit_holds(method):
    limits = Limits(qber_limit=0.04)
    assert converse(*keys(20_000, 0.05), method=method, qber_hint=0.04, limits=limits).error.reason in (
        "qber_limit",
        "reveal_limit",
    )
    refused = converse(*keys(20_000, 0.01), method=method, qber_hint=0.05, limits=limits)
    assert refused.error.reason == "qber_limit" and refused.alice.account.spent_bits == 0


@pytest.mark.parametrize("sample_bits", [1, 8, 64])
def test_a_vague_sample_does_not_push_classic_over_the_cap(sample_bits):
    talk = converse(*keys(20_000, 0.02), method="ldpc-classic", sample_bits=sample_bits)
    assert talk.keys[0] == talk.keys[1]


def test_differences_between_the_sides_are_named():
    alice, bob = keys(5000, 0.02)
    assert str(converse(alice, keys(4999, 0)[1]).error) == "length_mismatch: Alice holds 5000 bits, Bob 4999"
    assert (
        str(converse(alice, bob, bob_options=Options("winnow")).error)
        == "method_mismatch: Alice runs ldpc, Bob winnow"
    )
    assert (
        converse(alice, bob, sample_bits=5, bob_options=Options(sample_bits=6)).error.reason
        == "option_mismatch"
    )
    assert converse(alice, bob, bob_options=Options(sample_bits=6)).report.sampled_bits == 6


def test_different_codes_are_named_not_decoded():
    def another_code(message):
        if hasattr(message, "answer") and message.answer.ldpc.HasField("code"):
            message.answer.ldpc.code.fingerprint = bytes(8)

    assert converse(*keys(5000, 0.02), alter=another_code).error.reason == "code_mismatch"


def test_rate_and_length_may_change_from_block_to_block():
    history = {}
    for seed, (bits, qber) in enumerate(
        [(70_000, 0.11), (9000, 0.004), (70_000, 0.01), (200_000, 0.12), (300, 0.02)]
    ):
        alice, bob = keys(bits, qber, seed)
        assert converse(alice, bob, history=history).keys == (alice, alice)


@pytest.mark.parametrize(("qber", "bound"), [(0.005, 1.16), (0.02, 1.085), (0.065, 1.06), (0.11, 1.05)])
def test_ldpc_efficiency(qber, bound):
    efficiency, round_trips = run_link(Channel(qber), 1 << 18, 25)
    assert 1 < efficiency < bound and round_trips <= 4


def test_ldpc_on_a_link_that_wanders_and_jumps():
    assert run_link(Channel(0.01, wander_to=0.04, jump_to=0.08), 1 << 16, 300)[0] < 1.13


def test_bursts_drift_and_periodic_errors_do_not_hurt():
    size, random = 1 << 18, np.random.default_rng(5)
    alice, _ = keys(size, 0)
    positions = np.arange(size)
    for chances in (positions < size // 16) * 0.48, positions / size * 0.06, (positions % 16 == 3) * 0.48:
        bob = alice ^ BitString.pack(random.random(size) < chances)
        assert converse(alice, bob, qber_hint=0.03).report.efficiency < 1.09


def test_round_trips_do_not_grow_with_length():
    assert converse(*keys(20_000_000, 0.02), method="ldpc-fast", qber_hint=0.02).report.round_trips <= 5


@pytest.mark.parametrize(("qber", "published"), [(0.01, 1.135), (0.05, 1.182), (0.08, 1.216)])
def test_cascade_is_at_full_strength(qber, published):
    efficiency, round_trips = run_link(Channel(qber), 1 << 16, 8, method="cascade", qber_hint=qber)
    assert efficiency == pytest.approx(published, abs=0.02) and round_trips <= 70
    assert 1 < run_link(Channel(qber), 1 << 16, 6, method="cascade-optimised", qber_hint=qber)[0] < 1.05


@pytest.mark.parametrize("qber", [0.055, 0.08, 0.11])
def test_classic_meets_the_papers_claim(qber):
    talk = converse(*keys(180_000, qber), method="ldpc-classic", qber_hint=qber, sample_bits=0, max_reveals=0)
    told = talk.parsed(Role.ALICE)[0].answer.ldpc
    assert 64 * told.framing.columns == 200_000 and told.code.punctured_bits <= 20_000
    assert talk.report.leaked_bits / (180_000 * binary_entropy(qber)) <= 1.1
