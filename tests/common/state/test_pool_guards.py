"""By default every secret key is tagged, and no block can drain the pool or make a pad known."""

import asyncio
import random
import shutil

import numpy as np
import pytest

from benchmarks.doubles.nodes import distil_at
from keymend import KeymendError, amplify
from keymend.common.session.refill import RESERVED_PADS
from keymend.common.wire.transcript import Role
from keymend.lab.local_pair import LocalPair
from keymend.v1 import peer_pb2 as wire
from tests.processes.daemons import (
    ALICE,
    BOB,
    final_pools,
    keep_pads,
    key_of,
    keymend,
    kill,
    new_id,
    new_keys,
    pool_bits,
    reason_of,
    submit_both,
    until,
)
from tests.processes.delivering import DELIVER, deliver, refused, served
from tests.processes.wiretap import TappedPair, disclosed_in, parse

pytestmark = pytest.mark.processes

ENTROPY = {"entropy_bits": 27_000}


async def add_at_both(pair, key_id, key):
    for client in pair.clients.values():
        await client.add_authentication_key(key_id, key)


@pytest.mark.parametrize("role", Role)
async def test_a_site_with_no_state_gives_no_key_until_both_have_a_new_pool(role):
    async with served(TappedPair()) as (pair, alice, bob):
        kill(pair, role)
        shutil.rmtree(pair.directory / role / "state")
        pair.start(role)
        await pair.linked()
        for ending in await submit_both(pair, block_id := new_id(), both := new_keys(), **DELIVER):
            assert reason_of(ending) == "pool_empty" and "AddAuthenticationKey" in str(ending)
        assert sum(map(disclosed_in, pair.transcripts(block_id))) == 0
        await refused(alice.ask(bob), "no authentication key in common")
        for site in Role:
            status = await asyncio.to_thread(keymend, "status", "--config", pair.config(site))
            assert status.returncode == 3 and "no secret key" in status.stderr
        assert all(map(key_of, await submit_both(pair, new_id(), new_keys()))), "reconciling needs no pad"

        await add_at_both(pair, "new", random.Random(1).randbytes(64 * 200))
        assert all(each.report.delivered for each in await submit_both(pair, block_id, both, **DELIVER))
        keys = await alice.ask(bob)
        assert await bob.fetch(alice, *keys) == keys


async def test_whoever_knows_a_trials_bits_still_knows_no_pad():
    async with TappedPair() as pair:
        before = await keep_pads(pair, 100)
        _, bobs = await distil_at(pair, "trial", *(both := new_keys()), **ENTROPY)
        done = parse(BOB, pair.transcripts("trial")[0][-2][1].message).done
        pools = final_pools(pair)
    hashed = np.packbits(amplify(both[0].unpack(), done.hash_seed.data, done.hashed_bits)).tobytes()
    new = {*pools[0].values()} - {*before.values()}
    assert pools[0] == pools[1] and len(new) == done.refill_pads > 1 and hashed.endswith(bobs.key)
    assert not any(pad[at : at + 8] in hashed for pad in new for at in range(0, 64, 8))


MARGINAL = {
    "short": (1700, {"entropy_bits": 1400, "qber_hint": 0.02}),
    "with a weak epsilon": (30_001, ENTROPY | {"epsilon_pa": 1e-6}),
    "without refill": (30_001, ENTROPY | {"refill": False}),
}


@pytest.mark.parametrize("kind", MARGINAL)
async def test_a_marginal_link_leaves_the_last_pads_and_recovers_by_itself(kind):
    (size, terms), reasons = MARGINAL[kind], []
    async with LocalPair() as pair:
        await keep_pads(pair, RESERVED_PADS + 6)
        for _ in range(30):
            reasons += map(reason_of, await submit_both(pair, new_id(), new_keys(size), **terms))
        assert reasons.count("reconciled") >= 10 and {*reasons[-20:]} <= {"pool_empty", "no_secret_key"}
        assert await pool_bits(pair) == [512 * RESERVED_PADS] * 2
        for _ in range(3):
            assert all(map(key_of, await submit_both(pair, new_id(), new_keys(), **ENTROPY)))
        assert min(await pool_bits(pair)) > 512 * (RESERVED_PADS + 6)


async def test_marginal_blocks_in_flight_together_leave_them_too():
    async with LocalPair() as pair:
        await keep_pads(pair, RESERVED_PADS + 6)
        await asyncio.gather(
            *(submit_both(pair, new_id(), new_keys(), **ENTROPY, refill=False) for _ in range(40))
        )
        assert min(await pool_bits(pair)) >= 512 * RESERVED_PADS


async def test_authentication_keys_that_overlap_are_refused():
    key = random.Random(2).randbytes(64 * 200)
    async with LocalPair() as pair:
        await add_at_both(pair, "first", key[: 64 * 100])
        before = await pool_bits(pair)
        for start in 64 * 50, 64 * 99, 64 * 90 + 7:
            with pytest.raises(KeymendError, match="part of this key was added before"):
                await add_at_both(pair, "second", key[start:][: 64 * 100])
        assert await pool_bits(pair) == before
        await add_at_both(pair, "second", key[64 * 100 :])


async def test_a_forged_place_costs_no_pad():
    def claim_more(hello):
        hello.pad_counter.checked = hello.pad_counter.spent = hello.pad_counter.skip_to = 9000

    async with TappedPair() as pair:
        before, pair.change_hello = await pool_bits(pair), claim_more

        async def pools_are(expected):
            return (await pair.clients[BOB].status()).linked and await pool_bits(pair) == expected

        pair.relay.cut()
        await until(lambda: pools_are([0, 0]))
        assert [*map(reason_of, await submit_both(pair, new_id(), new_keys(), **ENTROPY))] == [
            "pool_empty"
        ] * 2
        pair.change_hello = lambda _: None
        pair.relay.cut()
        await until(lambda: pools_are(before))
        assert all(map(key_of, await submit_both(pair, new_id(), new_keys(), **ENTROPY)))


async def test_a_request_that_is_changed_between_the_stores_sets_nothing_aside():
    def change(_, envelope):
        if not envelope.session and (message := wire.StoreMessage.FromString(envelope.message)).request.keys:
            message.request.key_bytes //= 2
            envelope.message = message.SerializeToString()
        return [envelope]

    async with served(TappedPair()) as (pair, alice, bob):
        await deliver(pair)
        passing, pair.meddle = pair.meddle, change
        await refused(bob.ask(alice), "link to the other site was lost")
        assert "key stores was forged" in pair.log(ALICE).read_text()
        pair.meddle = passing
        await pair.linked()
        keys = await bob.ask(alice)
        assert await alice.fetch(bob, *keys) == keys
