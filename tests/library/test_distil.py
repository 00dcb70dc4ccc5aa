"""`keymend.distil`, and a `Side` with its terms."""

import math

import numpy as np
import pytest

import keymend
from keymend.common.block.methods import METHODS
from keymend.common.wire.transcript import Role
from keymend.v1 import peer_pb2 as wire
from tests.conftest import as_in_a_new_process
from tests.library.test_side import ALICES, BOBS, converse
from tests.recount import assert_counted

ENTROPY = 19_000


@pytest.mark.parametrize("method", METHODS)
def test_the_key_is_the_hash_that_the_messages_allow(method):
    alices, bobs, messages = converse(method=method, entropy_bits=ENTROPY, sample_bits=0, qber_hint=0.03)
    report = bobs.report
    assert isinstance(bobs, keymend.Secret) and alices.key == bobs.key is not None
    assert_counted(report, messages)
    disclosed = report.leaked_bits + report.feedback_bits + report.discarded_bits
    assert bobs.secret_bits == math.floor(ENTROPY - disclosed - 56 - 2 * math.log2(1e10) + 2)
    assert (report.refill_bits, report.authentication) == (0, None)
    if not report.discarded_bits:
        done = wire.BobMessage.FromString([raw for role, raw in messages if role is Role.BOB][-1]).done
        assert np.array_equal(bobs.bits(), keymend.amplify(ALICES, done.hash_seed.data, bobs.secret_bits))


def test_a_budget_fixes_the_length_or_fails_the_block():
    alices, bobs = keymend.distil(ALICES, BOBS, ENTROPY, 2.0**-40, 6000, seed=1)
    assert alices.key == bobs.key and bobs.secret_bits == ENTROPY - 6000 - 78
    as_in_a_new_process()
    for secret in keymend.distil(ALICES, BOBS, ENTROPY, leak_budget=3000, seed=1):
        assert secret.key is None and secret.report.reason.startswith("leak_budget")
        assert secret.report.disclosed_bits <= 3000


def test_with_nothing_left_there_is_no_key():
    for secret in keymend.distil(ALICES, BOBS, 3000, seed=1):
        assert (secret.key, secret.secret_bits) == (None, 0)
        with pytest.raises(ValueError, match="no_secret_key"):
            secret.bits()


def test_a_seed_does_not_fix_the_hash():
    first, second = (as_in_a_new_process() or keymend.distil(ALICES, BOBS, ENTROPY, seed=1)[1] for _ in "ab")
    assert first.secret_bits == second.secret_bits > 0 and first.key != second.key


def test_the_lower_terms_win_and_both_sides_must_have_some():
    alices, bobs, _ = converse(entropy_bits=ENTROPY, bobs_options={"entropy_bits": 9000})
    assert alices.key == bobs.key is not None and alices.report.entropy_bits == 9000
    as_in_a_new_process()
    alices, bobs, _ = converse(entropy_bits=ENTROPY, bobs_options={"method": "ldpc"})
    assert alices.key is bobs.key is None and bobs.reason.startswith("option_mismatch")


def test_classes_and_a_history_serve_a_secret_too():
    labels, history = np.arange(BOBS.size) % 2, keymend.History()
    cold, warm = (
        as_in_a_new_process()
        or keymend.distil(ALICES, BOBS, ENTROPY, classes=labels, history=history, seed=1)[1]
        for _ in "ab"
    )
    assert (
        sum(warm.class_errors) == np.sum(ALICES != BOBS) and warm.report.round_trips < cold.report.round_trips
    )


@pytest.mark.parametrize("entropy_bits", [None, -1, math.nan, ALICES.size + 1, "9000"])
def test_a_bad_bound_never_gives_the_reconciled_key(entropy_bits):
    with pytest.raises(ValueError, match="entropy_bits"):
        keymend.distil(ALICES, BOBS, entropy_bits)


@pytest.mark.parametrize("terms", [{"epsilon_pa": 1e-12}, {"leak_budget": 0}])
def test_terms_without_a_bound_are_refused(terms):
    with pytest.raises(ValueError, match="needs entropy_bits"):
        keymend.Side("alice", ALICES, **terms)
    with pytest.raises(TypeError):
        keymend.reconcile(ALICES, BOBS, entropy_bits=ENTROPY)
