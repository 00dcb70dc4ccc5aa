"""A fuzz target for the key store's messages. No byte may leave twice, and no room be lost."""

import asyncio
from contextlib import suppress
from itertools import product
from types import SimpleNamespace

from keymend.common.delivery.delivery import Delivery
from keymend.common.delivery.key_store import Order, Refusal
from keymend.common.errors import ProtocolError
from keymend.common.wire.transcript import Role
from keymend.v1 import peer_pb2 as wire
from tests.model.history import shared_loop
from tests.model.sites import settings_for

LOTS = {"a": bytes(range(100)), "b": bytes(range(100, 200))}  # no byte comes twice


def to_store(data):
    """The first byte chooses the site. Then come messages, each after a byte with its length."""
    role, loop = Role.BOB if data[:1] == b"\1" else Role.ALICE, shared_loop()
    link = SimpleNamespace(post=lambda _: None, key=True)
    delivery = Delivery(settings_for(role, False, True), SimpleNamespace(link=link))
    store, left, take = delivery.store, bytearray(), delivery.store.take
    for name, key in LOTS.items():
        store.claim(name, len(key), role)
        store.put(name, name.encode(), key)

    def noted(*arguments):
        keys = take(*arguments)
        left.extend(b"".join(keys.values()))
        return keys

    async def be_master():
        with suppress(Refusal):
            while True:
                await delivery.keys_for(Order(f"{role}-app", f"{role.peer}-app", 2, 4))

    store.take, rest = noted, data[1:]
    with delivery.over(link, wire.Hello(applications=[f"{role.peer}-app"])), suppress(ProtocolError):
        master = loop.create_task(be_master())
        while rest:
            link.on_store(rest[1 : 1 + rest[0]])
            rest = rest[1 + rest[0] :]
            loop.run_forever()
    loop.run_forever()
    master.cancel()
    loop.run_forever()
    with suppress(asyncio.CancelledError):
        master.result()
    store.expire(1e300)
    held = sum(each.end - each.start for each in store.held())
    assert len(set(left)) == len(left) <= 200 - held
    assert store.room == store.capacity - held and 0 <= store.usable <= held


def _seeds():
    held = wire.StoreMessage(held=[wire.Stretch(block_id=name, end=100) for name in LOTS], nothing_else=True)
    for role, start, name, kind in product(Role, (0, 8, 92, 96), "abc", ("request", "reply", "gone")):
        order = {"master": f"{role.peer}-app", "slave": f"{role}-app", "keys": 2, "key_bytes": 4}
        allotment = wire.Allotment(
            number=1, stretches=[wire.Stretch(block_id=name, start=start, end=start + 8)], **order
        )
        message = wire.StoreMessage(**{kind: [name] if kind == "gone" else allotment})
        raws = (each.SerializeToString() for each in (held, message, message, held))
        yield bytes([role is Role.BOB]) + b"".join(bytes([len(raw)]) + raw for raw in raws)


SEEDS = {to_store: lambda: [*_seeds()]}
