"""The named ways in which a block can end without a key. docs/nodes.md says what a node should do."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from enum import StrEnum


class Reason(StrEnum):
    LENGTH_MISMATCH = "length_mismatch"
    METHOD_MISMATCH = "method_mismatch"
    OPTION_MISMATCH = "option_mismatch"
    CODE_MISMATCH = "code_mismatch"
    SIFTING_FAILED = "sifting_failed"
    MAPPING_FAILED = "mapping_failed"
    CHECK_FAILED = "check_failed"
    QBER_LIMIT = "qber_limit"
    LEAK_CAP = "leak_cap"
    LEAK_BUDGET = "leak_budget"
    NO_SECRET_KEY = "no_secret_key"
    REVEAL_LIMIT = "reveal_limit"
    VERIFICATION_FAILED = "verification_failed"
    AUTHENTICATION_FAILED = "authentication_failed"
    PROTOCOL_ERROR = "protocol_error"
    INVALID_REQUEST = "invalid_request"
    ID_REUSED = "id_reused"
    BUSY = "busy"
    POOL_EMPTY = "pool_empty"
    PARTNER_TIMEOUT = "partner_timeout"
    PEER_TIMEOUT = "peer_timeout"
    PEER_UNREACHABLE = "peer_unreachable"
    CANCELLED = "cancelled"
    SHUTTING_DOWN = "shutting_down"
    INTERNAL = "internal"


# The block was tried, and the node gets a report. For the rest it gets a gRPC error.
REPORTED = {
    Reason.LENGTH_MISMATCH,
    Reason.METHOD_MISMATCH,
    Reason.OPTION_MISMATCH,
    Reason.CODE_MISMATCH,
    Reason.SIFTING_FAILED,
    Reason.MAPPING_FAILED,
    Reason.CHECK_FAILED,
    Reason.QBER_LIMIT,
    Reason.LEAK_CAP,
    Reason.LEAK_BUDGET,
    Reason.NO_SECRET_KEY,
    Reason.REVEAL_LIMIT,
    Reason.VERIFICATION_FAILED,
    Reason.AUTHENTICATION_FAILED,
    Reason.PROTOCOL_ERROR,
}

UNRELATED_KEYS_ADVICE = (
    "discard the block. For later ones, unless the link is that noisy, check that the keys have the same "
    "bit order, start at the same offset, are not inverted, and are sifted"
)
DETECTIONS_ADVICE = (
    "discard the block. For later ones, check that the sites are not out of step, that neither has its bases "
    "the wrong way round, and that no basis has its bits inverted"
)
SAMPLES_ADVICE = (
    "discard the block. For later ones, unless the SNR is far below the hint, check that the sites are not "
    "out of step, and that the phase is recovered: no quadrature swapped, inverted or conjugated"
)
NO_COMMON_KEY = (
    "the two sites have no authentication key in common, as when a state folder is lost; "
    "call AddAuthenticationKey at both, with secret key that was never used"
)
JOIN_ADVICE = "Nothing was disclosed of its key, so it may be joined with other blocks, under a new id"
RETRY_ADVICE = "The other site may hold the key: retry with the same id and bits"


class BlockError(Exception):
    def __init__(self, reason: Reason, detail: str, public_detail: str | None = None) -> None:
        """The peer is told `public_detail`, which must be given if `detail` depends on the key."""
        super().__init__(f"{reason}: {detail}")
        self.reason = reason
        self.detail = detail
        self.public_detail = public_detail or detail


class ProtocolError(BlockError):
    """The peer broke the protocol. Our own misuse is a ValueError instead."""

    def __init__(self, detail: str) -> None:
        super().__init__(Reason.PROTOCOL_ERROR, detail)


class TooShort(BlockError):
    """The block can give no secret key, though a longer one might. Alice's session adds the remedy."""

    def __init__(self, detail: str) -> None:
        super().__init__(Reason.NO_SECRET_KEY, detail)


class SetupError(Exception):
    """A setting, credential or file is unusable. The message gives the cause and a remedy."""


@contextmanager
def from_the_peer(prefix: str = "") -> Iterator[None]:
    """Blames the peer for a value that fails one of our own checks."""
    try:
        yield
    except ValueError as error:
        raise ProtocolError(f"{prefix}{error}") from None


def expect(holds: object, otherwise: str) -> None:
    """Checks something the peer sent."""
    if not holds:
        raise ProtocolError(otherwise)
