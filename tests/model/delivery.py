"""The mishaps again, with each secret key delivered, and the stores' messages lost, repeated and forged."""

from collections import Counter, defaultdict
from dataclasses import replace
from unittest import mock

from hypothesis import strategies as st
from hypothesis.stateful import invariant, rule

from keymend.common.delivery.key_store import KeyStore, Order
from keymend.common.wire.transcript import Role
from keymend.v1 import peer_pb2 as wire
from tests.model.history import ALICE, BOB, ROLES, STEPS
from tests.model.mishaps import Mishaps

KEY_BYTES = 8  # enough to tell where in a block's key it lay
FATES = st.sampled_from(["kept", "kept", "lost", "doubled", "replayed", "rewound"])


class GivenTwice(AssertionError):
    pass


class Delivered(Mishaps):
    tally = Counter()  # noqa: RUF012
    serves_applications = True

    def _choose(self, block_id, secret, version):
        if not self._submissions:
            self._begin()
        super()._choose(block_id, secret, version)
        self.blocks = {
            role: replace(block, deliver=secret, refill=False) for role, block in self.blocks.items()
        }
        self._submissions[-1] = self.blocks

    def _begin(self):
        self.taken, self._stored, self._mail, self._fate = defaultdict(list), [], defaultdict(list), "kept"
        self.link.between_stores = self._pass
        put, take = KeyStore.put, KeyStore.take

        def noted_put(store, block_id, name, key):
            self._stored.append(key)
            return put(store, block_id, name, key)

        def noted_take(store, *arguments):
            keys = take(store, *arguments)
            for role, site in self.sites.items():
                self.taken[role] += keys.items() if site.daemon.peer.delivery.store is store else ()
            return keys

        self._exit.enter_context(mock.patch.multiple(KeyStore, put=noted_put, take=noted_take))

    def _pass(self, sender, envelope):
        """Only the next message meets the fate."""
        fate, self._fate = self._fate, "kept"
        self._mail[sender].append(envelope)
        rewound = wire.StoreMessage.FromString(envelope.message)
        for stretch in (*rewound.held, *rewound.request.stretches, *rewound.reply.stretches):
            stretch.start, stretch.end = 0, stretch.end - stretch.start
        return {
            "kept": [envelope],
            "lost": [],
            "doubled": [envelope] * 2,
            "replayed": self._mail[sender],
            "rewound": [wire.Envelope(message=rewound.SerializeToString())],
        }[fate]

    @rule(master=ROLES, fate=FATES, until=st.none() | STEPS)
    def take_a_key(self, master, fate="kept", until=None):
        self.retry(until)
        self._fate = fate
        order = Order(f"{master}-app", f"{master.peer}-app", 1, KEY_BYTES)
        call = self.loop.create_task(self.sites[master].daemon.peer.delivery.keys_for(order))
        call.add_done_callback(lambda _: call.cancelled() or call.exception())
        self.loop.run_forever()
        self.tally["keys given to a master"] += call.done() and not call.exception()

    @rule(role=ROLES)
    def take_restart_and_take(self, role):
        self.take_a_key(role)
        self.crash(role)
        self.take_a_key(role)

    @invariant()
    def no_byte_leaves_a_store_twice_and_no_id_has_two_values(self):
        for taken in self.taken.values():
            places = [
                (whole, whole.find(key)) for _, key in taken for whole in {*self._stored} if key in whole
            ]
            spent = {(whole, at) for whole, start in places for at in range(start, start + KEY_BYTES)}
            self.require(len(spent) == KEY_BYTES * len(taken), GivenTwice("some bytes left twice"))
        both = {*self.taken[ALICE], *self.taken[BOB]}
        self.require(len(both) == len(dict(both)), GivenTwice("an id has two values"))

    def end_in_peace(self):
        super().end_in_peace()
        for role in Role:
            self.take_a_key(role)
        self.no_byte_leaves_a_store_twice_and_no_id_has_two_values()
