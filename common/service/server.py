"""A gRPC server that only one role may call, and only so often at once."""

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

_READS_AT_ONCE = 4  # for each method; the other requests wait with their senders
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
    """Checks the role, since TLS lets in any certificate from the CA, and the number of calls.

    gRPC would read a single request before asking us. Served as a stream, which is the same on
    the wire, it is read only after the checks.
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
                del request  # so that a handler can free a long one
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
            return serve(checked)  # our own streams pass bytes, so that the caps come before parsing
        return serve(checked, handler.request_deserializer, handler.response_serializer)

    async def _read(self, method: str, parse: Callable[[bytes], Any], context: CallContext) -> Any:
        with suppress(TimeoutError, DecodeError):
            async with self._readers[method], asyncio.timeout(_READ_SECONDS):
                if isinstance(raw := await context.read(), bytes):
                    return parse(raw)
        problem = "the request is missing, or is not valid protobuf; its text must be UTF-8"
        return await refuse(context, BlockError(Reason.INVALID_REQUEST, problem))


def listening_socket(address: str, setting: str) -> socket.socket:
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
    server = grpc.aio.server(interceptors=[_Door(caller, max_calls)], options=options)
    listening_socket(address, setting).close()  # gRPC would not say why it cannot bind
    try:
        server.add_secure_port(address, credentials.for_server())
    except RuntimeError as error:
        raise _cannot_listen(address, setting, error) from None
    return server


def _cannot_listen(address: str, setting: str, error: Exception) -> SetupError:
    cause = (getattr(error, "strerror", None) or "the address is in use").partition(" (")[0]
    return SetupError(f"cannot listen on {address}: {cause}; free the port or change {setting}")
