"""What only the polar method has. test_methods.py runs it through all that the methods share."""

import zlib
from itertools import count
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from keymend.bob.session import BobSession
from keymend.common import _native
from keymend.common.bits import BitString
from keymend.common.block.options import Options
from keymend.common.errors import ProtocolError
from keymend.common.leakage.account import Limits
from keymend.common.session.attempt import Context
from keymend.common.wire.transcript import Role
from keymend.lab.channel import Channel
from keymend.v1 import peer_pb2 as wire
from tests.alice.test_malformed import at_step
from tests.common.session.test_methods import run_link
from tests.conversation import WORKERS, block_from, converse, keys, wrong_word
from tests.recount import assert_counted


def polar(*pair, **options):
    return converse(*pair, method="polar", **options)


def reveals_of(talk):
    return [reveal for message in talk.parsed(Role.ALICE) for reveal in message.answer.polar.reveals]


@pytest.mark.parametrize(("qber", "bound"), [(0.005, 1.24), (0.02, 1.15), (0.08, 1.09)])
def test_efficiency_on_a_steady_link(qber, bound):
    efficiency, round_trips = run_link(Channel(qber), 1 << 22, 12, method="polar")
    assert 1 < efficiency < bound and round_trips <= 3.5


def test_a_link_that_wanders_and_jumps():
    efficiency, round_trips = run_link(
        Channel(0.01, wander_to=0.04, jump_to=0.08), 1 << 20, 40, method="polar"
    )
    assert efficiency < 1.23 and round_trips < 4.5


@settings(max_examples=100)
@given(st.integers(500, 70_000), st.floats(0, 0.08), st.none() | st.floats(0, 0.1), st.integers(0, 999))
def test_it_recovers_from_any_hint(bits, qber, hint, seed):
    alice, bob = keys(bits, qber, seed)
    assert polar(alice, bob, qber_hint=hint, seed=seed).keys == (alice, alice)


@pytest.mark.parametrize("hint", [0, 0.01, 0.025, 0.029])
def test_a_hint_that_is_too_low_costs_little(hint):
    report = polar(*keys(1 << 21, 0.03), qber_hint=hint).report
    assert report.efficiency < 1.2 and report.round_trips <= 8


def test_bursts_drift_and_periodic_errors_do_not_hurt():
    size, random = 1 << 21, np.random.default_rng(5)
    alice, _ = keys(size, 0)
    at = np.arange(size)
    for chances in (
        (at < size // 16) * 0.48,
        at / size * 0.06,
        (at % 16 == 3) * 0.48,
        (at % 8192 < 256) * 0.96,
    ):
        bob = alice ^ BitString.pack(random.random(size) < chances)
        assert polar(alice, bob, qber_hint=0.03).report.efficiency < 1.17


@pytest.mark.parametrize("bits", [(1 << 24) - 1, (1 << 24) + 1, 35_000_003])
def test_lengths_around_a_frame_and_several_frames(bits):
    alice, bob = keys(bits, 0.03)
    with wrong_word():
        talk = polar(alice, bob)
    assert talk.keys == (alice, alice) and talk.report.efficiency < 1.15
    assert talk.parsed(Role.ALICE)[0].answer.polar.frames == -(-bits // (1 << 24))
    for outcome in talk.outcomes:
        assert_counted(outcome.report, talk.messages)


@pytest.mark.parametrize("share", [0, 0.1, 0.5, 0.9, 1])
def test_a_check_that_passes_wrongly_costs_little(share):
    """The first decoding accepts one segment with wrong decisions in it, and goes on from there."""
    decode, calls = _native.polar_decode, count()

    def fooled(kernel, errors, told, start, ends, checks, salt):
        if next(calls):
            return decode(kernel, errors, told, start, ends, checks, salt)
        cut = max(int(share * ends.size), 1)
        assert decode(kernel, errors, told, start, ends[:cut], checks[:cut], salt)[0] == cut
        end = int(ends[cut - 1])
        errors[np.flatnonzero(told[:end] < 64)[-1]] ^= ~np.uint64(0)  # its last lane, which was not told
        if cut == ends.size:
            return cut, 0
        return cut + decode(kernel, errors, told, end, ends[cut:], checks[cut:], salt)[0], 0

    alice, bob = keys(1 << 20, 0.03)
    plain = polar(alice, bob, qber_hint=0.033).report
    with mock.patch.object(_native, "polar_decode", fooled):
        talk = polar(alice, bob, qber_hint=0.033)
    assert talk.keys == (alice, alice) and any(reveal.afresh for reveal in reveals_of(talk))
    assert plain.leaked_bits < talk.report.leaked_bits < 1.06 * plain.leaked_bits
    assert_counted(talk.report, talk.messages)


def test_reveals_are_limited_on_request_and_estimating_is_no_reveal():
    pair = keys(300_000, 0.05)
    talk = polar(*pair, qber_hint=0.03, max_reveals=0)
    assert talk.error.reason == "reveal_limit" and len(talk.messages) == 2
    assert polar(*pair, qber_hint=0.05, max_reveals=0).report.round_trips == 2
    assert polar(*pair, max_reveals=0).report.round_trips > 2

    def hide_limit(message):
        if isinstance(message, wire.AliceMessage) and message.HasField("accept"):
            message.accept.ClearField("max_reveals")

    talk = polar(*pair, qber_hint=0.03, max_reveals=0, bob_options=Options("polar"), alter=hide_limit)
    assert talk.error.reason == "reveal_limit" and len(talk.parsed(Role.ALICE)) == 1


def test_bob_sends_only_an_estimate_his_progress_and_a_count():
    talk = polar(*keys(500_000, 0.05), qber_hint=0.03)
    _, *asks, done = talk.parsed(Role.BOB)
    assert asks and done.HasField("done")
    for message in asks:
        ask = message.ask.polar
        assert ask.quantised_qber < 1 << 10 and ask.quantised_spread < 1 << 6 and len(ask.passed) == 2
        assert message.ask == wire.Ask(polar=ask)
    assert talk.report.feedback_bits == 32 * (len(asks) + 1) + 1 + 19


def test_an_alice_who_never_tells_enough_is_stopped():
    alice, bob = keys(5000, 0.1)
    session = BobSession(block_from("b", bob, Options("polar")), Context(Limits(), {}), WORKERS)
    session.open()
    session.receive(polar(alice, bob, qber_hint=0.01).parsed(Role.ALICE)[0])
    nothing_new = wire.AliceMessage(answer={"polar": {"reveals": [{}]}})
    for _ in range(63):
        assert session.receive(nothing_new).HasField("ask")
    with pytest.raises(ProtocolError, match="64 answers"):
        session.receive(nothing_new)


SPOILS = {
    "a zip bomb": {"counts": zlib.compress(bytes(1 << 24))},
    "too few counts": {"counts": zlib.compress(bytes(78))},
    "counts past 64": {"counts": zlib.compress(b"\x41" * 79)},
    "bytes after the counts": {"counts": zlib.compress(bytes(79)) + b"\0", "lanes": None},
    "no zlib": {"counts": bytes(79)},
    "fewer lanes than counted": {"lanes": {"data": b"\0", "size": 8}},
    "ends past the frame": {"ends": np.uint32([80]).tobytes(), "checks": bytes(2)},
    "ends short of it": {"ends": np.uint32([78]).tobytes(), "checks": bytes(2)},
    "ends that fall": {"ends": np.uint32([9, 9, 79]).tobytes(), "checks": bytes(6)},
    "checks without ends": {"ends": b""},
}


@pytest.mark.parametrize("spoil", SPOILS)
def test_a_malformed_reveal_is_a_protocol_error(spoil):
    def change(message):
        reveal = message.answer.polar.reveals[0]
        reveal.CopyFrom(
            wire.PolarReveal(**{f.name: value for f, value in reveal.ListFields()} | SPOILS[spoil])
        )

    assert polar(*keys(5000, 0.04), qber_hint=0.04, alter=at_step(1, change)).error.reason == "protocol_error"


@pytest.mark.parametrize("seed", range(4))
def test_a_hint_a_little_too_low_never_makes_alice_estimate_what_she_has_told(seed):
    alices, bobs = keys(1 << 22, 0.0195, seed)
    talk = converse(alices, bobs, method="polar", seed=seed, qber_hint=0.01724)
    assert talk.keys == (alices, alices) and talk.report.round_trips <= 8
