"""State as users have stored it. The samples here must open in every release."""

import asyncio
import hashlib
import random
import sqlite3
import struct
from contextlib import closing

import numpy as np
import pytest
from cryptography.hazmat.primitives.poly1305 import Poly1305
from hypothesis import given
from hypothesis import strategies as st

from keymend import Detections
from keymend.alice.methods.ldpc import Ldpc
from keymend.bob.methods.ldpc.groups import Groups
from keymend.common import _native
from keymend.common.amplify.estimation import terms_for
from keymend.common.amplify.protocols import BB84
from keymend.common.bits import BitString
from keymend.common.block.options import Options
from keymend.common.block.outcome import Outcome
from keymend.common.block.report import Report
from keymend.common.entropy import binary_entropy
from keymend.common.errors import BlockError, SetupError
from keymend.common.kinds.quadratures import Quadratures
from keymend.common.leakage.account import Limits
from keymend.common.leakage.disclosed import Disclosed
from keymend.common.leakage.relatives import Matches
from keymend.common.session.attempt import Attempt, Context
from keymend.common.state.leak_ledger import LeakLedger
from keymend.common.state.link_memory import LinkMemory
from keymend.common.state.pad_counters import PadCounters
from keymend.common.state.pool import PadPool
from keymend.common.state.store import Store, open_database
from keymend.v1.peer_pb2 import LdpcAnswer, PadCounter, PadName
from tests.common.state.caches import cache_in
from tests.conftest import ROOT
from tests.conversation import block_from, input_from

SUBMITTED = BitString(bytes.fromhex("0123456789abcdef"), 64)


def write_sample(folder, version):
    with closing(sqlite3.connect(folder / "state.sqlite3")) as database:
        database.executescript(
            (ROOT / "tests" / "common" / "state" / f"format-{version}" / "state.sql").read_text()
        )


async def test_format_1_state_opens(tmp_path):
    write_sample(tmp_path, 1)
    with closing(Store(open_database(tmp_path))) as store:
        ledger, pool = LeakLedger(store), PadPool(store)
        cache = cache_in(store, tmp_path, ledger)
        await pool.load()
        assert ((await cache.entry("cut")).disclosed, pool.bits_left) == (
            Disclosed(1234 - 100, 100, 50),
            512,
        )
        assert (await cache.entry("cut")).unconfirmed  # format 1 may have forgotten a Done
        entry = await cache.entry("done")
        pad = await pool.take_next("b")
        await pad.spent()
    assert entry.closed and block_from("done", SUBMITTED).has_digest(entry.digest)
    assert entry.outcome.key(input_from(SUBMITTED)).data.hex() == "256973d6af6e"
    assert (pad.name.key_id, pad.name.index, pad.secret) == ("init", 1, bytes(range(64, 128)))


async def test_format_2_state_opens(tmp_path):
    write_sample(tmp_path, 2)
    with closing(Store(open_database(tmp_path))) as store:
        ledger, pool = LeakLedger(store), PadPool(store)
        cache = cache_in(store, tmp_path, ledger)
        await pool.load()
        cut, done, lapsed = [await cache.entry(block_id) for block_id in ("cut", "done", "lapsed")]
    assert (cut.disclosed, cut.unconfirmed) == (Disclosed(1134, 100, 50), bytes(range(16)))
    assert done.closed and done.outcome.key(input_from(SUBMITTED)).data.hex() == "256973d6af6e"
    assert (lapsed.lapsed, lapsed.disclosed, pool.bits_left) == (True, Disclosed(700, 0, 19), 512)


async def test_format_3_state_opens(tmp_path):
    write_sample(tmp_path, 3)
    block = block_from("long", BitString(bytes(1 << 16), 1 << 19))
    with closing(Store(open_database(tmp_path))) as store:
        entry = await cache_in(store, tmp_path).entry("long")
    assert entry.closed and block.has_digest(entry.digest)
    assert np.flatnonzero(entry.outcome.key(block.data).unpack()).tolist() == [0, 9, 1000, 524_287]


async def test_format_4_state_opens(tmp_path):
    write_sample(tmp_path, 4)
    with closing(Store(open_database(tmp_path))) as store:
        entry, pool = await cache_in(store, tmp_path).entry("b"), PadPool(store)
        await pool.load()
        await (memory := LinkMemory(store, lambda: 1_797_999_400)).load()
        attempt = Attempt(block_from("b", SUBMITTED), Context(Limits(), memory.notes))
        assert Groups(attempt, by_value=True).rates.logs == [5 / 32, -17 / 32]
        attempt.file(attempt.prepared._replace(class_bits=1))
        method = Ldpc(attempt)
        assert (method.forecast.qber, method.entropy_share) == pytest.approx((0.02005, 0.9))
        await (stale := LinkMemory(store, lambda: 1_797_999_400 + 86_400)).load()
        assert stale.notes == {}
        with pool.reserve("next"):
            assert await pool.unacknowledged_pads("next") == [PadName(key_id="init", index=1)]
            refill = await pool.take_next("next")
            await refill.spent()
    secret = entry.outcome.key(input_from(BitString(bytes([3, *range(1, 128)]), 1024)))
    assert secret.data.hex() == "3b1ba0794ad807da22db5c14f009297e50aa930eb3e00f5aceeb339817cef9d098"
    assert (refill.name.key_id, refill.secret) == (
        "\t63e1a981777fb7afb1566a7928d82073",
        bytes(range(128, 192)),
    )


async def test_format_5_state_opens(tmp_path):
    write_sample(tmp_path, 5)
    again = block_from("again", BitString(bytes([3, *range(1, 128)]), 1024))
    with closing(Store(open_database(tmp_path))) as store:
        ledger, pool = LeakLedger(store), PadPool(store)
        cache = cache_in(store, tmp_path, ledger)
        await ledger.load()
        await pool.load()
        duplicates = {
            duplicate.id: duplicate
            for duplicate in await ledger.relatives(again, Matches({again.fingerprint}))
        }
        cut, done = [await cache.entry(block_id) for block_id in ("cut", "b")]
        pad_counters = [
            await PadCounters(store, pool).alices(PadCounter(spent=1, checked=1), bob) for bob in (77, 78)
        ]
    assert (duplicates["b"].closed, duplicates["b"].secret, duplicates["cut"].disclosed) == (
        True,
        True,
        Disclosed(40, 0, 12),
    )
    assert done.outcome.key(again.data).data.hex() == (
        "3be4b39368e849531f33dbc435ba36c5c7becb6a57a3edc55a669b48c3e7afd37a4c9562a4"
    )
    assert (cut.last_attempt, pool.spent, ledger.epsilon_total) == (
        bytes(range(16)),
        1,
        1.0045474735088647e-10,
    )
    assert pad_counters == [PadCounter(checked=1, pads_left=2), PadCounter(checked=1, pads_left=2, skip_to=2)]


async def test_format_6_state_opens(tmp_path):
    write_sample(tmp_path, 6)
    bits, bases = np.unpackbits(np.frombuffer(hashlib.shake_128(b"6").digest(1000), np.uint8)).reshape(2, -1)
    terms = terms_for(BB84(0.5), None, None, None)
    block = block_from("b", Detections(bits, bases), terms=terms, protocol=BB84(0.5))
    with closing(Store(open_database(tmp_path))) as store:
        entry = await cache_in(store, tmp_path).entry("b")
    report = entry.outcome.report
    assert (entry.digest, entry.layout, entry.terms_mark) == (
        block.fingerprint,
        block.layout,
        block.terms_mark,
    )
    assert (
        entry.disclosed.tested_bits
        == report.sifting.tested
        == report.estimate.test_single_photons
        == bases.sum()
    )
    assert entry.outcome.tally == ((4000 - bases.sum(),), (0,))
    assert entry.outcome.key(block.data).data[:8].hex() == "6ba8e45f0b9b5827"


def sample_block(block_id):
    """Of 603 samples, which no generator of numpy's can change."""
    raw = hashlib.shake_128(block_id.encode()).digest(1206)
    return block_from(block_id, Quadratures.read(raw), Options("ldpc-soft", snr_hint=1))


async def test_format_7_state_opens(tmp_path):
    """Alice's: a block of samples that has its key, and one that was cut off."""
    write_sample(tmp_path, 7)
    done, cut = map(sample_block, ("done", "cut"))
    with closing(Store(open_database(tmp_path))) as store:
        await (memory := LinkMemory(store, lambda: 1798162864)).load()
        first, second = [await cache_in(store, tmp_path).entry(block.id) for block in (done, cut)]
    assert (first.digest, first.layout, second.layout) == (done.fingerprint, done.layout, cut.layout)
    assert first.outcome.key(done.data).data[-8:].hex() == "465fdcab7c334e20" and first.commitment is None
    assert (
        len(second.commitment.recipe) == 600
        and LdpcAnswer.FromString(second.commitment.code).framing.columns == 10
    )
    assert memory.notes["snr_hint"] == 1 and memory.notes["snrs"] == [[first.outcome.report.snr, 603]]


async def test_format_8_state_opens(tmp_path):
    """Alice's, with a block whose key went to the key store."""
    write_sample(tmp_path, 8)
    with closing(Store(open_database(tmp_path))) as store:
        entry = await cache_in(store, tmp_path).entry("delivered")
    assert entry.closed and entry.outcome.report.delivered and entry.outcome.report.secret_bits > 0


async def test_format_9_state_opens(tmp_path):
    """Alice's, with the anchors of a block that gave a key, and the marks of a key of two pads."""
    write_sample(tmp_path, 9)
    bits, key = BitString(hashlib.shake_128(b"9").digest(250), 2000), hashlib.shake_128(b"pool").digest(128)
    half = block_from("half", bits.after(999))
    with closing(Store(open_database(tmp_path))) as store:
        ledger = LeakLedger(store)
        cache = cache_in(store, tmp_path, ledger)
        entry = await cache.entry("done")
        (relative,) = await ledger.relatives(half, Matches(), half.trace.search(1))
        with pytest.raises(BlockError, match="added before"):
            await PadPool(store).add("spent", key[:64])
    assert entry.outcome.key(input_from(bits)).data[:8].hex() == "fce52479fdd695b0"
    assert (relative.id, relative.closed, entry.outcome.report.ledger_bits) == ("done", True, 384)


async def test_the_unspent_pads_of_an_earlier_format_cannot_be_added_again(tmp_path):
    write_sample(tmp_path, 1)
    with closing(Store(open_database(tmp_path))) as store, pytest.raises(BlockError, match="added before"):
        await PadPool(store).add("overlapping", bytes(range(64, 192)))


async def test_a_mask_that_a_failed_attempt_left_does_not_sift_the_ids_next_block(tmp_path):
    report = Report(status="reconciled", block_id="b", method="ldpc", input_bits=64, key_bits=64)
    with closing(Store(open_database(tmp_path))) as store:
        ledger = LeakLedger(store)
        cache = cache_in(store, tmp_path, ledger)
        cache.keep_early("b", bytes(24), bytes(1 << 18))
        await cache.keep(block_from("b", SUBMITTED), Disclosed(), Outcome(report))
        assert (await cache.entry("b")).outcome.key(input_from(SUBMITTED)) == SUBMITTED


async def test_an_earlier_formats_records_keep_their_ages_whatever_the_date(tmp_path):
    write_sample(tmp_path, 4)
    with closing(Store(open_database(tmp_path))) as store:
        ledger, pool = LeakLedger(store), PadPool(store)
        cache = cache_in(store, tmp_path, ledger)
        await ledger.load()
        await pool.load()
        await cache.expire(300, 86_400)
        assert (await cache.entry("b")).outcome and pool.spent == 2
        await cache.expire(-1, 86_400)
        entry = await cache.entry("b")
    assert entry.closed and entry.outcome is None


def test_a_long_block_is_known_by_its_digest_from_any_format():
    block, other = (
        block_from("b", BitString(bytes([first]) + bytes(1 << 16), 8 + (1 << 19))) for first in (0, 1)
    )
    earlier = hashlib.sha256(b"524296:b:" + block.data.bits.data).digest()[:8]
    condensed = Poly1305.generate_tag(hashlib.sha256(b"b").digest(), block.data.bits.data)
    for stored in earlier, hashlib.sha256(b"524296:b:" + condensed).digest()[:8], block.fingerprint:
        assert block.has_digest(stored) and block.has_digest(stored[:2]) and not other.has_digest(stored)


def tree_of(level):
    """As docs/nodes.md words it."""
    if len(level) <= 1:
        return level
    nibbles = [nibble for byte in level for nibble in (byte & 15, byte >> 4)]
    kept = [*filter(None, nibbles), 0]
    above = tree_of(np.packbits(np.array(nibbles) > 0, bitorder="little").tobytes())
    return above + bytes(low | high << 4 for low, high in zip(kept[::2], kept[1::2], strict=False))


def test_the_documented_corrections():
    assert _native.flip_marked(bytes(5), bytes.fromhex("050000000721022103")).hex() == "0100200030"


@given(st.integers(0, 3000), st.sampled_from([0, 0.0005, 0.02, 0.15, 0.6, 1]), st.integers(0, 999))
def test_corrections_are_stored_as_documented_and_in_twice_their_entropy(size, share, seed):
    ones = np.random.default_rng(seed).random(8 * size) < share
    mask = np.packbits(ones).tobytes()
    coded = _native.shrink_mask(mask)
    assert coded == struct.pack("<I", size) + tree_of(mask)
    assert _native.flip_marked(bytes(size), coded) == mask
    assert share > 0.5 or len(coded) <= 12 + 2 * size * binary_entropy(ones.sum() / max(8 * size, 1))
    for key, damaged in (bytes(size + 1), coded), (mask, coded[:-1]), (mask, coded + b"\0"):
        with pytest.raises(ValueError, match="damaged"):
            _native.flip_marked(key, damaged)


async def test_a_pad_is_spent_once_however_many_blocks_race_for_it(tmp_path):
    with closing(Store(open_database(tmp_path))) as store:
        pool = PadPool(store)
        for key_id in "ba":
            await pool.add(key_id, random.Random(key_id).randbytes(64 * 10))
        pads = await asyncio.gather(*(pool.take_next(str(number)) for number in range(15)))
        assert [(pad.name.key_id, pad.name.index) for pad in pads] == [
            (k, i) for k in "ba" for i in range(10)
        ][:15]

        async def spend(index):
            await (await pool.take_named("b", PadName(key_id="a", index=index))).spent()

        endings = await asyncio.gather(*map(spend, (7, 7, 7, 2, 10)), return_exceptions=True)
    assert [type(ending) for ending in endings] == [
        type(None),
        *[BlockError] * 4,
    ] and pool.bits_left == 4 * 512


def test_a_newer_or_damaged_state_is_refused_and_left_alone(tmp_path):
    with closing(open_database(tmp_path)) as database:
        database.execute("PRAGMA user_version = 99")
    with pytest.raises(SetupError, match="upgrade"):
        open_database(tmp_path)
    (tmp_path / "state.sqlite3").write_bytes(b"damaged" * 999)
    with pytest.raises(SetupError, match="not a database"):
        open_database(tmp_path)
    assert (tmp_path / "state.sqlite3").read_bytes() == b"damaged" * 999


@pytest.mark.parametrize("quick", [False, True])
async def test_a_failed_job_does_not_undo_those_that_share_its_commit(tmp_path, quick):
    def insert(number):
        return lambda database: database.execute("INSERT INTO pads VALUES (?, x'00')", (number,)).rowcount

    def half_done(database):
        insert(2)(database)
        raise ValueError

    with closing(Store(open_database(tmp_path))) as store:
        jobs = (store.run(work, quick=quick) for work in (insert(1), half_done, insert(3)))
        first, failed, last = await asyncio.gather(*jobs, return_exceptions=True)
        assert (first, type(failed), last) == (1, ValueError, 1)
        store.run(insert(4), quick=quick)  # nobody waits for it
    with closing(open_database(tmp_path)) as database:
        assert database.execute("SELECT number FROM pads").fetchall() == [(1,), (3,), (4,)]


async def test_a_quick_job_ends_only_once_it_is_committed(tmp_path):
    database, steps = open_database(tmp_path), []
    database.set_trace_callback(steps.append)
    with closing(Store(database)) as store:
        jobs = [
            store.run(lambda it, n=n: it.execute(f"DELETE FROM pads WHERE {n}"), quick=True) for n in (1, 2)
        ]
        await jobs[0]
        assert steps == ["BEGIN", "DELETE FROM pads WHERE 1", "DELETE FROM pads WHERE 2", "COMMIT"]
        assert database.execute("PRAGMA synchronous").fetchone() == (2,) and not database.in_transaction
