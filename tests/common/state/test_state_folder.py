"""What the state folder holds and for how long, and what happens when it cannot be written."""

import asyncio
import os
import random
import resource
import signal
import sqlite3
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from types import SimpleNamespace

import psutil
import pytest

from benchmarks.doubles.nodes import reconcile_at
from keymend import KeymendError
from keymend.common import _native
from keymend.common.state.store import open_database
from keymend.lab.local_pair import LocalPair
from tests.conftest import ROOT
from tests.conversation import keys
from tests.processes.daemons import (
    ALICE,
    BOB,
    key_of,
    keymend,
    metrics,
    on_disk,
    reason_of,
    submit_both,
    until,
)
from tests.processes.inspection import inspected

pytestmark = pytest.mark.processes

PIECE = 24


def survivors(secrets, folder):
    """How many of the secrets have any piece left in the folder's files."""
    written = on_disk(folder)
    pieces = (
        [secret[at : at + PIECE] for at in range(0, len(secret) - PIECE, 40 * PIECE)] for secret in secrets
    )
    return sum(any(piece in written for piece in each) for each in pieces)


def test_the_search_of_a_folder_outlasts_files_that_are_deleted_meanwhile(tmp_path):
    secret = random.Random(1).randbytes(5000)
    (tmp_path / "kept").write_bytes(secret)

    def churn():
        for number in range(5000):
            (tmp_path / f"{number}").write_bytes(b"seed")
            (tmp_path / f"{number - 10}").unlink(missing_ok=True)

    with ThreadPoolExecutor() as pool:
        churning = pool.submit(churn)
        while not churning.done():
            assert survivors([secret], tmp_path) == 1
        churning.result()


async def test_error_positions_and_spent_pads_leave_the_disk_in_time(monkeypatch):
    first_key = random.Random(1).randbytes(64 * 400)
    monkeypatch.setattr("keymend.sites.secrets", SimpleNamespace(token_bytes=lambda _: first_key))
    pads = [first_key[at : at + 64] for at in range(0, len(first_key), 64)]
    # Masks that share a page, fill one, and overflow into many.
    blocks = [
        keys(random.Random(seed).choice([3000, 9000, 30_000, 150_000]), 0.08, seed) for seed in range(160)
    ]
    masks = [_native.shrink_mask((alices ^ bobs).data) for alices, bobs in blocks]
    async with LocalPair(wegman_carter=True, result_seconds=2) as pair:
        states = {role: pair.directory / role / "state" for role in (ALICE, BOB)}

        async def reconcile(numbers):
            await asyncio.gather(
                *(reconcile_at(pair, f"{n}", *blocks[n], method="ldpc-fast") for n in numbers)
            )
            assert survivors([masks[n] for n in numbers], states[BOB]) > 0

        async def gone():
            await asyncio.sleep(0.5)
            return not survivors(masks, states[BOB]) + sum(
                survivors(pads[:150], each) for each in states.values()
            )

        for first in range(0, 150, 15):
            await reconcile(range(first, first + 15))
        await until(gone)

        await reconcile(range(150, 160))
        for role, process in pair.processes.items():
            files = [file.path for file in inspected(process).open_files()]
            assert all(path.startswith(str(pair.directory)) for path in files), files
            process.send_signal(signal.SIGTERM)
            await asyncio.to_thread(process.wait, 20)
            assert (survivors(pads[:160], states[role]), survivors(pads[160:], states[role])) == (0, 240)


def test_what_format_1_left_behind_is_wiped_and_nothing_spills_outside(tmp_path):
    mask = random.Random(1).randbytes(300_000)
    with closing(sqlite3.connect(tmp_path / "state.sqlite3", isolation_level=None)) as database:
        database.executescript(
            "PRAGMA secure_delete = FAST;" + (ROOT / "tests/common/state/format-1/state.sql").read_text()
        )
        database.execute("INSERT INTO outcomes VALUES ('old', 0, '', x'', x'', ?, x'')", (mask,))
        database.execute("DELETE FROM outcomes WHERE id = 'old'")
    assert survivors([mask], tmp_path)
    with closing(open_database(tmp_path)) as database:
        assert database.execute("PRAGMA temp_store").fetchone() == (2,)
    assert not survivors([mask], tmp_path)


@pytest.mark.parametrize("role", [ALICE, BOB])
async def test_a_disk_that_fails_is_named_everywhere_and_recovered_from(role):
    pair_of_keys = keys(10_000, 0.02)
    async with LocalPair(result_seconds=2) as pair:
        await asyncio.gather(*(reconcile_at(pair, f"{n}", *keys(10_000, 0.02, 2 + n)) for n in range(2)))
        daemon, client = psutil.Process(pair.processes[role].pid), pair.clients[role]
        # Room for the daemon's log to name the fault, but not for a page of the state file.
        daemon.rlimit(resource.RLIMIT_FSIZE, (8000, resource.RLIM_INFINITY))
        for _ in range(7):
            endings = await submit_both(pair, "b", pair_of_keys)
            assert [(reason_of(each), key_of(each)) for each in endings] == [("internal", None)] * 2
        assert all(
            f"the {role} daemon failed" in str(each) and "free some space" in str(each) for each in endings
        )
        with pytest.raises(KeymendError, match=r"internal.*free some space"):
            await client.add_authentication_key("more", random.Random(1).randbytes(640))
        status = await asyncio.to_thread(keymend, "status", "--config", pair.config(role))
        assert status.returncode == 3 and "free some space" in status.stderr
        assert metrics(getattr(pair.ports, f"{role}_metrics"))["keymend_state_writable"] == 0
        assert "free some space" in pair.log(role).read_text()

        async def mended():
            return (await client.status()).state_problem is None

        daemon.rlimit(resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
        await until(mended)
        alices, bobs = await reconcile_at(pair, "b", *pair_of_keys)
        assert alices.key == bobs.key == pair_of_keys[0].data
        assert bobs.efficiency < 1.5, "a refused attempt disclosed something"


WITH_A_FAILING_LOOK_UP = """
from keymend.cli.main import main
from keymend.common.state.result_cache import ResultCache
from keymend.common.state.store import StateError
import sys

look_up = ResultCache.entry

async def entry(cache, block_id, **options):
    if block_id == sys.argv[1]:
        raise StateError("a write in the same commit failed")
    return await look_up(cache, block_id, **options)

ResultCache.entry = entry
main()
"""


async def test_a_look_up_that_fails_is_told_to_the_other_site():
    class Failing(LocalPair):
        launcher = (sys.executable, "-P", "-c", WITH_A_FAILING_LOOK_UP)

    async with Failing(partner_seconds=10) as pair:
        for role in ALICE, BOB:
            endings = await submit_both(pair, role.value, keys(10_000, 0.02))
            assert all(f"internal: the {role} daemon failed" in str(each) for each in endings)


@pytest.mark.parametrize("room", [0, 500, 100_000, 1_000_000])
def test_init_on_a_full_disk_says_so_and_can_be_run_again(tmp_path, room):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, room))

    uncached = os.environ | {"PYTHONDONTWRITEBYTECODE": "1"}  # or the limit would cut Python's cache short
    failed = keymend("init", tmp_path, preexec_fn=limit, env=uncached)
    assert failed.returncode == 2 and "cannot" in failed.stderr and not [*tmp_path.iterdir()]
    assert keymend("init", tmp_path).returncode == 0
