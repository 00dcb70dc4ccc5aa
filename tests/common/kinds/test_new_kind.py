"""A kind of input that keymend does not have, added as docs/architecture.md says: a class, and a row."""

import numpy as np
import pytest

import keymend
from keymend.common.amplify.length import Terms
from keymend.common.bits import BitString
from keymend.common.block.block import Block
from keymend.common.block.input import Input, Wrapper
from keymend.common.block.options import Options
from keymend.common.kinds import table
from keymend.common.kinds.bits import packed_bits
from keymend.common.session.records import Prepared
from keymend.common.wire.transcript import Role
from tests.model.history import ALICE, BOB, History

_MARK = 0x7FFF_FFFF


class Triples(Input):
    """Holds three readings of each bit, of which the majority counts."""

    request_field, name, unit = "triples", "triples", "readings"

    @classmethod
    def read(cls, value, size=None):
        return cls(packed_bits(value, size))

    def request_parts(self):
        return [self.bits.data]

    # A real kind has a field of its own in Open. This one borrows a value that no other kind sends.
    @classmethod
    def is_announced(cls, opening):
        return opening.pulse_bytes == _MARK

    def announce(self, attempt, message):
        message.open.pulse_bytes = _MARK
        return ()

    def prepare_at_alice(self, attempt, turn):
        yield Prepared(self.prepared_bits(b""))

    prepare_at_bob = prepare_at_alice

    def prepared_bits(self, recipe):
        return BitString.pack(self.bits.unpack().reshape(-1, 3).sum(axis=1) > 1)


@pytest.fixture(autouse=True)
def one_more_row(monkeypatch):
    monkeypatch.setattr(table, "KINDS", [Triples, *table.KINDS])


def readings(size, seed):
    """Returns the true bits, Alice's readings of them, and Bob's, of which one in ten is wrong."""
    random = np.random.default_rng(seed)
    bits = random.integers(0, 2, size, np.uint8)
    alices = np.repeat(bits, 3)
    bobs = alices ^ (random.random(alices.size) < 0.1)
    return BitString.pack(bits), Triples(BitString.pack(alices)), Triples(BitString.pack(bobs))


@pytest.mark.parametrize("method", ["ldpc", "polar", "cascade"])
def test_the_library_reconciles_it(method):
    bits, *inputs = readings(8000, seed=1)
    alice, bob = keymend.reconcile(*map(Wrapper, inputs), method=method, qber_hint=0.03)
    assert alice.key == bob.key == bits.data
    assert bob.input_bits == 8000 and 0.02 < bob.qber < 0.04  # Two readings in three are wrong in 2.8 %.


def test_it_gives_a_secret_key_and_pays_for_its_marks():
    _, *inputs = readings(20_000, seed=4)
    alice, bob = keymend.distil(*map(Wrapper, inputs), entropy_bits=15_000)
    assert alice.key == bob.key and 8000 < bob.secret_bits < 15_000 - bob.report.leaked_bits
    # Alice's ledger has two digests, four anchors of the readings and two of the majorities.
    assert Block("b", inputs[0], terms=Terms(15_000)).ledger_bits(ALICE) == 8 * 64


@pytest.mark.parametrize("ones", [0, 0.05])
def test_its_prepared_bits_are_checked_without_its_asking(ones):
    bits = np.random.default_rng(5).random(20_000) < ones
    given = Wrapper(Triples(BitString.pack(np.repeat(bits, 3))))
    for secret in keymend.distil(given, given, entropy_bits=15_000):
        assert (secret.key, secret.report.reason_code) == (None, "check_failed")


@pytest.mark.parametrize("order", [1, -1])
def test_it_and_its_prepared_bits_give_only_one_secret_key(order):
    bits, alices, _ = readings(20_000, seed=7 + order)
    first, second = [Wrapper(alices), bits.unpack()][::order]
    assert keymend.distil(first, first, entropy_bits=15_000)[1].key
    for secret in keymend.distil(second, second, entropy_bits=15_000):
        assert (secret.key, secret.report.reason_code) == (None, "id_reused")


def test_its_entropy_must_fit_its_prepared_bits():
    _, *inputs = readings(20_000, seed=9)
    for secret in keymend.distil(*map(Wrapper, inputs), entropy_bits=20_001):
        assert secret.key is None and secret.report.reason.startswith("option_mismatch: after preparing")


def test_alice_keeps_to_a_lower_cap_of_bobs():
    _, alices, bobs = readings(20_000, seed=10)
    alice = keymend.Side("alice", Wrapper(alices), qber_hint=0.03)
    bob = keymend.Side("bob", Wrapper(bobs), leak_cap=0.05)
    message = bob.start()
    while message and (message := alice.receive(message)):
        message = bob.receive(message)
    assert alice.result.reason_code == "leak_cap" and alice.result.leaked_bits <= 0.05 * 20_000 + 512


def test_a_node_with_another_kind_is_told_so():
    bits, _, bobs = readings(8000, seed=2)
    alice, _ = keymend.reconcile(bits.unpack(), Wrapper(bobs))
    assert alice.reason == "option_mismatch: Bob's node gave triples, and Alice's did not"


def test_the_daemons_give_its_key_again_after_a_lost_close_and_a_restart():
    bits, *inputs = readings(2000, seed=3)
    history = History()
    history.start("ldpc")
    history.blocks = {
        role: Block("b", data, Options("ldpc")) for role, data in zip(Role, inputs, strict=True)
    }
    # The model cannot read this kind's messages, so its own checks at the end are left out.
    history.end_in_peace = lambda: None
    try:
        history.fail_at("close")
        history.crash(ALICE)
        history.crash(BOB)
        history.retry()
        assert [site.given_keys()[-1] for site in history.sites.values()] == [bits, bits]
        assert history.sites[ALICE].outcomes[-1].report.repeated
    finally:
        history.teardown()
