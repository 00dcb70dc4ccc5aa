"""Faulty peers, bursts of calls and slow links. benchmarks/hostile.py measures what they cost."""

import asyncio
import json
from collections import Counter

import grpc
import pytest

from benchmarks.doubles.mock_peer import mock_of
from benchmarks.doubles.nodes import reconcile_at
from benchmarks.hostile import CASES, provoke
from keymend import KeymendError
from keymend.common.link.link import MAX_SESSIONS
from keymend.lab.local_pair import LocalPair
from keymend.v1 import peer_pb2 as wire
from tests.conversation import keys
from tests.processes.daemons import ALICE, BOB, new_id, reason_of, submit, submit_both
from tests.processes.wiretap import channel_to, credentials

pytestmark = pytest.mark.processes

KEYS = keys(4000, 0.02)
REACTIONS = {
    "not protobuf": "hung up",
    "ten million empty envelopes": "hung up",
    "256 MiB of zeros, compressed": "hung up",
    "a padded code": "protocol_error",
    "counts that unpack to 128 MiB": "protocol_error",
    "40,000 sessions": "busy",
    "degrees 1 and 128 in 128 rows": "answered",
}


@pytest.mark.parametrize("role", [ALICE, BOB])
async def test_a_daemon_turns_hostile_messages_away_logs_why_and_links_again(role):
    async with LocalPair() as pair:
        for name, reaction in REACTIONS.items():
            if case := CASES.get(f"{role}: {name}"):
                assert await provoke(pair, case, 1 << 19) == reaction, name
        pair.start(role.peer)
        await pair.linked()
        assert (await reconcile_at(pair, new_id(), *KEYS))[1].reconciled
        lines = [json.loads(line) for line in pair.log(role).read_text().splitlines() if line.startswith("{")]
    assert any("broke the protocol" in line.get("problem", "") for line in lines)
    assert not [line for line in lines if line["level"] == "error"]


async def test_sessions_past_the_cap_are_refused_before_they_open():
    opens = (wire.BobMessage(open=wire.Open(block_id=str(n))) for n in range(MAX_SESSIONS + 1))
    batch = wire.LinkRequest(
        envelopes=[
            wire.Envelope(session=n, message=each.SerializeToString()) for n, each in enumerate(opens, 1)
        ]
    )
    async with LocalPair() as pair, mock_of(pair, BOB, None) as mock:
        await mock.write(batch.SerializeToString())
        while not (envelopes := wire.LinkResponse.FromString(await mock.stream.read()).envelopes):
            pass  # a pulse
        (refusal,) = envelopes
    assert (refusal.session, wire.AliceMessage.FromString(refusal.message).abort.reason) == (
        MAX_SESSIONS + 1,
        "busy",
    )


async def test_whatever_a_node_sends_gets_its_own_reason():
    async with LocalPair(partner_seconds=3) as pair:
        endings = await asyncio.gather(*(submit(pair, ALICE, new_id(), KEYS[0]) for _ in range(2560)))
        reasons = Counter(map(reason_of, endings))
        assert set(reasons) == {"busy", "partner_timeout"} and reasons["partner_timeout"] >= 256

        for mib in 17, 33:
            with pytest.raises(KeymendError, match="invalid_request"):
                await pair.clients[ALICE].add_authentication_key("long", bytes(mib << 20))
        async with channel_to(
            pair.ports.bob_node, BOB, credentials(pair.directory / "bob/node", "node")
        ) as channel:
            for method in "Reconcile", "AddAuthenticationKey":
                with pytest.raises(grpc.RpcError) as raised:
                    await channel.unary_unary(f"/keymend.v1.NodeService/{method}")(
                        b"\x0a\x02\xff\xfe\x12\x01k"
                    )
                assert (
                    raised.value.code() is grpc.StatusCode.INVALID_ARGUMENT
                    and "UTF-8" in raised.value.details()
                )


async def test_a_slow_link_is_not_a_dead_link():
    blocks = [keys(1 << 20, 0.05, seed) for seed in range(32)]
    async with LocalPair(20) as pair:
        pair.relay.bits_per_second = 1e6
        endings = await asyncio.gather(
            *(submit_both(pair, new_id(), block, method="ldpc-fast", timeout=300) for block in blocks)
        )
        assert [bobs.key for _, bobs in endings] == [alices.data for alices, _ in blocks]
        assert all(pair.log(role).read_text().count("link_up") == 1 for role in (ALICE, BOB))
