"""Records one session's messages as they crossed the link, to count them and to authenticate them.

A Wegman-Carter *tag* proves that both sites saw the same transcript. Each session's two tags are made with a
*pad*: 64 bytes of pre-shared secret key that are never used again.
"""

from __future__ import annotations

import hmac
from dataclasses import dataclass
from enum import StrEnum
from typing import Any

from cryptography.hazmat.primitives.poly1305 import Poly1305

from keymend.common.bits import ceil_div
from keymend.common.errors import BlockError, Reason
from keymend.v1 import peer_pb2 as wire

MAC_BYTES = 16
PAD_BYTES = 64  # This is a one-time Poly1305 key for each direction.
PAD_BITS = 8 * PAD_BYTES

_HEADER_BYTES = 9
_CLOSE_BYTES = wire.AliceMessage(close=wire.Close()).ByteSize()


class Role(StrEnum):
    """Names one of the two sites."""

    ALICE = "alice"
    BOB = "bob"

    @property
    def peer(self) -> Role:
        return Role.BOB if self is Role.ALICE else Role.ALICE


MESSAGE_OF: dict[Role, Any] = {Role.ALICE: wire.AliceMessage, Role.BOB: wire.BobMessage}  # By its sender.


def poly1305_bound(message_bytes: int) -> float:
    """Returns Bernstein's bound on the chance of a collision or a forgery, for a message of this length."""
    return 8 * ceil_div(message_bytes, 16) / 2**106


@dataclass
class Traffic:
    """Counts what a session has sent in both directions, for its report."""

    round_trips: int = 0
    messages: int = 0
    wire_bytes: int = 0
    authenticated: bool = False  # The daemon sets this once it has spent a pad on the session.

    def with_close(self) -> Traffic:
        """Returns the totals with Alice's Close, since each site stores its report before that is sent."""
        close = _CLOSE_BYTES + MAC_BYTES * self.authenticated
        return Traffic(self.round_trips + 1, self.messages + 1, self.wire_bytes + close, self.authenticated)

    def forgery_bound(self) -> float | None:
        """Bounds the chance that a forged tag passed in either direction. It is None without tags."""
        size = self.wire_bytes + _HEADER_BYTES * self.messages
        return 2 * poly1305_bound(size) if self.authenticated else None


class Transcript:
    """Holds every message of a session, in order."""

    def __init__(self) -> None:
        self.traffic = Traffic()
        self._parts: list[bytes] = []

    def add(self, sender: Role, message: bytes, with_mac: bool = False) -> None:
        # Alice speaks only to answer Bob, so each of her messages ends a round trip.
        self.traffic.round_trips += sender is Role.ALICE
        self.traffic.messages += 1
        self.traffic.wire_bytes += len(message) + MAC_BYTES * with_mac
        header = (b"A" if sender is Role.ALICE else b"B") + len(message).to_bytes(8, "little")
        self._parts += header, message

    def mac(self, sender: Role, pad: bytes) -> bytes:
        """Returns that sender's tag of all messages so far."""
        poly = Poly1305(pad[32:] if sender is Role.ALICE else pad[:32])
        for part in self._parts:
            poly.update(part)
        return poly.finalize()

    def verify(self, sender: Role, pad: bytes, mac: bytes) -> None:
        """Fails the block unless `mac` is that sender's tag of all messages so far."""
        if not hmac.compare_digest(self.mac(sender, pad), mac):
            raise BlockError(
                Reason.AUTHENTICATION_FAILED,
                f"{sender.title()}'s tag does not fit the transcript: "
                "messages were tampered with, or the two pools hold different key",
            )
