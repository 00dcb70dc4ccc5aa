"""A QKD node's client for its own daemon, blocking and async."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, Self

import grpc
import numpy as np
from google.protobuf.message import Message
from numpy.typing import NDArray

from keymend.common.bits import BitString
from keymend.common.daemon import tls
from keymend.common.daemon.settings import Settings, load_settings
from keymend.common.errors import SetupError
from keymend.common.protocol.block import Block, Options
from keymend.common.protocol.methods import DEFAULT_METHOD
from keymend.common.protocol.report import Report
from keymend.v1 import node_pb2 as api
from keymend.v1.node_pb2_grpc import NodeServiceStub

Key = bytes | bytearray | memoryview | NDArray[Any] | Sequence[int]
Config = str | os.PathLike[str] | Settings

_SILENCE_SECONDS = 20
_QUICK_CALL_SECONDS = 10.0


class KeymendError(Exception):
    """A call ended with neither a key nor a report. docs/nodes.md lists each `reason`."""

    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(reason, detail)
        self.reason = reason
        self.detail = detail

    def __str__(self) -> str:
        return f"{self.reason}: {self.detail}"


@dataclass(frozen=True, kw_only=True)
class Result(Report):
    """The report, and the key: packed, most significant bit first, or None if the block failed."""

    key: bytes | None = field(repr=False)

    def bits(self) -> NDArray[np.uint8]:
        """The key as an array of zeros and ones."""
        if self.key is None:
            raise ValueError(f"block {self.block_id!r} failed, so there is no key: {self.reason}")
        return BitString(self.key, self.key_bits).unpack()


@dataclass(frozen=True, kw_only=True)
class Status:
    role: str
    version: str
    linked: bool
    link_problem: str | None
    kernel: str
    open_blocks: int
    reconciled_blocks: int
    failed_blocks: int
    wegman_carter: bool
    authentication_bits_left: int
    state_problem: str | None = None


def _request(block_id: str, key: Key, key_bits: int | None, options: Options) -> api.ReconcileRequest:
    if isinstance(key, bytes | bytearray | memoryview):
        data = bytes(key)
        bits = BitString(data, 8 * len(data) if key_bits is None else key_bits)
    else:
        array = np.asarray(key)
        if (
            array.ndim != 1
            or array.dtype.kind not in "buif"
            or np.count_nonzero(array) != np.count_nonzero(array == 1)
        ):
            raise ValueError(
                "an array holds one bit an element, 0 or 1, in one dimension; pass packed keys as bytes"
            )
        if key_bits not in (None, array.size):
            raise ValueError(f"key_bits is {key_bits} but the array holds {array.size} bits")
        bits = BitString.pack(array != 0)
    Block(block_id, bits, options)  # checks them as the daemon would
    return api.ReconcileRequest(block_id=block_id, key=bits.data, key_bits=bits.size, **vars(options))


def _values(message: Message, kind: type[Report | Status]) -> dict[str, Any]:
    described = message.DESCRIPTOR.fields_by_name
    return {
        name: None if described[name].has_presence and not message.HasField(name) else getattr(message, name)
        for name in (each.name for each in fields(kind))
    }


def _result(response: api.ReconcileResponse) -> Result:
    values = _values(response.report, Report)
    return Result(**values, key=response.key if values["status"] == "reconciled" else None)


class _Connection:
    def __init__(self, config: Config) -> None:
        try:
            settings = config if isinstance(config, Settings) else load_settings(Path(config))
            credentials = tls.Credentials.load(
                settings.ca,
                settings.node_certificate,
                settings.node_private_key,
                tls.node_name(settings.role),
            )
        except SetupError as error:
            raise KeymendError("bad_settings", str(error)) from None
        self.address = settings.address_for_nodes
        options = tls.channel_options(settings.role, tls.MAX_NODE_MESSAGE_BYTES, _SILENCE_SECONDS)
        self.channel_arguments = self.address, credentials.for_channel(), options

    @contextmanager
    def named_errors(self) -> Iterator[None]:
        try:
            yield
        except grpc.RpcError as error:
            details = error.details() or ""
            reason, _, detail = details.partition(": ")
            if detail and reason.isidentifier() and reason.islower():
                raise KeymendError(reason, detail) from None
            if error.code() is grpc.StatusCode.RESOURCE_EXHAUSTED:
                too_long = "larger than max" in details
                raise KeymendError("invalid_request" if too_long else "busy", details) from None
            if error.code() is grpc.StatusCode.DEADLINE_EXCEEDED:
                raise KeymendError(
                    "timeout", f"the daemon at {self.address} did not finish in time"
                ) from None
            raise KeymendError(
                "daemon_unreachable", f"no answer from {self.address}; is the daemon running? ({details})"
            ) from None


class Client:
    """`config` is the site's keymend.toml, or the one in its node folder. Threads may share a client."""

    def __init__(self, config: Config) -> None:
        self._connection = _Connection(config)
        self._channel = grpc.secure_channel(*self._connection.channel_arguments)
        self._stub = NodeServiceStub(self._channel)

    def reconcile(
        self,
        block_id: str,
        key: Key,
        *,
        key_bits: int | None = None,
        method: str = DEFAULT_METHOD,
        qber_hint: float | None = None,
        sample_bits: int | None = None,
        max_reveals: int | None = None,
        timeout: float | None = None,
    ) -> Result:
        """Bytes are packed bits; an array or a list has one bit an element. Bad input is a ValueError."""
        request = _request(block_id, key, key_bits, Options(method, qber_hint, sample_bits, max_reveals))
        with self._connection.named_errors():
            return _result(self._stub.Reconcile(request, timeout=timeout))

    def status(self, *, timeout: float | None = _QUICK_CALL_SECONDS) -> Status:
        with self._connection.named_errors():
            return Status(**_values(self._stub.GetStatus(api.GetStatusRequest(), timeout=timeout), Status))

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


class AsyncClient:
    """`Client` for asyncio. Create it inside the running loop; many calls may be in flight."""

    def __init__(self, config: Config) -> None:
        self._connection = _Connection(config)
        self._channel = grpc.aio.secure_channel(*self._connection.channel_arguments)
        self._stub = NodeServiceStub(self._channel)

    async def reconcile(
        self,
        block_id: str,
        key: Key,
        *,
        key_bits: int | None = None,
        method: str = DEFAULT_METHOD,
        qber_hint: float | None = None,
        sample_bits: int | None = None,
        max_reveals: int | None = None,
        timeout: float | None = None,
    ) -> Result:
        request = _request(block_id, key, key_bits, Options(method, qber_hint, sample_bits, max_reveals))
        with self._connection.named_errors():
            return _result(await self._stub.Reconcile(request, timeout=timeout))

    async def status(self, *, timeout: float | None = _QUICK_CALL_SECONDS) -> Status:
        with self._connection.named_errors():
            return Status(
                **_values(await self._stub.GetStatus(api.GetStatusRequest(), timeout=timeout), Status)
            )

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
