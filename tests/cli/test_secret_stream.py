"""The stream under `pair`'s folder runs."""

import asyncio
from contextlib import closing

import pytest

from keymend.cli.secret_stream import SecretStream
from keymend.lab.local_pair import LocalPair
from tests.conversation import keys
from tests.processes.daemons import ALICE, BOB, reason_of, submit_both

pytestmark = pytest.mark.processes


async def test_each_caller_gets_its_own_block_and_an_error_is_one_blocks():
    blocks = {str(number): keys(20_000 + number, 0.02, number) for number in range(6)}
    terms = {"entropy_bits": 18_000, "qber_hint": 0.02}
    async with LocalPair() as pair:
        await submit_both(pair, "2", keys(20_000, 0.02, 9), **terms)

        async def node(role, side):
            with closing(SecretStream(pair.clients[role], 1)) as stream:
                calls = (
                    stream.distil(name, both[side].data, both[side].size, None, **terms)
                    for name, both in blocks.items()
                )
                return await asyncio.gather(*calls, return_exceptions=True)

        alices, bobs = await asyncio.gather(node(ALICE, 0), node(BOB, 1))
    assert [reason_of(each.pop(2)) for each in (alices, bobs)] == ["id_reused"] * 2
    assert [each.report.block_id for each in bobs] == [*"01345"]
    assert [each.key for each in alices] == [each.key for each in bobs] and all(each.key for each in bobs)
