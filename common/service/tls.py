"""Mutual TLS: who is who, loading credentials, and the gRPC options every connection needs.

A certificate's role is a DNS name in it, such as bob.keymend. A client demands the server's role
in the handshake; a server checks the client's on every call.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path

import grpc
from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.serialization import load_pem_private_key

from keymend.common.bits import MAX_BLOCK_BITS
from keymend.common.errors import SetupError
from keymend.common.service.certificate_checks import holder_fault, issued, issuer_fault, names
from keymend.common.wire.transcript import Role

ROLE_SUFFIX = ".keymend"
CLUSTER_NAME = f"cluster{ROLE_SUFFIX}"
MAX_NODE_MESSAGE_BYTES = MAX_BLOCK_BITS // 8 + (1 << 16)
_LONGEST_DETECTIONS_BYTES = 1 << 29
STREAM_ACCEPTED = "keymend-stream", "accepted"  # a header, which a refused call lacks
ERROR_TRAILER = "keymend-error-bin"  # It holds a serialised BlockError.
# The longest syndrome, of ldpc-classic, in a batch with others.
MAX_PEER_MESSAGE_BYTES = 38 << 20
_LONGEST_REPLY_SECONDS = 24 * 3600  # gRPC takes milliseconds, in 32 bits
_MAX_PENDING_CALLS = 1 << 16
_RENEW = "`keymend init DIR --renew` issues new ones for both sites"
_OWN = (
    "give the folder and its files to the user that runs this, with chown, and leave their modes as they are"
)

GrpcOptions = list[tuple[str, int | str]]


def daemon_name(role: Role) -> str:
    return f"{role}{ROLE_SUFFIX}"


def node_name(role: Role) -> str:
    return f"{role}-node{ROLE_SUFFIX}"


def kme_name(role: Role) -> str:
    return f"{role}-kme"


def expiry_problem(what: str, expires: datetime) -> str | None:
    if expires < datetime.now(UTC):
        return f"{what} expired on {expires:%Y-%m-%d}; unless the clock is wrong, {_RENEW}"
    return None


def _check_fitness(
    path: Path, chain: list[x509.Certificate], name: str | None, ca: Path, issuer: x509.Certificate
) -> None:
    faults = holder_fault(chain[0], _purposes(name)), *map(issuer_fault, chain[1:])
    for file, fault in *((path, each) for each in faults), (ca, issuer_fault(issuer)):
        if fault:
            raise SetupError(f"{file} {fault}")
    for file, held in (path, chain[0]), (ca, issuer):
        if problem := expiry_problem(str(file), held.not_valid_after_utc):
            raise SetupError(problem)
        if held.not_valid_before_utc > datetime.now(UTC):
            raise SetupError(
                f"{file} is not valid until {held.not_valid_before_utc:%Y-%m-%d}; check the clock"
            )


@dataclass(frozen=True)
class Credentials:
    ca: bytes
    certificate: bytes
    private_key: bytes = field(repr=False)
    expires: datetime

    @classmethod
    def load(cls, ca: Path, certificate: Path, private_key: Path, name: str | None) -> Credentials:
        """TLS would report any of these faults only as a failed handshake. No `name` is for any server."""
        try:
            pems = [path.read_bytes() for path in (ca, certificate, private_key)]
            authorities, chain = (x509.load_pem_x509_certificates(pem) for pem in pems[:2])
            key = load_pem_private_key(pems[2], None)
        except OSError as error:
            remedy = _OWN if isinstance(error, PermissionError) else _RENEW
            raise SetupError(f"cannot read {error.filename}: {error.strerror}; {remedy}") from None
        except (ValueError, TypeError, UnsupportedAlgorithm):
            raise SetupError(
                f"{ca}, {certificate} or {private_key} is not unencrypted PEM; {_RENEW}"
            ) from None
        issuer = next((authority for authority in authorities if issued(chain[-1], authority)), None)
        if issuer is None:
            raise SetupError(f"{certificate} was not issued by {ca}; use the files of one `keymend init`")
        if key.public_key() != chain[0].public_key():
            raise SetupError(
                f"{private_key} is not the key of {certificate}; use the files of one `keymend init`"
            )
        if name and name not in names(chain[0]):
            raise SetupError(f"{certificate} is not for {name}; use this site's own folder")
        _check_fitness(certificate, chain, name, ca, issuer)
        return cls(pems[0], pems[1], pems[2], min(chain[0].not_valid_after_utc, issuer.not_valid_after_utc))

    def for_server(self) -> grpc.ServerCredentials:
        return grpc.ssl_server_credentials(
            [(self.private_key, self.certificate)], self.ca, require_client_auth=True
        )

    def for_channel(self) -> grpc.ChannelCredentials:
        return grpc.ssl_channel_credentials(self.ca, self.private_key, self.certificate)


def _purposes(name: str | None) -> list[str]:
    """A daemon serves its node, and Bob also dials Alice. Scheduler and workers dial each other."""
    if name in (daemon_name(Role.BOB), CLUSTER_NAME):
        return ["serverAuth", "clientAuth"]
    return ["serverAuth"] if name in (daemon_name(Role.ALICE), None) else ["clientAuth"]


def _connection_options(
    max_message_bytes: int, silence_seconds: float, reply_seconds: float | None
) -> GrpcOptions:
    """A ping goes out after a quarter of `silence_seconds`. By default, its reply is due in the rest."""
    reply_ms = int(1000 * min(reply_seconds or 0.75 * silence_seconds, _LONGEST_REPLY_SECONDS))
    return [
        ("grpc.max_receive_message_length", max_message_bytes),
        ("grpc.keepalive_time_ms", int(250 * silence_seconds)),
        ("grpc.keepalive_timeout_ms", reply_ms),
        ("grpc.http2.ping_timeout_ms", reply_ms),
        ("grpc.http2.settings_timeout", max(2 * reply_ms, 60_000)),
        ("grpc.http2.max_pings_without_data", 0),
    ]


def longest_request(max_open_bytes: int) -> int:
    """A block of detections may be far longer than its bits."""
    return min(max(max_open_bytes + (1 << 16), MAX_NODE_MESSAGE_BYTES), _LONGEST_DETECTIONS_BYTES)


def server_options(
    max_message_bytes: int, silence_seconds: float, reply_seconds: float | None = None
) -> GrpcOptions:
    return [
        *_connection_options(max_message_bytes, silence_seconds, reply_seconds),
        ("grpc.so_reuseport", 0),  # or a second daemon would bind the same port silently
        ("grpc.http2.min_ping_interval_without_data_ms", 100),
        ("grpc.http2.max_ping_strikes", 0),
        # gRPC would cancel a burst of calls without a reason. We let them in, to refuse them with one.
        ("grpc.server.max_pending_requests", _MAX_PENDING_CALLS),
        ("grpc.server.max_pending_requests_hard_limit", _MAX_PENDING_CALLS),
    ]


def channel_options(
    server: Role, max_message_bytes: int, silence_seconds: float, reply_seconds: float | None = None
) -> GrpcOptions:
    return [
        *_connection_options(max_message_bytes, silence_seconds, reply_seconds),
        ("grpc.ssl_target_name_override", daemon_name(server)),
        ("grpc.enable_http_proxy", 0),
        ("grpc.enable_retries", 0),
        ("grpc.use_local_subchannel_pool", 1),
        ("grpc.initial_reconnect_backoff_ms", 100),
        ("grpc.max_reconnect_backoff_ms", 1000),
    ]
