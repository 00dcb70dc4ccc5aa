"""Detections through real daemons, and tables of them through the commands."""

import asyncio
import json
from contextlib import closing
from dataclasses import replace
from itertools import count
from types import SimpleNamespace

import numpy as np
import pytest

from benchmarks.doubles.nodes import distil_at
from keymend import Detections, distil
from keymend.common.amplify.protocols import BB84
from keymend.common.errors import ProtocolError
from keymend.common.link.channel import SessionChannel
from keymend.common.state.store import Store, open_database
from keymend.lab.local_pair import LocalPair
from keymend.v1 import peer_pb2 as wire
from tests.common.state.caches import cache_in
from tests.conversation import block_from
from tests.processes.daemons import (
    ALICE,
    BOB,
    key_of,
    keymend,
    kill,
    new_id,
    new_keys,
    reason_of,
    restart,
    submit,
    submit_both,
)
from tests.processes.wiretap import TappedPair, kind_of, lose_first, parse
from tests.recount import hashed_bits, recount
from tests.sifting import ONE_DECOY, TWO_DECOYS, record_of

pytestmark = pytest.mark.processes

_seeds = count(1000)


def new_record(protocol, size=200_000, **link):
    return record_of(protocol, size, 0.004, next(_seeds), **link)


async def test_a_retry_gives_the_same_key_and_report_even_after_a_restart():
    async with TappedPair(wegman_carter=True) as pair:
        given = {}
        for protocol in BB84(key_bits=80_000), TWO_DECOYS, ONE_DECOY:
            block_id, detections = new_id(), new_record(protocol).detections(np.arange(200_000) * 7)
            alices, bobs = await distil_at(pair, block_id, *detections, protocol=protocol)
            given[block_id] = detections, protocol, (alices, bobs)
            messages = [(sender, envelope.message) for sender, envelope in pair.transcripts(block_id)[0]]
            report = bobs.report
            assert alices.key == bobs.key and report.secret_bits + report.refill_bits == hashed_bits(
                messages, report.entropy_bits
            )
            assert (report.leaked_bits, report.feedback_bits) == tuple(
                map(recount(messages).get, ("leaked_bits", "feedback_bits"))
            )
            assert bool(report.refill_bits) == (protocol.epsilon_sec <= 1e-9)
            assert alices.class_bits is None and bobs.class_bits == report.sifting.key_detections
            if not protocol.key_bits:
                local = distil(*detections, protocol=protocol)[1].report
                assert (local.sifting, local.estimate) == (report.sifting, report.estimate)
        await restart(pair, ALICE, BOB)
        for block_id, (detections, protocol, secrets) in given.items():
            assert tuple(await distil_at(pair, block_id, *detections, protocol=protocol)) == secrets
            for again in {"protocol": protocol}, {}:
                assert [*map(reason_of, await submit_both(pair, new_id(), detections, **again))] == [
                    "id_reused"
                ] * 2


async def test_a_cut_or_a_forgery_while_sifting_costs_a_retry_nothing():
    def forge(sender, envelope):
        if kind_of(sender, envelope) == "bases":
            envelope.message += b"\x78\x01"  # an unknown field
        return [envelope]

    async with TappedPair(wegman_carter=True) as pair:
        for kind in "bases", "sifted", "test":
            block_id, detections = new_id(), new_record(BB84()).detections()
            lose_first(pair, kind)
            assert not any(
                map(key_of, await submit_both(pair, block_id, detections, protocol=BB84(key_bits=80_000)))
            )
            await pair.linked()
            alices, bobs = await distil_at(pair, block_id, *detections, protocol=BB84(key_bits=80_000))
            accept = parse(ALICE, pair.transcripts(block_id)[-1][1][1].message).accept
            # A subset that was drawn and lost had its chance to pass.
            drawn = kind != "bases"
            assert alices.key == bobs.key is not None and accept.earlier_leaked_bits == 2 * drawn
            assert bobs.report.epsilon_total == pytest.approx(1e-10 * (1 + drawn), rel=0.05)
        pair.meddle = forge
        endings = await submit_both(pair, new_id(), new_record(BB84()).detections(), protocol=BB84())
        assert [*map(reason_of, endings)] == ["authentication_failed"] * 2


async def test_test_bits_that_were_shown_never_become_key_uncounted():
    record, block_id = new_record(BB84(), test_share=0.5), new_id()
    swapped = replace(record, alices_bases=record.alices_bases ^ 1, bobs_bases=record.bobs_bases ^ 1)
    async with LocalPair() as pair:
        failed, _ = await distil_at(
            pair, block_id, *record.detections(), protocol=BB84(), entropy_bits=49_000
        )
        assert reason_of(failed) == "no_secret_key" and failed.report.sifting.tested > 49_000
        for detections, terms in (
            (swapped, {"protocol": BB84(), "entropy_bits": 49_000}),
            (record, {"protocol": BB84()}),
            (record, {}),
        ):
            endings = await submit_both(pair, block_id, detections.detections(), **terms)
            assert all(
                ending.reason == "id_reused" and "may be public" in ending.detail for ending in endings
            )
        _, bobs = await distil_at(pair, new_id(), *swapped.detections(), protocol=BB84())
        assert bobs.key is None and bobs.report.disclosed_elsewhere_bits == 2 * failed.report.sifting.tested


@pytest.mark.parametrize("same_id", [True, False])
async def test_a_budget_that_is_raised_after_a_failure_pays_for_a_variable_length(same_id):
    async with TappedPair() as pair:
        block_id, both, terms = new_id(), new_keys(), {"entropy_bits": 29_000, "qber_hint": 0.005}
        assert (
            reason_of((await distil_at(pair, block_id, *both, **terms, leak_budget=3000))[0]) == "leak_budget"
        )
        await restart(pair, ALICE, BOB)
        alices, bobs = await distil_at(
            pair, block_id if same_id else new_id(), *both, **terms, leak_budget=12_000
        )
        assert alices.key == bobs.key and bobs.report.variable_length_bits == 56
        assert bobs.secret_bits + bobs.report.refill_bits == 17_000 - 56 - 65

        block_id, both = new_id(), new_keys()
        lose_first(pair, "answer")
        await submit_both(pair, block_id, both, **terms, leak_budget=12_000)
        await pair.linked()
        _, bobs = await distil_at(pair, block_id, *both, **terms, leak_budget=12_000)
        assert bobs.secret_bits + bobs.report.refill_bits == 17_000 - 65


async def test_long_announcements_go_in_pieces_beside_other_blocks_and_streams_take_detections():
    record = new_record(None, 1_500_000)
    pulses = np.cumsum(np.random.default_rng(1).integers(1, 1 << 40, 1_500_000))
    async with LocalPair(max_block_bits=1_500_000) as pair:
        blocks = [(new_id(), record.detections(pulses)), (new_id(), new_record(None, 9000).detections())]
        streams = [
            pair.clients[role].reconcile_many([(name, both[at]) for name, both in blocks], method="polar")
            for at, role in enumerate((ALICE, BOB))
        ]
        alices, bobs = await asyncio.gather(*(_all_of(stream) for stream in streams))
        assert [each.key for each in alices] == [each.key for each in bobs] and bobs[1].reconciled
        assert np.array_equal(bobs[0].bits(), record.sent[record.alices_bases == record.bobs_bases])
        assert bobs[0].wire_bytes > 8 << 20

        endings = await submit_both(
            pair, new_id(), (Detections([0] * 9, [0] * 9, pulses=range(9)), record.detections(pulses)[1])
        )
        assert all("too many more" in ending.reason for ending in endings)
        assert "only Alice" in (await submit(pair, BOB, new_id(), record.detections()[0])).detail


async def _all_of(stream):
    return [result async for result in stream]


def write_table(path, **columns):
    rows = zip(*(np.asarray(column).tolist() for column in columns.values()), strict=True)
    path.parent.mkdir(exist_ok=True)
    path.write_text("\n".join([",".join(columns), *(",".join(map(str, row)) for row in rows)]))
    return path


def write_sites(folder, record, name="{}.csv"):
    names, seen = np.array(["Z", "X"]), np.arange(record.sent.size) % 9 > 0
    means = np.array(TWO_DECOYS.intensities)[record.intensities]
    return (
        write_table(
            folder / name.format("alice"), bit=record.sent, basis=names[record.alices_bases], intensity=means
        ),
        write_table(
            folder / name.format("bob"),
            pulse=np.flatnonzero(seen),
            basis=names[record.bobs_bases][seen],
            bit=record.seen[seen],
        ),
    )


LINK = """name = "decoy"
intensities = [0.5, 0.15, 0]
probabilities = [0.5, 0.35, 0.15]
epsilon_sec = 1e-3
key_basis = "Z"
"""


def test_pair_distils_tables_and_folders_of_them(tmp_path):
    (tmp_path / "link.toml").write_text(LINK)
    files = write_sites(tmp_path, new_record(TWO_DECOYS), "{}/run.csv")
    run = keymend("pair", *files, "--protocol", "link.toml", "--out", "keys", "--json", cwd=tmp_path)
    report = json.loads(run.stdout)
    assert "pulses from column pulse" in run.stderr and "intensities from column intensity" in run.stderr
    assert report["entropy_bits"] == report["estimate"]["entropy_bits"] > report["secret_bits"] > 10_000
    assert (tmp_path / "keys/alice.bin").read_bytes() == (tmp_path / "keys/bob.bin").read_bytes()

    def folders():
        return keymend(
            "pair", "alice", "bob", "--protocol", "link.toml", "--out", "all", "--json", cwd=tmp_path
        )

    first, second = (json.loads(folders().stdout) for _ in range(2))
    assert first["secret_bits"] == second["secret_bits"] > 10_000 and second["from_earlier_runs"] == 1
    (tmp_path / "link.toml").write_text(LINK.replace("1e-3", "1e-2"))
    assert "other bits or options" in folders().stdout


async def test_reconcile_takes_each_sites_table(tmp_path):
    (tmp_path / "link.toml").write_text(LINK)
    files = write_sites(tmp_path, new_record(TWO_DECOYS))
    async with LocalPair() as pair:
        commands = (
            [
                "reconcile",
                path,
                "--config",
                pair.config(role),
                "--block-id=b",
                "--protocol=link.toml",
                f"--out={role}.bin",
            ]
            for role, path in zip((ALICE, BOB), files, strict=True)
        )
        runs = await asyncio.gather(*(asyncio.to_thread(keymend, *each, cwd=tmp_path) for each in commands))
    assert all("estimate.phase_error_rate" in run.stdout and "secret bits to" in run.stdout for run in runs)
    assert (tmp_path / "alice.bin").read_bytes() == (tmp_path / "bob.bin").read_bytes()


def test_an_unsifted_table_is_refused_with_flags_that_sift_it(tmp_path):
    record = new_record(BB84(), 3000, test_share=0.1)
    table = write_table(
        tmp_path / "both.csv",
        alice_basis=record.alices_bases,
        alice_bit=record.sent,
        bob_basis=record.bobs_bases,
        bob_bit=record.seen,
    )
    refused = keymend("pair", table, "--out", tmp_path, "--column", "alice_bit", "--column", "bob_bit")
    assert refused.returncode == 2 and "not sifted" in refused.stderr
    flags = refused.stderr.partition("give ")[2].partition(" (")[0].split()
    report = json.loads(keymend("pair", table, "--out", tmp_path, "--json", *flags).stdout)
    matched = record.alices_bases == record.bobs_bases
    assert (report["key_bits"], report["corrected_errors"]) == (
        matched.sum(),
        (record.sent != record.seen)[matched].sum(),
    )


async def test_a_long_mask_is_stored_early_serves_a_retry_and_expires_with_or_without_a_key():
    good, noisy = (record_of(BB84(), 1_100_000, *each).detections() for each in ((0.01, 1), (0.2, 2)))
    async with TappedPair() as pair:
        lose_first(pair, "done")
        await submit_both(pair, "good", good, protocol=BB84(key_bits=400_000), method="polar")
        await pair.linked()
        secrets = await distil_at(pair, "good", *good, protocol=BB84(key_bits=400_000), method="polar")
        assert secrets[0].key == secrets[1].key is not None
        assert (await distil_at(pair, "noisy", *noisy, protocol=BB84()))[1].key is None
        await restart(pair, ALICE, BOB)
        assert await distil_at(pair, "good", *good, protocol=BB84(key_bits=400_000)) == secrets
        for role in ALICE, BOB:
            kill(pair, role)
            with closing(Store(database := open_database(pair.directory / role / "state"))) as store:
                assert database.execute("SELECT count(*) FROM recipes").fetchone() == (2,)
                await cache_in(store, pair.directory / role / "state").expire(-1e9, 1e9)
                assert database.execute("SELECT count(*) FROM recipes").fetchone() == (0,)


@pytest.mark.parametrize(("size", "whole", "cause"), [(5, 3 << 20, "cut"), (1 << 20, 1 << 40, "more bytes")])
async def test_pieces_are_held_to_their_size_and_to_the_allowance(size, whole, cause):
    channel = SessionChannel(SimpleNamespace(key=None), wire.BobMessage, 1)
    detections = record_of(BB84(), 1_100_000, 0.01).detections()[0]
    channel.allow(block_from("b", detections))
    channel.deliver(wire.Envelope(message=bytes(size), piece_of=whole))
    with pytest.raises(ProtocolError, match=cause):
        await channel.receive(1)
