"""Within one process, the same bits give one secret key at most, and pay for what was said of them."""

import pytest

import keymend
from tests.library.test_side import ALICES, BOBS

TERMS = {"entropy_bits": 19_000, "qber_hint": 0.03}


def sides(alices=ALICES, bobs=BOBS, **terms):
    return keymend.Side("alice", alices, **terms), keymend.Side("bob", bobs, **terms)


def finish(alice, bob, message=None):
    message = message or bob.start()
    while message and (message := alice.receive(message)):
        message = bob.receive(message)
    return alice.result, bob.result


@pytest.mark.parametrize("start", [0, 1, 7000])
@pytest.mark.parametrize("terms", [TERMS, {"qber_hint": 0.03}], ids=["distilling", "reconciling"])
def test_a_new_side_pays_for_one_that_was_abandoned(start, terms):
    alice, bob = sides(**terms)
    alice.receive(bob.start())
    again = TERMS | {"entropy_bits": 19_000 - start}
    alices, bobs = finish(*sides(ALICES[start:], BOBS[start:], **again))
    assert alices.key == bobs.key is not None
    assert bobs.report.disclosed_elsewhere_bits >= alice.disclosed_bits > 3000


def test_an_abandoned_side_says_no_more_once_a_later_one_has_its_bits():
    alice, bob = sides(**TERMS | {"qber_hint": 0.01})
    ask = bob.receive(alice.receive(bob.start()))
    assert finish(*sides(**TERMS))[1].key
    said = alice.disclosed_bits
    assert not any(each.key for each in finish(alice, bob, ask)) and alice.disclosed_bits == said


@pytest.mark.parametrize("first", [keymend.reconcile, lambda *both: keymend.distil(*both, **TERMS)])
def test_bits_whose_key_is_out_give_no_secret_key(first):
    assert first(ALICES, BOBS)[1].key
    for secret in keymend.distil(ALICES[5:], BOBS[5:], **TERMS):
        assert secret.key is None and secret.report.reason.startswith("id_reused")


def test_reconciling_within_the_process_may_be_repeated_at_no_cost():
    first, second = (keymend.reconcile(ALICES, BOBS, seed=1)[1] for _ in range(2))
    assert second.leaked_bits == first.leaked_bits and not second.disclosed_elsewhere_bits
