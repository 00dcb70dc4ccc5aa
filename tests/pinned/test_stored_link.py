"""Both sites' state as a release left it, with a block of every kind, whose keys must come out the same.

The ledger knows a block by digests of its input, its protocol and its terms, so this also pins those.
`python -m tests.pinned.test_stored_link` writes a sample of the current format. Never rewrite an old one.
"""

import asyncio
import hashlib
import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path
from unittest import mock

import pytest
from click.testing import CliRunner

from keymend.cli.main import cli
from keymend.common.amplify.protocols import BB84, Decoy
from keymend.common.state.schema import FORMAT_VERSION
from keymend.common.wire.transcript import Role
from keymend.lab.local_pair import LocalPair
from tests.pinned.inputs import bits, coins, detections, llrs, samples

HERE = Path(__file__).parent
UNFINISHED = "samples that stalled"


def blocks():
    """Yields each block's id, the two sites' inputs, and the options of both calls."""
    yield "bits", bits("1", 3001), {"method": "winnow", "sample_bits": 100}
    yield "classes", bits("2", 3000), {"classes": coins("labels", 3000)}
    yield "secret", bits("3", 6000), {"entropy_bits": 5000, "leak_budget": 2500}
    yield "detections", detections("4", 6000, clicks=0.5), {}
    yield "bb84", detections("5", 20_000, 0.01), {"protocol": BB84(1e-6, key_bits=9000)}
    for name, chances in ("two decoys", (0.3, 0.5, 0.2)), ("one decoy", (0.3, 0.7)):
        # So short a block gives a key only with an epsilon that no one should use.
        protocol = Decoy((0.5, 0.15, 0)[: len(chances)], chances, 0.5)
        yield name, detections(name, 120_000, 0.001, chances), {"protocol": protocol}
    yield "samples", samples("6", 3003, 1), {"snr_hint": 1}
    yield "secret samples", samples("7", 10_000, 1), {"snr_hint": 1, "entropy_bits": 10_000}
    yield "llrs", llrs("8", 3000, 1), {"method": "ldpc-soft"}
    yield UNFINISHED, samples("9", 6000, 0.8), {"snr_hint": 1.2}


async def submit(pair, block_id, inputs, options):
    secret = options.keys() & {"entropy_bits", "protocol"}
    alices = {name: value for name, value in options.items() if name != "classes"}
    calls = (client.distil if secret else client.reconcile for client in pair.clients.values())
    return await asyncio.gather(
        *(
            call(block_id, own, **given)
            for call, own, given in zip(calls, inputs, (alices, options), strict=True)
        )
    )


def summary_of(result):
    report = getattr(result, "report", result)
    assert report.reconciled, (report.block_id, report.reason)
    return [hashlib.sha256(result.key).hexdigest()[:16], report.leaked_bits, [*(result.class_errors or ())]]


def state_file(pair, role):
    return pair.directory / role / "state" / "state.sqlite3"


class RestoredPair(LocalPair):
    sample: Path

    def start_all(self):
        for role in Role:
            state_file(self, role).unlink()
            with closing(sqlite3.connect(state_file(self, role))) as database:
                database.executescript((self.sample / f"{role}.sql").read_text())
        super().start_all()


@pytest.mark.parametrize("sample", sorted(HERE.glob("link-*")), ids=lambda path: path.name)
async def test_each_stored_block_gives_its_key_again(sample):
    pair, recorded = RestoredPair(), json.loads((sample / "keys.json").read_text())
    pair.sample = sample
    async with pair:
        for block_id, inputs, options in blocks():
            alices, bobs = await submit(pair, block_id, inputs, options)
            assert alices.key == bobs.key and getattr(bobs, "report", bobs).repeated != (
                block_id == UNFINISHED
            )
            assert summary_of(bobs)[0] == recorded[block_id][0]
            assert block_id == UNFINISHED or summary_of(bobs) == recorded[block_id]


def run_folder(folder):
    """Distils a folder with one table of detections, under a protocol, and returns the totals."""
    sent, seen = bits("table", 20_000, 0.01)
    for site, values in ("a", sent), ("b", seen):
        rows = (f"{bit},{basis}\n" for bit, basis in zip(values, coins(site, values.size, 0.3), strict=True))
        (folder / site).mkdir()
        (folder / site / "one.csv").write_text("bit,basis\n" + "".join(rows))
    (folder / "link.toml").write_text('name = "bb84"\nepsilon_sec = 1e-6\n')
    paths = [str(folder / name) for name in ("a", "b", "out", "link.toml")]
    run = CliRunner().invoke(cli, ["pair", *paths[:2], "--out", paths[2], "--protocol", paths[3], "--json"])
    assert run.exit_code == 0, run.output
    return json.loads(run.stdout)


@pytest.mark.filterwarnings("default")  # The command changes the filters of its process.
def test_a_journal_knows_its_detections_and_protocol_again(tmp_path):
    shutil.copytree(HERE / "journal-2", tmp_path / "out")
    assert run_folder(tmp_path)["from_earlier_runs"] == 1


async def write_sample(sample):
    sample.mkdir()
    with mock.patch("keymend.sites.FIRST_KEY_BYTES", 64 * 80):
        async with LocalPair(pool_level_bits=512 * 80) as pair:
            recorded = {}
            for block_id, inputs, options in blocks():
                if block_id == UNFINISHED:
                    _, stalled = await submit(pair, block_id, inputs, options | {"max_reveals": 0})
                    assert stalled.reason.startswith("reveal_limit")
                    await dump_state(pair, sample)
                recorded[block_id] = summary_of((await submit(pair, block_id, inputs, options))[1])
    (sample / "keys.json").write_text(json.dumps(recorded) + "\n")


async def dump_state(pair, sample):
    await asyncio.sleep(1)  # The site that did not fail first may still be writing.
    for role in Role:
        pair.processes[role].terminate()
        await asyncio.to_thread(pair.processes[role].wait)
        with closing(sqlite3.connect(state_file(pair, role))) as database:
            lines = [*database.iterdump(), f"PRAGMA user_version = {FORMAT_VERSION};"]
        (sample / f"{role}.sql").write_text("\n".join(lines) + "\n")
    pair.start_all()
    await pair.linked()


if __name__ == "__main__":
    asyncio.run(write_sample(HERE / f"link-{FORMAT_VERSION}"))
