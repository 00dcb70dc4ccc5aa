"""Messages altered, dropped, replayed or reordered inside the TLS layer, with Wegman-Carter on."""

import asyncio
import random
from itertools import count

import pytest
import pytest_asyncio
from google.protobuf.message import DecodeError

from keymend.alice.session import AliceSession
from keymend.common.block.options import Options
from keymend.common.leakage.account import Limits
from keymend.common.session.attempt import Context
from keymend.v1 import peer_pb2 as wire
from tests.conversation import block_from, keys, seeded
from tests.processes.daemons import ALICE, BOB, key_of, new_id, reason_of, submit, submit_both, until
from tests.processes.wiretap import TappedPair, kind_of, parse

pytestmark = [pytest.mark.processes, pytest.mark.asyncio(loop_scope="module")]

KINDS = ["open", "accept", "sample", "answer", "ask", "done", "close"]
KEYS = keys(20_000, 0.04)
OPTIONS = {"sample_bits": 64, "qber_hint": 0.02}


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def pair():
    async with TappedPair(wegman_carter=True) as running:
        yield running


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def hasty():
    """For faults that only a deadline ends."""
    async with TappedPair(wegman_carter=True, round_seconds=1, partner_seconds=1) as running:
        yield running


async def tampered(pair, kind, change):
    """One block whose first message of this kind is replaced by `change(sender, envelope)`."""
    hits = count()
    pair.meddle = lambda sender, envelope: (
        change(sender, envelope) if kind_of(sender, envelope) == kind and next(hits) == 0 else [envelope]
    )
    block_id = new_id()
    endings = await submit_both(pair, block_id, KEYS, **OPTIONS)
    assert next(hits) > 0
    pair.meddle = lambda _, envelope: [envelope]
    return block_id, endings


async def assert_no_key_unless_alice_closed(pair, block_id, kind, endings):
    """Alice's key is authenticated once she has checked Done; Bob's only by an untouched Close."""
    alices, bobs = endings
    assert key_of(bobs) is None and (key_of(alices) is None) == (kind != "close")
    assert not alices.peer_may_hold_key
    if kind == "close":
        assert bobs.peer_may_hold_key and "retry with the same id and bits" in (
            str(bobs) if isinstance(bobs, Exception) else bobs.reason
        )
        assert bobs.remedy.endswith("retry with the same id and bits")
        retried = await submit(pair, BOB, block_id, KEYS[1])
        assert key_of(retried) == alices.key, reason_of(retried)


@pytest.mark.parametrize("kind", KINDS)
async def test_a_change_that_only_the_tag_can_catch(pair, kind):
    def add_unknown_field(_, envelope):
        envelope.message += b"\x78\x01"
        return [envelope]

    block_id, endings = await tampered(pair, kind, add_unknown_field)
    assert reason_of(endings[1]) == "authentication_failed"
    for ending in endings:
        assert (
            ending.authentication_bits == 512 and 0 < ending.epsilon_forgery < ending.epsilon_correct <= 1e-12
        )
    # Her abort is not authenticated, so even then he cannot be sure.
    assert endings[1].peer_may_hold_key and ("Alice's tag" in endings[1].reason) == (kind == "close")
    await assert_no_key_unless_alice_closed(pair, block_id, kind, endings)


def names_a_later_pad(raw, original):
    try:
        return parse(BOB, raw).done.pad.index > parse(BOB, original).done.pad.index
    except DecodeError:
        return False


@pytest.mark.parametrize("kind", KINDS)
async def test_a_flipped_bit(hasty, kind):
    chance = random.Random(kind)

    def flip(_, envelope):
        while True:
            raw = bytearray(envelope.message)
            raw[chance.randrange(len(raw))] ^= 1 << chance.randrange(8)
            # That would spoil a block of some other test, so it has a test of its own.
            if not (kind == "done" and names_a_later_pad(bytes(raw), envelope.message)):
                envelope.message = bytes(raw)
                return [envelope]

    for _ in range(2):
        block_id, endings = await tampered(hasty, kind, flip)
        await assert_no_key_unless_alice_closed(hasty, block_id, kind, endings)


async def test_a_done_that_names_the_next_pad_costs_the_next_block_a_retry(pair):
    def rename(sender, envelope):
        message = parse(sender, envelope.message)
        message.done.pad.index += 1
        envelope.message = message.SerializeToString()
        return [envelope]

    _, endings = await tampered(pair, "done", rename)
    assert [reason_of(ending) for ending in endings] == ["authentication_failed"] * 2
    block_id = new_id()
    for ending in await submit_both(pair, block_id, KEYS):
        assert reason_of(ending) == "pool_empty" and "retry" in str(ending)
    alices, bobs = await submit_both(pair, block_id, KEYS)
    assert alices.key == bobs.key is not None


@pytest.mark.parametrize("kind", ["done", "close"])
@pytest.mark.parametrize("mac", [b"", bytes(16)])
async def test_a_stripped_or_forged_tag(pair, kind, mac):
    block_id, endings = await tampered(
        pair, kind, lambda _, e: [wire.Envelope(session=e.session, message=e.message, mac=mac)]
    )
    assert reason_of(endings[1]) == "authentication_failed"
    await assert_no_key_unless_alice_closed(pair, block_id, kind, endings)


@pytest.mark.parametrize("kind", KINDS)
async def test_a_dropped_message(hasty, kind):
    block_id, endings = await tampered(hasty, kind, lambda *_: [])
    await assert_no_key_unless_alice_closed(hasty, block_id, kind, endings)


@pytest.mark.parametrize("kind", KINDS)
async def test_a_doubled_message(pair, kind):
    _, (alices, bobs) = await tampered(pair, kind, lambda _, envelope: [envelope, envelope])
    # A copy that arrives after the transcript has ended changes nothing.
    assert key_of(alices) == key_of(bobs) and (key_of(bobs) is None) == (kind not in ("done", "close"))


@pytest.mark.parametrize("kind", ["answer", "done", "close"])
async def test_a_message_replayed_from_another_block(pair, kind):
    earlier = new_id()
    await submit_both(pair, earlier, KEYS, **OPTIONS)
    old = next(
        envelope for sender, envelope in pair.transcripts(earlier)[0] if kind_of(sender, envelope) == kind
    )
    block_id, endings = await tampered(
        pair, kind, lambda _, e: [wire.Envelope(session=e.session, message=old.message, mac=old.mac)]
    )
    await assert_no_key_unless_alice_closed(pair, block_id, kind, endings)


async def test_messages_swapped_between_two_blocks(pair):
    held = []

    def swap(sender, envelope):
        if kind_of(sender, envelope) != "done":
            return [envelope]
        held.append(envelope)
        if len(held) < 2:
            return []
        held[0].session, held[1].session = held[1].session, held[0].session
        return held

    pair.meddle = swap
    endings = await asyncio.gather(*(submit_both(pair, new_id(), KEYS, **OPTIONS) for _ in range(2)))
    pair.meddle = lambda _, envelope: [envelope]
    assert len(held) == 2 and {reason_of(ending) for both in endings for ending in both} == {
        "authentication_failed"
    }


async def test_a_forged_confirmation_releases_nothing(hasty):
    """Bob holds a verified word that Alice never closed, and is told that she did."""
    block_id, _ = await tampered(hasty, "done", lambda *_: [])

    def forge(sender, envelope):
        if sender is ALICE and parse(sender, envelope.message).HasField("accept"):
            forged = (
                wire.AliceMessage(accept=wire.Accept(finished=True)),
                wire.AliceMessage(close=wire.Close()),
            )
            return [
                wire.Envelope(session=envelope.session, message=m.SerializeToString(), mac=bytes(16))
                for m in forged
            ]
        return [envelope]

    hasty.meddle = forge
    alices, bobs = await submit_both(hasty, block_id, KEYS, **OPTIONS)
    hasty.meddle = lambda _, envelope: [envelope]
    assert reason_of(bobs) == "authentication_failed" and key_of(alices) is None


def impersonate_alice(pair, bits, seed, last="done"):
    """Answers Bob's next session in Alice's place, as a new attempt, and drops his message `last`."""
    forger = AliceSession(block_from("any", bits, Options(**OPTIONS)), Context(Limits(), {}, random=seeded()))
    forger.seed = seed

    def meddle(sender, envelope):
        if kind_of(sender, envelope) not in (last, "abort"):
            message = parse(sender, envelope.message)
            if message.HasField("open"):
                message.open.ClearField("unconfirmed_attempt")
            reply = forger.receive(message).SerializeToString()
            pair.inject(wire.Envelope(session=envelope.session, message=reply))
        return []

    pair.meddle = meddle


async def test_a_forger_gets_nothing_from_bob_once_alices_key_may_be_out(hasty):
    block_id, (alices, _) = await tampered(hasty, "close", lambda *_: [])
    for seed in range(3):
        impersonate_alice(hasty, KEYS[1], seed)
        assert reason_of(await submit(hasty, BOB, block_id, KEYS[1], **OPTIONS)) == "protocol_error"
    hasty.meddle = lambda _, envelope: [envelope]
    bobs = await submit(hasty, BOB, block_id, KEYS[1], **OPTIONS)
    assert (bobs.key, bobs.leaked_bits) == (alices.key, alices.leaked_bits) and bobs.reconciled
    said = {kind_of(*sent) for transcript in hasty.transcripts(block_id)[1:] for sent in transcript}
    assert said == {"open", "abort", "accept", "done", "close"}


async def test_a_sample_drawn_by_a_forger_is_counted(hasty):
    block_id = new_id()
    impersonate_alice(hasty, KEYS[1], 1, last="sample")
    await submit(hasty, BOB, block_id, KEYS[1], **OPTIONS)
    hasty.meddle = lambda _, envelope: [envelope]
    alices, bobs = await submit_both(hasty, block_id, KEYS, **OPTIONS)
    accept = parse(ALICE, hasty.transcripts(block_id)[-1][1][1].message).accept
    assert alices.key == bobs.key and accept.earlier_leaked_bits == 64


@pytest.mark.parametrize("kind", KINDS[1:-1])
@pytest.mark.parametrize(
    "garbage", [b"", b"\xff\xff\xff", bytes(1 << 21)], ids=["empty", "not protobuf", "oversized"]
)
async def test_garbage_is_a_protocol_error_and_the_next_block_succeeds(pair, kind, garbage):
    _, endings = await tampered(pair, kind, lambda _, e: [wire.Envelope(session=e.session, message=garbage)])
    assert [reason_of(ending) for ending in endings] == ["protocol_error"] * 2
    assert endings[1].peer_may_hold_key == (kind == "done")
    alices, bobs = await submit_both(pair, new_id(), KEYS)
    assert alices.key == bobs.key is not None


async def test_another_protocol_version_is_named(pair):
    async def named():
        problem = (await pair.clients[ALICE].status()).link_problem or ""
        return "Alice speaks protocol version 3, Bob 1; upgrade Bob's site" in problem

    pair.change_hello = lambda hello: setattr(hello, "protocol_version", 1)
    pair.relay.cut()
    await until(named)
    pair.change_hello = lambda _: None
    await pair.linked()
