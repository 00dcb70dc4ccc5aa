"""A client's connection to its daemon, in a blocking form and an async one, and what gRPC's errors mean."""

import asyncio
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, cast

import grpc

from keymend.client import calls
from keymend.client.messages import KeymendError, error_of, refusal, require_current
from keymend.common.errors import RETRY_ADVICE, SetupError, in_words
from keymend.common.service import tls
from keymend.common.service.settings import Settings, load_settings
from keymend.v1 import node_pb2 as api

Config = str | os.PathLike[str] | Settings

SERVICE = "/keymend.v1.NodeService/"
_SILENCE_SECONDS = 20


class Connection:
    """Holds a channel to the daemon that a node's settings name, which `dial` opens."""

    def __init__(self, config: Config, dial: Callable[..., Any]) -> None:
        try:
            settings = config if isinstance(config, Settings) else load_settings(Path(config))
            files = settings.ca, settings.node_certificate, settings.node_private_key
            credentials = tls.Credentials.load(*files, tls.node_name(settings.role))
        except SetupError as error:
            raise KeymendError("bad_settings", str(error)) from None
        self.address = settings.address_for_nodes
        options = tls.channel_options(settings.role, tls.MAX_NODE_MESSAGE_BYTES, _SILENCE_SECONDS)
        self.channel = dial(self.address, credentials.for_channel(), options)
        self._daemon_is_current = False

    @contextmanager
    def named_errors(self, of_block: bool = True) -> Iterator[None]:
        """Turns gRPC's errors into KeymendErrors. `of_block` says that the call has submitted a block."""
        try:
            yield
        except grpc.RpcError as error:
            raise self._named(error, RETRY_ADVICE * of_block) from None

    def _named(self, error: grpc.RpcError, if_unanswered: str) -> KeymendError:
        details, daemon = error.details() or "", f"the daemon at {self.address}"
        reason, _, detail = details.partition(": ")
        if detail and reason.isidentifier() and reason.islower():  # The node API promises this form.
            trailers = {name: value for name, value in cast("Any", error.trailing_metadata() or ())}  # noqa: C416
            fields = api.BlockError.FromString(trailers.get(tls.ERROR_TRAILER, b""))
            fields.reason, fields.detail = reason, detail
            return error_of(fields)
        match error.code():
            case grpc.StatusCode.RESOURCE_EXHAUSTED if "larger than max" in details:
                remedy = "make it shorter or, for detections, raise max_open_bytes"
                return refusal("invalid_request", details, remedy)
            case grpc.StatusCode.RESOURCE_EXHAUSTED:
                return KeymendError("busy", details)
            case grpc.StatusCode.UNIMPLEMENTED:
                return refusal("daemon_outdated", f"{daemon} lacks this call", "upgrade this site's daemon")
            case grpc.StatusCode.DEADLINE_EXCEEDED:
                reason, problem = "timeout", f"{daemon} did not finish in time"
            case _:
                reason = "daemon_unreachable"
                problem = f"no answer from {self.address}; is the daemon running? ({details})"
        detail = in_words(problem, if_unanswered)
        return error_of(api.BlockError(reason=reason, detail=detail, remedy=if_unanswered))


class BlockingConnection(Connection):
    """Makes calls from any thread."""

    def __init__(self, config: Config) -> None:
        super().__init__(config, grpc.secure_channel)
        self._checking = threading.Lock()

    def make(self, call: calls.Call[calls.Reply]) -> calls.Reply:
        if call.rpc == "Distil":
            self.check_daemon(call.timeout)
        with self.named_errors(call.submits_block):
            return call.read(self.channel.unary_unary(SERVICE + call.rpc)(call.request, timeout=call.timeout))

    def check_daemon(self, timeout: float | None = None) -> None:
        """Refuses a daemon that is too old to distil through. It is asked until it has passed once."""
        with self._checking:
            if not self._daemon_is_current:
                require_current(self.make(calls.status(timeout=timeout)))
                self._daemon_is_current = True


class AsyncConnection(Connection):
    """Makes calls from the event loop in which it was made."""

    def __init__(self, config: Config) -> None:
        super().__init__(config, grpc.aio.secure_channel)
        self._checking = asyncio.Lock()

    async def make(self, call: calls.Call[calls.Reply]) -> calls.Reply:
        if call.rpc == "Distil":
            await self.check_daemon(call.timeout)
        with self.named_errors(call.submits_block):
            rpc = self.channel.unary_unary(SERVICE + call.rpc)
            return call.read(await rpc(call.request, timeout=call.timeout))

    async def check_daemon(self, timeout: float | None = None) -> None:
        """Refuses a daemon that is too old to distil through. It is asked until it has passed once."""
        async with self._checking:
            if not self._daemon_is_current:
                require_current(await self.make(calls.status(timeout=timeout)))
                self._daemon_is_current = True
