"""A QKD node that hands sifted blocks to its keymend daemon. Run one at each site:

python examples/node.py sites/alice/node/keymend.toml
python examples/node.py sites/bob/node/keymend.toml
"""

import asyncio
import hashlib
import sys

import numpy as np
from numpy.typing import NDArray

from keymend import AsyncClient, KeymendError, Result

BLOCKS = 5
BLOCK_BITS = 100_000
TRANSIENT = {"daemon_unreachable", "peer_unreachable", "peer_timeout", "shutting_down", "busy"}


def sifted_block(role: str, block_id: str | int) -> NDArray[np.bool_]:
    """Stands in for the hardware: the same bits at both sites, but for 2 % of Bob's.

    Anyone can work them out from the id, so never distil them. `reconcile` adds nothing to the pool.
    """
    random = np.random.default_rng([*str(block_id).encode()])
    bits = random.random(BLOCK_BITS) < 0.5
    return bits ^ (random.random(BLOCK_BITS) < 0.02) if role == "bob" else bits


async def reconcile(client: AsyncClient, block_id: str, bits: NDArray[np.bool_]) -> Result:
    """The other site may already have its key, so a call that was cut short is made again, unchanged."""
    for _ in range(30):
        try:
            if not (result := await client.reconcile(block_id, bits)).peer_may_hold_key:
                return result
        except KeymendError as error:
            if not (error.peer_may_hold_key or error.reason in TRANSIENT):
                raise
        await asyncio.sleep(1)
    return await client.reconcile(block_id, bits)


async def main(config: str, run: str = "example") -> None:
    async with AsyncClient(config) as client:
        role = (await client.status()).role
        ids = [f"{run}-{number}" for number in range(BLOCKS)]
        calls = [reconcile(client, block_id, sifted_block(role, block_id)) for block_id in ids]
        for result in await asyncio.gather(*calls):
            if result.key is not None:
                # This key is not yet secret: docs/distil.md says how real bits give one that is.
                # The digest is shown only because the bits are simulated; a real key's would leak.
                digest = hashlib.sha256(result.key).hexdigest()[:8]
                print(f"{result.block_id}: {result.key_bits} bits, {result.leaked_bits} leaked, key {digest}")
            else:
                print(f"{result.block_id}: discarded, {result.reason}")


if __name__ == "__main__":
    try:
        asyncio.run(main(*sys.argv[1:3]))
    except KeymendError as error:
        sys.exit(f"{error}\nTo run again on new bits, give both nodes one new name as a second argument.")
