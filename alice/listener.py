"""Runs Alice's end of the peer link.

It decides which of the streams that dial her becomes the link, and on what terms.
"""

import asyncio
import logging
import math
from collections import deque
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from datetime import datetime

import grpc
from cryptography import x509

from keymend.alice.authentication import BobChannel
from keymend.common.daemon.peer_link import STREAM_ERRORS, PeerLink
from keymend.common.daemon.site import Site
from keymend.common.errors import ProtocolError
from keymend.common.link.link import LINK_METHOD, Link, Stream, disagreement, read_hello, write_hello
from keymend.common.link.silence import TcpConnection
from keymend.common.service import tls, waiting
from keymend.common.service.logs import log
from keymend.common.service.server import CallContext, listen
from keymend.common.service.settings import split_address
from keymend.common.state.store import StateError
from keymend.common.wire import link_key
from keymend.common.wire.transcript import Role
from keymend.v1 import peer_pb2 as wire

_MAX_STREAMS = 4  # One stream is the link. The others are about to replace it, or to end.
_TWO_BOBS = (
    "two daemons dial Alice as Bob, so his folder was copied; stop the one that has the copy, and delete that"
)
# Alice refuses every Bob for so long after she has seen two. That is long enough to reach both, since a Bob
# dials again within one second.
_CONTESTED_SECONDS = 3
_REMEMBERED_BOBS = 16


class Listener(PeerLink[wire.BobMessage]):
    """Takes Bob's calls, and gives each session that he opens to `on_session`."""

    def __init__(self, site: Site, on_session: Callable[[BobChannel], None]) -> None:
        super().__init__(site)
        self._on_session, self._greeting_seconds = on_session, 2 * site.settings.link_seconds
        # This is when the certificate that Bob last showed expires.
        self._bobs_expiry: datetime | None = None
        self._carrying: asyncio.Task[None] | None = None
        self._instances: deque[int] = deque(maxlen=_REMEMBERED_BOBS)
        self._contested_until = -math.inf

    def certificate_problem(self) -> str | None:
        """Returns a warning about the expiry of Alice's certificate or, failing that, of Bob's."""
        bobs = tls.expiry_problem("Bob's certificate", self._bobs_expiry) if self._bobs_expiry else None
        return super().certificate_problem() or bobs

    @asynccontextmanager
    async def listening(self) -> AsyncIterator[None]:
        """Serves the peer port for as long as the context lasts."""
        address, bob = self.site.settings.peer_listen, tls.daemon_name(Role.BOB)
        options = tls.server_options(*self.grpc_limits)
        server = listen(address, "peer_listen", self.site.credentials, bob, options, _MAX_STREAMS)
        _, service, method = LINK_METHOD.split("/")
        handler: grpc.RpcMethodHandler[bytes, bytes] = grpc.stream_stream_rpc_method_handler(self._serve_call)
        server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler(service, {method: handler})])
        await server.start()
        try:
            yield
        finally:
            self._hang_up()
            await server.stop(1)

    async def _serve_call(self, _: object, context: CallContext) -> None:
        """Serves one gRPC call from Bob, and notes when his certificate expires."""
        ports = (split_address(address)[1] for address in (context.peer(), self.site.settings.peer_listen))
        (pem,) = context.auth_context()["x509_pem_cert"]
        self._bobs_expiry = x509.load_pem_x509_certificate(pem).not_valid_after_utc
        await self.serve(context, TcpConnection(*ports))

    async def serve(self, stream: Stream, connection: TcpConnection | None = None) -> None:
        """Reads Bob's Hello from a new stream and, if Alice accepts it, carries the link until it ends."""
        try:
            with suppress(TimeoutError, *STREAM_ERRORS):
                async with asyncio.timeout(self._greeting_seconds):
                    hello = await read_hello(stream)
                if hello is not None:
                    await self._answer(stream, hello, connection)
        except ProtocolError as error:
            self._turn_down(f"Bob broke the protocol: {error.detail}")
        except StateError as error:
            self._turn_down(str(error))
        except Exception:
            log("link_error", logging.ERROR)

    async def _answer(self, stream: Stream, hello: wire.Hello, connection: TcpConnection | None) -> None:
        """Replies to Bob's Hello. Unless Alice refuses him, this stream then replaces any earlier link."""
        reply = link_key.with_nonce(self.hello)
        if self._is_contested(hello.instance):
            reply.refusal = _TWO_BOBS
            self.name_restore(_TWO_BOBS)
            await _end_of(self._hang_up())
        if problem := disagreement(reply, hello):
            self._turn_down(problem)
            await asyncio.wait_for(write_hello(stream, reply), self._greeting_seconds)
            return
        # Bob may notice a dead link, and dial again, before Alice does.
        earlier = self._hang_up()

        async def take_over() -> None:
            await _end_of(earlier)
            async with asyncio.timeout(self._greeting_seconds):
                key = await self._compare_counters(reply, hello)
                await write_hello(stream, reply)
            await self.carry(Link(wire.BobMessage, key, self._on_session), stream, hello, connection)

        task = self._carrying = asyncio.create_task(take_over())
        await asyncio.gather(task, return_exceptions=True)
        if not task.cancelled():
            task.result()

    async def _compare_counters(self, reply: wire.Hello, hello: wire.Hello) -> link_key.LinkKey | None:
        """Puts Alice's pad counter into her reply, and compares it with Bob's.

        She acts on Bob's counter only if he has tagged his Hello under a secret that she shares. If he has,
        this tags her reply and returns the link's key. Otherwise it returns None.
        """
        pad_counters = self.site.pad_counters
        secret = link_key.secret_behind(hello, await self.link_secrets())
        reply.pad_counter.CopyFrom(
            await (pad_counters.alices(hello.pad_counter, hello.instance) if secret else pad_counters.own())
        )
        self.compare_counters(reply.pad_counter, hello.pad_counter)
        return link_key.tag_alices(reply, hello, secret) if secret else None

    def _is_contested(self, instance: int) -> bool:
        """Notes which instance of Bob is dialling, and says whether two have lately competed for the link.

        A Bob who was restarted is a new instance. So if an earlier instance comes back after another has
        dialled, both must be running.
        """
        now = asyncio.get_running_loop().time()
        if instance and (not self._instances or instance != self._instances[-1]):
            if instance in self._instances:
                self._contested_until = now + _CONTESTED_SECONDS
            self._instances.append(instance)
        return now < self._contested_until

    def _turn_down(self, problem: str) -> None:
        """Reports why a stream was refused, unless another stream is carrying the link."""
        if self.link is None:
            self.went_down(problem)

    def _hang_up(self) -> asyncio.Task[None] | None:
        """Cancels the task that carries the link, if any, and returns it so that its end can be awaited."""
        if self._carrying:
            self._carrying.cancel()
        return self._carrying


async def _end_of(link: asyncio.Task[None] | None) -> None:
    """Waits until the task that carried a link has ended, if there is one."""
    if link:
        await waiting.ended(link)
