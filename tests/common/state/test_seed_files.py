"""A long seed stands in a file beside the results, for just as long as its outcome."""

import asyncio
import os
import random
import threading
from contextlib import closing
from dataclasses import replace

import pytest

from keymend.common.amplify.length import Terms
from keymend.common.leakage.disclosed import Disclosed
from keymend.common.state.seed_files import PREFIX
from keymend.common.state.store import FILE_NAME, Store, open_database
from tests.common.state.caches import cache_in
from tests.conversation import block_from, converse, input_from, keys

KEYS, TERMS = keys(600_001, 0.01), Terms(500_000)
BLOCK = block_from("b", KEYS[0], terms=TERMS)


@pytest.fixture(scope="module")
def outcome():
    return converse(*KEYS, method="polar", qber_hint=0.01, terms=(TERMS, TERMS)).outcomes[0]


@pytest.fixture
async def results(tmp_path):
    with closing(Store(open_database(tmp_path))) as store:
        yield cache_in(store, tmp_path)


def files(folder):
    return [*folder.glob(f"{PREFIX}*")]


async def test_it_gives_the_same_key_after_a_restart_until_it_expires(tmp_path, outcome):
    with closing(Store(open_database(tmp_path))) as store:
        await cache_in(store, tmp_path).keep(BLOCK, Disclosed(), outcome)
    (file,) = files(tmp_path)
    assert file.read_bytes() == outcome.hash_seed and file.stat().st_mode & 0o777 == 0o600
    assert outcome.hash_seed[:64] not in (tmp_path / FILE_NAME).read_bytes()
    with closing(Store(open_database(tmp_path))) as store:
        results = cache_in(store, tmp_path)
        await results.expire(300, 86_400)
        assert (await results.entry("b")).outcome.key(input_from(KEYS[0])) == outcome.key(input_from(KEYS[0]))
        await results.expire(-1, 86_400)
        assert not files(tmp_path) and (await results.entry("b")).closed


@pytest.mark.parametrize("damage", [os.unlink, lambda path: os.truncate(path, 70_000)])
async def test_one_that_is_lost_gives_no_key_and_the_block_stays_closed(tmp_path, results, outcome, damage):
    await results.keep(BLOCK, Disclosed(5), outcome)
    damage(*files(tmp_path))
    entry = await results.entry("b")
    assert (entry.closed, entry.outcome, entry.disclosed) == (True, None, Disclosed(5))


async def test_one_that_cannot_be_synced_goes_in_the_ledger(tmp_path, results, outcome, monkeypatch):
    await results.keep(replace(BLOCK, id="a"), Disclosed(), replace(outcome, attempt=bytes(16)))

    def fail(_):
        raise OSError("no space left")

    monkeypatch.setattr(os, "fsync", fail)
    await results.keep(BLOCK, Disclosed(), outcome)
    assert len(files(tmp_path)) == 1 and (await results.entry("b")).outcome.hash_seed == outcome.hash_seed


async def test_no_row_names_it_before_it_is_synced_and_only_a_crashs_leavings_are_swept(
    tmp_path, results, outcome, monkeypatch
):
    (tmp_path / f"{PREFIX}00").write_bytes(random.Random(1).randbytes(9))
    reached, go_on, sync = threading.Event(), threading.Event(), os.fsync

    def slow(descriptor):
        if os.fstat(descriptor).st_size == len(outcome.hash_seed):
            reached.set()
            go_on.wait(30)
        sync(descriptor)

    monkeypatch.setattr(os, "fsync", slow)
    keeping = asyncio.create_task(results.keep(BLOCK, Disclosed(), outcome))
    assert await asyncio.to_thread(reached.wait, 30)
    await results.expire(300, 86_400)
    assert not (await results.entry("b")).closed
    go_on.set()
    await keeping
    assert [each.read_bytes() for each in files(tmp_path)] == [outcome.hash_seed]
