"""Daemons left to themselves: lost peers, caps, restarts, the pad pool and shutdown."""

import asyncio
import random
import signal
import sys
from collections import Counter

import pytest

from benchmarks.doubles.nodes import reconcile_at
from keymend import KeymendError
from keymend.lab.local_pair import LocalPair
from tests.conversation import keys
from tests.processes.daemons import (
    ALICE,
    BOB,
    key_of,
    kill,
    new_id,
    reason_of,
    restart,
    submit,
    submit_both,
    until,
    until_open,
)
from tests.processes.wiretap import TappedPair, lose_first

pytestmark = pytest.mark.processes

KEYS = keys(10_000, 0.03)


async def until_unlinked(pair, role):
    async def unlinked():
        return not (await pair.clients[role].status()).linked

    await until(unlinked)


async def test_every_call_ends():
    async with LocalPair(0, partner_seconds=1.5, link_seconds=1) as pair:
        lonely = [submit(pair, role, new_id(), KEYS[0]) for role in (ALICE, BOB)]
        assert [reason_of(ending) for ending in await asyncio.gather(*lonely)] == ["partner_timeout"] * 2

        pair.relay.rtt_ms = 100
        for quitter in ALICE, BOB:
            block_id = new_id()
            calls = {
                role: submit(pair, role, block_id, bits, method="cascade")
                for role, bits in zip((ALICE, BOB), KEYS, strict=True)
            }
            await asyncio.sleep(0.6)
            calls[quitter].cancel()
            assert str(await calls[quitter.peer]) == f"cancelled: the {quitter} node cancelled the block"
            await until_open(pair, quitter, 0)

        in_flight = asyncio.create_task(submit_both(pair, new_id(), KEYS, method="cascade"))
        await asyncio.sleep(0.6)
        pair.relay.flowing.clear()
        assert [reason_of(ending) for ending in await in_flight] == ["peer_unreachable"] * 2
        pair.relay.flowing.set()
        pair.relay.rtt_ms = 0

        for victim in ALICE, BOB:
            await pair.linked()
            waiting = submit(pair, victim.peer, new_id(), KEYS[0])
            await until_open(pair, victim.peer, 1)
            kill(pair, victim)
            assert reason_of(await waiting) in ("peer_unreachable", "partner_timeout")
            assert reason_of(await submit(pair, victim.peer, new_id(), KEYS[0])) == "peer_unreachable"
            assert reason_of(await submit(pair, victim, new_id(), KEYS[0])) == "daemon_unreachable"
            pair.start(victim)
        await pair.linked()
        assert (await reconcile_at(pair, new_id(), *KEYS))[1].key == KEYS[0].data


async def test_a_lost_close_is_fetched_after_both_daemons_were_killed():
    async with TappedPair(wegman_carter=True) as pair:
        lose_first(pair, "close")
        alices, bobs = await submit_both(pair, "b", KEYS)
        assert alices.reconciled and reason_of(bobs) == "peer_unreachable"
        await restart(pair, ALICE, BOB)
        fetched = await submit(pair, BOB, "b", KEYS[1])
        assert (fetched.key, fetched.leaked_bits) == (alices.key, alices.leaked_bits)
        assert await submit(pair, ALICE, "b", KEYS[0]) == alices


async def test_the_ledger_outlives_a_kill():
    async with TappedPair() as pair:
        clean, _ = await reconcile_at(pair, "clean", *KEYS, qber_hint=0.05, sample_bits=0)
        lose_first(pair, "done")
        await submit_both(pair, "b", KEYS, qber_hint=0.05, sample_bits=0)
        await restart(pair, ALICE, BOB)
        lose_first(pair, "sample")
        await submit_both(pair, "b", KEYS, qber_hint=0.05, sample_bits=400)
        await restart(pair, ALICE)
        for result in await reconcile_at(pair, "b", *KEYS, qber_hint=0.05, sample_bits=0):
            assert result.disclosed_elsewhere_bits == clean.leaked_bits + clean.feedback_bits
            own = result.leaked_bits - result.disclosed_elsewhere_bits
            assert own == 2 * clean.leaked_bits + clean.feedback_bits + 400 + (400).bit_length()


async def test_bob_holds_his_own_cap():
    async with LocalPair() as pair:
        pair.settings[BOB]["leak_cap"] = 0.1
        await restart(pair, BOB)
        for result in await reconcile_at(pair, "b", *KEYS, method="cascade", qber_hint=0.03):
            assert reason_of(result) == "leak_cap" and 0 < result.leaked_bits <= 1000 + 512


async def test_results_and_the_ledger_expire():
    async with LocalPair(result_seconds=0.3, ledger_seconds=2, partner_seconds=0.2) as pair:
        await reconcile_at(pair, "b", *KEYS)
        # The result goes first. Later the id is free for other bits, but never for the same.
        for reason, bits in ("id_reused", KEYS[0]), ("partner_timeout", keys(10_000, 0, 2)[0]):

            async def reached(reason=reason, bits=bits):
                return reason_of(await submit(pair, ALICE, "b", bits)) == reason

            await until(reached)


async def test_ten_times_the_cap_is_refused_at_once_and_the_rest_completes():
    async with LocalPair(100, max_open_blocks=8, max_blocks_in_flight=4, max_block_bits=20_000) as pair:
        for order in 1, -1:
            ids = [new_id() for _ in range(80)]
            alices = {block_id: submit(pair, ALICE, block_id, KEYS[0]) for block_id in ids}
            bobs = {block_id: submit(pair, BOB, block_id, KEYS[1]) for block_id in ids[::order]}
            endings = [(await alices[block_id], await bobs[block_id]) for block_id in ids]
            reasons = Counter(reason_of(ending) for both in endings for ending in both)
            assert all(key_of(first) == key_of(second) for first, second in endings)
            assert set(reasons) <= {"busy", "reconciled"} and reasons["busy"] >= 100
            assert order == -1 or reasons["reconciled"] >= 14
        assert (await reconcile_at(pair, ids[0], *KEYS))[1].reconciled
        assert reason_of(await submit(pair, BOB, new_id(), keys(20_001, 0)[0])) == "invalid_request"


async def test_the_cap_on_bytes():
    async with LocalPair(max_open_bytes=2000) as pair:
        first = submit(pair, ALICE, "first", KEYS[0])
        await until_open(pair, ALICE, 1)
        assert "max_open_bytes" in str(await submit(pair, ALICE, "second", KEYS[0]))
        assert (await submit(pair, BOB, "first", KEYS[1])).key == (await first).key


@pytest.mark.parametrize("role", [ALICE, BOB])
async def test_sigterm_drains(role):
    class Unforked(LocalPair):  # so that the interpreter's own exit is tried too
        launcher = (sys.executable, "-P", "-X", "faulthandler", "-m", "keymend")

    async with Unforked(30, drain_seconds=4) as pair:
        in_flight = asyncio.create_task(submit_both(pair, "running", KEYS, method="winnow"))
        lonely = submit(pair, role, "lonely", KEYS[0])
        await until_open(pair, role, 2)
        pair.processes[role].send_signal(signal.SIGTERM)

        async def draining():
            return "draining" in pair.log(role).read_text()

        await until(draining)
        assert reason_of(await submit(pair, role, "late", KEYS[0])) == "shutting_down"
        first, second = await in_flight
        assert first.key == second.key is not None and reason_of(await lonely) == "shutting_down"
        assert await asyncio.to_thread(pair.processes[role].wait, 20) == 0
        assert "Traceback" not in pair.log(role).read_text()


async def test_the_pool_runs_dry_and_is_topped_up(monkeypatch):
    monkeypatch.setattr("keymend.sites.FIRST_KEY_BYTES", 2 * 64)
    async with LocalPair(wegman_carter=True, pool_level_bits=0) as pair:
        alice, bob = pair.clients[ALICE], pair.clients[BOB]
        for left in 512, 0:
            await reconcile_at(pair, f"left {left}", *KEYS)
            assert [(await client.status()).authentication_bits_left for client in (alice, bob)] == [left] * 2
        assert [reason_of(ending) for ending in await submit_both(pair, "dry", KEYS)] == ["pool_empty"] * 2
        assert (await submit(pair, BOB, "left 0", KEYS[1])).reconciled

        fresh = {name: random.Random(name).randbytes(128) for name in "xy"}
        for client, order in (alice, "xy"), (bob, "yxy"):
            assert [await client.add_authentication_key(name, fresh[name]) for name in order][-1] == 2048
        for key_id, key, reason in (
            ("z", fresh["x"], "id_reused"),
            ("x", fresh["x"][::-1], "id_reused"),
            ("z", bytes(128), "invalid_request"),
            ("z", fresh["x"][:100], "invalid_request"),
        ):
            with pytest.raises(KeymendError) as raised:
                await bob.add_authentication_key(key_id, key)
            assert raised.value.reason == reason
        first, second = await reconcile_at(pair, "dry", *KEYS)
        assert first.key == second.key and first.leaked_bits - first.disclosed_elsewhere_bits < 3000
        await restart(pair, BOB)
        assert await bob.add_authentication_key("y", fresh["y"]) == 1536


async def test_one_side_cannot_turn_authentication_off():
    async with LocalPair(wegman_carter=True, link_seconds=1) as pair:
        kill(pair, BOB)
        await until_unlinked(pair, ALICE)
        pair.settings[BOB]["wegman_carter"] = False
        pair.start(BOB)

        async def named():
            return "on for Alice and off for Bob" in str(await submit(pair, BOB, "b", KEYS[1]))

        await until(named)
        assert "on for Alice and off for Bob" in str(await submit(pair, ALICE, "b", KEYS[0]))
