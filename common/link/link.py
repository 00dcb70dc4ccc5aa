"""Carries many sessions over the peer link, which is one stream between the two daemons.

The stream opens with a Hello from each site. After that it carries serialised *batches* of *envelopes*, each
of which holds a message, or a piece of one, and the number of its session. Session 0 belongs to the key
stores. An empty batch is a *keep-alive*.
"""

import asyncio
import hmac
from collections import OrderedDict, deque
from collections.abc import Awaitable, Callable
from itertools import count
from typing import Generic, Protocol

from keymend.common.errors import BlockError, ProtocolError, Reason, expect
from keymend.common.link.channel import Incoming, OutgoingEnvelope, SessionChannel
from keymend.common.link.silence import TcpConnection
from keymend.common.wire.allowance import OPENING_BYTES
from keymend.common.wire.fields import read_text, sized_field
from keymend.common.wire.link_key import LinkKey
from keymend.common.wire.parsing import parse
from keymend.common.wire.transcript import Role
from keymend.v1 import peer_pb2 as wire

PROTOCOL_VERSION = 3
LINK_METHOD = "/keymend.v1.PeerService/Link"
# A daemon holds at most 4,096 blocks. The other 256 are for sessions that are about to end.
MAX_SESSIONS = 4096 + 256
MAX_OPENING_BYTES = 2 << 20  # This caps the first messages of all open sessions together.
MAX_UNSENT_SESSIONS = 4 * MAX_SESSIONS
STORE_SESSION = 0
_MAX_UNSENT_STORE_BYTES, _ENVELOPE_BYTES = 16 << 20, 512
_BATCH_BYTES = 1 << 20
_ENVELOPES = wire.LinkRequest.ENVELOPES_FIELD_NUMBER
_ENVELOPES_AT_A_TIME = 64
_LAST_WORDS_SECONDS = 1


class Stream(Protocol):
    """Describes a gRPC call that passes raw bytes. We parse them ourselves, to check the caps first."""

    def read(self) -> Awaitable[object]:
        """Returns the next message. Anything other than bytes means that the stream has ended."""

    def write(self, message: bytes, /) -> Awaitable[None]: ...


def disagreement(alice: wire.Hello, bob: wire.Hello) -> str | None:
    """Returns why the sites that sent these Hellos cannot link up, or None if they can."""
    if alice.protocol_version != bob.protocol_version:
        older = "Alice" if alice.protocol_version < bob.protocol_version else "Bob"
        return (
            f"Alice speaks protocol version {alice.protocol_version}, Bob {bob.protocol_version}; "
            f"upgrade {older}'s site"
        )
    if alice.wegman_carter != bob.wegman_carter:
        on, off = ("Alice", "Bob") if alice.wegman_carter else ("Bob", "Alice")
        return f"wegman_carter is on for {on} and off for {off}; turn it on for {off}"
    return read_text(alice.refusal) or None


async def read_batch(stream: Stream) -> wire.LinkRequest | None:
    """Returns the next batch, or None at the end of the stream.

    A LinkResponse has the same fields as a LinkRequest, so this serves both directions.
    """
    raw = await stream.read()
    return parse(wire.LinkRequest, raw) if isinstance(raw, bytes) else None


async def read_hello(stream: Stream) -> wire.Hello | None:
    """Returns the peer's Hello, or None if the stream ends first."""
    batch = await read_batch(stream)
    if batch is None:
        return None
    # The Hello is returned as a copy, which does not keep the rest of the batch in memory.
    hello = batch.hello
    hello.DiscardUnknownFields()
    expect(hello.ByteSize() <= OPENING_BYTES, "the Hello is too long")
    return wire.Hello.FromString(hello.SerializeToString())


async def write_hello(stream: Stream, hello: wire.Hello) -> None:
    await stream.write(wire.LinkRequest(hello=hello).SerializeToString())


class Link(Generic[Incoming]):
    """Shares one stream among the sessions: it batches what they send, and hands each what comes for it.

    `on_session` is called with each session that the peer starts. `on_store`, once it is set, is called with
    each message from the peer's key store.
    """

    peer_version = ""  # This is the other site's release. It is only ever shown, and decides nothing.
    on_store: Callable[[bytes], None] | None = None

    def __init__(
        self,
        incoming: type[Incoming],
        key: LinkKey | None,
        on_session: Callable[[SessionChannel[Incoming]], None] | None = None,
    ) -> None:
        self.role = Role.ALICE if incoming is wire.BobMessage else Role.BOB
        self.key = key  # This is None if the two pools have no key in common.
        # The key stores' messages are counted for each sender, since a tag covers its message's number.
        self._store_messages = {role: count() for role in Role}
        self._incoming: type[Incoming] = incoming
        self._on_session: Callable[[SessionChannel[Incoming]], None] | None = on_session
        self._channels: dict[int, SessionChannel[Incoming]] = {}
        self._last_number = 0
        self._openings: dict[int, int] = {}
        self._opening_bytes = 0
        self._outbox: OrderedDict[int, list[OutgoingEnvelope]] = OrderedDict()
        self._store_outbox: deque[bytes] = deque()
        self._unsent_store_bytes = 0
        self._has_post = asyncio.Event()
        self._all_written = asyncio.Event()
        self._all_written.set()
        self._dropped, self._overflowed = asyncio.Event(), False
        self._ended = False

    @property
    def backed_up(self) -> bool:
        """Says whether so much is waiting to be sent that any optional message should be left out."""
        return len(self._outbox) >= MAX_SESSIONS

    def open(self, number: int | None = None) -> SessionChannel[Incoming]:
        """Returns the channel of a new session, with the peer's number for it or else the next one."""
        self._last_number = number or self._last_number + 1
        channel = self._channels[self._last_number] = SessionChannel(self, self._incoming, self._last_number)
        return channel

    def release(self, number: int, *, drop_unsent: bool) -> bool:
        """Forgets a session, and returns False if it had ended already.

        With `drop_unsent`, the envelopes that it still has waiting are discarded.
        """
        if self._channels.pop(number, None) is None:
            return False
        self._opening_bytes -= self._openings.pop(number, 0)
        if drop_unsent and number in self._outbox:
            self._outbox[number].clear()
        return True

    def post(self, envelope: OutgoingEnvelope) -> None:
        """Queues an envelope to be sent. If too much is waiting already, it drops the link instead."""
        if len(self._outbox) >= MAX_UNSENT_SESSIONS or self._unsent_store_bytes > _MAX_UNSENT_STORE_BYTES:
            self._overflowed = True
            self.drop()
        elif not self._ended:
            if envelope.session == STORE_SESSION:
                tagged = envelope._replace(mac=self._store_tag(self.role, envelope.message))
                self._store_outbox.append(raw := b"".join(tagged.parts()))
                self._unsent_store_bytes += len(raw) + _ENVELOPE_BYTES
            else:
                self._outbox.setdefault(envelope.session, []).append(envelope)
            self._all_written.clear()
            self._has_post.set()

    def drop(self) -> None:
        """Ends the link, so that Bob dials again."""
        self._dropped.set()

    async def flush(self) -> None:
        """Waits until all that was posted has been written to the stream, or the link has ended."""
        await self._all_written.wait()

    async def run(self, stream: Stream, silence_seconds: float, connection: TcpConnection | None) -> None:
        """Carries envelopes until the stream ends, and then fails every session that is still open.

        It raises TimeoutError if the connection is silent for `silence_seconds`.
        """
        jobs = [self._read_all(stream), self._write_all(stream), self._keep_alive(silence_seconds / 4)]
        jobs += [self._await_drop(), *([connection.watch(silence_seconds)] if connection else [])]
        reader, writer, *watchers = tasks = [asyncio.create_task(job) for job in jobs]
        error = BlockError(Reason.PEER_UNREACHABLE, "the link to the peer was lost")
        try:
            await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            if writer.done():
                # What the peer said last, and why the stream ended, may still be on its way.
                await asyncio.wait([reader], timeout=_LAST_WORDS_SECONDS)
            next(task for task in (reader, *watchers, writer) if task.done()).result()
        except ProtocolError as fault:
            error = BlockError(Reason.PEER_UNREACHABLE, f"the link was dropped: {fault.problem}")
            raise
        finally:
            self._ended = True
            self._outbox.clear()
            self._all_written.set()
            for task in tasks:
                task.cancel()
                # The first task to end has given the reason, so the others' errors are discarded.
                task.add_done_callback(lambda task: task.cancelled() or task.exception())
            for channel in self._channels.values():
                channel.interrupt(BlockError(error.reason, error.problem))

    async def _read_all(self, stream: Stream) -> None:
        while await self._read_one(stream):
            pass

    async def _read_one(self, stream: Stream) -> bool:
        """Reads one batch and delivers its envelopes. Returns False at the end of the stream."""
        batch = await read_batch(stream)
        for number, envelope in enumerate(batch.envelopes if batch else (), 1):
            self._deliver(envelope)
            if number % _ENVELOPES_AT_A_TIME == 0:
                # This lets the sessions that end at once make room for those that follow.
                await asyncio.sleep(0)
        return batch is not None

    def _deliver(self, envelope: wire.Envelope) -> None:
        """Hands an envelope to the key store or to its session, opening the session if it is new."""
        if self.on_store and envelope.session == STORE_SESSION:
            fits = hmac.compare_digest(envelope.mac, self._store_tag(self.role.peer, envelope.message))
            expect(fits, "a message between the key stores was forged, lost or repeated")
            self.on_store(envelope.message)
        if self._on_session and envelope.session > self._last_number:
            channel = self.open(envelope.session)
            size = self._openings[envelope.session] = min(len(envelope.message), OPENING_BYTES)
            self._opening_bytes += size
            if len(self._channels) > MAX_SESSIONS or self._opening_bytes > MAX_OPENING_BYTES:
                channel.close(BlockError(Reason.BUSY, "Alice has too many of Bob's sessions open"))
            else:
                self._on_session(channel)
        if addressee := self._channels.get(envelope.session):
            addressee.deliver(envelope)

    def _store_tag(self, sender: Role, message: bytes) -> bytes:
        """Returns the tag of a sender's next key store message, and counts that message."""
        assert self.key is not None
        return self.key.tag(sender, b"store", next(self._store_messages[sender]).to_bytes(8), message)

    async def _write_all(self, stream: Stream) -> None:
        """Writes what is posted to the stream, in batches.

        If it is woken with nothing to send, it writes an empty batch, which is the keep-alive.
        """
        while True:
            await self._has_post.wait()
            taken, size = list[list[bytes]](), 0
            # The key store's messages go first, since applications are waiting for them.
            while self._store_outbox and size < _BATCH_BYTES:
                taken.append([raw := self._store_outbox.popleft()])
                size += (cost := len(raw) + _ENVELOPE_BYTES)
                self._unsent_store_bytes -= cost
            while self._outbox and size < _BATCH_BYTES:
                number, envelopes = self._outbox.popitem(last=False)
                # Other sessions get their turn between the pieces of a long message.
                if envelopes[1:] and envelopes[0].piece_of:
                    envelopes, self._outbox[number] = envelopes[:1], envelopes[1:]
                for envelope in envelopes:
                    taken.append(envelope.parts())
                    size += sum(map(len, taken[-1]))
            if not (self._outbox or self._store_outbox):
                self._has_post.clear()
            await stream.write(b"".join(part for parts in taken for part in sized_field(_ENVELOPES, parts)))
            if not (self._outbox or self._store_outbox):
                self._all_written.set()

    async def _keep_alive(self, seconds: float) -> None:
        """Makes the writer send a batch, even an empty one, at this interval.

        When the peer's data queues ahead of gRPC's pings, a batch in the other direction shows the peer that
        this site is alive.
        """
        while True:
            await asyncio.sleep(seconds)
            self._has_post.set()

    async def _await_drop(self) -> None:
        """Returns once `drop` is called, or raises ProtocolError if the cause was too much unsent data."""
        await self._dropped.wait()
        expect(not self._overflowed, "the peer does not read what it is sent")
