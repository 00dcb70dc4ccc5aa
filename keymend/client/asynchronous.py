"""The client for asyncio. calls.py has the arguments and the descriptions of its methods."""

from typing import Self

from keymend.client import calls
from keymend.client.connection import AsyncConnection, Config
from keymend.client.messages import Status
from keymend.client.streams import AsyncResults
from keymend.client.window import Window
from keymend.results import Result, Secret


class AsyncClient:
    """`Client` for asyncio. Make it inside the running loop; many calls may be in flight.

    The examples need the two daemons of `keymend init sites` running, and play both nodes. On a real link
    each node makes only its own call.

    Args:
        config: The path of the keymend.toml in the site's node folder, or of the site's own.

    Raises:
        KeymendError: The settings or credentials cannot be loaded.

    Example:
        >>> import asyncio, keymend
        >>> async def main():
        ...     async with keymend.AsyncClient("sites/alice/node/keymend.toml") as client:
        ...         return await client.status()
        >>> asyncio.run(main()).linked
        True
    """

    def __init__(self, config: Config) -> None:
        self._connection = AsyncConnection(config)

    @calls.takes_arguments_of(calls.reconcile)
    async def reconcile(self, call: calls.Call[Result]) -> Result:
        """Example:
        >>> import asyncio, os, uuid, numpy as np, keymend
        >>> alices = np.unpackbits(np.frombuffer(os.urandom(12_500), np.uint8))  # for sifted bits
        >>> bobs = alices ^ (np.random.default_rng().random(100_000) < 0.02)
        >>> async def node(site, bits, name):
        ...     async with keymend.AsyncClient(f"sites/{site}/node/keymend.toml") as client:
        ...         return await client.reconcile(name, bits)
        >>> async def both(name):
        ...     return await asyncio.gather(node("alice", alices, name), node("bob", bobs, name))
        >>> alice, bob = asyncio.run(both(str(uuid.uuid4())))
        >>> bob.status, bob.key == alice.key
        ('reconciled', True)
        """
        return await self._connection.make(call)

    @calls.takes_arguments_of(calls.reconcile_many)
    def reconcile_many(self, window: Window[Result]) -> AsyncResults[Result]:
        """Example:
        >>> import asyncio, os, uuid, numpy as np, keymend
        >>> alices = np.unpackbits(np.frombuffer(os.urandom(12_500), np.uint8))  # for sifted bits
        >>> bobs = alices ^ (np.random.default_rng().random(100_000) < 0.02)
        >>> async def node(site, bits, name):
        ...     async with keymend.AsyncClient(f"sites/{site}/node/keymend.toml") as client:
        ...         blocks = [(f"{name}-1", bits[:50_000]), (f"{name}-2", bits[50_000:])]
        ...         return [result.status async for result in client.reconcile_many(blocks)]
        >>> async def both(name):
        ...     return await asyncio.gather(node("alice", alices, name), node("bob", bobs, name))
        >>> alice, bob = asyncio.run(both(str(uuid.uuid4())))
        >>> bob
        ['reconciled', 'reconciled']
        """
        return AsyncResults(self._connection, window)

    @calls.takes_arguments_of(calls.distil)
    async def distil(self, call: calls.Call[Secret]) -> Secret:
        """Example:
        >>> import asyncio, os, uuid, numpy as np, keymend
        >>> alices = np.unpackbits(np.frombuffer(os.urandom(12_500), np.uint8))  # for sifted bits
        >>> bobs = alices ^ (np.random.default_rng().random(100_000) < 0.02)
        >>> async def node(site, bits, name):
        ...     async with keymend.AsyncClient(f"sites/{site}/node/keymend.toml") as client:
        ...         # A trial, with no real exchange behind its entropy_bits, must not feed the pool.
        ...         return await client.distil(name, bits, entropy_bits=70_000)
        >>> async def both(name):
        ...     return await asyncio.gather(node("alice", alices, name), node("bob", bobs, name))
        >>> alice, bob = asyncio.run(both(str(uuid.uuid4())))
        >>> alice.key == bob.key, bob.secret_bits > 50_000
        (True, True)
        """
        return await self._connection.make(call)

    @calls.takes_arguments_of(calls.distil_many)
    def distil_many(self, window: Window[Secret]) -> AsyncResults[Secret]:
        """Example:
        >>> import asyncio, os, uuid, numpy as np, keymend
        >>> alices = np.unpackbits(np.frombuffer(os.urandom(25_000), np.uint8)).reshape(2, -1)
        >>> bobs = alices ^ (np.random.default_rng().random(alices.shape) < 0.02)
        >>> async def node(site, rows, name):
        ...     async with keymend.AsyncClient(f"sites/{site}/node/keymend.toml") as client:
        ...         blocks = [(f"{name}-{number}", bits) for number, bits in enumerate(rows)]
        ...         # A trial, with no real exchange behind its entropy_bits, must not feed the pool.
        ...         return [each.key async for each in client.distil_many(blocks, 70_000)]
        >>> async def both(name):
        ...     return await asyncio.gather(node("alice", alices, name), node("bob", bobs, name))
        >>> alice, bob = asyncio.run(both(str(uuid.uuid4())))
        >>> alice == bob, [len(key) > 6000 for key in bob]
        (True, [True, True])
        """
        return AsyncResults(self._connection, window)

    @calls.takes_arguments_of(calls.status)
    async def status(self, call: calls.Call[Status]) -> Status:
        """Example:
        >>> import asyncio, keymend
        >>> async def main():
        ...     async with keymend.AsyncClient("sites/alice/node/keymend.toml") as client:
        ...         return await client.status()
        >>> asyncio.run(main()).linked
        True
        """
        return await self._connection.make(call)

    @calls.takes_arguments_of(calls.add_authentication_key)
    async def add_authentication_key(self, call: calls.Call[int]) -> int:
        """Example:
        >>> import asyncio, os, uuid, keymend
        >>> name, key = str(uuid.uuid4()), os.urandom(640)  # for fresh QKD key at both nodes
        >>> async def add(site):
        ...     async with keymend.AsyncClient(f"sites/{site}/node/keymend.toml") as client:
        ...         return await client.add_authentication_key(name, key)
        >>> [asyncio.run(add(site)) >= 5120 for site in ("alice", "bob")]
        [True, True]
        """
        return await self._connection.make(call)

    async def close(self) -> None:
        """Ends the connection, as the end of an `async with` does."""
        await self._connection.channel.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()


def connection_of(client: AsyncClient) -> AsyncConnection:
    """Returns a client's connection, through which our own commands send blocks that they have built."""
    return client._connection
