"""Carries one session's messages over the peer link, with its own transcript and allowance of bytes."""

import asyncio
import io
from collections import deque
from typing import Generic, NamedTuple, Protocol, TypeVar

from keymend.common.block.block import Block
from keymend.common.errors import BlockError, ProtocolError, Reason, expect
from keymend.common.service.waiting import wake, woken
from keymend.common.wire.allowance import Allowance
from keymend.common.wire.fields import abort_message, read_abort, sized_field
from keymend.common.wire.link_key import LinkKey
from keymend.common.wire.parsing import parse
from keymend.common.wire.transcript import MAC_BYTES, MESSAGE_OF, Role, Transcript
from keymend.v1 import peer_pb2 as wire

_PIECE_BYTES = 1 << 20
_MAX_UNREAD = 2  # The sites take turns, so only an abort can follow a message that is still unanswered.

Incoming = TypeVar("Incoming", wire.AliceMessage, wire.BobMessage)
Outgoing = wire.AliceMessage | wire.BobMessage


class OutgoingEnvelope(NamedTuple):
    """Holds the fields of an envelope that is to be sent. Protobuf's own would copy a long message thrice."""

    session: int
    message: bytes
    mac: bytes = b""
    piece_of: int = 0

    def parts(self) -> list[bytes]:
        """Returns the serialised envelope, in parts."""
        rest = wire.Envelope(session=self.session, mac=self.mac, piece_of=self.piece_of).SerializeToString()
        return [rest, *sized_field(wire.Envelope.MESSAGE_FIELD_NUMBER, [self.message])]


class Carrier(Protocol):
    """Describes what a channel needs of its link. `Link` provides it."""

    role: Role
    key: LinkKey | None

    def post(self, envelope: OutgoingEnvelope) -> None: ...

    def release(self, number: int, *, drop_unsent: bool) -> bool: ...


class SessionChannel(Generic[Incoming]):
    """Sends and receives the messages of one session, and enters each in the session's transcript."""

    def __init__(self, link: Carrier, incoming: type[Incoming], number: int) -> None:
        self.transcript = Transcript()
        self.last_mac, self.link_key = b"", link.key
        self._link = link
        self._incoming: type[Incoming] = incoming
        self._number = number
        self._inbox: deque[tuple[bytes, bytes] | BlockError] = deque()
        self._arrival: asyncio.Future[None] | None = None
        self._allowance = Allowance()
        # This gathers the pieces of a long message. It grows in place, and gives up its bytes without a copy.
        self._pieces = io.BytesIO()
        self._interrupted = self._peer_left = False

    def allow(self, block: Block) -> None:
        """Lets the peer send as many bytes as this block can need."""
        self._allowance.add(block.size, *block.data.preparing_bytes)

    def deliver(self, envelope: wire.Envelope) -> None:
        """Takes in a message, or a piece of one, from the link. One that breaks a cap ends the session.

        Only a copy of the contents is kept, since the envelope would hold its whole batch in memory.
        """
        if self._interrupted:
            return
        raw, whole = envelope.message, envelope.piece_of
        try:
            self._allowance.spend(len(raw), whole)
            expect(not whole or len(raw) == min(whole - self._pieces.tell(), _PIECE_BYTES), "a piece is cut")
            expect(len(self._inbox) < _MAX_UNREAD, "a message out of turn")
        except ProtocolError as error:
            self.interrupt(error)
            return
        if whole:
            self._pieces.write(raw)
            if self._pieces.tell() < whole:
                return
            raw, self._pieces = self._pieces.getvalue(), io.BytesIO()
        self._put((raw, envelope.mac[: MAC_BYTES + 1]))

    def interrupt(self, error: BlockError) -> None:
        """Ends the session with an error, which `receive` raises after the messages that came before it."""
        if not self._interrupted:
            self._interrupted = True
            self._put(error)

    async def receive(self, seconds: float | None) -> Incoming:
        """Returns the next message. Raises BlockError for an abort, a lost link or `seconds` of silence."""
        if not self._inbox:
            self._arrival = asyncio.get_running_loop().create_future()
            await woken(self._arrival, seconds)
        if not self._inbox:
            raise BlockError(Reason.PEER_TIMEOUT, f"the peer sent nothing for {seconds:g} s")
        item = self._inbox.popleft()
        if isinstance(item, BlockError):
            raise item
        raw, self.last_mac = item
        self.transcript.add(self._link.role.peer, raw, bool(self.last_mac))
        message = parse(self._incoming, raw)
        if message.HasField("abort"):
            self._peer_left = True
            raise read_abort(message.abort)
        return message

    async def check_quiet(self) -> None:
        """Raises if anything has come from the peer. Call it when it is this site's turn to send."""
        if self._inbox:
            await self.receive(None)
            raise ProtocolError("a message out of turn")

    def seal(self, message: Outgoing, pad: bytes | None = None) -> OutgoingEnvelope:
        """Enters a message in the transcript, and returns its envelope, ready to be posted.

        If a pad is given, the envelope carries the Wegman-Carter tag of the transcript.
        """
        raw = message.SerializeToString()
        self.transcript.add(self._link.role, raw, pad is not None)
        mac = self.transcript.mac(self._link.role, pad) if pad else b""
        return OutgoingEnvelope(self._number, raw, mac)

    def post(self, envelope: OutgoingEnvelope) -> None:
        """Sends an envelope that is ready, such as one from `seal`."""
        self._link.post(envelope)

    def send(self, message: Outgoing) -> None:
        """Sends a message that needs no tag. A long one goes in pieces, so it cannot hold up the link."""
        raw = message.SerializeToString()
        self.transcript.add(self._link.role, raw)
        whole = len(raw) if len(raw) > _PIECE_BYTES else 0
        for at in range(0, len(raw), _PIECE_BYTES):
            self.post(OutgoingEnvelope(self._number, raw[at : at + _PIECE_BYTES], piece_of=whole))

    def close(self, error: BlockError | None = None) -> None:
        """Ends the session, and tells the peer of any error, unless the peer has itself aborted."""
        if self._link.release(self._number, drop_unsent=error is not None) and error and not self._peer_left:
            self.send(MESSAGE_OF[self._link.role](abort=abort_message(error)))

    def _put(self, item: tuple[bytes, bytes] | BlockError) -> None:
        self._inbox.append(item)
        if self._arrival:
            wake(self._arrival)
