"""Runs an HTTP server over mutual TLS, with a cap on its connections."""

import asyncio
import logging
import socket
import ssl
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from datetime import datetime
from pathlib import Path
from typing import Any

from aiohttp import web

from keymend.common.errors import SetupError
from keymend.common.service import background, tls
from keymend.common.service.server import listening_socket

MAX_CONNECTIONS = 256  # As many again may be in their TLS handshake.
_HANDSHAKE_SECONDS = 10
_FAREWELL_SECONDS = 1

# Such a function takes a request and the caller's certificate, and returns the response.
Answer = Callable[[web.BaseRequest, dict[str, Any]], Awaitable[web.Response]]


def server_context(folder: Path, other_ca: Path | None) -> tuple[ssl.SSLContext, datetime]:
    """Returns the server's TLS context, and the time at which its certificate expires.

    Callers must have a certificate from the CA in `folder`, or from `other_ca`.
    """
    if not folder.is_dir():
        raise SetupError(
            f"etsi_listen needs the folder {folder}; run `keymend init NEW --renew` on a new folder, and "
            "copy only this site's etsi and app from there"
        )
    ca, certificate, key = (folder / name for name in ("ca.pem", "etsi.pem", "etsi.key"))
    expires = tls.Credentials.load(ca, certificate, key, None).expires
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version, context.verify_mode = ssl.TLSVersion.TLSv1_2, ssl.CERT_REQUIRED
    context.load_cert_chain(certificate, key)
    context.load_verify_locations(ca)
    try:
        context.load_verify_locations(other_ca or ca)
    except OSError:
        raise SetupError(f"cannot read certificates in PEM from {other_ca}; correct etsi_ca") from None
    return context, expires


@asynccontextmanager
async def serving(address: str, context: ssl.SSLContext, answer: Answer) -> AsyncIterator[None]:
    """Listens on `address` while the context lasts, and passes each request to `answer`."""
    with listening_socket(address, "etsi_listen") as listener:
        listener.setblocking(False)
        port = _Port(listener, context, answer)
        try:
            async with background.running(applications=port.accept):
                yield
        finally:
            await port.close()


class _Port:
    """Accepts connections on a listening socket, and keeps their number within the caps.

    At a cap, the connection that has been quiet for longest is closed, so idle ones cannot lock anyone out.
    """

    def __init__(self, listener: socket.socket, context: ssl.SSLContext, answer: Answer) -> None:
        self._listener, self._context, self._answer = listener, context, answer
        # This logger drops everything, since aiohttp would log the whole of a faulty request.
        silent = logging.Logger("http", logging.CRITICAL + 1)
        self._server = web.Server(self._handle, access_log=None, logger=silent, auto_decompress=False)
        self._handshakes: dict[asyncio.Task[None], None] = {}
        self._idle: dict[asyncio.BaseTransport, None] = {}
        self._busy = 0

    async def accept(self) -> None:
        """Accepts connections until it is cancelled. At the cap on handshakes, it abandons the oldest."""
        while True:
            with suppress(ConnectionError):
                connection, _ = await asyncio.get_running_loop().sock_accept(self._listener)
                if len(self._handshakes) >= MAX_CONNECTIONS:
                    self._handshakes.pop(oldest := next(iter(self._handshakes)))
                    oldest.cancel()
                self._handshakes[task := asyncio.create_task(self._shake_hands(connection))] = None
                task.add_done_callback(lambda task: self._handshakes.pop(task, None))

    async def close(self) -> None:
        for task in [*self._handshakes]:
            task.cancel()
        self._server.pre_shutdown()
        await self._server.shutdown(_FAREWELL_SECONDS)

    async def _shake_hands(self, connection: socket.socket) -> None:
        """Completes a TLS handshake, and closes the quietest connection if there are then too many."""
        with suppress(OSError):
            transport, _ = await asyncio.get_running_loop().connect_accepted_socket(
                self._server, connection, ssl=self._context, ssl_handshake_timeout=_HANDSHAKE_SECONDS
            )
            self._idle = {each: None for each in self._idle if not each.is_closing()}
            self._idle[transport] = None
            if len(self._idle) + self._busy > MAX_CONNECTIONS:
                self._idle.pop(quietest := next(iter(self._idle)))
                quietest.abort()  # type: ignore[attr-defined]

    async def _handle(self, request: web.BaseRequest) -> web.StreamResponse:
        """Answers one request. Meanwhile its connection is not idle, so it cannot be closed to make room."""
        if (transport := request.transport) is None or transport.is_closing():
            return web.Response(status=503)  # The caller has gone, so no key must be spent on it.
        self._idle.pop(transport, None)
        self._busy += 1
        try:
            if request.headers.get("Expect", "").lower() == "100-continue":
                transport.write(b"HTTP/1.1 100 Continue\r\n\r\n")
            return await self._answer(request, transport.get_extra_info("peercert"))
        finally:
            self._busy -= 1
            self._idle[transport] = None
