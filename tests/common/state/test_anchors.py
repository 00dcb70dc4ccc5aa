"""The ledger finds any half of a block on disk, in bounded room, and its keys pay for all that it stores."""

from contextlib import closing

import numpy as np
import pytest

from keymend.common.bits import BitString
from keymend.common.checks.landmarks import LONGEST_RUN, Landmarks
from keymend.common.leakage.disclosed import Disclosed
from keymend.common.leakage.relatives import Matches
from keymend.common.state.leak_ledger import MAX_LAPSED_BLOCKS, LeakLedger
from keymend.common.state.store import Store, open_database
from keymend.common.wire.transcript import Role
from tests.common.checks.links import coins
from tests.common.state.caches import cache_in
from tests.conversation import block_from


@pytest.mark.parametrize("size", [1000, 1023, 4096, 32_767, 32_768, 300_000, 5_000_000])
def test_any_half_of_a_string_holds_one_of_its_anchors(size):
    random = np.random.default_rng(size)
    for _ in range(min(3_000_000 // size + 1, 300)):
        bits = coins(random, size)
        anchors = Landmarks(BitString.pack(bits), for_checks=False).anchors()
        for start in 0, size // 2, *random.integers(0, size // 2, 3):
            half = bits[start:][: (size + 1) // 2] ^ random.integers(2, dtype=np.uint8)
            amid = np.concatenate((coins(random, random.integers(99)), half, coins(random, 70)))
            run = LONGEST_RUN - (max(anchors) >> 58)
            assert np.isin(
                np.array(anchors, np.uint64), Landmarks(BitString.pack(amid)).marks_down_to(run)
            ).any()


async def known_ids(ledger, bits):
    block = block_from("new", BitString.pack(bits))
    return {each.id for each in await ledger.relatives(block, Matches(), block.trace.search(1))}


async def test_old_blocks_are_known_until_newer_ones_push_them_out(tmp_path):
    random = np.random.default_rng(1)
    strings = [coins(random, 1000 + 100 * number) for number in range(50)]
    with closing(Store(open_database(tmp_path))) as store:
        ledger = LeakLedger(store, max_lapsed=20)
        for number, bits in enumerate(strings):
            await ledger.record(block_from(f"{number}", BitString.pack(bits)), Disclosed(told_bits=9))
            await cache_in(store, tmp_path, ledger).expire(-1, -1)
        found = [await known_ids(ledger, bits[bits.size // 2 :]) for bits in strings]
        query = "SELECT count(DISTINCT digest) FROM anchors"
        (marked,) = await store.read(lambda database: database.execute(query).fetchone())
    assert found == [set()] * 30 + [{f"{number}"} for number in range(30, 50)] and marked == 20
    assert MAX_LAPSED_BLOCKS >= 10_000_000


@pytest.mark.parametrize("size", [100, 1000, 100_000, 1 << 25])
async def test_a_key_pays_for_every_bit_that_is_stored_about_it(tmp_path, size):
    block = block_from("b", BitString.leading(np.random.default_rng(2).bytes(size // 8 + 1), size))
    with closing(Store(open_database(tmp_path))) as store:
        await LeakLedger(store).record(block, Disclosed(told_bits=9))
        query = "SELECT 8 * length(digest) + 64 * (SELECT count(*) FROM anchors) FROM blocks"
        (stored,) = await store.read(lambda database: database.execute(query).fetchone())
    assert 64 <= stored <= block.ledger_bits(Role.BOB) <= 64 * 17
