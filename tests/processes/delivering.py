"""Pairs that serve applications, and blocks for their stores."""

from contextlib import asynccontextmanager

import pytest

from benchmarks.doubles.applications import Application, Refused, serving
from keymend.lab.local_pair import LocalPair
from tests.processes.daemons import ALICE, BOB, new_id, new_keys, submit_both

DELIVER = {"entropy_bits": 27_000, "deliver": True}


@asynccontextmanager
async def served(pair=None, **settings):
    async with (
        serving(pair or LocalPair(**settings)) as pair,
        Application(pair, ALICE) as alice,
        Application(pair, BOB) as bob,
    ):
        yield pair, alice, bob
        assert all('"level": "error"' not in pair.log(role).read_text() for role in (ALICE, BOB))


async def deliver(pair, bits=30_001):
    """Returns the bytes that each store gained."""
    secrets = await submit_both(pair, new_id(), new_keys(bits), entropy_bits=0.9 * bits, deliver=True)
    assert all(each.report.delivered and each.key is None for each in secrets)
    return secrets[0].secret_bits // 8


async def stored_bytes(pair):
    return [(await client.status()).stored_key_bits // 8 for client in pair.clients.values()]


async def refused(call, message):
    with pytest.raises(Refused, match=message):
        await call
