"""Keeps the two sites' key stores in step, and gets an application its keys, as docs/protocol.md describes.

In ETSI's terms, the *master* is the application that asks for new keys, and the *slave* is the one at the
other site that then fetches the same keys by their ids. An *order* is one request of a master's. Alice
chooses the bytes for every order, from either site, so two masters never want the same ones.
"""

import asyncio
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from http import HTTPStatus
from itertools import count
from typing import Any

from keymend.common.block.block import Block
from keymend.common.delivery.key_store import Keys, KeyStore, Order, Refusal, Stretch, is_sound
from keymend.common.errors import ADD_KEY_ADVICE, NO_COMMON_KEY, BlockError, Reason, in_words
from keymend.common.link.channel import OutgoingEnvelope
from keymend.common.link.link import STORE_SESSION, Link
from keymend.common.link.link_state import LinkState
from keymend.common.service.settings import Settings
from keymend.common.service.waiting import ended, wake
from keymend.common.wire.fields import read_text
from keymend.common.wire.parsing import parse
from keymend.common.wire.transcript import Role
from keymend.v1 import peer_pb2 as wire

_REDIAL_SECONDS = 1


class Delivery:
    """Holds this site's key store, and exchanges messages with the other site's over the link."""

    def __init__(self, settings: Settings, link_state: LinkState[Any]) -> None:
        self.store = KeyStore(settings.max_store_bytes)
        self.applications = settings.applications if settings.etsi_listen else []
        self._settings, self._link_state = settings, link_state
        self._role = settings.role
        # This is set only while there is a link to a peer that has a key store.
        self._link: Link[Any] | None = None
        self._in_step = asyncio.Event()
        self._peers_applications: set[str] = set()
        self._numbers = count(1)
        self._orders: dict[int, tuple[Order, asyncio.Future[Keys]]] = {}
        self._deposits: dict[str, asyncio.Future[None]] = {}

    def claim(self, block: Block) -> None:
        """Claims room in the key store for the longest key that a block can give, or refuses the block."""
        assert block.terms is not None
        if not self.applications:
            raise BlockError(Reason.INVALID_REQUEST, f"the {self._role} daemon needs etsi_listen to deliver")
        self.store.claim(block.id, int(min(block.terms.entropy_bits, block.size)) // 8 + 1, self._role)

    def give_up(self, block_id: str, retry_due: bool) -> None:
        """Ends the claim of a block that has brought no key or, if a retry is due, keeps it for a while."""
        if not self.store.has_claim(block_id):
            return
        if retry_due:
            self.store.keep_claim(block_id, time.monotonic() + self._settings.result_seconds)
        elif self.store.release(block_id):
            self._send(gone=[block_id])

    async def deposit(self, block_id: str, name: bytes, key: bytes) -> None:
        """Puts a block's key in the store, and tells the other site.

        It then waits a while to hear that the other site holds the key too, so that applications can have the
        key as soon as the node hears of it.
        """
        if not (self.store.put(block_id, name, key) and key):
            return
        self._send(held=[wire.Stretch(block_id=block_id, end=len(key))])
        if self._link and self.store.awaits_peer(block_id):
            heard = self._deposits[block_id] = asyncio.Future[None]()
            try:
                await ended(heard, self._settings.link_seconds)
            finally:
                del self._deposits[block_id]

    async def keep_tidy(self) -> None:
        """Expires old claims, and keys that no slave has fetched, once a second until it is cancelled."""
        while True:
            if gone := self.store.expire(time.monotonic()):
                self._send(gone=gone)
            await asyncio.sleep(1)

    def stored_bytes(self, slave: str) -> int:
        """Returns how many bytes of key a master could get for this slave at once, or 0 without a link."""
        if self._link_state.link is None:
            return 0
        self._require_slave(slave)
        return self.store.usable

    async def keys_for(self, order: Order) -> Keys:
        """Returns the keys for a master's order, once the other site has set them aside for the slave."""
        if not (self._in_step.is_set() or (self._link_state.link and not self._link)):
            with suppress(TimeoutError):
                await asyncio.wait_for(self._in_step.wait(), _REDIAL_SECONDS)
        if self._link_state.link is None:
            raise Refusal(f"there is no link to the other site: {self._link_state.problem}")
        self._require_slave(order.slave)
        stretches = self.store.plan(order) if self._role is Role.ALICE else []
        keys = self.store.take(order, stretches) if stretches else {}
        number, answer = next(self._numbers), asyncio.Future[Keys]()
        self._orders[number] = order, answer
        self._send(request=_allotment(number, stretches, **order._asdict()))
        try:
            await ended(answer, self._settings.link_seconds)
            if not answer.done():
                raise Refusal(f"the other site did not answer within {self._settings.link_seconds:g} s")
            return answer.result() or keys
        except BaseException:
            self.store.dropped += sum(map(len, keys.values()))
            raise
        finally:
            self._orders.pop(number, None)

    @contextmanager
    def over(self, link: Link[Any], hello: wire.Hello) -> Iterator[None]:
        """Makes delivery use this link for as long as the context lasts. `hello` is the peer's.

        If either site has no key store, the keys held here are dropped. When the link ends, the orders that
        are still waiting are refused.
        """
        self._peers_applications = {*hello.applications}
        if link.key and self.applications and hello.applications:
            self._link, link.on_store = link, self._receive
            self._send(held=_messages(self.store.held()), nothing_else=True)
        elif link.key:  # Without the link's key the Hello may be forged, so nothing is dropped on its word.
            for each in self.store.held():
                self.store.drop(each.block_id)
        try:
            yield
        finally:
            self._link = None
            self._in_step.clear()
            while self._orders:
                self._orders.popitem()[1][1].set_exception(Refusal("the link to the other site was lost"))
            for heard in self._deposits.values():
                wake(heard)

    def _require_slave(self, slave: str) -> None:
        """Refuses a request unless the link has a key and the other site serves this slave."""
        site = f"{self._role.peer.title()}'s site"
        if not ((link := self._link_state.link) and link.key):
            raise Refusal(in_words(NO_COMMON_KEY, ADD_KEY_ADVICE))
        if not self._peers_applications:
            raise Refusal(f"set etsi_listen at {site} too")
        if slave not in self._peers_applications:
            raise Refusal(
                f"the slave SAE is not among the etsi_applications of {site}", HTTPStatus.BAD_REQUEST
            )

    def _send(self, **fields: Any) -> None:
        """Sends a StoreMessage with these fields, or does nothing if no other key store is linked."""
        if self._link:
            raw = wire.StoreMessage(**fields).SerializeToString()
            self._link.post(OutgoingEnvelope(STORE_SESSION, raw))

    def _receive(self, raw: bytes) -> None:
        """Acts on a message from the other site's key store."""
        message = parse(wire.StoreMessage, raw)
        if message.nothing_else and not self._in_step.is_set():
            self.store.unshare_all()
            self._in_step.set()
        if gone := [
            each.block_id for each in message.held if not self.store.share(each.block_id, each.start)
        ]:
            self._send(gone=gone)
        for block_id in message.gone:
            self.store.drop(block_id)
        for block_id in self._deposits.keys() & {*message.gone, *(each.block_id for each in message.held)}:
            wake(self._deposits[block_id])
        if message.HasField("request"):
            self._send(reply=self._set_aside(message.request))
        if message.HasField("reply"):
            self._settle(message.reply)

    def _set_aside(self, request: wire.Allotment) -> wire.Allotment:
        """Sets keys aside for a slave at this site, as the master's site requests, and returns the reply."""
        order = Order(request.master, request.slave, request.keys, request.key_bytes)
        stretches: list[Stretch] = []
        keys: Keys = {}
        try:
            # The bytes that Alice names are gone at her site, so Bob spends them even if he then refuses.
            keys = self.store.take(order, _stretches(request)) if self._role is Role.BOB else {}
            named = order.master in self._peers_applications and order.slave in self.applications
            if not (named and is_sound(order)):
                raise Refusal("the slave's site does not know these applications, or sizes")
            self.store.unclaimed.require_room(order)
            keys = keys or self.store.take(order, stretches := self.store.plan(order))
            self.store.unclaimed.set_aside(order, keys, time.monotonic() + self._settings.unclaimed_seconds)
        except Refusal as refusal:
            self.store.dropped += sum(map(len, keys.values()))
            return wire.Allotment(number=request.number, refusal=str(refusal))
        return _allotment(request.number, stretches)

    def _settle(self, reply: wire.Allotment) -> None:
        """Completes a waiting order with the other site's reply.

        A reply that comes too late still moves Bob's cursors, since Alice has spent the bytes that it names.
        """
        order, answer = self._orders.pop(reply.number, (Order("", "", 0, 0), None))
        try:
            if reply.refusal:
                raise Refusal(read_text(reply.refusal))
            keys = self.store.take(order, _stretches(reply)) if self._role is Role.BOB else {}
        except Refusal as refusal:
            if answer:
                answer.set_exception(refusal)
        else:
            if answer:
                answer.set_result(keys)


def _allotment(number: int, stretches: list[Stretch], **order: Any) -> wire.Allotment:
    return wire.Allotment(number=number, stretches=_messages(stretches), **order)


def _messages(stretches: list[Stretch]) -> list[wire.Stretch]:
    return [wire.Stretch(**each._asdict()) for each in stretches]


def _stretches(allotment: wire.Allotment) -> list[Stretch]:
    return [Stretch(each.block_id, each.start, each.end) for each in allotment.stretches]
