"""Samples and LLRs through real daemons, and through the commands."""

import asyncio
import json
import sqlite3
from itertools import count

import numpy as np
import pytest
import pytest_asyncio

from keymend import Client, Samples, Soft
from keymend.client.asynchronous import connection_of
from keymend.common.wire.transcript import Role
from keymend.lab.clustered_pair import ClusteredPair
from keymend.v1 import node_pb2
from keymend.v1.node_pb2_grpc import NodeServiceStub
from tests.processes.daemons import (
    ALICE,
    BOB,
    key_of,
    keymend,
    kill,
    new_id,
    on_disk,
    reason_of,
    restart,
    submit_both,
    until,
)
from tests.processes.wiretap import TappedPair, disclosed_in, kind_of, lose_first, parse
from tests.recount import assert_counted
from tests.samples import arrays, beta_of

pytestmark = [pytest.mark.processes, pytest.mark.asyncio(loop_scope="module")]

SIZE, SNR = 200_003, 0.2
SECRET = {"snr_hint": SNR, "entropy_bits": 0.95 * SIZE}
_seeds = count(100)


def new_arrays(size=SIZE, snr=SNR):
    return arrays(size, snr, next(_seeds))


def new_samples(size=SIZE, snr=SNR):
    return tuple(map(Samples, new_arrays(size, snr)))


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def pair():
    async with TappedPair(wegman_carter=True) as running:
        yield running


def mappings(pair, *block_ids):
    said = (each for name in block_ids for transcript in pair.transcripts(name) for each in transcript)
    return {parse(ALICE, envelope.message).mapping for sender, envelope in said if sender is ALICE} - {b""}


async def test_a_secret_key_its_count_and_its_retry(pair):
    block_id, both = new_id(), new_samples()
    alices, bobs = await submit_both(pair, block_id, both, **SECRET)
    assert (
        alices.key == bobs.key and bobs.secret_bits > 10_000 and bobs.report.authentication == "wegman_carter"
    )
    assert alices.report.snr == bobs.report.snr == pytest.approx(SNR, rel=0.05)
    (transcript,) = pair.transcripts(block_id)
    counted = type(bobs.report)(**vars(bobs.report) | {"wire_bytes": bobs.report.wire_bytes - 32})
    assert_counted(counted, [(sender, envelope.message) for sender, envelope in transcript])
    await restart(pair, ALICE, BOB)
    assert [each.key for each in await submit_both(pair, block_id, both, **SECRET)] == [bobs.key] * 2
    # The restart has not lost what the link learnt.
    assert beta_of((await submit_both(pair, new_id(), new_samples()))[1], SNR) > 0.88


@pytest.mark.parametrize("crashed", [[], [ALICE, BOB]])
@pytest.mark.parametrize("lost", ["answer", "ask", "done"])
async def test_a_retry_repeats_the_mapping_and_the_syndrome_and_keeps_its_key(pair, lost, crashed):
    block_id, both, options = new_id(), new_samples(), SECRET | {"snr_hint": 0.22 + 1e-5 * next(_seeds)}
    lose_first(pair, lost)
    assert not any(map(key_of, await submit_both(pair, block_id, both, **options)))
    await restart(pair, *crashed)
    alices, bobs = await submit_both(pair, block_id, both, **options | {"snr_hint": 0.1})
    assert alices.key == bobs.key and bobs.secret_bits > 5000 and len(mappings(pair, block_id)) == 1
    firsts = [parse(ALICE, each[1][1].message).answer.ldpc for each in pair.transcripts(block_id)]
    assert firsts[0].reveals == firsts[-1].reveals and firsts[-1].repeated
    assert (
        alices.report.leaked_bits
        == bobs.report.leaked_bits
        >= sum(map(disclosed_in, pair.transcripts(block_id)))
    )


@pytest.mark.parametrize("secret", [False, True])
async def test_samples_are_mapped_once_whatever_their_id_or_scale(pair, secret):
    options, (measured, sent) = SECRET if secret else {"snr_hint": SNR}, new_arrays()
    both, scaled = (
        (Samples(measured), Samples(sent)),
        (Samples(3 * measured.astype(float) + 5), Samples(sent)),
    )
    ids = [new_id() for _ in range(5)]
    lose_first(pair, "answer")
    await submit_both(pair, ids[0], both, **options)
    await pair.linked()
    for block_id, again in (ids[1], both), (ids[2], scaled), (ids[3], (both[0], new_samples()[1])):
        endings = await submit_both(pair, block_id, again, **options)
        assert [*map(reason_of, endings)] == ["id_reused"] * 2 and "discard" in str(endings[0])
    assert all(map(key_of, await submit_both(pair, ids[0], both, **options)))
    assert [*map(reason_of, await submit_both(pair, ids[4], both, **options))] == ["id_reused"] * 2
    assert len(mappings(pair, *ids)) == 1


async def test_two_ids_at_once_do_not_both_map(pair):
    both, ids = new_samples(), [new_id(), new_id()]
    endings = await asyncio.gather(*(submit_both(pair, name, both, snr_hint=SNR) for name in ids))
    assert sorted(reason_of(bobs) for _, bobs in endings) == ["id_reused", "reconciled"]
    assert len(mappings(pair, *ids)) == 1


async def test_a_changed_mapping_fails_the_tags(pair):
    def meddle(sender, envelope):
        if kind_of(sender, envelope) == "answer" and (message := parse(sender, envelope.message)).mapping:
            message.mapping = bytes([message.mapping[0] ^ 1]) + message.mapping[1:]
            envelope.message = message.SerializeToString()
        return [envelope]

    pair.meddle = meddle
    endings = await submit_both(pair, new_id(), new_samples(), snr_hint=SNR)
    pair.meddle = lambda _, envelope: [envelope]
    assert [*map(reason_of, endings)] == ["authentication_failed"] * 2


def erasures(size=SIZE):
    random = np.random.default_rng(next(_seeds))
    bits = random.integers(0, 2, size, np.uint8)
    return bits, Soft(np.where(random.random(size) < 0.1, 20.0 - 40 * bits, 0))


async def test_streams_the_blocking_client_and_llrs(pair):
    bits, llrs = erasures()
    name, blocks = new_id(), [new_samples(50_000), new_samples(1001), new_samples(9)]

    def node(role):
        side = role is BOB
        with Client(pair.config(role)) as client:
            items = [(f"{name}-{at}", both[side]) for at, both in enumerate(blocks)]
            soft = [(name, llrs if side else bits)]
            return [
                *client.reconcile_many(items, snr_hint=SNR),
                *client.reconcile_many(soft, method="ldpc-soft"),
            ]

    alices, bobs = await asyncio.gather(*(asyncio.to_thread(node, role) for role in Role))
    assert [each.key for each in alices] == [each.key for each in bobs] and all(map(key_of, bobs))
    assert np.array_equal(bobs[-1].bits(), bits) and alices[-1].feedback_bits == bobs[-1].feedback_bits


async def test_an_adcs_own_integers_by_grpc(pair):
    block_id, raw = new_id(), [np.rint(6 * each + 2048).astype("<i2").tobytes() for each in new_arrays()]
    calls = (
        NodeServiceStub(connection_of(pair.clients[role]).channel).Reconcile(
            node_pb2.ReconcileRequest(block_id=block_id, samples=own, snr_hint=0.19)
        )
        for role, own in zip(Role, raw, strict=True)
    )
    alices, bobs = await asyncio.gather(*calls)
    assert alices.key == bobs.key and bobs.report.method == "ldpc-soft" and bobs.report.beta > 0.85


async def test_no_key_can_be_read_from_the_state_folders_and_an_expired_mapping_is_not_drawn_again():
    async with TappedPair(result_seconds=2, max_block_bits=1 << 22) as pair:
        coarse = [Samples((each > 0) * 1) for each in new_arrays(snr=1)]
        bits, llrs = erasures()
        keys = [(await submit_both(pair, "coarse", coarse, snr_hint=0.3))[1].bits(), bits]
        await asyncio.gather(
            *(
                pair.clients[role].reconcile("soft", own, method="ldpc-soft")
                for role, own in zip(Role, (bits, llrs), strict=True)
            )
        )
        for role in Role:
            kill(pair, role)
            database = sqlite3.connect(pair.directory / role / "state" / "state.sqlite3")
            for (stored,) in database.execute(
                "SELECT corrections FROM outcomes WHERE length(corrections) > 1000"
            ):
                assert np.bincount(np.frombuffer(stored, np.uint8)).std() < 1.3 * np.sqrt(len(stored) / 256)
            database.close()
            files = on_disk(pair.directory / role / "state")
            assert not any(
                np.packbits(key)[at : at + 8].tobytes() in files for key in keys for at in (0, 9000)
            )
            pair.start(role)
        await pair.linked()

        both = new_samples()
        lose_first(pair, "answer")
        await submit_both(pair, "cut", both, snr_hint=SNR)
        await asyncio.sleep(3.5)

        async def refused():
            return reason_of((await submit_both(pair, "cut", both, snr_hint=SNR))[0]) == "id_reused"

        await until(refused)
        assert len(mappings(pair, "cut")) == 1

        # Its first answer passes the link's limit for one message.
        alices, bobs = await submit_both(pair, "long", new_samples(1 << 22, 0.03), snr_hint=0.027)
        assert alices.key == bobs.key and bobs.wire_bytes > 1 << 22


async def test_a_cluster_decodes_samples_only_once_it_is_allowed_to():
    async with ClusteredPair(1) as pair:
        for allowed in False, True:
            assert all(map(key_of, await submit_both(pair, new_id(), new_samples(), snr_hint=SNR)))
            status = await pair.clients[BOB].status()
            assert (status.dask_jobs > 0, status.dask_fallbacks) == (allowed, 0)
            assert "dask_share_soft" in pair.log(BOB).read_text() or allowed
            pair.settings[BOB]["dask_share_soft"] = True
            await restart(pair, BOB)


async def test_bench_pair_and_reconcile(pair, tmp_path):
    def run(*arguments):
        return keymend(*arguments, cwd=tmp_path)

    totals = json.loads(
        run("bench", "--snr", 0.1, "--snr-hint", 0.09, "--blocks", 12, "--in-flight", 1, "--json").stdout
    )
    assert totals["failed"] == 0 and totals["beta"] > 0.9 and totals["msymbols_per_s"] > 0
    assert "--snr-hint" in run("bench", "--snr", 0.1).stderr

    measured, sent = new_arrays(60_000)
    np.save(tmp_path / "receiver.npy", measured.view(np.complex64))
    np.savetxt(tmp_path / "sender.csv", sent.reshape(-1, 2), delimiter=",", header="I,Q", comments="")
    files = "pair", "receiver.npy", "sender.csv", "--samples", "--out", "keys"
    assert "again with --snr-hint" in run(*files).stderr
    done = run(*files, "--snr-hint", SNR, "--entropy-bits", 57_000, "--json")
    assert (
        json.loads(done.stdout)["secret_bits"] > 2000
        and "the receiver's 30000 complex symbols" in done.stderr
    )
    assert (tmp_path / "keys/alice.bin").read_bytes() == (tmp_path / "keys/bob.bin").read_bytes()

    for name, values in ("receiver.raw", measured), ("sender.raw", sent):
        values.astype("<f4").tofile(tmp_path / name)
    raw = "pair", "receiver.raw", "sender.raw", "--sample-type=float32", "--snr-hint", SNR, "--out", "raw"
    assert "goes with --samples" in run(*raw).stderr and run(*raw, "--samples").returncode == 0

    flags = "--samples", "--snr-hint", SNR, "--block-id", new_id()
    runs = await asyncio.gather(
        *(
            asyncio.to_thread(run, "reconcile", name, "--config", pair.config(role), "--out", role, *flags)
            for role, name in zip(Role, files[1:3], strict=True)
        )
    )
    assert [each.returncode for each in runs] == [0, 0]
    assert (tmp_path / "alice").read_bytes() == (tmp_path / "bob").read_bytes()
