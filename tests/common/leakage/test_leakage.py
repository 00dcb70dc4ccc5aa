"""The leak count against the transcript: recounted, and bounded from below by rank over GF(2)."""

import random
from dataclasses import replace
from unittest import mock

import numpy as np
import pytest

from keymend.alice.session import AliceSession
from keymend.common import _native
from keymend.common.amplify.protocols import BB84
from keymend.common.bits import BitString
from keymend.common.block.methods import METHODS
from keymend.common.block.options import Options
from keymend.common.block.report import Report
from keymend.common.block.seeds import sample_mask
from keymend.common.entropy import binary_entropy
from keymend.common.errors import BlockError
from keymend.common.leakage.account import Account, Limits
from keymend.common.leakage.disclosed import Disclosed
from keymend.common.session.attempt import Context
from keymend.common.sifting import exchange
from keymend.common.wire.transcript import Role
from keymend.v1 import peer_pb2 as wire
from tests.conversation import LIMITED, block_from, converse, input_from, keys, seeded, tree_from, wrong_word
from tests.recount import assert_counted, recount
from tests.sifting import converse_on, record_of

SITUATIONS = {
    "cold": {},
    "hint": {"qber_hint": 0.03},
    "low hint": {"qber_hint": 0.024},
    "sample": {"sample_bits": 700},
}


@pytest.mark.parametrize("situation", SITUATIONS)
@pytest.mark.parametrize("method", METHODS)
def test_both_reports_match_a_recount(method, situation):
    talk = converse(*keys(50_001, 0.03), method=method, **SITUATIONS[situation])
    assert talk.keys[0] == talk.keys[1]
    for outcome in talk.outcomes:
        assert_counted(outcome.report, talk.messages)


@pytest.mark.parametrize("method", ["ldpc", "ldpc-fast", "ldpc-classic", "cascade"])
def test_recount_over_several_frames(method):
    talk = converse(*keys(1_100_003, 0.06), method=method, qber_hint=0.057)
    assert_counted(talk.report, talk.messages)


@pytest.mark.parametrize("method", METHODS)
def test_every_tag_is_charged(method):
    with wrong_word():
        talk = converse(*keys(30_000, 0.03), method=method, qber_hint=0.025)
    tags = [message.key_hash.hash_key for message in talk.parsed(Role.ALICE) if message.HasField("key_hash")]
    assert len(set(tags)) == len(tags) >= 2
    assert_counted(talk.report, talk.messages)
    assert 2**-41 < talk.report.epsilon_correct <= 1e-12


@pytest.mark.parametrize("method", LIMITED)
def test_a_block_stopped_by_the_cap_reports_just_what_was_sent(method):
    talk = converse(*keys(40_000, 0.08), method=method, qber_hint=0.04, limits=Limits(leak_cap=0.3))
    assert talk.error.reason in ("leak_cap", "reveal_limit")
    account, counted = talk.alice.account, recount(talk.messages)
    assert (account.leaked_bits, account.discarded_bits) == (
        counted["leaked_bits"],
        counted["discarded_bits"],
    )
    assert 0 < account.spent_bits <= 0.3 * 40_000 + 512


def test_a_retry_that_passes_the_cap_blames_the_earlier_attempts():
    account = Account(block_from("b", keys(40_000, 0)[0], Options()), Limits(), Disclosed(20_000), 0)
    with pytest.raises(BlockError, match=r"earlier attempts disclosed 20000 of them; discard the block$"):
        account.charge(leaked=20_000)


@pytest.mark.parametrize(
    ("qber", "shown"),
    [(0.2, "20.0%, over the limit of 15.0%"), (0.15004, "15.004%, over the limit of 15.000%")],
)
def test_a_qber_is_shown_to_differ_from_the_limit_but_only_at_this_site(qber, shown):
    with pytest.raises(BlockError) as raised:
        Limits().check_qber(qber, "found")
    assert raised.value.problem == f"found {shown}"
    assert raised.value.for_peer()[0] == "the QBER is over the limit of 15.0%"


def test_the_report_follows_its_definitions():
    alice, bob = keys(30_000, 0.04)
    talk = converse(alice, bob, sample_bits=1000)
    report, h = talk.report, binary_entropy(talk.report.qber)
    assert (report.input_bits, report.sampled_bits, report.key_bits) == (30_000, 1000, 29_000)
    assert report.corrected_errors == (talk.keys[0] ^ talk.outcomes[0].key(input_from(bob))).count()
    assert report.qber == report.corrected_errors / 29_000
    assert report.efficiency == pytest.approx(report.leaked_bits / (29_000 * h))
    assert report.net_efficiency == pytest.approx((1000 + report.leaked_bits) / (30_000 * h))


def rank(vectors):
    basis = {}
    for vector in vectors:
        while vector and vector.bit_length() in basis:
            vector ^= basis[vector.bit_length()]
        if vector:
            basis[vector.bit_length()] = vector
    return len(basis)


def replay(talk, bits, fill, fill_size):
    """All that Alice says but her tags, as one number, had she held these bits and this private fill."""
    said = tested = b""

    def token_bytes(count):
        return fill.to_bytes(count) if count == fill_size else bytes(count)

    block = replace(talk.alice.block, data=replace(talk.alice.block.data, bits=bits))
    alice = AliceSession(block, Context(Limits(), {}, random=token_bytes), talk.alice.attempt.agreement.seed)
    # The checks are not linear, and would refuse such plain bits. Their verdict is charged as feedback.
    with mock.patch.object(exchange, "examine_detections", return_value=None):
        for message in talk.parsed(Role.BOB)[:-1]:
            if message.HasField("sample"):
                # The worst case: Bob's sample is Alice's.
                message.sample.data = sample_of(talk, bits).data
                said += message.sample.data
            if message.HasField("test"):
                # Bob's errors stay as they were.
                shown = next(
                    each.sifted.test_bits.data for each in talk.parsed(Role.ALICE) if each.HasField("sifted")
                )
                message.test.bits.data = _native.xor(_native.xor(message.test.bits.data, shown), tested)
            reply = alice.receive(message)
            answer, tested = reply.answer, reply.sifted.test_bits.data
            said += tested
            said += answer.ldpc.probe.parities + answer.cascade.parities.data
            said += answer.winnow.syndromes.data + answer.winnow.parities.data
            said += b"".join(reveal.lanes.data + reveal.checks for reveal in answer.polar.reveals)
            said += b"".join(reveal.parities + reveal.checks for reveal in answer.tree.reveals)
            for reveal in answer.ldpc.reveals:
                said += (
                    reveal.parities
                    + reveal.punctured_values.data
                    + np.array(reveal.power_sums, "u4").tobytes()
                )
    return int.from_bytes(said)


def sample_of(talk, bits):
    return bits.where(sample_mask(talk.alice.attempt.agreement.seed, bits.size, talk.report.sampled_bits), 1)


def punctured_bits(talk):
    return max(message.answer.ldpc.code.punctured_bits for message in talk.parsed(Role.ALICE))


def fill_bytes(talk):
    return -(-punctured_bits(talk) // 8)


def information_about_key(talk):
    """I(key; transcript) = rank(everything) - rank(what is not key), as the transcript is linear."""
    size = talk.alice.block.size
    zero = BitString.pack(np.zeros(size, np.uint8))
    fill_size = fill_bytes(talk)
    offset = replay(talk, zero, 0, fill_size)
    units = [BitString.pack(np.arange(size) == position) for position in range(size)]
    columns = [replay(talk, unit, 0, fill_size) ^ offset for unit in units]
    fills = [replay(talk, zero, 1 << bit, fill_size) ^ offset for bit in range(8 * fill_size)]

    chosen = random.Random(1).sample(range(size), size // 2)
    summed = offset
    for position in chosen:
        summed ^= columns[position]
    assert replay(talk, BitString.pack(np.isin(np.arange(size), chosen)), 0, fill_size) == summed, (
        "not linear"
    )

    outcome = replace(talk.outcomes[0], report=Report(**Report.to_dict(talk.report)))
    dropped = [
        column
        for unit, column in zip(units, columns, strict=True)
        if not outcome.key(replace(talk.alice.block.data, bits=unit)).count()
    ]
    assert len(dropped) == size - talk.report.key_bits
    return rank(columns + fills) - rank(dropped + fills)


def verification_bits(talk):
    return sum(range(41, 41 + sum(message.HasField("key_hash") for message in talk.parsed(Role.ALICE))))


RANK_CASES = {
    "splitting": ("ldpc", 1500, {"qber_hint": 0.01, "sample_bits": 100}),
    "probe": ("ldpc", 4200, {}),
    "fast": ("ldpc-fast", 1000, {"qber_hint": 0.02}),
    "punctured": ("ldpc-classic", 2880, {"qber_hint": 0.052, "sample_bits": 0}),
    "polar": ("polar", 1500, {"qber_hint": 0.015, "sample_bits": 100}),
    "probed": ("polar", 4200, {}),
    "soft": ("ldpc-soft", 2000, {"qber_hint": 0.01}),
    "cascade": ("cascade", 500, {"qber_hint": 0.05, "sample_bits": 40}),
    "optimised": ("cascade-optimised", 400, {"qber_hint": 0.05}),
    "winnow": ("winnow", 600, {"qber_hint": 0.05}),
}


@pytest.mark.parametrize("case", RANK_CASES)
def test_the_transcript_says_no_more_than_is_counted(case):
    method, bits, options = RANK_CASES[case]
    # The forced mismatch brings in each method's last resort: power sums, a reveal, or more passes.
    with wrong_word():
        talk = converse(*keys(bits, 0.05), method=method, **options)
    answers = [message.answer.ldpc for message in talk.parsed(Role.ALICE)]
    reveals = [reveal for answer in answers for reveal in answer.reveals]
    assert any(answer.HasField("probe") for answer in answers) == (case == "probe")
    assert any(reveal.power_sums for reveal in reveals) == (method in ("ldpc", "ldpc-fast", "ldpc-soft"))
    assert any(reveal.HasField("punctured_values") for reveal in reveals) == (case == "punctured")

    # A tag is not linear, so it is granted its whole length.
    said = information_about_key(talk) + verification_bits(talk)
    assert said <= talk.report.leaked_bits
    assert said >= 0.8 * talk.report.leaked_bits


def test_the_tree_says_no_more_than_is_counted():
    with tree_from(1):
        with wrong_word():
            talk = converse(*keys(6000, 0.02), method="ldpc-fast", qber_hint=0.01)
        reveals = [reveal for message in talk.parsed(Role.ALICE) for reveal in message.answer.tree.reveals]
        assert len(reveals) > 2 and reveals[-1].afresh
        said = information_about_key(talk) + verification_bits(talk)
    assert 0.8 * talk.report.leaked_bits <= said <= talk.report.leaked_bits


@pytest.mark.parametrize("protocol", [None, BB84(0.5)], ids=["both bases", "with a test"])
@pytest.mark.parametrize("method", ["ldpc", "polar", "cascade"])
def test_sifting_and_the_test_say_nothing_of_the_key(method, protocol):
    detections = record_of(protocol, 2400, test_share=0.45).detections()
    talk = converse_on(detections, protocol, method=method, qber_hint=0.01)
    assert (
        0.8 * talk.report.leaked_bits
        <= information_about_key(talk) + verification_bits(talk)
        <= talk.report.leaked_bits
    )


def test_punctured_values_are_private():
    """With the same seed and key, only the OS's randomness can make two syndromes differ."""
    first, second = (
        converse(*keys(20_000, 0.06), method="ldpc-classic", qber_hint=0.06, random=seeded(n)) for n in (1, 2)
    )
    answers = [talk.parsed(Role.ALICE)[0].answer.ldpc for talk in (first, second)]
    assert answers[0].code == answers[1].code and answers[0].code.punctured_bits > 64
    assert answers[0].reveals[0].parities != answers[1].reveals[0].parities


@pytest.mark.parametrize("method", ["ldpc", "ldpc-fast", "ldpc-classic"])
def test_bob_sends_only_the_sample_coarse_sizes_and_a_count(method):
    talk = converse(*keys(60_000, 0.05), method=method, qber_hint=0.04, sample_bits=64)
    _, sample, *asks, done = talk.parsed(Role.BOB)
    assert sample.sample.size == 64 and asks
    for message in asks:
        assert len(message.ask.ldpc.sizes) == 1 and message.ByteSize() <= 9
    report = talk.report
    counts = {"corrected_errors": report.corrected_errors, "leaked_bits": report.leaked_bits}
    assert done.done == wire.Done(**counts, quantised_entropy=255 * (method in ("ldpc", "ldpc-fast")))
