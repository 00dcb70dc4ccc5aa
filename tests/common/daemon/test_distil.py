"""Secret keys from real daemons, and the pool that they refill."""

import asyncio
import json
import subprocess

import grpc
import numpy as np
import pytest
import pytest_asyncio

from benchmarks.doubles.nodes import distil_at, reconcile_at
from keymend import Client
from keymend.common.wire.transcript import Role
from keymend.lab.local_pair import LocalPair
from keymend.v1 import node_pb2 as api
from keymend.v1.node_pb2_grpc import NodeServiceStub
from tests.conversation import keys
from tests.processes.daemons import (
    ALICE,
    BOB,
    KEYMEND,
    final_pools,
    keep_pads,
    key_of,
    metrics,
    new_id,
    new_keys,
    on_disk,
    pool_bits,
    reason_of,
    restart,
    submit,
    submit_both,
)
from tests.processes.wiretap import TappedPair, channel_to, credentials, kind_of, lose_first, parse

pytestmark = [pytest.mark.processes, pytest.mark.asyncio(loop_scope="module")]

ENTROPY = {"entropy_bits": 27_000}


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def pair():
    async with TappedPair(wegman_carter=True, pool_level_bits=1 << 24) as running:
        yield running


async def test_a_retry_gives_the_same_key_which_is_nowhere_on_disk(pair):
    both = new_keys()
    block_id, before = new_id(), await pool_bits(pair)
    lose_first(pair, "close")
    alices, lost = await submit_both(pair, block_id, both, **ENTROPY)
    assert key_of(lost) is None and alices.secret_bits == alices.bits().size > 15_000
    await restart(pair, ALICE, BOB)
    for _ in range(2):
        for role, bits in zip(Role, both, strict=True):
            again = await submit(pair, role, block_id, bits, **ENTROPY)
            assert (again.key, again.report.refill_bits) == (alices.key, alices.report.refill_bits)
    # The lost Close cost its pad, the refill that it brought, and the pad of the inquiry.
    assert alices.report.refill_bits > 0 and await pool_bits(pair) == [bits - 1024 for bits in before]

    written = on_disk(pair.directory)
    for key in alices.key, both[0].data:
        pieces = [key[at : at + 8] for at in range(0, len(key) - 8, 61)]
        assert not any(form in written for piece in pieces for form in (piece, piece.hex().encode()))


async def test_a_block_has_only_one_key(pair):
    both = new_keys()
    secret_id, plain_id = new_id(), new_id()
    secret, _ = await submit_both(pair, secret_id, both, **ENTROPY)
    await submit_both(pair, plain_id, plain := new_keys())
    for role, bits, plain_bits in zip(Role, both, plain, strict=True):
        assert reason_of(await submit(pair, role, plain_id, plain_bits, **ENTROPY)) == "id_reused"
        for block_id, terms in [
            (secret_id, {}),
            (secret_id, {"entropy_bits": 26_999}),
            (secret_id, ENTROPY | {"epsilon_pa": 1e-11}),
            (secret_id, ENTROPY | {"leak_budget": 9000}),
        ]:
            assert reason_of(await submit(pair, role, block_id, bits, **terms)) == "id_reused"
        assert (await submit(pair, role, secret_id, bits, entropy_bits=30_000)).key == secret.key


async def test_a_second_attempt_pays_for_the_first(pair):
    both = new_keys()
    block_id = new_id()
    failed, _ = await submit_both(pair, block_id, both, **ENTROPY, qber_hint=0.012, max_reveals=0)
    assert reason_of(failed) == "reveal_limit" and (failed.key, failed.secret_bits) == (None, 0)
    with pytest.raises(ValueError, match="no key"):
        failed.bits()
    alices, bobs = await submit_both(pair, block_id, both, **ENTROPY)
    assert alices.key == bobs.key is not None
    assert alices.report.disclosed_bits > failed.report.disclosed_bits + 4000 > 6500


async def test_the_tag_covers_the_seed(pair):
    def weaken(sender, envelope):
        if kind_of(sender, envelope) == "done":
            message = parse(sender, envelope.message)
            message.done.hash_seed.data = bytes(len(message.done.hash_seed.data))
            envelope.message = message.SerializeToString()
        return [envelope]

    pair.meddle = weaken
    endings = await submit_both(pair, new_id(), new_keys(), **ENTROPY)
    pair.meddle = lambda _, envelope: [envelope]
    assert [(reason_of(ending), ending.key) for ending in endings] == [("authentication_failed", None)] * 2


@pytest.mark.parametrize("role", Role)
@pytest.mark.parametrize("own", [{"refill": False}, {"epsilon_pa": 0.99}, {"epsilon_pa": 2e-9}], ids=str)
async def test_either_node_can_keep_a_block_out_of_the_pool(pair, role, own):
    block_id, before = new_id(), await pool_bits(pair)
    alices, bobs = await asyncio.gather(
        *(
            submit(pair, each, block_id, bits, **ENTROPY, **own if each is role else {})
            for each, bits in zip(Role, new_keys(), strict=True)
        )
    )
    assert alices.key == bobs.key is not None and alices.report.refill_bits == 0
    assert (await pool_bits(pair))[1] == before[1] - 512


async def test_a_key_and_the_link_give_their_failure_chance(pair):
    async def totals():
        return [(await client.status()).epsilon_total for client in pair.clients.values()]

    block_id, both, before = new_id(), new_keys(), await totals()
    first, _ = await submit_both(pair, new_id(), new_keys(), **ENTROPY, epsilon_pa=1e-11)
    lose_first(pair, "answer")
    await submit_both(pair, block_id, both, **ENTROPY, sample_bits=100)
    alices, bobs = await submit_both(pair, block_id, both, **ENTROPY, epsilon_pa=1e-11)
    report = first.report
    assert report.epsilon_total == pytest.approx(
        1e-11 + report.epsilon_correct + report.epsilon_forgery, abs=1e-25
    )
    assert alices.report.epsilon_total == bobs.report.epsilon_total > 1e-11 + 2 * 2**-41
    assert report.authentication == "wegman_carter"
    await restart(pair, ALICE, BOB)
    added = report.epsilon_total + alices.report.epsilon_total
    assert await totals() == pytest.approx([each + added for each in before], abs=1e-20)
    assert metrics(pair.ports.bob_metrics)["keymend_epsilon_sum"] == (await totals())[1]


async def test_a_secret_key_is_tagged_whatever_the_settings():
    async with LocalPair(wegman_carter=False) as pair:
        secrets = await distil_at(pair, "b", *new_keys(), **ENTROPY)
        assert [each.report.authentication for each in secrets] == ["wegman_carter"] * 2
        assert [each.authentication_bits for each in await reconcile_at(pair, "c", *new_keys())] == [0, 0]


async def test_the_command_and_the_blocking_client_agree(pair, tmp_path):
    both = new_keys()
    block_id, before = new_id(), metrics(pair.ports.bob_metrics)
    np.save(tmp_path / "sifted.npy", both[0].unpack())
    arguments = f"sifted.npy --block-id {block_id} --out key.bin --json --entropy-bits 27000".split()
    command = [*KEYMEND, "reconcile", "--config", pair.config(ALICE), *arguments]
    with Client(pair.config(BOB)) as client:
        run, secret = await asyncio.gather(
            asyncio.to_thread(subprocess.run, command, cwd=tmp_path, capture_output=True, check=True),
            asyncio.to_thread(client.distil, block_id, both[1].unpack(), 28_000, leak_budget=8000),
        )
    assert (tmp_path / "key.bin").read_bytes() == secret.key
    assert json.loads(run.stdout) | {"seconds": 0} == secret.report.to_dict() | {"seconds": 0}
    assert secret.secret_bits + secret.report.refill_bits == 27_000 - 8000 - 65
    after = metrics(pair.ports.bob_metrics)
    for name in "secret_bits", "refill_bits":
        assert after[f"keymend_{name}_total"] - before[f"keymend_{name}_total"] == getattr(
            secret.report, name
        )


@pytest.mark.parametrize("terms", [{}, {"entropy_bits": 9}, {"entropy_bits": 8, "epsilon_pa": 0}])
async def test_the_daemon_never_guesses_the_terms(pair, terms):
    pems = credentials(pair.directory / "alice" / "node", "node")
    async with channel_to(pair.ports.alice_node, ALICE, pems) as channel:
        with pytest.raises(grpc.RpcError, match=r"invalid_request: (entropy_bits|epsilon_pa)"):
            block = api.ReconcileRequest(block_id=new_id(), key=b"k")
            await NodeServiceStub(channel).Distil(api.DistilRequest(block=block, **terms))


@pytest.mark.parametrize("role", Role)
async def test_the_lower_level_of_the_two_sites_applies(role):
    full = 1 << 23
    pair = LocalPair(wegman_carter=True, pool_level_bits=2 * full)
    pair.settings[role]["pool_level_bits"] = full + 1024 if role is ALICE else 0
    async with pair:
        refills = [
            (await distil_at(pair, new_id(), *new_keys(), **ENTROPY))[0].report.refill_bits for _ in range(2)
        ]
        assert refills == ([1536, 512] if role is ALICE else [0, 0])
        assert await pool_bits(pair) == [full + sum(refills) - 1024] * 2


async def test_sixteen_pads_last_a_thousand_blocks():
    blocks = [keys(6000, 0.01, seed) for seed in range(1000)]
    async with LocalPair(wegman_carter=True, pool_level_bits=512 * 200) as pair:
        await keep_pads(pair, 16)
        endings, numbers = [], iter(range(len(blocks)))

        async def keep_one_in_flight():
            for number in numbers:
                options = {"entropy_bits": 5500, "method": "ldpc-fast"}
                endings.append(await submit_both(pair, f"b{number}", blocks[number], **options))

        await asyncio.gather(*(keep_one_in_flight() for _ in range(40)))
        alices_pool, bobs_pool = final_pools(pair)
    assert all(key_of(alices) == key_of(bobs) is not None for alices, bobs in endings)
    assert alices_pool == bobs_pool and 160 <= len(bobs_pool) <= 200
    assert sum(alices.report.refill_bits for alices, _ in endings) == 512 * (1000 + len(bobs_pool) - 16)
