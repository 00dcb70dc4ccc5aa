"""Bits that come again cut, joined or shifted give no second key, and no undercount."""

from unittest import mock

import pytest

from keymend.common.leakage.relatives import Matches, RecentBlocks
from keymend.common.state import anchors
from tests.model.history import ALICE, BOB, SecondKey, Undercount, explore
from tests.model.recut import Recut


def test_random_histories():
    Recut.tally.clear()
    explore(Recut, 40, shrink=False)
    assert Recut.tally["with a secret key"] > 10 and Recut.tally["with a key after a retry"] > 10


def both_sites_restart_after(step):
    history = Recut()
    history.start("ldpc")
    try:
        history.retry(step)
        history.crash(ALICE)
        history.crash(BOB)
        history.take_another_id()
    finally:
        history.teardown()
    return len({outcome.attempt for outcome in history.sites[BOB].outcomes})


@pytest.mark.parametrize("step", [None, "accept"])
def test_the_model_finds_a_ledger_without_anchors(step):
    assert both_sites_restart_after(step) == 1
    with (
        mock.patch.object(anchors, "store", lambda *_: None),
        mock.patch.object(RecentBlocks, "meet", lambda *given: Matches({given[-1]})),
        pytest.raises((SecondKey, Undercount)),
    ):
        both_sites_restart_after(step)
