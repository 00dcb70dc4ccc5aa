"""The named ways in which a block can end without a key. docs/nodes.md says what a node should do."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from enum import StrEnum
from itertools import takewhile


class Reason(StrEnum):
    """The word by which programs tell one failure from another."""

    # With any of these the block was tried, and the node gets a report.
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
    # With any of these the node gets a gRPC error instead.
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


REPORTED = {*takewhile(lambda reason: reason is not Reason.INVALID_REQUEST, Reason)}

UNRELATED_KEYS_ADVICE = (
    "discard the block. For later ones, unless the link is that noisy, check that the keys have the same "
    "bit order, start at the same offset, are not inverted, and are sifted"
)
NO_COMMON_KEY = "the two sites have no authentication key in common, as when a state folder is lost"
RETRY_ADVICE = "The other site may hold the key: retry with the same id and bits"
ADD_KEY_ADVICE = "call AddAuthenticationKey at both, with secret key that was never used"


def in_words(problem: str, remedy: str) -> str:
    """Joins a problem and its remedy. A remedy that starts with a capital is a sentence of its own."""
    if not (problem and remedy):
        return problem or remedy
    return f"{problem}{'.' if remedy[0].isupper() else ';'} {remedy}"


class BlockError(Exception):
    """Ends a block without a key.

    Args:
        reason: Names the failure for programs.
        problem: Says what went wrong.
        remedy: Says what the user should do, if anything helps.
        public: Has the problem and the remedy that the peer is told in place of those, which may depend on
            the key. If its remedy is None, the peer is told `remedy`.
    """

    peer_may_hold_key = False  # The daemon sets this, once it has looked the block up in its ledger.

    def __init__(
        self, reason: Reason, problem: str, remedy: str = "", *, public: tuple[str, str | None] | None = None
    ) -> None:
        self.reason, self.problem, self.remedy = reason, problem, remedy
        self._public = public or (problem, None)
        self.detail = in_words(problem, remedy)
        super().__init__(f"{reason}: {self.detail}")

    def with_remedy(self, remedy: str) -> BlockError:
        """Returns the same failure with another remedy."""
        return BlockError(self.reason, self.problem, remedy, public=self._public)

    def for_peer(self) -> tuple[str, str]:
        """Returns the problem and the remedy that may be sent over the link."""
        problem, remedy = self._public
        return problem, self.remedy if remedy is None else remedy


class ProtocolError(BlockError):
    """Says that the peer broke the protocol. A misuse by our own code is a ValueError instead."""

    def __init__(self, problem: str) -> None:
        super().__init__(Reason.PROTOCOL_ERROR, problem)


class TooShort(BlockError):
    """Says that the block can give no secret key, though a longer one might. The session adds the remedy."""

    def __init__(self, problem: str) -> None:
        super().__init__(Reason.NO_SECRET_KEY, problem)


class TooDifferent(BlockError):
    """Says that the two sites' data differ too much to be corrected.

    What to check depends on the kind of input, so the session adds the remedy.
    """


def only_one_node(is_alices: bool, did: str, instead: str) -> BlockError:
    """Returns the error for a block whose two nodes did different things."""
    one, other = ("Alice", "Bob") if is_alices else ("Bob", "Alice")
    return BlockError(Reason.OPTION_MISMATCH, f"{one}'s node {did}, and {other}'s {instead}")


class SetupError(Exception):
    """Says that a setting, a credential or a file is unusable. The message gives the cause and a remedy."""


@contextmanager
def from_the_peer(prefix: str = "") -> Iterator[None]:
    """Turns a ValueError into a ProtocolError, for a value that the peer chose."""
    try:
        yield
    except ValueError as error:
        raise ProtocolError(f"{prefix}{error}") from None


def expect(holds: object, otherwise: str) -> None:
    """Raises a ProtocolError unless a condition on what the peer sent holds."""
    if not holds:
        raise ProtocolError(otherwise)
