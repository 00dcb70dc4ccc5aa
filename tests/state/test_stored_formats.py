"""State as users have stored it. The samples here must open in every release."""

import asyncio
import random
import sqlite3
from contextlib import closing

import pytest

from keymend.common.bits import BitString
from keymend.common.errors import BlockError, SetupError
from keymend.common.protocol.block import Block
from keymend.common.protocol.entry import Doubt
from keymend.common.protocol.leakage import Disclosed
from keymend.common.state.ledger import Ledger
from keymend.common.state.pool import PadPool
from keymend.common.state.store import Store, open_database
from keymend.v1.peer_pb2 import PadName
from tests.conftest import ROOT

FORMAT_1 = ROOT / "tests" / "state" / "format-1"
SUBMITTED = BitString(bytes.fromhex("0123456789abcdef"), 64)


async def test_format_1_state_opens(tmp_path):
    with closing(sqlite3.connect(tmp_path / "state.sqlite3")) as database:
        database.executescript((FORMAT_1 / "state.sql").read_text())
    with closing(Store(open_database(tmp_path))) as store:
        ledger, pool = Ledger(store), PadPool(store)
        await pool.load()
        assert ((await ledger.entry("cut")).disclosed, pool.bits_left) == (
            Disclosed(1234 - 100, 100, 50),
            512,
        )
        assert (await ledger.entry("cut")).doubt  # format 1 may have forgotten a Done
        entry = await ledger.entry("done")
        pad = await pool.take_next("b")
        await pad.spent()
    assert entry.closed and entry.digest == Block("done", SUBMITTED).digest
    assert entry.outcome.key(SUBMITTED).data.hex() == "256973d6af6e"
    assert (pad.name.key_id, pad.name.index, pad.secret) == ("init", 1, bytes(range(64, 128)))


async def test_format_2_state_opens(tmp_path):
    with closing(sqlite3.connect(tmp_path / "state.sqlite3")) as database:
        database.executescript((ROOT / "tests" / "state" / "format-2" / "state.sql").read_text())
    with closing(Store(open_database(tmp_path))) as store:
        ledger, pool = Ledger(store), PadPool(store)
        await pool.load()
        cut, done, lapsed = [await ledger.entry(block_id) for block_id in ("cut", "done", "lapsed")]
    assert (cut.disclosed, cut.doubt) == (Disclosed(1134, 100, 50), Doubt(bytes(range(16)), 1))
    assert done.closed and done.outcome.key(SUBMITTED).data.hex() == "256973d6af6e"
    assert (lapsed.lapsed, lapsed.disclosed, pool.bits_left) == (True, Disclosed(700, 0, 19), 512)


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


async def test_a_failed_job_does_not_undo_those_that_share_its_commit(tmp_path):
    def half_done(database):
        database.execute("INSERT INTO pads VALUES (2, x'00')")
        raise ValueError

    with closing(Store(open_database(tmp_path))) as store:
        first = store.run(lambda database: database.execute("INSERT INTO pads VALUES (1, x'00')").rowcount)
        with pytest.raises(ValueError):
            await store.run(half_done)
        assert await first == 1
        assert await store.run(lambda database: database.execute("SELECT number FROM pads").fetchall()) == [
            (1,)
        ]
