"""The client for threads."""

from __future__ import annotations

from collections.abc import Iterable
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
from keymend.client.streams import Results
from keymend.client.window import MANY_METHOD, Item, Window
from keymend.common.amplify.length import DEFAULT_EPSILON_PA
from keymend.common.protocol.methods import DEFAULT_METHOD
from keymend.inputs.arguments import BlockId, block_for, options_of, terms_asked
from keymend.inputs.keys import Key, warn_of_pattern
from keymend.results import Result, Secret
from keymend.v1 import node_pb2 as api
from keymend.v1.node_pb2_grpc import NodeServiceStub


class Client:
    """`config` is the site's keymend.toml, or the one in its node folder. Threads may share a client."""

    def __init__(self, config: Config) -> None:
        self._connection = Connection(config)
        self._channel = grpc.secure_channel(*self._connection.channel_arguments)
        self._stub = NodeServiceStub(self._channel)
        self._many: Any = self._channel.stream_stream(MANY_METHOD, None, api.ReconcileManyResponse.FromString)

    def reconcile(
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
        """Bytes are packed bits; an array or a list has one bit an element. Bad input is a ValueError."""
        block = block_for(
            block_id, key, key_bits, options_of(method, qber_hint, sample_bits, max_reveals), classes=classes
        )
        warn_of_pattern(block.bits, stacklevel=2)
        with self._connection.named_errors():
            response = self._stub.Reconcile(request_for(block), timeout=timeout)
        return result_of(block, response, response.key)

    def reconcile_many(
        self,
        blocks: Iterable[Item],
        *,
        method: str = DEFAULT_METHOD,
        qber_hint: float | None = None,
        sample_bits: int | None = None,
        max_reveals: int | None = None,
        in_flight: int | None = None,
    ) -> Results:
        """A result for each (block_id, key), in order. A thread reads `blocks`, `in_flight` ahead at most."""
        window = Window(options_of(method, qber_hint, sample_bits, max_reveals), in_flight)
        return Results(self._connection, self._many, iter(blocks), window)

    def distil(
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
        """A secret key. `entropy_bits` bounds the smooth min-entropy of all of `key`."""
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
            require_refill_option(self.status())
        with self._connection.named_errors():
            return secret_of(block, self._stub.Distil(distil_request_for(block), timeout=timeout))

    def status(self, *, timeout: float | None = QUICK_CALL_SECONDS) -> Status:
        with self._connection.named_errors():
            return status_of(self._stub.GetStatus(api.GetStatusRequest(), timeout=timeout))

    def add_authentication_key(self, key_id: str, key: bytes, *, timeout: float | None = None) -> int:
        """Returns the bits now in the pool."""
        request = api.AddAuthenticationKeyRequest(key_id=key_id, key=key)
        with self._connection.named_errors():
            return self._stub.AddAuthenticationKey(request, timeout=timeout).authentication_bits_left

    def close(self) -> None:
        self._channel.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
