"""One session's messages as they crossed the link: the counter, and what Wegman-Carter tags cover."""

from __future__ import annotations

import hmac
from dataclasses import dataclass
from enum import StrEnum

from cryptography.hazmat.primitives.poly1305 import Poly1305

from keymend.common.errors import BlockError, Reason
from keymend.common.session.verification import poly1305_bound
from keymend.v1 import peer_pb2 as wire

MAC_BYTES = 16
PAD_BYTES = 64  # a one-time Poly1305 key for each direction
PAD_BITS = 8 * PAD_BYTES
_HEADER_BYTES = 9
_CLOSE_BYTES = wire.AliceMessage(close=wire.Close()).ByteSize()


class Role(StrEnum):
    ALICE = "alice"
    BOB = "bob"

    @property
    def peer(self) -> Role:
        return Role.BOB if self is Role.ALICE else Role.ALICE


@dataclass
class Traffic:
    round_trips: int = 0
    messages: int = 0
    wire_bytes: int = 0

    def count(self, sender: Role, size: int) -> None:
        # Alice speaks only to answer Bob, who has waited for it.
        self.round_trips += sender is Role.ALICE
        self.messages += 1
        self.wire_bytes += size

    def with_close(self, authenticated: bool) -> Traffic:
        """The totals once Alice has closed: each side stores its report before she does."""
        close = _CLOSE_BYTES + MAC_BYTES * authenticated
        return Traffic(self.round_trips + 1, self.messages + 1, self.wire_bytes + close)

    def forgery_bound(self) -> float:
        """For the tags of both directions together."""
        return 2 * poly1305_bound(self.wire_bytes + _HEADER_BYTES * self.messages)


class Transcript:
    def __init__(self) -> None:
        self.traffic = Traffic()
        self._parts: list[bytes] = []

    def add(self, sender: Role, message: bytes, with_mac: bool = False) -> None:
        self.traffic.count(sender, len(message) + MAC_BYTES * with_mac)
        header = (b"A" if sender is Role.ALICE else b"B") + len(message).to_bytes(8, "little")
        self._parts += header, message

    def mac(self, sender: Role, pad: bytes) -> bytes:
        poly = Poly1305(pad[32:] if sender is Role.ALICE else pad[:32])
        for part in self._parts:
            poly.update(part)
        return poly.finalize()

    def verify(self, sender: Role, pad: bytes, mac: bytes) -> None:
        if not hmac.compare_digest(self.mac(sender, pad), mac):
            raise BlockError(
                Reason.AUTHENTICATION_FAILED,
                f"{sender.title()}'s tag does not fit the transcript: "
                "messages were tampered with, or the two pools hold different key",
            )
