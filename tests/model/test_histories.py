"""No site holds a key about which more was said than its report shows, whatever went before."""

import pytest

from keymend.common.block.methods import METHODS
from tests.model.forgers import Style
from tests.model.history import ALICE, BOB, History, explore


def test_random_histories():
    History.tally.clear()
    explore(History, 100)
    assert History.tally["with a key after a retry"] > 20


def a_mock_draws_samples_after_a_lost_close(history):
    history.fail_at("close")
    for _ in range(3):
        history.mock_alice(Style(sample_share=0.5))


def a_mock_asks_for_blocks_of_one_bit(history):
    history.mock_alice(Style(block_bits=1))


def alice_forgets_a_failed_attempt(history):
    history.fail_at("done")
    history.expire(ALICE, whole_ledger=True)


@pytest.mark.parametrize(
    ("story", "method", "holders"),
    [
        *((a_mock_draws_samples_after_a_lost_close, method, [ALICE, BOB]) for method in (*METHODS, "tree")),
        (a_mock_asks_for_blocks_of_one_bit, "winnow", []),
        *((alice_forgets_a_failed_attempt, method, [ALICE, BOB]) for method in (*METHODS, "tree")),
    ],
)
def test_histories_in_which_a_leak_is_easily_missed(story, method, holders):
    history = History()
    history.start(method)
    try:
        story(history)
    finally:
        history.teardown()
    assert [role for role, site in history.sites.items() if site.outcomes] == holders
