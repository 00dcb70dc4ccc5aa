"""No history of faults, retries and forged store messages gives a byte of key out twice."""

import copy
from unittest import mock

import pytest

from keymend.common.delivery.key_store import KeyStore
from tests.model.delivery import Delivered, GivenTwice
from tests.model.history import ALICE, BOB, explore


def test_random_histories():
    Delivered.tally.clear()
    explore(Delivered, 60)
    assert Delivered.tally["keys given to a master"] > 10 and Delivered.tally["with a key after a retry"] > 5


def two_keys_and_then_a_request_for_the_first_bytes():
    history = Delivered()
    history.start("ldpc")
    try:
        history.take_a_key(BOB)
        history.take_a_key(ALICE, "rewound")
        history.no_byte_leaves_a_store_twice_and_no_id_has_two_values()
        return [len(history.taken[role]) for role in (ALICE, BOB)]
    finally:
        history.teardown()


def test_the_model_finds_a_cursor_that_stands_still():
    def still(store, order, stretches, take=KeyStore.take):
        return take(copy.deepcopy(store), order, stretches)

    assert two_keys_and_then_a_request_for_the_first_bytes() == [2, 1]
    with mock.patch.object(KeyStore, "take", still), pytest.raises(GivenTwice):
        two_keys_and_then_a_request_for_the_first_bytes()
