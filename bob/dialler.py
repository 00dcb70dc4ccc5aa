"""Bob's end of the peer link. He dials Alice, and dials again whenever the link is lost."""

import asyncio
import secrets
from typing import Any

import grpc

from keymend.common.daemon.peer_link import STREAM_ERRORS, PeerLink
from keymend.common.daemon.site import Site
from keymend.common.errors import ProtocolError
from keymend.common.link.link import LINK_METHOD, Link, Stream, disagreement, read_hello, write_hello
from keymend.common.link.silence import TcpConnection
from keymend.common.service import tls
from keymend.common.service.settings import split_address
from keymend.common.state.pad_counters import NUMBER_BITS
from keymend.common.state.store import StateError
from keymend.common.wire import link_key
from keymend.common.wire.fields import read_text
from keymend.common.wire.transcript import Role
from keymend.v1 import peer_pb2 as wire

_FIRST_REDIAL_SECONDS, _LONGEST_REDIAL_SECONDS = 0.05, 1.0
# These words are all that gRPC shows of a server that has refused our certificate.
_SIGNS_OF_REFUSAL = "Socket closed", "Connection reset"
_HUNG_UP_ADVICE = "; if this goes on, she may hold Bob's certificate to be expired or foreign: read her log"


class Dialler(PeerLink[wire.AliceMessage]):
    """Keeps one stream to Alice open."""

    def __init__(self, site: Site) -> None:
        super().__init__(site)
        self.hello.instance = secrets.randbits(NUMBER_BITS) | 1
        self._redial_seconds = _FIRST_REDIAL_SECONDS

    async def keep_dialling(self) -> None:
        """Makes link after link, for ever, and notes why each one has ended."""
        address, credentials = self.site.settings.peer_address, self.site.credentials
        options = tls.channel_options(Role.ALICE, *self.grpc_limits)
        while True:
            try:
                async with grpc.aio.secure_channel(address, credentials.for_channel(), options) as channel:
                    call: Any = channel.stream_stream(LINK_METHOD)()
                    await self.serve(call, TcpConnection(split_address(address)[1]))
            except grpc.aio.AioRpcError as error:
                cause = read_text(error.details() or "")
                advice = _HUNG_UP_ADVICE * any(sign in cause for sign in _SIGNS_OF_REFUSAL)
                self.went_down(f"cannot reach Alice at {address}: {cause}{advice}")
            except StateError as error:
                self.went_down(str(error))
            except (TimeoutError, *STREAM_ERRORS):
                self.went_down(f"Alice at {address} does not answer")
            except ProtocolError as error:
                self.went_down(f"Alice broke the protocol: {error.problem}")
            await asyncio.sleep(self._redial_seconds)
            self._redial_seconds = min(1.3 * self._redial_seconds, _LONGEST_REDIAL_SECONDS)

    async def serve(self, stream: Stream, connection: TcpConnection | None = None) -> None:
        """Exchanges Hellos on a stream and, if the two sites agree, makes it the link until it ends."""
        async with asyncio.timeout(2 * self.site.settings.link_seconds):
            own, link_secrets = link_key.with_nonce(self.hello), await self.link_secrets()
            own.pad_counter.CopyFrom(await self.site.pad_counters.own())
            link_key.tag_bobs(own, link_secrets)
            await write_hello(stream, own)
            hello = await read_hello(stream)
        if hello is None:
            self.went_down("Alice closed the link")
        elif problem := disagreement(hello, self.hello):
            if hello.refusal:
                self.name_restore(problem)
            self.went_down(problem)
        else:
            self.compare_counters(hello.pad_counter, own.pad_counter)
            if key := link_key.key_behind(hello, own, link_secrets):
                await self.site.pad_counters.catch_up(hello.pad_counter, own.pad_counter)
            self._redial_seconds = _FIRST_REDIAL_SECONDS
            await self.carry(Link(wire.AliceMessage, key), stream, hello, connection)
