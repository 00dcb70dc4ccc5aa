"""The client for asyncio."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncIterable, AsyncIterator, Iterable
from typing import Self

import grpc
from numpy.typing import ArrayLike

from keymend.client.connection import QUICK_CALL_SECONDS, BlockCalls, Config, Connection
from keymend.client.messages import (
    Status,
    request_for,
    require_current,
    result_of,
    secret_of,
    status_of,
)
from keymend.client.streams import AsyncResults, each_of
from keymend.client.window import Item, Window
from keymend.common.amplify.length import DEFAULT_EPSILON_PA
from keymend.common.amplify.protocols import QkdProtocol
from keymend.inputs.arguments import BlockId, Rate, Submitted, block_for
from keymend.results import Result, Secret
from keymend.v1 import node_pb2 as api
from keymend.v1.node_pb2_grpc import NodeServiceStub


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
        self._connection = Connection(config)
        self._channel = grpc.aio.secure_channel(*self._connection.channel_arguments)
        self._stub = NodeServiceStub(self._channel)
        self._calls = BlockCalls(self._channel)
        self._daemon_is_current = False
        self._checking = asyncio.Lock()

    async def reconcile(
        self,
        block_id: BlockId,
        key: Submitted,
        *,
        key_bits: int | None = None,
        method: str | None = None,
        qber_hint: Rate | None = None,
        snr_hint: float | None = None,
        sample_bits: int | None = None,
        max_reveals: int | None = None,
        classes: ArrayLike | None = None,
        timeout: float | None = None,
    ) -> Result:
        """Makes this site's bits equal to those that the other node submits under the same id.

        The key is not yet secret: for one that is, call `distil` instead, which refuses reconciled bits.

        Args:
            block_id: Text or an integer: the same at both sites, and new for each block.
            key: This site's `Detections`, 1 to 2^28 of them, its `Samples`, or at Bob `Soft`. Or its sifted
                bits: zeros and ones, as an array, a list or a str; or packed bytes, most significant bit
                first.
            key_bits: The length of packed bits that end in padding.
            method: "ldpc" for a low leak, "ldpc-fast" or "polar" for speed, "ldpc-soft" for samples, LLRs and
                very high QBERs; or "ldpc-classic", "cascade", "cascade-optimised" or "winnow". The same at
                both sites. By default "ldpc-soft" for `Samples` and `Soft`, and otherwise "ldpc".
            qber_hint: The expected quantum bit error rate (QBER), as 0.03 or "3%". By default it is learnt
                from the link. Too high a hint wastes key.
            snr_hint: For `Samples`: the expected signal-to-noise ratio, not in decibels. A link needs one at
                first, and then learns it; a hint counts only while it is new.
            sample_bits: Bits to compare in public and drop, up to half the block. By default none, unless
                the method needs them to find the QBER. They are not fit for parameter estimation.
            max_reveals: How many times Bob may ask for more parities, with the LDPC methods and polar. Below
                2, more is disclosed in the rounds that are left.
            classes: At Bob only: a label for each bit, such as its basis or detector, of up to 16 kinds.
                Where their error rates differ, ldpc and ldpc-fast disclose less.
            timeout: In seconds; None leaves it to the daemon's own limits.

        Returns:
            The key and the report. A block that was tried and failed gives a result too, with a `reason`.

        Raises:
            ValueError: An argument is bad; the message names it. Nothing has been disclosed.
            KeymendError: The call ended without a report, as when the other site is out of reach. If
                `peer_may_hold_key`, submit the same id and bits again.

        Example:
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
        block = block_for(locals())
        with self._connection.named_errors():
            response = await self._calls.reconcile(request_for(block), timeout=timeout)
        return result_of(response, response.key)

    def reconcile_many(
        self,
        blocks: Iterable[Item] | AsyncIterable[Item],
        *,
        method: str | None = None,
        qber_hint: Rate | None = None,
        snr_hint: float | None = None,
        sample_bits: int | None = None,
        max_reveals: int | None = None,
        in_flight: int | None = None,
    ) -> AsyncResults[Result]:
        """Reconciles a stream of blocks, which is faster than a call for each.

        Args:
            blocks: Each is (block_id, key), then optionally key_bits and classes, as for `reconcile`. Both
                nodes must give them in the same order. A task reads them, so a source that has to wait
                should be async.
            method: "ldpc" for a low leak, "ldpc-fast" or "polar" for speed, "ldpc-soft" for samples, LLRs and
                very high QBERs; or "ldpc-classic", "cascade", "cascade-optimised" or "winnow". The same at
                both sites. By default "ldpc-soft" for `Samples` and `Soft`, and otherwise "ldpc".
            qber_hint: The expected quantum bit error rate (QBER), as 0.03 or "3%". By default it is learnt
                from the link. Too high a hint wastes key.
            snr_hint: For `Samples`: the expected signal-to-noise ratio, not in decibels. A link needs one at
                first, and then learns it; a hint counts only while it is new.
            sample_bits: Bits to compare in public and drop, up to half the block. By default none, unless
                the method needs them to find the QBER. They are not fit for parameter estimation.
            max_reveals: How many times Bob may ask for more parities, with the LDPC methods and polar. Below
                2, more is disclosed in the rounds that are left.
            in_flight: How many blocks may be taken ahead of their results. By default 8 long ones, or up to
                128 short ones.

        Returns:
            An async iterator of `Result`, in that order. Its `close()` ends the call, and returns the blocks
            taken that got no result.

        Raises:
            ValueError: An argument is bad; or, from the iterator, a block is.
            KeymendError: From the iterator: the call ended early. Submit its `unanswered` blocks again.

        Example:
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
        window: Window[Result] = Window(locals(), in_flight)
        return AsyncResults(self._connection, self._calls.many(), blocks, window)

    async def distil(
        self,
        block_id: BlockId,
        key: Submitted,
        entropy_bits: float | None = None,
        epsilon_pa: float = DEFAULT_EPSILON_PA,
        leak_budget: int | None = None,
        *,
        protocol: QkdProtocol | None = None,
        refill: bool = True,
        deliver: bool = False,
        key_bits: int | None = None,
        method: str | None = None,
        qber_hint: Rate | None = None,
        snr_hint: float | None = None,
        sample_bits: int | None = None,
        max_reveals: int | None = None,
        classes: ArrayLike | None = None,
        timeout: float | None = None,
    ) -> Secret:
        """Makes a secret key of this site's bits and those that the other node distils under the same id.

        The daemons sift and test detections, check that the data are random, reconcile the bits, subtract all
        that they disclosed from their entropy, and hash them down to what is left. Where the nodes' figures
        differ, the lower wins. Each block spends a pad of the authentication pool.

        Args:
            block_id: Text or an integer: the same at both sites, and new for each block.
            key: This site's `Detections`, 1 to 2^28 of them, its `Samples`, or at Bob `Soft`. Or its sifted
                bits: zeros and ones, as an array, a list or a str; or packed bytes, most significant bit
                first.
            entropy_bits: With a `protocol`, an optional threshold: the block fails unless the estimate
                reaches it, and just so much is used. Without one, your bound on the smooth min-entropy of all
                of Alice's sifted bits, given all that an eavesdropper holds before they are corrected. For
                `Samples`, docs/samples.md says what to bound.
            epsilon_pa: What hashing adds to your proof's failure chance. A `protocol` sets it itself.
            leak_budget: A limit on all that the block discloses, in bits. It is charged in full, so with
                `entropy_bits` the key's length is fixed. Choose both before the block is made.
            protocol: For `Detections`: a `protocols.BB84` or `protocols.Decoy`, the same at both sites. The
                test basis is compared, and the entropy estimated from that.
            refill: False keeps this block's key out of the authentication pool. It still spends a pad.
            deliver: True, at both sites, puts the key in the daemons' key stores, from which applications
                fetch it by ETSI GS QKD 014. The node then gets only the report.
            key_bits: The length of packed bits that end in padding.
            method: "ldpc" for a low leak, "ldpc-fast" or "polar" for speed, "ldpc-soft" for samples, LLRs and
                very high QBERs; or "ldpc-classic", "cascade", "cascade-optimised" or "winnow". The same at
                both sites. By default "ldpc-soft" for `Samples` and `Soft`, and otherwise "ldpc".
            qber_hint: The expected quantum bit error rate (QBER), as 0.03 or "3%". By default it is learnt
                from the link. Too high a hint wastes key.
            snr_hint: For `Samples`: the expected signal-to-noise ratio, not in decibels. A link needs one at
                first, and then learns it; a hint counts only while it is new.
            sample_bits: Bits to compare in public and drop, up to half the block. By default none, unless
                the method needs them to find the QBER. They are not fit for parameter estimation.
            max_reveals: How many times Bob may ask for more parities, with the LDPC methods and polar. Below
                2, more is disclosed in the rounds that are left.
            classes: At Bob only: a label for each bit, such as its basis or detector, of up to 16 kinds.
                Where their error rates differ, ldpc and ldpc-fast disclose less.
            timeout: In seconds; None leaves it to the daemon's own limits.

        Returns:
            The secret. It has no key if `report.delivered`; or if the block failed, as when nothing is left,
            and `report.reason` then says why.

        Raises:
            ValueError: An argument is bad; the message names it. Nothing has been disclosed.
            KeymendError: The call ended without a report, as when the other site is out of reach. If
                `peer_may_hold_key`, submit the same id and bits again.

        Example:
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
        block = block_for(locals(), secret=True)
        if not self._daemon_is_current:
            await self._check_daemon(timeout)
        with self._connection.named_errors():
            return secret_of(await self._calls.distil(request_for(block), timeout=timeout))

    def distil_many(
        self,
        blocks: Iterable[Item] | AsyncIterable[Item],
        entropy_bits: float | None = None,
        epsilon_pa: float = DEFAULT_EPSILON_PA,
        leak_budget: int | None = None,
        *,
        protocol: QkdProtocol | None = None,
        refill: bool = True,
        deliver: bool = False,
        method: str | None = None,
        qber_hint: Rate | None = None,
        snr_hint: float | None = None,
        sample_bits: int | None = None,
        max_reveals: int | None = None,
        in_flight: int | None = None,
    ) -> AsyncResults[Secret]:
        """Distils a stream of blocks.

        Args:
            blocks: As for `reconcile_many`. After its classes, a block may give its own entropy_bits.
            entropy_bits: As for `distil`, for the blocks that give none. Without a protocol it is your bound
                for the longest of them, and a shorter one is charged a bit for each bit that it lacks. Of an
                iterator, the longest is taken from the first few blocks, and a longer one later is an error.
            epsilon_pa: As for `distil`.
            leak_budget: As for `distil`.
            protocol: As for `distil`.
            refill: As for `distil`.
            deliver: As for `distil`. A full key store ends the call with "busy".
            method: As for `distil`.
            qber_hint: As for `distil`.
            snr_hint: As for `distil`.
            sample_bits: As for `distil`.
            max_reveals: As for `distil`.
            in_flight: As for `reconcile_many`.

        Returns:
            An async iterator of `Secret`, in the blocks' order. Its `close()` ends the call, and returns the
            blocks taken that got no result.

        Raises:
            ValueError: An argument is bad; or, from the iterator, a block is.
            KeymendError: From the iterator: the call ended early. Submit its `unanswered` blocks again.

        Example:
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
        window: Window[Secret] = Window(locals(), in_flight)
        return AsyncResults(self._connection, self._calls.secrets(), self._after_check(blocks), window)

    async def status(self, *, timeout: float | None = QUICK_CALL_SECONDS) -> Status:
        """Asks how the daemon is doing.

        Args:
            timeout: In seconds, or None.

        Returns:
            Its state, and that of its link.

        Raises:
            KeymendError: The daemon does not answer.

        Example:
            >>> import asyncio, keymend
            >>> async def main():
            ...     async with keymend.AsyncClient("sites/alice/node/keymend.toml") as client:
            ...         return await client.status()
            >>> asyncio.run(main()).linked
            True
        """
        with self._connection.named_errors():
            return status_of(await self._stub.GetStatus(api.GetStatusRequest(), timeout=timeout))

    async def add_authentication_key(self, key_id: str, key: bytes, *, timeout: float | None = None) -> int:
        """Tops up the pool of one-time pads for Wegman-Carter tags. Call it at Alice, and then at Bob.

        Args:
            key_id: A new name, the same at both sites. To add the same key under it again changes nothing.
            key: Secret, uniform, and used for nothing else, such as from `distil`: a multiple of 64 bytes,
                up to 16 MiB.
            timeout: In seconds; None leaves it to the daemon's own limits.

        Returns:
            The bits now in the pool.

        Raises:
            KeymendError: The daemon refuses the key or its name, or does not answer.

        Example:
            >>> import asyncio, os, uuid, keymend
            >>> name, key = str(uuid.uuid4()), os.urandom(640)  # for fresh QKD key at both nodes
            >>> async def add(site):
            ...     async with keymend.AsyncClient(f"sites/{site}/node/keymend.toml") as client:
            ...         return await client.add_authentication_key(name, key)
            >>> [asyncio.run(add(site)) >= 5120 for site in ("alice", "bob")]
            [True, True]
        """
        request = api.AddAuthenticationKeyRequest(key_id=key_id, key=key)
        with self._connection.named_errors():
            return (await self._stub.AddAuthenticationKey(request, timeout=timeout)).authentication_bits_left

    async def close(self) -> None:
        """Ends the connection, as the end of an `async with` does."""
        await self._channel.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def _check_daemon(self, timeout: float | None) -> None:
        """Asks for the daemon's release, unless it has passed before. One that failed may be upgraded."""
        async with self._checking:
            if not self._daemon_is_current:
                require_current(await self.status(timeout=timeout))
                self._daemon_is_current = True

    async def _after_check(self, blocks: Iterable[Item] | AsyncIterable[Item]) -> AsyncIterator[Item]:
        """Yields the blocks once the daemon has passed, so that a refusal takes none from their source."""
        await self._check_daemon(None)
        async for item in each_of(blocks):
            yield item
