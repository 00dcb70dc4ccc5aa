"""The same bits under other ids, through real daemons."""

import asyncio
import sys

import numpy as np
import pytest
import pytest_asyncio

from benchmarks.doubles.nodes import distil_at, reconcile_at
from keymend.common.bits import BitString
from keymend.common.leakage.duplicates import MAX_DUPLICATES
from keymend.common.wire.transcript import Role
from keymend.lab.local_pair import LocalPair
from tests.processes.daemons import (
    ALICE,
    BOB,
    key_of,
    new_id,
    new_keys,
    reason_of,
    restart,
    submit,
    submit_both,
    until,
)
from tests.processes.wiretap import TappedPair, disclosed_in, lose_first

pytestmark = [pytest.mark.processes, pytest.mark.asyncio(loop_scope="module")]

ENTROPY = {"entropy_bits": 27_000}
GIVING_UP = {"qber_hint": 0.005, "max_reveals": 0}


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def pair():
    async with TappedPair(wegman_carter=True) as running:
        yield running


def spoiled(both, role):
    """With the bits of each byte reversed at one site."""
    turned = [BitString.pack(np.unpackbits(key.octets(), bitorder="little")) for key in both]
    return (turned[0], both[1]) if role is ALICE else (both[0], turned[1])


def told(pair, *block_ids):
    return sum(disclosed_in(each) for block_id in block_ids for each in pair.transcripts(block_id))


@pytest.mark.parametrize("role", Role)
@pytest.mark.parametrize("method", ["ldpc", "polar"])
async def test_mended_bits_pay_for_what_they_leaked(pair, method, role):
    first, both, terms = new_id(), new_keys(100_000), {"entropy_bits": 62_198, "method": method}
    failed, _ = await submit_both(pair, first, spoiled(both, role), **terms)
    assert failed.key is None and "discard the block" in failed.report.reason
    refused = await submit(pair, role, first, both[role is BOB], **terms)
    assert reason_of(refused) == "id_reused" and "discard" in str(refused) and "new id" not in str(refused)
    await restart(pair, role.peer)
    second = new_id()
    alices, bobs = await submit_both(pair, second, both, **terms)
    assert alices.key == bobs.key and alices.report.disclosed_elsewhere_bits >= told(pair, first) > 0
    assert alices.secret_bits <= max(62_198 - told(pair, first, second), 0)


async def test_each_attempt_is_charged_once_whichever_site_knows_of_it(pair):
    both, earlier = new_keys(30_000), []
    for bits in spoiled(both, ALICE), spoiled(both, BOB), both:
        earlier.append((await submit_both(pair, new_id(), bits, **GIVING_UP))[0])
    alices, bobs = await submit_both(pair, last := new_id(), both, **ENTROPY)
    elsewhere = sum(each.leaked_bits - each.disclosed_elsewhere_bits + each.feedback_bits for each in earlier)
    assert alices.key == bobs.key is not None
    assert alices.report.to_dict() | {"seconds": 0} == bobs.report.to_dict() | {"seconds": 0}
    assert (bobs.report.disclosed_elsewhere_bits, bobs.report.leaked_bits) == (
        elsewhere,
        elsewhere + told(pair, last),
    )


async def test_an_answer_that_bob_never_got_is_charged_to_alices_mended_bits(pair):
    first, both = new_id(), new_keys(30_000)
    lose_first(pair, "answer")
    await submit_both(pair, first, spoiled(both, ALICE), qber_hint=0.04)
    _, bobs = await submit_both(pair, new_id(), both, **ENTROPY)
    assert bobs.key and bobs.report.disclosed_elsewhere_bits >= told(pair, first) > 7000


@pytest.mark.parametrize("terms", [ENTROPY, {}], ids=["distilled", "reconciled"])
@pytest.mark.parametrize("changed", [None, ALICE, BOB])
async def test_bits_whose_key_is_out_give_no_secret_key(pair, terms, changed):
    first, second, both = new_id(), new_id(), new_keys(30_000)
    assert all(map(key_of, await submit_both(pair, first, both, **terms)))
    for ending in await submit_both(pair, second, spoiled(both, changed) if changed else both, **ENTROPY):
        assert reason_of(ending) == "id_reused" and repr(first) in str(ending) and "discard" in str(ending)
    assert told(pair, second) == 0


async def test_a_key_that_may_be_out_names_the_block_to_retry(pair):
    first, both = new_id(), new_keys()
    lose_first(pair, "done")
    await submit_both(pair, first, both, **ENTROPY)
    for ending in await submit_both(pair, new_id(), both, **ENTROPY):
        assert f"may have given a key under the id {first!r}" in str(ending)
    assert all(map(key_of, await submit_both(pair, first, both, **ENTROPY)))


@pytest.mark.parametrize("order", [1, -1])
async def test_of_several_ids_at_once_one_gets_the_key(pair, order):
    ids, both = [new_id() for _ in range(4)], new_keys()
    alices = {each: submit(pair, ALICE, each, both[0], **ENTROPY) for each in ids}
    bobs = {each: submit(pair, BOB, each, both[1], **ENTROPY) for each in ids[::order]}
    given = [(key_of(await alices[each]), key_of(await bobs[each])) for each in ids]
    assert all(first == second for first, second in given) and sum(key is not None for key, _ in given) == 1


async def test_reconcile_goes_on_and_says_what_leaked_elsewhere(pair):
    both, total = new_keys(), 0
    for number in range(MAX_DUPLICATES + 3):
        if number:
            with pytest.warns(UserWarning, match="submitted before"):
                alices, bobs = await reconcile_at(pair, block_id := new_id(), *both)
        else:
            alices, bobs = await reconcile_at(pair, block_id := new_id(), *both)
        assert alices.key == bobs.key == both[0].data
        assert bobs.leaked_bits == told(pair, block_id) + bobs.disclosed_elsewhere_bits
        assert alices.disclosed_elsewhere_bits == bobs.disclosed_elsewhere_bits
        assert (
            bobs.disclosed_elsewhere_bits == total
            if number <= MAX_DUPLICATES
            else bobs.disclosed_elsewhere_bits > 30_001
        )
        total += told(pair, block_id) + bobs.feedback_bits
    assert "bits_repeated" in pair.log(BOB).read_text()


async def test_nothing_more_is_said_about_a_secret_key_that_is_out(pair):
    both, other = new_keys(30_000), new_keys(30_000)
    for bits in both, other:
        await submit_both(pair, new_id(), bits, **ENTROPY)
    for bits in both, spoiled(both, ALICE), spoiled(both, BOB), (both[0], other[1]):
        assert [*map(reason_of, await submit_both(pair, refused := new_id(), bits))] == ["id_reused"] * 2
        assert told(pair, refused) == 0


WITH_A_LOOSE_CLOCK = """
import pathlib, sys, time
from keymend.cli.main import main
real, jumped = time.time, pathlib.Path(sys.argv[3]).parent.parent / "jumped"
time.time = lambda: real() + 2 * 86_400 * jumped.exists()
main()
"""


async def test_a_clock_that_jumps_makes_no_ledger_forget():
    class Jumpy(LocalPair):
        launcher = (sys.executable, "-P", "-c", WITH_A_LOOSE_CLOCK)

    both = new_keys()
    async with Jumpy() as pair:
        first, _ = await distil_at(pair, "b", *both, **ENTROPY)
        (pair.directory / "jumped").touch()
        # Expiry runs as a daemon starts, and again as it stops.
        await restart(pair, ALICE, BOB)
        (pair.directory / "jumped").unlink()
        await restart(pair, ALICE, BOB)
        assert [each.key for each in await distil_at(pair, "b", *both, **ENTROPY)] == [first.key] * 2


async def test_restarts_do_not_keep_a_result_for_ever():
    both = new_keys()
    async with LocalPair(result_seconds=3) as pair:
        await distil_at(pair, "b", *both, **ENTROPY)

        async def expired():
            await asyncio.sleep(1)
            await restart(pair, BOB)
            return reason_of(await submit(pair, BOB, "b", both[1], **ENTROPY)) == "id_reused"

        await until(expired)
        assert [*map(reason_of, await submit_both(pair, "other", both))] == ["id_reused"] * 2
