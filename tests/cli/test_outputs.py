"""No command destroys a key, and none loses the one that it made."""

import asyncio
import errno
import json
import os
import subprocess
import sys

import numpy as np
import pytest

from keymend import sites
from keymend.common.bits import BitString
from keymend.keyfiles.base import KeyFileError, Reading
from keymend.keyfiles.writing import Output, OutputError, write_keys
from keymend.lab.local_pair import LocalPair, free_ports
from tests.keyfiles.reading import read_keys
from tests.processes.daemons import ALICE, BOB, keymend, new_id, new_keys, submit, until_open

pytestmark = pytest.mark.processes

TERMS = "--entropy-bits", 25_000, "--qber-hint", "2%"
OLD, NEW = new_keys(80_001)[0], new_keys(80_003)[0]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def save(folder, name):
    """Writes fresh bits as a/NAME.npy and b/NAME.npy, long enough ago for a folder run to take them."""
    both = new_keys()
    for side, key in zip("ab", both, strict=True):
        (folder / side).mkdir(exist_ok=True)
        np.save(path := folder / side / f"{name}.npy", key.unpack())
        os.utime(path, (0, 0))
    return both


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def key_in(path):
    return read_keys(path, Reading("packed")).keys[0]


def reconcile(pair, source, block_id, *flags):
    arguments = "reconcile", source, "--config", pair.config(ALICE), "--block-id", block_id, *flags
    return asyncio.create_task(asyncio.to_thread(keymend, *arguments))


@pytest.mark.parametrize("name", ["key.bin", "key.bin.bits"])
@pytest.mark.parametrize("terms", [(), TERMS])
def test_reconcile_refuses_an_output_before_it_calls_its_daemon(folder, name, terms):
    sites.create_sites(folder / "sites", sites.Ports(*free_ports(5)))
    save(folder, "1")
    (folder / name).write_bytes(b"kept")
    flags = "--config", "sites/alice/keymend.toml", "--block-id", "1", "--out", "key.bin", *terms
    run = keymend("reconcile", "a/1.npy", *flags)
    assert run.returncode == 2 and f"{name} exists already" in run.stderr and "--force" in run.stderr
    assert contents(folder) == {name: b"kept"}


def test_pair_replaces_a_secret_key_only_by_force(folder):
    def pair(name, *flags):
        return keymend("pair", f"a/{name}.npy", f"b/{name}.npy", "--out", "out", *flags).returncode

    for name in "12":
        save(folder, name)
    assert pair("1", *TERMS) == 0
    first = contents(folder / "out")
    assert pair("2", *TERMS) == 2 and contents(folder / "out") == first
    assert pair("2", *TERMS, "--force") == 0
    assert key_in(folder / "out/alice.bin") == key_in(folder / "out/bob.bin")
    assert (folder / "out/bob.bin").read_bytes() != first["bob.bin"]
    assert pair("1") == 0 and key_in(folder / "out/bob.bin").size == 30_001


async def test_two_commands_with_one_output_keep_both_keys(folder):
    blocks = {new_id(): save(folder, number) for number in range(2)}
    async with LocalPair() as pair:
        runs = [
            reconcile(pair, f"a/{number}.npy", name, "--out", "out/key.bin", *TERMS)
            for number, name in enumerate(blocks)
        ]
        await until_open(pair, ALICE, 2)
        bobs = await asyncio.gather(
            *(submit(pair, BOB, name, both[1], entropy_bits=25_000) for name, both in blocks.items())
        )
        runs = await asyncio.gather(*runs)
    assert sorted(run.returncode for run in runs) == [0, 2]
    (aside,) = folder.glob("out/key-new-*.bin")
    for run, secret in zip(runs, bobs, strict=True):
        path = aside if run.returncode else folder / "out/key.bin"
        assert key_in(path) == BitString(secret.key, secret.secret_bits)
        assert path.name in run.stdout + run.stderr


def test_a_folder_refuses_only_the_block_whose_output_is_not_in_the_journal(folder):
    for name in "12":
        save(folder, name)
    (folder / "out/bob").mkdir(parents=True)
    (folder / "out/bob/1.bin").write_bytes(b"kept")
    arguments = "pair", "a", "b", "--out", "out", "--json", *TERMS
    run = keymend(*arguments)
    assert [row["status"] for row in json.loads(run.stdout)["rows"]] == ["refused", "reconciled"]
    assert run.returncode == 2 and (folder / "out/bob/1.bin").read_bytes() == b"kept"
    second = key_in(folder / "out/bob/2.bin")
    assert keymend(*arguments, "--force").returncode == 0
    assert key_in(folder / "out/bob/1.bin") == key_in(folder / "out/alice/1.bin")
    assert key_in(folder / "out/bob/2.bin") == second


CRASHING = """
import os, sys
from keymend.cli.main import main
from keymend.keyfiles import folders, writing

rename_new = writing.rename_new
point = sys.argv.pop(1)
if point == "journal":
    folders.Journal.record = lambda *_: os._exit(9)
writing.rename_new = lambda old, new: os._exit(9) if new.name.endswith(point) else rename_new(old, new)
main()
"""


@pytest.mark.parametrize("point", ["journal", ".bits", ".bin"])
async def test_a_folder_run_carries_on_after_a_crash_while_it_writes(folder, point):
    both, name = save(folder, "1"), new_id()
    # Whatever the block discloses, this key ends in mid-byte.
    terms = "--out", "out", *TERMS, "--leak-budget", 8000, "--no-refill"
    async with LocalPair() as pair:
        arguments = "reconcile", "a", "--config", pair.config(ALICE), "--block-id", name, *terms
        command = [sys.executable, "-P", "-c", CRASHING, point, *map(str, arguments)]
        crashed, bobs = await asyncio.gather(
            asyncio.to_thread(subprocess.run, command, timeout=60),
            submit(pair, BOB, f"{name}/1", both[1], entropy_bits=25_000),
        )
        assert crashed.returncode == 9 and not (folder / "out/1.bin").exists()
        assert (await reconcile(pair, "a", name, *terms)).returncode == 0
    assert key_in(folder / "out/1.bin") == BitString(bobs.key, bobs.secret_bits)
    assert contents(folder / "out").keys() == {"1.bin", "1.bin.bits", "blocks.jsonl"}


def test_with_room_for_a_key_but_not_its_length_the_old_ones_stay(folder):
    if subprocess.run(
        ["mount", "-t", "tmpfs", "-o", "size=28k", "x", folder], capture_output=True
    ).returncode:
        pytest.skip("needs the right to mount a tmpfs")
    try:
        write_keys({Output(folder / "key", "packed", replace=False): OLD})
        before = contents(folder)
        with pytest.raises(KeyFileError, match=r"No space.*no file replaced"):
            write_keys({Output(folder / "key", "packed", replace=True): NEW})
        assert contents(folder) == before
    finally:
        subprocess.run(["umount", "-l", folder], check=True)


def test_a_rename_that_fails_leaves_the_old_key_whole_and_names_the_new(folder, monkeypatch):
    def replace(source, target, real=os.replace):
        if target == folder / "key":
            raise OSError(errno.EBUSY, "Busy")
        real(source, target)

    write_keys({Output(folder / "key", "packed", replace=False): OLD})
    monkeypatch.setattr(os, "replace", replace)
    with pytest.raises(KeyFileError, match="the new key is in") as error:
        write_keys({Output(folder / "key", "packed", replace=True): NEW})
    assert key_in(folder / "key") == OLD and key_in(folder / str(error.value).split()[-1]) == NEW


@pytest.mark.parametrize("force", [False, True])
def test_a_file_that_appears_sends_both_sites_keys_aside(folder, force):
    outputs = [Output(folder / name, "packed", replace=force) for name in ("alice.bin", "bob.bin")]
    (folder / "alice.bin").write_bytes(b"kept")
    with pytest.raises(OutputError, match="left alone"):
        write_keys(dict.fromkeys(outputs, NEW))
    assert (folder / "alice.bin").read_bytes() == b"kept" and not (folder / "bob.bin").exists()
    assert [key_in(path) for path in folder.glob("*-new-*.bin")] == [NEW, NEW]


def test_the_folder_is_synced_after_the_last_rename(folder, monkeypatch):
    seen = []
    monkeypatch.setattr(os, "fsync", lambda file: seen.append((os.fstat(file).st_ino, {*contents(folder)})))
    write_keys({Output(folder / "key", "packed", replace=False): NEW})
    assert seen[-1] == (folder.stat().st_ino, {"key", "key.bits"})
