"""`steady_node.py CONFIG BLOCKS`: a node that starts five blocks a second, and prints how each ends."""

import asyncio
import hashlib
import json
import runpy
import sys

from keymend import AsyncClient, KeymendError

EXAMPLE = runpy.run_path("examples/node.py")


async def submit(client, role, number):
    await asyncio.sleep(number / 5)
    bits, block_id, errors = EXAMPLE["sifted_block"](role, 100 + number), f"steady-{number}", []
    while True:
        try:
            if number % 2:
                key = (await client.distil(block_id, bits, entropy_bits=70_000)).key
            else:
                key = (await client.reconcile(block_id, bits)).key
            break
        except KeymendError as error:
            errors.append(error.reason)
            if error.reason not in EXAMPLE["TRANSIENT"]:
                key = None
                break
            await asyncio.sleep(0.5)
    print(json.dumps([number, key and hashlib.sha256(key).hexdigest(), errors]), flush=True)


async def main(config, blocks):
    async with AsyncClient(config) as client:
        role = (await client.status()).role
        await asyncio.gather(*(submit(client, role, number) for number in range(int(blocks))))


asyncio.run(main(*sys.argv[1:]))
