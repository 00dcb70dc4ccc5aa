"""Sets up mutual TLS: the roles' names, their credentials, and the gRPC options of every connection.

A certificate's role is a DNS name in it, such as bob.keymend. A client demands the server's role in the
handshake; a server checks the client's role on every call.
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
# The daemon sends this header once it has accepted a stream of blocks. A refused call lacks it.
STREAM_ACCEPTED = "keymend-stream", "accepted"
ERROR_TRAILER = "keymend-error-bin"  # It holds a serialised BlockError.
# This fits the longest syndrome, which is that of ldpc-classic, in a batch with other messages.
MAX_PEER_MESSAGE_BYTES = 38 << 20
_LONGEST_REPLY_SECONDS = 24 * 3600  # gRPC takes a timeout in milliseconds, which must fit in 32 bits.
_MAX_PENDING_CALLS = 1 << 16
_RENEW = "`keymend init DIR --renew` issues new ones for both sites"
_OWN = (
    "give the folder and its files to the user that runs this, with chown, and leave their modes as they are"
)

GrpcOptions = list[tuple[str, int | str]]


def daemon_name(role: Role) -> str:
    """Returns the name in the certificate of a site's daemon."""
    return f"{role}{ROLE_SUFFIX}"


def node_name(role: Role) -> str:
    """Returns the name in the certificate of a site's QKD node."""
    return f"{role}-node{ROLE_SUFFIX}"


def kme_name(role: Role) -> str:
    """Returns the name of a site's key server, which ETSI GS QKD 014 calls a key management entity."""
    return f"{role}-kme"


def expiry_problem(what: str, expires: datetime) -> str | None:
    """Returns a message that says that `what` has expired, or None if it has not."""
    if expires < datetime.now(UTC):
        return f"{what} expired on {expires:%Y-%m-%d}; unless the clock is wrong, {_RENEW}"
    return None


def _check_fitness(
    path: Path, chain: list[x509.Certificate], name: str | None, ca: Path, issuer: x509.Certificate
) -> None:
    """Raises SetupError if gRPC could not use a certificate or its CA, or if either is out of its dates.

    `chain` was read from `path`, and starts with the holder's certificate. `issuer` was read from `ca`.
    """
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
    """Holds the PEM files of one end of a connection, and when its certificate or its CA first expires."""

    ca: bytes
    certificate: bytes
    private_key: bytes = field(repr=False)
    expires: datetime

    @classmethod
    def load(cls, ca: Path, certificate: Path, private_key: Path, name: str | None) -> Credentials:
        """Reads and checks the three files, and raises a SetupError that names any fault.

        TLS would report each of these faults only as a failed handshake. The certificate must be for `name`.
        If that is None, any server's certificate will do.
        """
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
    """Returns the extended key usages that the certificate for `name` needs.

    Each daemon is a server to its node, and Bob is also a client of Alice. The cluster's scheduler and
    workers dial each other, so they are both.
    """
    if name in (daemon_name(Role.BOB), CLUSTER_NAME):
        return ["serverAuth", "clientAuth"]
    return ["serverAuth"] if name in (daemon_name(Role.ALICE), None) else ["clientAuth"]


def _connection_options(
    max_message_bytes: int, silence_seconds: float, reply_seconds: float | None
) -> GrpcOptions:
    """Returns the gRPC options that servers and channels share: the message size and the ping timers.

    A ping goes out after a quarter of `silence_seconds`. Its reply is due within `reply_seconds`, or by
    default within the other three quarters.
    """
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
    """Returns the size, in bytes, of the longest request that a daemon takes from its node.

    That grows with `max_open_bytes`, because a block of detections may be far longer than its bits alone.
    """
    return min(max(max_open_bytes + (1 << 16), MAX_NODE_MESSAGE_BYTES), _LONGEST_DETECTIONS_BYTES)


def server_options(
    max_message_bytes: int, silence_seconds: float, reply_seconds: float | None = None
) -> GrpcOptions:
    """Returns a server's gRPC options. `_connection_options` explains the two times."""
    return [
        *_connection_options(max_message_bytes, silence_seconds, reply_seconds),
        ("grpc.so_reuseport", 0),  # Otherwise a second daemon would silently bind the same port.
        ("grpc.http2.min_ping_interval_without_data_ms", 100),
        ("grpc.http2.max_ping_strikes", 0),
        # gRPC would cancel a burst of calls without giving a reason. These high limits let the calls in, so
        # that the server can refuse them with one.
        ("grpc.server.max_pending_requests", _MAX_PENDING_CALLS),
        ("grpc.server.max_pending_requests_hard_limit", _MAX_PENDING_CALLS),
    ]


def channel_options(
    server: Role, max_message_bytes: int, silence_seconds: float, reply_seconds: float | None = None
) -> GrpcOptions:
    """Returns the gRPC options for dialling the daemon of the role `server`, whose name TLS then demands."""
    return [
        *_connection_options(max_message_bytes, silence_seconds, reply_seconds),
        ("grpc.ssl_target_name_override", daemon_name(server)),
        ("grpc.enable_http_proxy", 0),
        ("grpc.enable_retries", 0),
        ("grpc.use_local_subchannel_pool", 1),
        ("grpc.initial_reconnect_backoff_ms", 100),
        ("grpc.max_reconnect_backoff_ms", 1000),
    ]
