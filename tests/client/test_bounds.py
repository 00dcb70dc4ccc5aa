"""One entropy_bits is for the longest block of a stream or a folder, and a shorter one gets less."""

import asyncio
import json
import os
import shutil
import time

import numpy as np
import pytest
import pytest_asyncio

from keymend import Client
from keymend.lab.local_pair import LocalPair
from tests.processes.daemons import ALICE, BOB, keymend, new_id, new_keys, reason_of, submit

pytestmark = [pytest.mark.processes, pytest.mark.asyncio(loop_scope="module")]
BOUND = 60_000
OPTIONS = {"qber_hint": 0.02, "refill": False}


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def pair():
    async with LocalPair() as running:
        yield running


@pytest.fixture(params=["blocking", "async"])
def distil_at_alice(request, pair):
    """Returns the results, and after them the error if there was one."""

    def blocking(results, *arguments):
        with Client(pair.config(ALICE)) as client:
            for each in client.distil_many(*arguments, **OPTIONS):
                results.append(each)

    async def distil(*arguments):
        results = []
        try:
            if request.param == "blocking":
                await asyncio.to_thread(blocking, results, *arguments)
            else:
                async for each in pair.clients[ALICE].distil_many(*arguments, **OPTIONS):
                    results.append(each)
        except ValueError as error:
            results.append(error)
        return results

    return distil


def offered(pair, *sizes, prefix=""):
    """Returns Alice's blocks, and Bob's calls. He claims all of each block, so that her figure wins."""
    blocks = {new_id(): new_keys(size) for size in sizes}
    calls = [
        submit(pair, BOB, prefix + name, both[1], entropy_bits=both[1].size, **OPTIONS)
        for name, both in blocks.items()
    ]
    return [(name, both[0].unpack()) for name, both in blocks.items()], asyncio.gather(*calls)


def bounds(results):
    return [each.report.entropy_bits for each in results]


@pytest.mark.parametrize("kind", [list, iter])
async def test_a_shorter_block_pays_a_bit_for_each_that_it_lacks(pair, distil_at_alice, kind):
    blocks, bobs = offered(pair, 72_000, 100_000, 30_000, 99_999, 100_000)
    alices = await distil_at_alice(kind(blocks), BOUND)
    assert bounds(alices) == [32_000, BOUND, 0, BOUND - 1, BOUND]
    assert [*map(reason_of, alices)] == [*["reconciled"] * 2, "no_secret_key", *["reconciled"] * 2]
    assert [each.key for each in alices] == [each.key for each in await bobs]


@pytest.mark.parametrize("form", [np.packbits, list, lambda bits: "".join(map(str, bits))])
async def test_a_list_is_measured_to_its_end(pair, form):
    [first], bobs = offered(pair, 72_000)
    last = form(new_keys(100_000)[0].unpack())
    blocks = [first, (new_id(), last.tobytes() if form is np.packbits else last)]
    stream = pair.clients[ALICE].distil_many(blocks, BOUND, in_flight=1, **OPTIONS)
    assert bounds([await anext(stream), *await bobs]) == [32_000] * 2
    stream.close()


async def test_a_longer_block_that_comes_too_late_ends_the_stream_unsent(pair):
    [first], bobs = offered(pair, 72_000)
    late = new_id(), new_keys(100_000)[0].unpack()

    def slowly():
        yield first
        while not bobs.done():
            time.sleep(0.01)
        yield late

    with Client(pair.config(ALICE)) as client:
        stream = client.distil_many(slowly(), BOUND, **OPTIONS)
        await asyncio.to_thread(next, stream)
        with pytest.raises(ValueError, match=f"{late[0]}.*longer than the 72000 bits.*not submitted"):
            await asyncio.to_thread(next, stream)
    assert (await pair.clients[ALICE].status()).open_blocks == 0


@pytest.mark.parametrize("bound", [None, 20_000])
async def test_a_block_may_bring_its_own_bound(pair, distil_at_alice, bound):
    (short, long), bobs = offered(pair, 30_000, 50_000)
    blocks = [(*short, None, None, None if bound else 20_000), (*long, None, None, 33_000)]
    assert bounds(await distil_at_alice(blocks, bound)) == bounds(await bobs) == [20_000, 33_000]


async def test_unanswered_blocks_keep_their_bound_in_the_next_stream(pair, distil_at_alice):
    blocks, bobs = offered(pair, 100_000, 72_000, 80_000)
    stream = pair.clients[ALICE].distil_many(blocks, BOUND, **OPTIONS)
    await anext(stream)
    _, *bobs = await bobs
    unanswered = stream.close()
    assert unanswered == blocks[1:]
    more, later = offered(pair, 90_000)
    alices = await distil_at_alice(unanswered + more, BOUND)
    assert bounds(alices) == [32_000, 40_000, 50_000]
    assert [each.key for each in alices] == [each.key for each in bobs + await later]


def save(folder, blocks):
    folder.mkdir(exist_ok=True)
    for name, bits in blocks:
        np.save(folder / f"{name}.npy", bits)
        os.utime(folder / f"{name}.npy", (0, 0))


def rows_of(folder, *arguments):
    flags = "--out", "out", "--entropy-bits", BOUND, "--qber-hint", "2%", "--json"
    return json.loads(keymend(*arguments, *flags, cwd=folder).stdout)["rows"]


async def test_a_folder_remembers_its_longest_block(tmp_path):
    def run(**sizes):
        blocks = {name: new_keys(size) for name, size in sizes.items()}
        for site, side in enumerate("ab"):
            shutil.rmtree(tmp_path / side, ignore_errors=True)
            save(tmp_path / side, [(name, both[site].unpack()) for name, both in blocks.items()])
        return rows_of(tmp_path, "pair", "a", "b")

    rows = run(e1=72_000, e2=30_000, e3=100_000)
    assert [row["entropy_bits"] for row in rows] == [32_000, 0, BOUND]
    assert rows[1]["reason"].startswith("no_secret_key") and 0 < rows[0]["secret_bits"] < 25_847
    assert [row["entropy_bits"] for row in run(e4=80_000)] == [40_000]


async def test_a_rerun_gets_the_key_that_was_made_although_a_longer_file_has_come(pair, tmp_path):
    def run():
        arguments = "reconcile", "a", "--config", pair.config(ALICE), "--block-id", "run", "--no-refill"
        return asyncio.to_thread(rows_of, tmp_path, *arguments)

    blocks, bobs = offered(pair, 90_000, prefix="run/")
    save(tmp_path / "a", blocks)
    await run()
    # As if the run had been killed while it waited for the key.
    journal, key = tmp_path / "out/blocks.jsonl", tmp_path / f"out/{blocks[0][0]}.bin"
    journal.write_text(journal.read_text().splitlines(keepends=True)[0])
    for path in key.parent.glob("*.bin*"):
        path.unlink()
    longer, later = offered(pair, 100_000, 90_000, prefix="run/")
    save(tmp_path / "a", longer)
    assert [row["entropy_bits"] for row in await run()] == [BOUND, BOUND, 50_000]
    assert key.read_bytes() == (await bobs)[0].key and all(each.key for each in await later)
