"""`keymend.reconcile` and `keymend.Side`."""

import math
import pickle
import subprocess
import sys

import numpy as np
import pytest

import keymend
from keymend.common.block.methods import METHODS
from keymend.common.block.seeds import sample_mask
from keymend.common.entropy import binary_entropy
from keymend.common.wire.transcript import Role
from tests.conversation import keys
from tests.recount import assert_counted, recount

ALICES, BOBS = (key.unpack() for key in keys(20_003, 0.03))


def converse(alter=lambda number, message: message, bobs_options=None, **options):
    sides = {
        Role.ALICE: keymend.Side("alice", ALICES, **{"seed": 1, **options}),
        Role.BOB: keymend.Side("bob", BOBS, **(bobs_options or options)),
    }
    assert sides[Role.ALICE].start() is None
    sender, message, messages = Role.BOB, sides[Role.BOB].start(), []
    while message is not None and sides[sender.peer].result is None:
        messages.append((sender, message))
        sender, message = sender.peer, sides[sender.peer].receive(alter(len(messages), message))
    return sides[Role.ALICE].result, sides[Role.BOB].result, messages


@pytest.mark.parametrize("method", METHODS)
def test_the_count_is_that_of_the_messages(method):
    alices, bobs, messages = converse(method=method, sample_bits=200)
    assert alices.key == bobs.key is not None
    assert alices.to_dict() | {"seconds": 0} == bobs.to_dict() | {"seconds": 0}
    assert_counted(bobs, messages)


def test_both_sides_in_one_call():
    alices, bobs = keymend.reconcile(ALICES, "".join(map(str, BOBS)), qber_hint="3%", seed=1)
    assert np.array_equal(bobs.bits(), ALICES) and alices.corrected_errors == np.sum(ALICES != BOBS)
    assert isinstance(bobs, keymend.Result) and (bobs.authentication_bits, bobs.epsilon_forgery) == (0, None)


def test_a_history_spares_later_blocks_the_cold_start():
    history = keymend.History()
    cold, *warm = (
        keymend.reconcile(ALICES, BOBS, method="cascade", history=history, seed=1)[1] for _ in range(3)
    )
    assert cold.sampled_bits > 0 and [each.sampled_bits for each in warm] == [0, 0]
    assert keymend.reconcile(ALICES, BOBS, method="cascade", seed=1)[1].sampled_bits == cold.sampled_bits


def test_a_history_can_be_pickled():
    history = keymend.History()
    keymend.reconcile(ALICES, BOBS, history=history, seed=1)
    copied, original, cold = (
        keymend.reconcile(ALICES, BOBS, history=each, seed=2)[1].to_dict() | {"seconds": 0}
        for each in (pickle.loads(pickle.dumps(history)), history, None)
    )
    assert copied == original != cold


@pytest.mark.parametrize(
    ("bobs", "options", "reason"),
    [
        (BOBS[:-1], {}, "length_mismatch"),
        (keys(20_003, 0.5)[1].unpack(), {}, "qber_limit"),
        (BOBS, {"qber_limit": 0.02, "method": "cascade", "qber_hint": 0.02}, "qber_limit"),
        (BOBS, {"leak_cap": 0.1}, "leak_cap"),
    ],
)
def test_a_failure_reaches_both_sides(bobs, options, reason):
    for result in keymend.reconcile(ALICES, bobs, seed=1, **options):
        assert result.key is None and result.reason.startswith(reason)


@pytest.mark.parametrize("seed", range(4))
def test_an_inverted_key_fails_with_that_advice(seed):
    """Its parities of even length agree, so the seed decides which limit ends the block."""
    for result in keymend.reconcile(ALICES, 1 - BOBS, seed=seed):
        assert result.key is None and result.reason.startswith(("qber_limit", "leak_cap"))
        assert "inverted" in result.reason


def test_sides_must_mean_the_same_block():
    alices, bobs, _ = converse(block_id=1, bobs_options={"block_id": 2})
    assert alices.reason == bobs.reason == "option_mismatch: block_id is '1' for Alice, '2' for Bob"


@pytest.mark.parametrize("junk", [b"", b"\xff\xff", bytes(1 << 21)], ids=["empty", "not protobuf", "long"])
def test_a_faulty_message_ends_the_block_and_bob_needs_alices_last_word(junk):
    last = len(converse(seed=1)[2])
    for spoiled in 1, 2, last - 1, last:
        alices, bobs, _ = converse(
            lambda number, message, at=spoiled: junk if number == at else message, seed=1
        )
        assert bobs.reason.startswith("protocol_error") and alices.reconciled == (spoiled == last)
        assert bobs.peer_may_hold_key == (spoiled >= last - 1)


def test_a_side_gives_all_that_it_disclosed_even_if_it_is_cut_off():
    alice, bob = (
        keymend.Side(*each, method="winnow", sample_bits=500, seed=1)
        for each in (("alice", ALICES), ("bob", BOBS))
    )
    messages = [(Role.BOB, bob.start())]
    for role, side in [(Role.ALICE, alice), (Role.BOB, bob)] * 3:
        messages.append((role, side.receive(messages[-1][1])))
    counted = recount(messages)
    on_the_wire = sum(counted[f"{kind}_bits"] for kind in ("leaked", "sampled", "discarded", "feedback"))
    assert alice.result is None and counted["discarded_bits"] > 1000
    assert on_the_wire < alice.disclosed_bits == bob.disclosed_bits < on_the_wire + 200


@pytest.mark.parametrize("method", ["cascade", "ldpc-classic"])
def test_the_samples_errors_are_in_the_report_of_reconcile(method):
    *results, _ = converse(method=method, sample_bits=1000)
    errors = int((ALICES ^ BOBS)[sample_mask(1, ALICES.size, 1000).unpack() == 1].sum())
    for result in results:
        assert result.sample_errors == errors
        assert result.sample_error_bits == 10 + math.ceil(1000 * binary_entropy(errors / 1000))
    assert converse()[0].sample_errors is None


def test_misuse_is_a_value_error():
    bob = keymend.Side("bob", BOBS)
    for call in (
        lambda: keymend.Side("eve", BOBS),
        lambda: keymend.Side("bob", BOBS, history={}),
        lambda: keymend.Side("bob", BOBS, qber_limit=15),
        lambda: keymend.reconcile(ALICES, BOBS.tobytes()),
        lambda: bob.receive(b"before start"),
        lambda: bob.start() and bob.start(),
        lambda: bob.receive("text"),
        lambda: bob.receive(b"\xff") and bob.receive(b""),
    ):
        with pytest.raises(ValueError):
            call()


def test_warnings():
    with pytest.warns(UserWarning, match="nothing secret is left"):
        keymend.reconcile(ALICES[:40], BOBS[:40])
    with pytest.warns(UserWarning, match="counters"):
        keymend.Side("bob", np.unpackbits(np.arange(999, dtype=">u2").view(np.uint8)))


def test_the_library_needs_neither_grpc_nor_sqlite():
    script = """import sys, numpy, keymend
bits = numpy.random.default_rng(1).integers(0, 2, 1000)
assert keymend.reconcile(bits, bits)[1].reconciled and keymend.Decoder([[1, 1]]).syndrome([1, 0]) == [1]
print([name for name in sys.modules if name.startswith(("grpc", "sqlite3", "_sqlite3", "scipy"))])"""
    assert subprocess.check_output([sys.executable, "-P", "-c", script], text=True) == "[]\n"
