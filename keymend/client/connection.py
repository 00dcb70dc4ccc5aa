"""How a client finds its daemon, and what gRPC's errors mean."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import grpc

from keymend.client.messages import KeymendError
from keymend.common.errors import SetupError
from keymend.common.service import tls
from keymend.common.service.settings import Settings, load_settings
from keymend.v1 import node_pb2 as api

Config = str | os.PathLike[str] | Settings

_SILENCE_SECONDS = 20
QUICK_CALL_SECONDS = 10.0


class BlockCalls:
    """Those that take requests which are serialised already."""

    def __init__(self, channel: Any) -> None:
        path = "/keymend.v1.NodeService/"
        self.reconcile = channel.unary_unary(f"{path}Reconcile", None, api.ReconcileResponse.FromString)
        self.distil = channel.unary_unary(f"{path}Distil", None, api.DistilResponse.FromString)
        self.many = channel.stream_stream(f"{path}ReconcileMany", None, api.ReconcileManyResponse.FromString)
        self.secrets = channel.stream_stream(f"{path}DistilMany", None, api.DistilManyResponse.FromString)


class Connection:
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
                if "larger than max" not in details:
                    raise KeymendError("busy", details) from None
                advice = "make it shorter or, for detections, raise max_open_bytes"
                raise KeymendError("invalid_request", f"{details}; {advice}") from None
            if error.code() is grpc.StatusCode.UNIMPLEMENTED:
                raise KeymendError(
                    "daemon_outdated",
                    f"the daemon at {self.address} lacks this call; upgrade this site's daemon",
                ) from None
            if error.code() is grpc.StatusCode.DEADLINE_EXCEEDED:
                raise KeymendError(
                    "timeout", f"the daemon at {self.address} did not finish in time"
                ) from None
            raise KeymendError(
                "daemon_unreachable", f"no answer from {self.address}; is the daemon running? ({details})"
            ) from None
