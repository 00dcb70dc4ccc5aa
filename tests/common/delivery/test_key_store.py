"""Whatever a key store is asked, no byte leaves twice, and its counts hold."""

from contextlib import suppress
from itertools import count

import pytest
from hypothesis import given
from hypothesis import strategies as st

from keymend.common.delivery import key_store
from keymend.common.delivery.key_store import KeyStore, Order, Refusal, Stretch
from keymend.common.errors import BlockError

IDS = st.sampled_from("abc")
STRETCHES = st.builds(
    lambda name, at, size: Stretch(name, at, at + size), IDS, st.integers(0, 6), st.integers(-1, 3)
)
STEPS = st.one_of(
    st.tuples(st.sampled_from(["claim", "put", "drop", "keep_claim"]), IDS),
    st.tuples(st.just("share"), IDS, st.integers(0, 2)),
    st.tuples(st.sampled_from(["plan", "expire"]), st.integers(1, 3)),
    st.tuples(st.just("take"), st.lists(STRETCHES, min_size=1, max_size=2), st.booleans()),
)


def filled(*sizes):
    store = KeyStore(1000)
    for number, size in enumerate(sizes):
        store.claim(str(number), size, "alice")
        store.put(str(number), bytes([number]), bytes(range(100 * number, 100 * number + size)))
        store.share(str(number), 0)
    return store


@given(st.lists(STEPS, min_size=20, max_size=30))
def test_no_byte_leaves_twice(steps):
    store, fresh, keys = KeyStore(20), count(), []

    def take(stretches, aside):
        order = Order("master", "slave", 1, sum(end - start for _, start, end in stretches))
        taken = store.take(order, stretches)
        if aside:
            store.unclaimed.set_aside(order, taken, 5)
            assert store.unclaimed.collect("master", "slave", [*taken], 0) == taken
        keys.extend(taken.items())

    actions = {
        "claim": lambda name: store.claim(name, 8, "alice"),
        "put": lambda name: store.put(name, bytes([next(fresh)]), bytes(next(fresh) for _ in range(7))),
        "keep_claim": lambda name: store.has_claim(name) and store.keep_claim(name, 2),
        "plan": lambda size: take(store.plan(Order("master", "slave", 1, size)), False),
        "take": take,
    }
    for name, *arguments in [(step, each) for each in "ab" for step in ("claim", "put")] + steps:
        with suppress(Refusal, BlockError):
            actions.get(name, getattr(store, name))(*arguments)
        held = sum(end - start for _, start, end in store.held())
        assert store.room == 20 - held - 8 * sum(map(store.has_claim, "abc")) >= 0 <= store.usable <= held
    values = b"".join(value for _, value in keys)
    assert len({*values}) == len(values) and len(dict(keys)) == len(keys)


def test_keys_are_cut_from_the_oldest_bytes_across_blocks():
    store, order = filled(5, 10), Order("a", "b", 2, 4)
    assert store.take(order, store.plan(order)) == {
        "5baaf499-5f49-4663-8ac0-aa4e6e7a3dbc": bytes([0, 1, 2, 3]),
        "03991bb0-5168-4a57-8cef-96316a60fa77": bytes([4, 100, 101, 102]),
    }
    assert (store.usable, store.room) == (7, 993)


def test_an_order_that_was_changed_on_the_way_gives_other_ids():
    orders = Order("a", "b", 1, 4), Order("a", "c", 1, 4), Order("c", "b", 1, 4), Order("a", "b", 2, 2)
    ids = [next(iter(filled(9).take(order, [Stretch("0", 0, 4)]))) for order in orders]
    assert len({*ids, *filled(9).take(orders[0], [Stretch("0", 1, 5)])}) == 5


def test_a_key_needs_a_claim():
    assert not (store := filled(5)).put("0", b"", b"again") and not store.put("1", b"", b"other")
    assert store.held() == [("0", 0, 5)]


def test_the_caps_on_blocks_and_unclaimed_keys(monkeypatch):
    monkeypatch.setattr(key_store, "MAX_LOTS", 2)
    monkeypatch.setattr(key_store, "MAX_UNCLAIMED_KEYS", 3)
    store, order = filled(5, 10), Order("a", "b", 2, 1)
    with pytest.raises(BlockError, match="busy"):
        store.claim("2", 1, "alice")
    store.unclaimed.set_aside(order, store.take(order, store.plan(order)), until=5)
    with pytest.raises(Refusal, match="no one has fetched"):
        store.unclaimed.require_room(order)
    store.expire(5)
    assert (len(store.unclaimed), store.unclaimed.expired_bytes, store.room) == (0, 2, 987)
