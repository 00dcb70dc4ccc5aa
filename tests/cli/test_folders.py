"""`pair` and `reconcile` on folders of keys."""

import asyncio
import json
import os
import shutil
import subprocess
import time

import numpy as np
import pytest

from keymend.keyfiles.folders import journal_in
from keymend.keyfiles.unfinished import at_rest
from keymend.lab.local_pair import LocalPair
from tests.conftest import ROOT
from tests.conversation import keys
from tests.keyfiles.framings import digits, epoch
from tests.processes.daemons import ALICE, BOB, KEYMEND, keymend

pytestmark = pytest.mark.processes


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for side in "ab":
        (tmp_path / side).mkdir()
    return tmp_path


def write_epochs(folder, count):
    blocks = {f"{0xFFA + number:08x}": keys(1500 + number, 0.03, number) for number in range(count)}
    for name, both in blocks.items():
        for side, key in zip("ab", both, strict=True):
            (folder / side / name).write_bytes(epoch(key.unpack(), int(name, 16)))
    return blocks


def totals_of(*arguments, code=0):
    run = keymend(*arguments, "--json")
    assert run.returncode == code, run.stderr
    return json.loads(run.stdout)


def test_a_run_that_is_killed_carries_on(folder):
    blocks, journal = write_epochs(folder, 150), folder / "out" / "blocks.jsonl"
    arguments = "pair", "a", "b", "--out", "out"
    with subprocess.Popen([*KEYMEND, *arguments]) as run:
        while run.poll() is None and not (journal.exists() and journal.stat().st_size > 5000):
            time.sleep(0.01)
        run.kill()
    with journal.open("ab") as file:
        file.write(b'{"version": 1, "na')
    (folder / "out/bob/00000ffa.bin").unlink()  # used up
    totals = totals_of(*arguments)
    assert (totals["blocks"], totals["reconciled"]) == (150, 150) and 0 < totals["from_earlier_runs"] < 150
    assert [row["name"] for row in totals["rows"]] == [*blocks]
    assert totals["corrected_errors"] == sum((alices ^ bobs).count() for alices, bobs in blocks.values())
    assert not (folder / "out/bob/00000ffa.bin").exists()
    for name, (alices, _) in [*blocks.items()][1:]:
        assert {(folder / "out" / side / f"{name}.bin").read_bytes() for side in ("alice", "bob")} == {
            alices.data
        }


def test_one_bad_block_stops_no_other(folder):
    for number in 1, 2, 3, 10, 11:
        alices, bobs = (key.unpack() for key in keys(3000, 0.02, number))
        (folder / f"a/alice_{number}.txt").write_text(digits(alices) + "x" * (number == 2))
        np.save(folder / f"b/{number}-Bob.npy", bobs ^ (number == 3))
    (folder / "b/11-Bob.npy").unlink()
    for side in "ab":
        (folder / side / "12").write_bytes(epoch(np.zeros(0, np.uint8)))
    arguments = "pair", "a", "b", "--out", "out"
    run = keymend(*arguments)
    statuses = [line.split()[:2] for line in run.stdout.splitlines()[2:8]]
    assert dict(statuses) == {
        "1": "reconciled",
        "2": "refused",
        "3": "failed",
        "10": "reconciled",
        "11": "failed",
        "12": "empty",
    }
    assert run.returncode == 2 and all(
        said in run.stderr for said in ("'x' is not", "--invert", "no file for it")
    )

    np.save(folder / "b/10-Bob.npy", keys(3000, 0.02)[1].unpack())
    kept = (folder / "out/bob/10.bin").read_bytes()
    rows = totals_of(*arguments, code=2)["rows"]
    assert rows[0]["earlier_run"] and "other bits" in rows[3]["reason"]
    assert (folder / "out/bob/10.bin").read_bytes() == kept
    assert "holds the input" in keymend("pair", "a", "b", "--out", "a").stderr


def test_unfinished_files_wait_and_no_bits_are_taken_twice(folder):
    blocks = {f"e{number}": keys(8000, 0.02, number) for number in range(1, 6)}
    for name, both in blocks.items():
        for side, key in zip("ab", both, strict=True):
            (folder / side / f"{name}.bin").write_bytes(key.data)
    for side in "ab":
        (folder / side / "e3.bin").rename(folder / side / "e3.bin.part")
        shutil.copy(folder / side / "e1.bin", folder / side / "e9.bin")
        os.truncate(folder / side / "e5.bin", 700)
    arguments = "pair", "a", "b", "--out", "out", "--entropy-bits", 5000, "--qber-hint", "2%"
    with (folder / "b/e4.bin").open("ab"):
        totals = totals_of(*arguments, code=2)
    statuses = {row["name"]: row["status"] for row in totals["rows"]}
    assert statuses == {"e1": "reconciled", "e2": "reconciled", "e5": "reconciled", "e9": "refused"}
    assert totals["unfinished"] == 2

    for side, whole in zip("ab", blocks["e5"], strict=True):
        (folder / side / "e3.bin.part").rename(folder / side / "e3.bin")
        (folder / side / "e2.bin").rename(folder / side / "e0.bin")
        for name in "e5", "e6":
            (folder / side / f"{name}.bin").write_bytes(whole.data)
    rows = totals_of(*arguments, code=2)["rows"]
    refusals = {row["name"]: row["reason"] for row in rows if row["status"] == "refused"}
    assert [*refusals] == ["e0", "e5", "e6", "e9"]
    assert all("discard the file" in reason and "--out" not in reason for reason in refusals.values())
    assert sorted(path.stem for path in folder.glob("out/bob/*.bin")) == [*blocks]


def test_a_file_that_grows_between_writes_is_left_alone(tmp_path, monkeypatch):
    paths = tmp_path / "growing", tmp_path / "whole"
    for path in paths:
        path.write_bytes(b"key")
    monkeypatch.setattr(time, "sleep", lambda seconds: seconds > 1 and paths[0].write_bytes(b"key and more"))
    assert [*at_rest(paths)] == [paths[1]]


async def test_two_sites_distil_a_folder_each(folder):
    blocks = write_epochs(folder, 12)
    async with LocalPair() as pair:

        def site(role, side):
            arguments = side, "--config", pair.config(role), "--block-id", "run", "--out", role
            return asyncio.to_thread(
                totals_of, "reconcile", *arguments, "--entropy-bits", 1500, "--qber-hint", "3%"
            )

        alices, bobs = await asyncio.gather(site(ALICE, "a"), site(BOB, "b"))
        assert alices["secret_bits"] == bobs["secret_bits"] > 2000
        assert alices["rows"][0]["block_id"] == "run/00000ffa"
        # Bob's run is lost, and his daemon alone can make it good.
        shutil.rmtree(folder / BOB)
        assert (await site(BOB, "b"))["secret_bits"] == bobs["secret_bits"]
    for name in blocks:
        assert (folder / ALICE / f"{name}.bin").read_bytes() == (folder / BOB / f"{name}.bin").read_bytes()


def test_a_journal_of_format_2_opens(folder):
    write_epochs(folder, 1)
    shutil.copytree(ROOT / "tests" / "keyfiles" / "journal-2", "out")
    assert totals_of("pair", "a", "b", "--out", "out", "--entropy-bits", 1500)["from_earlier_runs"] == 1
    with journal_in(folder / "out") as journal:
        assert journal.longest[1500] == 1500


def test_a_journal_of_format_1_opens(folder):
    write_epochs(folder, 1)
    shutil.copytree(ROOT / "tests" / "keyfiles" / "journal-1", "out")
    assert totals_of("pair", "a", "b", "--out", "out")["from_earlier_runs"] == 1
    for side in "ab":
        (folder / side / "00000ffa").rename(folder / side / "renamed")
    assert "same bits as the block 00000ffa" in keymend("pair", "a", "b", "--out", "out").stderr
    with journal_in(folder / "out"):
        assert "another run" in keymend("pair", "a", "b", "--out", "out").stderr
