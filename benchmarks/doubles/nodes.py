"""Plays both nodes of a local pair, through the public client. The tests use this too."""

import asyncio
from collections.abc import Callable
from functools import partial
from typing import Any

from keymend.client.asynchronous import AsyncClient
from keymend.common.bits import BitString
from keymend.common.block.input import Wrapper
from keymend.common.wire.transcript import Role
from keymend.lab.local_pair import LocalPair

Held = BitString | Wrapper


def key_arguments(held: Held) -> dict[str, Any]:
    """Returns the arguments by which a client's call takes an input."""
    return {"key": held.data, "key_bits": held.size} if isinstance(held, BitString) else {"key": held}


async def _at_both_sites(
    call: Callable[..., Any], pair: LocalPair, block_id: str, alice: Held, bob: Held, **options: Any
) -> tuple[Any, Any]:
    alices = call(pair.clients[Role.ALICE], block_id, **key_arguments(alice), **options | {"classes": None})
    return await asyncio.gather(
        alices, call(pair.clients[Role.BOB], block_id, **key_arguments(bob), **options)
    )


# Each takes the pair, the id, both inputs and the call's options, and returns Alice's result and Bob's.
reconcile_at, distil_at = (
    partial(_at_both_sites, AsyncClient.reconcile),
    partial(_at_both_sites, AsyncClient.distil),
)
