"""Two sessions that distil, in memory."""

import math

import numpy as np
import pytest

from keymend import amplify
from keymend.common.amplify.length import Terms
from keymend.common.bits import system_random
from keymend.common.block.methods import METHODS
from keymend.common.block.outcome import Outcome
from keymend.common.block.report import Report
from keymend.common.errors import Reason
from keymend.common.session.refill import most_refill_pads
from keymend.common.wire.transcript import Role
from keymend.v1 import peer_pb2 as wire
from tests.conversation import block_from, converse, input_from, keys, wrong_word
from tests.recount import assert_counted, hashed_bits, recount

KEYS = keys(20_003, 0.02)
TERMS = Terms(18_000.5)


def distil(terms=TERMS, bobs_terms=None, **options):
    return converse(*KEYS, terms=(terms, bobs_terms or terms), **options)


def said(talk):
    counted = recount(talk.messages)
    return sum(counted.get(f"{kind}_bits", 0) for kind in ("leaked", "feedback", "sampled", "discarded"))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("sample_bits", [0, 500])
def test_the_key_is_the_hash_of_the_reconciled_one_and_as_long_as_the_wire_allows(method, sample_bits):
    with wrong_word():
        talk = distil(method=method, sample_bits=sample_bits)
    outcome, report, done = talk.outcomes[0], talk.report, talk.parsed(Role.BOB)[-1].done
    assert_counted(report, talk.messages)
    assert report.secret_bits == hashed_bits(talk.messages) > 5000
    assert report.disclosed_bits == said(talk) + report.sample_error_bits
    assert (report.sample_error_bits > 0) == (sample_bits > 0)
    charged = report.disclosed_bits + report.variable_length_bits + report.hashing_bits
    assert report.secret_bits == math.floor(report.entropy_bits - charged)
    assert report.to_dict() | {"seconds": 0} == talk.outcomes[1].report.to_dict() | {"seconds": 0}

    plain = Outcome(Report(**Report.to_dict(report)), outcome.seed, discards=outcome.discards)
    expected = amplify(plain.key(input_from(KEYS[0])).unpack(), done.hash_seed.data, report.secret_bits)
    assert all(np.array_equal(key.unpack(), expected) for key in talk.keys)


def test_each_attempt_has_a_seed_of_its_own():
    first, second = (distil(random=system_random).outcomes[0].hash_seed for _ in range(2))
    assert len(first) == 2501 and first != second


@pytest.mark.parametrize("lower", [0, 1])
def test_the_lower_of_each_term_wins(lower):
    both = [Terms(18_000, 1e-12, None), Terms(18_000, 1e-12, None)]
    both[lower] = Terms(17_000, 1e-9, 6000)
    report = distil(*both).report
    assert (report.entropy_bits, report.epsilon_pa, report.leak_budget) == (17_000, 1e-12, 6000)
    assert (report.secret_bits, report.variable_length_bits) == (17_000 - 6000 - 78, 0)


@pytest.mark.parametrize("method", METHODS)
def test_a_budget_is_never_exceeded(method):
    options = {"method": method, "sample_bits": 100, "qber_hint": 0.015}
    needed, endings = distil(**options).report.disclosed_bits, set()
    for budget in 0, 99, 120, needed // 2, *range(needed - 300, needed + 300, 97), min(2 * needed, 19_000):
        talk = distil(Terms(20_003), Terms(20_003, leak_budget=budget), **options)
        endings.add(talk.error and talk.error.reason)
        assert said(talk) <= budget
        assert talk.error or talk.report.secret_bits == hashed_bits(talk.messages) == 20_003 - budget - 65
    # A budget makes ldpc-classic choose a code with fewer bits to reveal.
    assert endings - {Reason.REVEAL_LIMIT} == {None, Reason.LEAK_BUDGET}


def test_a_block_with_nothing_left_fails_with_the_sums():
    spent = distil(qber_hint=0.01).report.disclosed_bits
    assert distil(Terms(spent + 122), qber_hint=0.01).report.secret_bits == 1
    talk = distil(Terms(spent + 121), qber_hint=0.01)
    assert str(talk.error) == (
        f"no_secret_key: {spent + 121} bits of entropy - {spent} disclosed - 56 for a variable length"
        " - 64.4 for hashing leaves 0, counting an answer that was not sent;"
        " discard the block. Later ones need fewer errors or, if they are short, more bits"
    )


@pytest.mark.parametrize("terms", [Terms(0), Terms(121), Terms(5000, leak_budget=4950)])
def test_a_hopeless_block_discloses_nothing(terms):
    talk = distil(terms)
    assert talk.error.reason is Reason.NO_SECRET_KEY and len(talk.messages) == 1


@pytest.mark.parametrize("terms", [(TERMS, None), (None, TERMS)])
def test_one_node_cannot_distil_what_the_other_reconciles(terms):
    talk = converse(*KEYS, terms=terms)
    assert talk.error.reason is Reason.OPTION_MISMATCH and len(talk.messages) == 1


def setting(path, value):
    def alter(message):
        *parents, name = path.split(".")
        for parent in parents:
            if parent not in message.DESCRIPTOR.fields_by_name or not message.HasField(parent):
                return
            message = getattr(message, parent)
        if name in message.DESCRIPTOR.fields_by_name:
            message.ClearField(name) if value is None else setattr(message, name, value)

    return alter


@pytest.mark.parametrize(
    ("path", "value", "cause"),
    [
        ("open.terms.entropy_bits", math.nan, "entropy_bits is from"),
        ("open.terms.epsilon_pa", 0, "epsilon_pa is a chance"),
        ("accept.terms", None, "not those agreed"),
        ("accept.terms.entropy_bits", 18_001, "not those agreed"),
        ("accept.terms.epsilon_pa", 1e-9, "not those agreed"),
        ("accept.terms.leak_budget", None, "not those agreed"),
        ("sample_errors", 101, "more errors than bits"),
        ("done.hashed_bits", 18_000, "Alice makes the secret key"),
        ("done.hash_seed", None, "bits of hash seed"),
        ("done.hash_seed.data", bytes(32), "hash seed"),
        ("done.refill_pads", 1, "the pool may take 0"),
    ],
)
def test_a_faulty_peer_is_refused(path, value, cause):
    talk = distil(Terms(18_000, leak_budget=9000), sample_bits=100, alter=setting(path, value))
    assert cause in str(talk.error)


def test_terms_that_nobody_asked_for_are_refused():
    def alter(message):
        if isinstance(message, wire.AliceMessage):
            message.accept.terms.CopyFrom(wire.Terms(entropy_bits=9000, epsilon_pa=0.1))

    assert "not those agreed" in str(converse(*KEYS, alter=alter).error)


@pytest.mark.parametrize(
    "terms",
    [
        Terms(-1),
        Terms(20_004),
        Terms(math.inf),
        Terms("9"),
        Terms(None),
        Terms(9, 1),
        Terms(9, 0.1, -1),
        Terms(9, 0.1, 0.5),
    ],
)
def test_bad_terms_are_refused(terms):
    with pytest.raises(ValueError, match=r"entropy_bits|epsilon_pa|leak_budget"):
        block_from("b", KEYS[0], terms=terms)


def test_the_pool_never_takes_a_whole_key():
    pads = {1: 0, 512: 0, 513: 1, 1024: 1, 1025: 2, 12_287: 2, 12_288: 3}
    assert {bits: most_refill_pads(bits) for bits in pads} == pads
