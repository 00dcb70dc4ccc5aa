"""The client for threads. calls.py has the arguments and the descriptions of its methods."""

from typing import Self

from keymend.client import calls
from keymend.client.connection import BlockingConnection, Config
from keymend.client.messages import Status
from keymend.client.streams import Results
from keymend.client.window import Window
from keymend.results import Result, Secret


class Client:
    """A node's connection to its own site's daemon. Threads may share it.

    The examples need the two daemons of `keymend init sites` running, and play both nodes. On a real link
    each node makes only its own call.

    Args:
        config: The path of the keymend.toml in the site's node folder, or of the site's own.

    Raises:
        KeymendError: The settings or credentials cannot be loaded.

    Example:
        >>> import keymend
        >>> with keymend.Client("sites/alice/node/keymend.toml") as client:
        ...     status = client.status()
        >>> status.role, status.linked
        ('alice', True)
    """

    def __init__(self, config: Config) -> None:
        self._connection = BlockingConnection(config)

    @calls.takes_arguments_of(calls.reconcile)
    def reconcile(self, call: calls.Call[Result]) -> Result:
        """Example:
        >>> import os, uuid, numpy as np, keymend
        >>> alices = np.unpackbits(np.frombuffer(os.urandom(12_500), np.uint8))  # for sifted bits
        >>> bobs = alices ^ (np.random.default_rng().random(100_000) < 0.02)
        >>> def node(site, bits, name):
        ...     with keymend.Client(f"sites/{site}/node/keymend.toml") as client:
        ...         return client.reconcile(name, bits)
        >>> from concurrent.futures import ThreadPoolExecutor
        >>> with ThreadPoolExecutor(2) as threads:
        ...     alice, bob = threads.map(node, ["alice", "bob"], [alices, bobs], [str(uuid.uuid4())] * 2)
        >>> bob.status, bob.key == alice.key
        ('reconciled', True)
        """
        return self._connection.make(call)

    @calls.takes_arguments_of(calls.reconcile_many)
    def reconcile_many(self, window: Window[Result]) -> Results[Result]:
        """Example:
        >>> import os, uuid, numpy as np, keymend
        >>> alices = np.unpackbits(np.frombuffer(os.urandom(12_500), np.uint8))  # for sifted bits
        >>> bobs = alices ^ (np.random.default_rng().random(100_000) < 0.02)
        >>> def node(site, bits, name):
        ...     with keymend.Client(f"sites/{site}/node/keymend.toml") as client:
        ...         blocks = [(f"{name}-1", bits[:50_000]), (f"{name}-2", bits[50_000:])]
        ...         return [result.status for result in client.reconcile_many(blocks)]
        >>> from concurrent.futures import ThreadPoolExecutor
        >>> with ThreadPoolExecutor(2) as threads:
        ...     alice, bob = threads.map(node, ["alice", "bob"], [alices, bobs], [str(uuid.uuid4())] * 2)
        >>> bob
        ['reconciled', 'reconciled']
        """
        return Results(self._connection, window)

    @calls.takes_arguments_of(calls.distil)
    def distil(self, call: calls.Call[Secret]) -> Secret:
        """Example:
        >>> import os, uuid, numpy as np, keymend
        >>> alices = np.unpackbits(np.frombuffer(os.urandom(12_500), np.uint8))  # for sifted bits
        >>> bobs = alices ^ (np.random.default_rng().random(100_000) < 0.02)
        >>> def node(site, bits, name):
        ...     with keymend.Client(f"sites/{site}/node/keymend.toml") as client:
        ...         # A trial, with no real exchange behind its entropy_bits, must not feed the pool.
        ...         return client.distil(name, bits, entropy_bits=70_000)
        >>> from concurrent.futures import ThreadPoolExecutor
        >>> with ThreadPoolExecutor(2) as threads:
        ...     alice, bob = threads.map(node, ["alice", "bob"], [alices, bobs], [str(uuid.uuid4())] * 2)
        >>> alice.key == bob.key, bob.secret_bits > 50_000
        (True, True)
        """
        return self._connection.make(call)

    @calls.takes_arguments_of(calls.distil_many)
    def distil_many(self, window: Window[Secret]) -> Results[Secret]:
        """Example:
        >>> import os, uuid, numpy as np, keymend
        >>> alices = np.unpackbits(np.frombuffer(os.urandom(25_000), np.uint8)).reshape(2, -1)
        >>> bobs = alices ^ (np.random.default_rng().random(alices.shape) < 0.02)
        >>> def node(site, rows, name):
        ...     with keymend.Client(f"sites/{site}/node/keymend.toml") as client:
        ...         blocks = [(f"{name}-{number}", bits) for number, bits in enumerate(rows)]
        ...         # A trial, with no real exchange behind its entropy_bits, must not feed the pool.
        ...         return [each.key for each in client.distil_many(blocks, 70_000)]
        >>> from concurrent.futures import ThreadPoolExecutor
        >>> with ThreadPoolExecutor(2) as threads:
        ...     alice, bob = threads.map(node, ["alice", "bob"], [alices, bobs], [str(uuid.uuid4())] * 2)
        >>> alice == bob, [len(key) > 6000 for key in bob]
        (True, [True, True])
        """
        return Results(self._connection, window)

    @calls.takes_arguments_of(calls.status)
    def status(self, call: calls.Call[Status]) -> Status:
        """Example:
        >>> import keymend
        >>> with keymend.Client("sites/alice/node/keymend.toml") as client:
        ...     status = client.status()
        >>> status.role, status.linked
        ('alice', True)
        """
        return self._connection.make(call)

    @calls.takes_arguments_of(calls.add_authentication_key)
    def add_authentication_key(self, call: calls.Call[int]) -> int:
        """Example:
        >>> import os, uuid, keymend
        >>> name, key = str(uuid.uuid4()), os.urandom(640)  # for fresh QKD key at both nodes
        >>> def add(site):
        ...     with keymend.Client(f"sites/{site}/node/keymend.toml") as client:
        ...         return client.add_authentication_key(name, key)
        >>> [add(site) >= 5120 for site in ("alice", "bob")]
        [True, True]
        """
        return self._connection.make(call)

    def close(self) -> None:
        """Ends the connection, as the end of a `with` does."""
        self._connection.channel.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
