"""Takes the place of one daemon of a local pair, with its certificate, and says whatever it is told to."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import Any

import grpc

from keymend.common.daemon.peer_link import STREAM_ERRORS
from keymend.common.link.link import LINK_METHOD, PROTOCOL_VERSION, read_batch, read_hello, write_hello
from keymend.common.service import tls
from keymend.common.service.settings import load_settings
from keymend.common.wire.transcript import Role
from keymend.lab.local_pair import LocalPair
from keymend.v1 import peer_pb2 as wire

_HELLO = wire.Hello(protocol_version=PROTOCOL_VERSION)
_LIMITS = 1 << 27, 3600


class MockPeer:
    def __init__(self, stream: Any) -> None:
        self.stream = stream

    async def say(self, message: wire.AliceMessage | wire.BobMessage) -> None:
        envelope = wire.Envelope(session=1, message=message.SerializeToString())
        await self.write(wire.LinkRequest(envelopes=[envelope]).SerializeToString())

    async def write(self, batch: bytes) -> None:
        with suppress(*STREAM_ERRORS):
            await self.stream.write(batch)

    async def hear(self) -> bytes | None:
        """The daemon's next message, or None once it has hung up."""
        pieces = b""
        with suppress(*STREAM_ERRORS):
            while batch := await read_batch(self.stream):
                for envelope in batch.envelopes:
                    if len(pieces := pieces + envelope.message) >= envelope.piece_of:
                        return pieces
        return None


@asynccontextmanager
async def mock_of(
    pair: LocalPair, role: Role, compression: grpc.Compression | None
) -> AsyncIterator[MockPeer]:
    pair.processes[role].kill()
    pair.processes[role].communicate()
    site = load_settings(pair.config(role), {})
    credentials = tls.Credentials.load(site.ca, site.certificate, site.private_key, tls.daemon_name(role))
    play = _as_alice if role is Role.ALICE else _as_bob
    async with play(f"127.0.0.1:{pair.ports.peer}", credentials, compression) as stream:
        await write_hello(stream, _HELLO)
        await read_hello(stream)
        yield MockPeer(stream)


@asynccontextmanager
async def _as_bob(
    address: str, credentials: tls.Credentials, compression: grpc.Compression | None
) -> AsyncIterator[Any]:
    options = tls.channel_options(Role.ALICE, *_LIMITS)
    async with grpc.aio.secure_channel(address, credentials.for_channel(), options, compression) as channel:
        yield channel.stream_stream(LINK_METHOD)()


@asynccontextmanager
async def _as_alice(
    address: str, credentials: tls.Credentials, compression: grpc.Compression | None
) -> AsyncIterator[Any]:
    calls: asyncio.Queue[Any] = asyncio.Queue()

    async def hold(_: object, context: Any) -> None:
        calls.put_nowait(context)
        await asyncio.Future()

    _, service, method = LINK_METHOD.split("/")
    handler: grpc.RpcMethodHandler[bytes, bytes] = grpc.stream_stream_rpc_method_handler(hold)
    server = grpc.aio.server(options=tls.server_options(*_LIMITS), compression=compression)
    server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler(service, {method: handler})])
    server.add_secure_port(address, credentials.for_server())
    await server.start()
    try:
        yield await calls.get()
    finally:
        await server.stop(None)
