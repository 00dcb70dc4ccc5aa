"""A key goes to the stores once or not at all, through retries, restarts, cuts and a peer that lies."""

import asyncio
import json
import random
from collections import Counter
from contextlib import AsyncExitStack, suppress

import aiohttp
import numpy as np
import pytest

from benchmarks.doubles.applications import Application, Refused, serving
from keymend import KeymendError
from keymend.common.link.link import STORE_SESSION
from keymend.common.wire.transcript import Role
from keymend.sites import renew_credentials
from keymend.v1 import peer_pb2 as wire
from tests.processes.daemons import (
    ALICE,
    BOB,
    keymend,
    metrics,
    new_id,
    new_keys,
    reason_of,
    report_of,
    restart,
    submit,
    submit_both,
    until,
)
from tests.processes.delivering import DELIVER, deliver, refused, served, stored_bytes
from tests.processes.wiretap import TappedPair, lose_first

pytestmark = pytest.mark.processes

TO_THE_NODE = DELIVER | {"deliver": False}


async def until_stored(pair, size):
    """And nothing else takes room."""

    async def settled():
        rooms = [
            metrics(port)["keymend_store_room_bits"]
            for port in (pair.ports.alice_metrics, pair.ports.bob_metrics)
        ]
        return await stored_bytes(pair) == [size, size] and rooms == [8 * ((64 << 20) - size)] * 2

    await until(settled)


async def test_a_block_gives_one_key_to_one_place():
    async with served(TappedPair()) as (pair, alice, bob):
        block_id, keys = new_id(), new_keys()
        calls = (
            submit(pair, role, block_id, bits, **each)
            for role, bits, each in zip(Role, keys, (DELIVER, TO_THE_NODE), strict=True)
        )
        for ending in await asyncio.gather(*calls):
            assert ending.report.reason == "option_mismatch: Alice's node asked to deliver, and Bob's did not"
            assert (ending.report.leaked_bits, ending.report.delivered) == (0, False)
        await until_stored(pair, 0)

        secret, _ = await submit_both(pair, block_id, keys, **DELIVER)
        with pytest.raises(ValueError, match="was delivered"):
            secret.bits()
        await alice.ask(bob)
        for left in secret.secret_bits // 8 - 32, 0:
            assert (await submit_both(pair, block_id, keys, **DELIVER))[0] == secret
            for name, options in (block_id, TO_THE_NODE), (block_id, {}), (new_id(), DELIVER), (new_id(), {}):
                assert [*map(reason_of, await submit_both(pair, name, keys, **options))] == ["id_reused"] * 2
            assert await stored_bytes(pair) == [left, left]
            await restart(pair, ALICE, BOB)

        block_id, keys = new_id(), new_keys()
        assert (await submit_both(pair, block_id, keys, **TO_THE_NODE))[0].key
        assert [*map(reason_of, await submit_both(pair, block_id, keys, **DELIVER))] == ["id_reused"] * 2
        await until_stored(pair, 0)


@pytest.mark.parametrize("role", Role)
async def test_a_restart_drops_what_only_one_site_holds(role):
    async with served() as (pair, *applications):
        survivor, restarted = applications if role is BOB else applications[::-1]
        await deliver(pair)
        keys = await restarted.ask(survivor)
        await restart(pair, role)
        assert await survivor.fetch(restarted, *keys) == keys
        await until_stored(pair, 0)
        await refused(survivor.ask(restarted), "503")
        await until_stored(pair, await deliver(pair))


async def cut_off(pair, alice, bob):
    """A block that only Alice has closed. Returns Bob's retry."""
    block_id, keys = new_id(), new_keys()
    lose_first(pair, "close")
    alices, bobs = await submit_both(pair, block_id, keys, **DELIVER)
    assert alices.report.delivered and bobs.peer_may_hold_key
    await pair.linked()
    await refused(alice.ask(bob), "503 .* the store has 0")
    return lambda: submit(pair, BOB, block_id, keys[1], **DELIVER)


async def test_a_block_cut_off_at_its_end_is_served_only_once_both_sites_have_it():
    async with served(TappedPair(wegman_carter=True)) as (pair, alice, bob):
        retry = await cut_off(pair, alice, bob)
        await restart(pair, BOB)
        await until_stored(pair, 0)
        pair.meddle = lambda _, envelope: [envelope] * bool(envelope.session)  # so Bob must know by himself
        assert (await retry()).report.delivered
        await until_stored(pair, 0)
        secret = await (await cut_off(pair, alice, bob))()
        keys = await bob.ask(alice, size=secret.secret_bits // 8 * 8)
        assert await alice.fetch(bob, *keys) == keys


async def test_a_block_that_is_never_retried_is_dropped():
    async with served(TappedPair(result_seconds=2)) as (pair, alice, bob):
        await cut_off(pair, alice, bob)
        await until_stored(pair, 0)


@pytest.mark.parametrize("lost", ["request", "reply"])
async def test_no_master_gets_a_key_that_was_not_set_aside(lost):
    async with served(TappedPair()) as (pair, alice, bob):
        size = await deliver(pair)

        def meddle(_, envelope):
            if wire.StoreMessage.FromString(envelope.message).HasField(lost):
                pair.relay.cut()
                return []
            return [envelope]

        for master, slave in (alice, bob), (bob, alice):
            pair.meddle = meddle
            await refused(master.ask(slave), "503 the link")
            pair.meddle = lambda _, envelope: [envelope]
            await pair.linked()
            keys = await master.ask(slave)
            assert await slave.fetch(master, *keys) == keys
        assert await stored_bytes(pair) == [size - 32 * (3 + (lost == "reply"))] * 2


async def test_a_full_store_ends_a_stream_before_anything_is_disclosed():
    pair = TappedPair()
    pair.settings[BOB]["max_store_bytes"] = 10_000
    async with served(pair) as (_, alice, bob):
        blocks = [(new_id(), new_keys()) for _ in range(5)]

        async def node(side, role):
            items, secrets = [(name, keys[side].data, keys[side].size) for name, keys in blocks], []
            with pytest.raises(KeymendError, match="busy: the bob key store is full") as raised:
                async for secret in pair.clients[role].distil_many(items, **DELIVER, in_flight=1 + 7 * side):
                    secrets.append(secret)
            assert raised.value.unanswered[0] == items[3] and [each.key for each in secrets] == [None] * 3
            return sum(each.secret_bits // 8 for each in secrets)

        assert await asyncio.gather(*(node(*each) for each in enumerate(Role))) == await stored_bytes(pair)
        assert all(
            sender is BOB for name, _ in blocks[3:] for each in pair.transcripts(name) for sender, _ in each
        )
        keys = await alice.ask(bob, 100)
        assert [*map(reason_of, await submit_both(pair, new_id(), new_keys(), **DELIVER))] == ["busy"] * 2
        await bob.fetch(alice, *keys)
        await deliver(pair)
        endings = await submit_both(pair, new_id(), new_keys(100_000), entropy_bits=90_000, deliver=True)
        assert all(
            "more than the bob daemon's max_store_bytes" in each.reason + each.detail for each in endings
        )


async def test_the_command_delivers_a_file_and_a_folder(tmp_path):
    for number in range(3):
        for role, key in zip(Role, new_keys(30_000), strict=True):
            (tmp_path / role / "folder").mkdir(parents=True, exist_ok=True)
            np.save(tmp_path / role / ("folder" if number else "") / str(number), key.unpack())
    async with served() as (pair, *_):

        def at_both_sites(*arguments):
            def run(role):
                common = "--config", pair.config(role), "--block-id=run", "--entropy-bits=27000"
                return keymend("reconcile", *arguments, *common, cwd=tmp_path / role)

            return asyncio.gather(*(asyncio.to_thread(run, role) for role in Role))

        assert all(
            "secret bits to the key store" in each.stdout
            for each in await at_both_sites("0.npy", "--deliver")
        )
        first = await stored_bytes(pair)
        for earlier in 0, 2:
            runs = await at_both_sites("folder", "--deliver", "--out=journal", "--json")
            totals = json.loads(runs[0].stdout)
            assert (totals["reconciled"], totals["from_earlier_runs"]) == (2, earlier)
            more = sum(row["secret_bits"] // 8 for row in totals["rows"])
            assert await stored_bytes(pair) == [size + more for size in first]
        assert not [*tmp_path.rglob("*.bin")]
        assert all(each.returncode == 2 for each in await at_both_sites("folder", "--out=journal"))


class Turmoil:
    """Two applications at each site ask each other for keys, while all that can go wrong does."""

    def __init__(self, pair, applications):
        self.pair, self.applications, self.random = pair, applications, random.Random(1)
        self.given = {role: [] for role in Role}  # (id, key), by either call
        self.counts, self.heard, self.lying = Counter(), [], False
        pair.meddle = self.meddle

    def meddle(self, sender, envelope):
        if envelope.session != STORE_SESSION:
            return [envelope]
        self.heard.append((sender, wire.Envelope(message=envelope.message)))
        if not self.lying or self.random.random() > 0.15:
            return [envelope]
        self.counts["lies"] += 1
        message = wire.StoreMessage.FromString(envelope.message)
        allotment = message.request if message.HasField("request") else message.reply
        match self.random.randrange(5):
            case 0:
                allotment.slave = self.random.choice(self.applications).name
            case 1:
                allotment.keys, allotment.key_bytes = allotment.keys * 2, allotment.key_bytes // 2
            case 2:
                for each in *allotment.stretches, *message.held:
                    shift = self.random.randint(-min(each.start, 99), 99)
                    each.start, each.end = each.start + shift, each.end + shift
            case 3:
                return [envelope, envelope]
            case _:
                return [self.random.choice([each for by, each in self.heard if by is sender]), envelope]
        return [wire.Envelope(message=message.SerializeToString())]

    async def feed(self):
        """Every block is retried until both nodes have it, and an earlier one now and then."""
        blocks = []
        while True:
            blocks.append((new_id(), new_keys(1 << 19, 0.01)))
            for block in blocks[-1], self.random.choice(blocks):
                for _ in range(4):
                    endings = await submit_both(
                        self.pair, *block, entropy_bits=1 << 19, method="polar", deliver=True
                    )
                    assert all(getattr(each, "key", None) is None for each in endings)
                    if all(getattr(report_of(each), "delivered", False) for each in endings):
                        break
                    self.counts["retries"] += 1
                    await asyncio.sleep(0.3)

    async def ask(self, master):
        others = [each for each in self.applications if each.role is not master.role]
        while True:
            slave, stranger = self.random.sample(others, 2)
            with suppress(aiohttp.ClientError):
                try:
                    keys = await master.ask(
                        slave, self.random.randint(1, 300), self.random.choice([128, 256, 264])
                    )
                    self.given[master.role] += keys.items()
                    await refused(stranger.fetch(master, *keys), "40[01]")
                    self.given[slave.role] += (await slave.fetch(master, *keys)).items()
                    self.counts["keys"] += len(keys)
                    await refused(slave.fetch(master, *keys), "400")
                except Refused:
                    await asyncio.sleep(0.05)

    async def run(self, keys, faults):
        async with asyncio.timeout(240 * keys / 100_000), asyncio.TaskGroup() as group:
            tasks = [
                group.create_task(job)
                for job in (self.feed(), self.feed(), *map(self.ask, self.applications))
            ]
            for number in range(1, faults + 1):
                while self.counts["keys"] < keys * number / faults:
                    await asyncio.sleep(0.01)
                self.lying = self.random.random() < 0.5
                if number % 4:
                    self.pair.relay.cut()
                else:
                    await restart(self.pair, [ALICE, BOB][number // 4 % 2])
            for task in tasks:
                task.cancel()


class CrowdedPair(TappedPair):
    def start_all(self):
        renew_credentials(self.directory, apps={role: [f"{role}-vpn"] for role in Role})
        for role in Role:
            self.settings[role]["etsi_applications"] = f"{role}-app,{role}-vpn"
        super().start_all()


async def test_100_000_keys_through_every_fault():
    pair = serving(CrowdedPair(wegman_carter=True, partner_seconds=2, link_seconds=2))
    async with pair, AsyncExitStack() as stack:
        applications = [
            await stack.enter_async_context(Application(pair, role, name))
            for role in Role
            for name in (None, f"{role}-vpn")
        ]
        await (turmoil := Turmoil(pair, applications)).run(100_000, faults=20)
        assert all('"level": "error"' not in pair.log(role).read_text() for role in Role)
    print(turmoil.counts)
    assert turmoil.counts["lies"] > 20 and turmoil.counts["retries"] > 5
    everything = {*turmoil.given[ALICE], *turmoil.given[BOB]}
    assert len(dict(everything)) == len(everything) >= 100_000
    for given in turmoil.given.values():
        data = b"".join(key for _, key in given)
        windows = np.sort(np.ndarray(len(data) - 7, np.uint64, data, strides=1))
        assert np.all(windows[1:] != windows[:-1])
