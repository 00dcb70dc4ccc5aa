"""Helpers for tests that run real daemons."""

import asyncio
import shutil
import sqlite3
import subprocess
import sys
import time
from contextlib import closing, suppress
from itertools import count
from tempfile import TemporaryDirectory
from urllib.request import ProxyHandler, build_opener

import psutil

from benchmarks.doubles.nodes import key_arguments
from keymend import KeymendError
from keymend.common.wire.transcript import Role
from tests.common.state.pools import pads_in
from tests.conversation import keys

ALICE, BOB = Role.ALICE, Role.BOB
KEYMEND = [sys.executable, "-P", "-m", "keymend"]
_numbers = count()


def new_id():
    return f"block-{next(_numbers)}"


def new_keys(bits=30_001, qber=0.02):
    """Bits that no daemon has seen."""
    return keys(bits, qber, 1_000_000 + next(_numbers))


def keymend(*arguments, **options):
    run = subprocess.run(
        [*KEYMEND, *map(str, arguments)], capture_output=True, text=True, timeout=180, **options
    )
    assert "Traceback" not in run.stderr, run.stderr
    return run


def submit(pair, role, block_id, bits, **options):
    """A task that ends in the result or the KeymendError. With `entropy_bits` or a protocol, it distils."""
    client = pair.clients[role]

    async def call():
        try:
            return await (client.distil if {"entropy_bits", "protocol"} & {*options} else client.reconcile)(
                block_id, **key_arguments(bits), **{"timeout": 60, **options}
            )
        except KeymendError as error:
            assert error.reason != "timeout", "the call hung"
            return error

    return asyncio.create_task(call())


async def submit_both(pair, block_id, keys, **options):
    return await asyncio.gather(
        *(submit(pair, role, block_id, bits, **options) for role, bits in zip(Role, keys, strict=True))
    )


def report_of(ending):
    return getattr(ending, "report", ending)


def reason_of(ending):
    return (report_of(ending).reason or "reconciled").partition(":")[0]


def key_of(ending):
    return getattr(ending, "key", None)


async def pool_bits(pair):
    return [(await client.status()).authentication_bits_left for client in pair.clients.values()]


async def until(condition):
    async with asyncio.timeout(30):
        while not await condition():
            await asyncio.sleep(0.02)


async def until_open(pair, role, blocks):
    async def reached():
        return (await pair.clients[role].status()).open_blocks == blocks

    await until(reached)


def kill(pair, role):
    pair.processes[role].kill()
    pair.processes[role].communicate()


async def restart(pair, *roles):
    for role in roles:
        kill(pair, role)
    for role in roles:
        pair.start(role)
    await pair.linked()


def state_of(pair, role):
    """While the daemon is not running."""
    return closing(sqlite3.connect(pair.directory / role / "state" / "state.sqlite3", isolation_level=None))


async def keep_pads(pair, count):
    """Returns those that are left."""
    for role in Role:
        kill(pair, role)
        with state_of(pair, role) as database:
            database.execute("DELETE FROM pads WHERE number >= ?", (count,))
            pads = pads_in(database)
    for role in Role:
        pair.start(role)
    await pair.linked()
    return pads


def on_disk(folder):
    """Returns the contents of all the files under a folder, in which a daemon may be at work."""
    contents = []
    for path in folder.rglob("*"):
        # A daemon deletes files as results expire, so one that was just listed may be gone.
        with suppress(FileNotFoundError):
            contents.append(path.read_bytes() if path.is_file() else b"")
    assert any(contents), "a search of nothing would show nothing"
    return b"".join(contents)


def pool_now(pair, role):
    """Reads a running daemon's pool from a copy of its state, which is made while the daemon is paused."""
    daemon = psutil.Process(pair.processes[role].pid)
    with TemporaryDirectory() as copy:
        daemon.suspend()
        try:
            while daemon.status() != psutil.STATUS_STOPPED:
                time.sleep(0.001)
            for path in (pair.directory / role / "state").glob("state.sqlite3*"):
                shutil.copy(path, copy)
        finally:
            daemon.resume()
        with closing(sqlite3.connect(f"{copy}/state.sqlite3")) as database:
            return pads_in(database)


def final_pools(pair):
    """Kills both daemons."""
    pools = []
    for role in Role:
        kill(pair, role)
        with state_of(pair, role) as database:
            pools.append(pads_in(database))
    return pools


def metrics(port):
    with build_opener(ProxyHandler({})).open(f"http://127.0.0.1:{port}/metrics") as response:
        lines = response.read().decode().splitlines()
    return {
        line.rpartition(" ")[0]: float(line.rpartition(" ")[2]) for line in lines if not line.startswith("#")
    }
