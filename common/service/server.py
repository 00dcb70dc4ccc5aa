"""Builds a gRPC server that only one role may call, with a limit on the calls that are open at once."""

import asyncio
import socket
from collections import defaultdict
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any, NoReturn

import grpc
from google.protobuf.message import DecodeError
from grpc import StatusCode

from keymend.common.errors import BlockError, Reason, SetupError
from keymend.common.service.settings import split_address
from keymend.common.service.tls import ERROR_TRAILER, Credentials, GrpcOptions
from keymend.v1 import node_pb2 as api

CallContext = grpc.aio.ServicerContext[Any, Any]

# Each method reads at most so many requests at once. The other requests stay with their senders meanwhile.
_READS_AT_ONCE = 4
_READ_SECONDS = 300
_BACKLOG = 1024
_STATUS = {
    Reason.INVALID_REQUEST: StatusCode.INVALID_ARGUMENT,
    Reason.ID_REUSED: StatusCode.ALREADY_EXISTS,
    Reason.BUSY: StatusCode.RESOURCE_EXHAUSTED,
    Reason.POOL_EMPTY: StatusCode.FAILED_PRECONDITION,
    Reason.PARTNER_TIMEOUT: StatusCode.DEADLINE_EXCEEDED,
    Reason.PEER_TIMEOUT: StatusCode.UNAVAILABLE,
    Reason.PEER_UNREACHABLE: StatusCode.UNAVAILABLE,
    Reason.SHUTTING_DOWN: StatusCode.UNAVAILABLE,
    Reason.INTERNAL: StatusCode.INTERNAL,
}


def error_message(error: BlockError) -> api.BlockError:
    """Puts an error's fields into the node API's message."""
    return api.BlockError(
        reason=error.reason,
        detail=error.detail,
        remedy=error.remedy,
        peer_may_hold_key=error.peer_may_hold_key,
    )


async def refuse(context: CallContext, error: BlockError) -> NoReturn:
    """Ends a call with an error, in words for people and in a trailer for programs."""
    trailers = ((ERROR_TRAILER, error_message(error).SerializeToString()),)
    await context.abort(_STATUS.get(error.reason, StatusCode.ABORTED), str(error), trailers)


class _Door(grpc.aio.ServerInterceptor):
    """Refuses a call if the caller has the wrong role, or if too many calls are open.

    The role must be checked here, since TLS lets in any certificate from the CA.

    For a method that takes a single request, gRPC would read that request before these checks could run. So
    every method is served as if it took a stream. That is the same on the wire, and lets the request be read
    only after the checks.
    """

    def __init__(self, name: str, max_calls: int) -> None:
        self._name = name
        self._max_calls = max_calls
        self._calls = 0
        self._readers: dict[str, asyncio.Semaphore] = defaultdict(lambda: asyncio.Semaphore(_READS_AT_ONCE))

    async def intercept_service(
        self,
        continuation: Callable[[grpc.HandlerCallDetails], Awaitable[Any]],
        details: grpc.HandlerCallDetails,
    ) -> Any:
        handler = await continuation(details)
        if handler is None:
            return None
        behaviour = (
            handler.unary_unary or handler.unary_stream or handler.stream_unary or handler.stream_stream
        )

        async def checked(request: Any, context: CallContext) -> Any:
            """Checks the caller's role and the number of open calls, and then runs the method's handler."""
            if self._name.encode() not in (context.peer_identities() or ()):
                await context.abort(
                    StatusCode.PERMISSION_DENIED, f"wrong_role: only {self._name} may call here"
                )
            if self._calls >= self._max_calls:
                await refuse(context, BlockError(Reason.BUSY, f"the daemon has {self._max_calls} calls open"))
            self._calls += 1
            try:
                if not handler.request_streaming:
                    request = await self._read(details.method, handler.request_deserializer, context)
                result = behaviour(request, context)
                del request  # Dropping this reference lets the handler free a long request.
                if not hasattr(result, "__aiter__"):
                    return await result
                async for response in result:
                    await context.write(response)
                return None
            finally:
                self._calls -= 1

        serve = (
            grpc.stream_stream_rpc_method_handler
            if handler.response_streaming
            else grpc.stream_unary_rpc_method_handler
        )
        if not handler.request_streaming:
            return serve(checked, None, handler.response_serializer)
        if details.method.startswith("/keymend."):
            # keymend's own streams get raw bytes, so that they can check a message's size limits before
            # parsing it.
            return serve(checked)
        return serve(checked, handler.request_deserializer, handler.response_serializer)

    async def _read(self, method: str, parse: Callable[[bytes], Any], context: CallContext) -> Any:
        """Reads and parses a call's single request.

        It refuses the call if that is missing, late or malformed.
        """
        with suppress(TimeoutError, DecodeError):
            async with self._readers[method], asyncio.timeout(_READ_SECONDS):
                if isinstance(raw := await context.read(), bytes):
                    return parse(raw)
        problem = "the request is missing, or is not valid protobuf; its text must be UTF-8"
        return await refuse(context, BlockError(Reason.INVALID_REQUEST, problem))


def listening_socket(address: str, setting: str) -> socket.socket:
    """Returns a socket that listens on the address, or raises a SetupError that names the `setting`."""
    host, port = split_address(address)
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        return socket.create_server(
            (host, port), family=family, backlog=_BACKLOG, dualstack_ipv6=host == "::"
        )
    except (OSError, ValueError) as error:
        raise _cannot_listen(address, setting, error) from None


def listen(
    address: str, setting: str, credentials: Credentials, caller: str, options: GrpcOptions, max_calls: int
) -> grpc.aio.Server:
    """Returns a server that is bound to `address`, but not yet started.

    Only a client whose certificate has the name `caller` may call it. `setting` is the name of the setting
    that gave the address, for error messages.
    """
    server = grpc.aio.server(interceptors=[_Door(caller, max_calls)], options=options)
    # A plain socket tries the address first, because gRPC would not say why it cannot bind.
    listening_socket(address, setting).close()
    try:
        server.add_secure_port(address, credentials.for_server())
    except RuntimeError as error:
        raise _cannot_listen(address, setting, error) from None
    return server


def _cannot_listen(address: str, setting: str, error: Exception) -> SetupError:
    cause = (getattr(error, "strerror", None) or "the address is in use").partition(" (")[0]
    return SetupError(f"cannot listen on {address}: {cause}; free the port or change {setting}")
