"""The client for asyncio."""

from __future__ import annotations

from collections.abc import AsyncIterable, Iterable
from typing import Any, Self

import grpc
from numpy.typing import ArrayLike

from keymend.client.connection import QUICK_CALL_SECONDS, Config, Connection
from keymend.client.messages import (
    Status,
    distil_request_for,
    request_for,
    require_refill_option,
    result_of,
    secret_of,
    status_of,
)
from keymend.client.streams import AsyncResults
from keymend.client.window import MANY_METHOD, Item, Window
from keymend.common.amplify.length import DEFAULT_EPSILON_PA
from keymend.common.protocol.methods import DEFAULT_METHOD
from keymend.inputs.arguments import BlockId, block_for, options_of, terms_asked
from keymend.inputs.keys import Key, warn_of_pattern
from keymend.results import Result, Secret
from keymend.v1 import node_pb2 as api
from keymend.v1.node_pb2_grpc import NodeServiceStub


class AsyncClient:
    """`Client` for asyncio. Create it inside the running loop; many calls may be in flight."""

    def __init__(self, config: Config) -> None:
        self._connection = Connection(config)
        self._channel = grpc.aio.secure_channel(*self._connection.channel_arguments)
        self._stub = NodeServiceStub(self._channel)
        self._many: Any = self._channel.stream_stream(MANY_METHOD, None, api.ReconcileManyResponse.FromString)

    async def reconcile(
        self,
        block_id: BlockId,
        key: Key,
        *,
        key_bits: int | None = None,
        method: str = DEFAULT_METHOD,
        qber_hint: float | None = None,
        sample_bits: int | None = None,
        max_reveals: int | None = None,
        classes: ArrayLike | None = None,
        timeout: float | None = None,
    ) -> Result:
        block = block_for(
            block_id, key, key_bits, options_of(method, qber_hint, sample_bits, max_reveals), classes=classes
        )
        warn_of_pattern(block.bits, stacklevel=2)
        with self._connection.named_errors():
            response = await self._stub.Reconcile(request_for(block), timeout=timeout)
        return result_of(block, response, response.key)

    def reconcile_many(
        self,
        blocks: Iterable[Item] | AsyncIterable[Item],
        *,
        method: str = DEFAULT_METHOD,
        qber_hint: float | None = None,
        sample_bits: int | None = None,
        max_reveals: int | None = None,
        in_flight: int | None = None,
    ) -> AsyncResults:
        """For `async for`. A task reads `blocks`, so one that has to wait should be async."""
        window = Window(options_of(method, qber_hint, sample_bits, max_reveals), in_flight)
        return AsyncResults(self._connection, self._many(), blocks, window)

    async def distil(
        self,
        block_id: BlockId,
        key: Key,
        entropy_bits: float,
        epsilon_pa: float = DEFAULT_EPSILON_PA,
        leak_budget: int | None = None,
        *,
        refill: bool = True,
        key_bits: int | None = None,
        method: str = DEFAULT_METHOD,
        qber_hint: float | None = None,
        sample_bits: int | None = None,
        max_reveals: int | None = None,
        classes: ArrayLike | None = None,
        timeout: float | None = None,
    ) -> Secret:
        options = options_of(method, qber_hint, sample_bits, max_reveals)
        block = block_for(
            block_id,
            key,
            key_bits,
            options,
            terms_asked(entropy_bits, epsilon_pa, leak_budget),
            classes=classes,
            refill=refill,
        )
        warn_of_pattern(block.bits, stacklevel=2)
        if not refill:
            require_refill_option(await self.status())
        with self._connection.named_errors():
            return secret_of(block, await self._stub.Distil(distil_request_for(block), timeout=timeout))

    async def status(self, *, timeout: float | None = QUICK_CALL_SECONDS) -> Status:
        with self._connection.named_errors():
            return status_of(await self._stub.GetStatus(api.GetStatusRequest(), timeout=timeout))

    async def add_authentication_key(self, key_id: str, key: bytes, *, timeout: float | None = None) -> int:
        request = api.AddAuthenticationKeyRequest(key_id=key_id, key=key)
        with self._connection.named_errors():
            return (await self._stub.AddAuthenticationKey(request, timeout=timeout)).authentication_bits_left

    async def close(self) -> None:
        await self._channel.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()
