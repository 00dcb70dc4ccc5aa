"""The link between two sites in memory, with someone in the middle who holds every message."""

from collections import defaultdict, deque
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import count

from keymend.common.wire.transcript import Role
from keymend.v1 import peer_pb2 as wire

MESSAGES = {Role.ALICE: wire.AliceMessage, Role.BOB: wire.BobMessage}


@dataclass(eq=False)
class Session:
    """Each site's own view of it. Alice knows it by another number, so that a mock can open some too."""

    numbers: dict = field(default_factory=dict)
    heard: dict = field(default_factory=lambda: {role: [] for role in Role})
    said: dict = field(default_factory=lambda: {role: [] for role in Role})
    blocks: dict = field(default_factory=dict)  # what each site's node had submitted, if it took part

    def up_to(self, role, count):
        """As it was when that site had sent so many messages."""
        return replace(self, said=self.said | {role: self.said[role][:count]})


@dataclass
class Letter:
    sender: Role
    session: Session
    message: object
    mac: bytes = b""

    @property
    def kind(self):
        parts = [described.name for described, _ in self.message.ListFields()]
        return next((part for part in ("accept", "sifted") if part in parts), self.message.WhichOneof("body"))


class Link:
    def __init__(self, loop, sites):
        self.sessions, self.sent, self.on_the_way = [], [], deque()
        self.between_stores = lambda sender, envelope: [envelope]  # what arrives, at once
        self._loop, self._sites = loop, sites
        self._connect()

    def cut(self):
        for site in self._sites.values():
            site.disconnect()
        self._loop.run_forever()
        self._connect()

    def new_session(self):
        self.sessions.append(Session())
        return self.sessions[-1]

    def deliver(self, letter):
        receiver, session = letter.sender.peer, letter.session
        if receiver is Role.ALICE and receiver not in session.numbers:
            session.numbers[receiver] = next(self._alices_numbers)
            self._open[receiver][session.numbers[receiver]] = session
        if receiver in self._greeted and self._open[receiver].get(session.numbers.get(receiver)) is session:
            raw = letter.message.SerializeToString()
            session.heard[receiver].append(raw)
            envelope = wire.Envelope(session=session.numbers[receiver], message=raw, mac=letter.mac)
            self._sites[receiver].stream.feed(envelopes=[envelope])
            self._loop.run_forever()

    def flow(self, until=None):
        """Delivers in order, up to the next message of this kind or, if there is none, up to Done."""
        stops = {until} if until in (None, "close") else {until, "done"}
        self._loop.run_forever()
        while self.on_the_way and self.on_the_way[0].kind not in stops:
            self.deliver(self.on_the_way.popleft())

    def intercept(self, sender, session=None):
        """Takes that site's latest message out of the flow."""
        self._loop.run_forever()
        for letter in reversed(self.on_the_way):
            if letter.sender is sender and session in (None, letter.session):
                self.on_the_way.remove(letter)
                return letter
        return None

    def _connect(self):
        self.on_the_way.clear()
        self._open = {Role.ALICE: {}, Role.BOB: defaultdict(self.new_session)}
        self._alices_numbers = count(1)
        self._greeted = set()
        for role, site in self._sites.items():
            site.connect(partial(self._greet, role.peer), partial(self._take, role))
        self._loop.run_forever()

    def _greet(self, receiver, hello):
        self._greeted.add(receiver)
        self._sites[receiver].stream.feed(hello=hello)

    def _take(self, sender, envelope):
        if not envelope.session:
            self._sites[sender.peer].stream.feed(envelopes=self.between_stores(sender, envelope))
            return
        session = self._open[sender][envelope.session]
        session.numbers[sender] = envelope.session
        session.said[sender].append(envelope.message)
        first = (session.heard if sender is Role.ALICE else session.said)[sender][0]
        if block := self._sites[sender].open_block(wire.BobMessage.FromString(first).open.block_id):
            session.blocks.setdefault(sender, block)
        letter = Letter(sender, session, MESSAGES[sender].FromString(envelope.message), envelope.mac)
        self.sent.append(letter)
        self.on_the_way.append(letter)
