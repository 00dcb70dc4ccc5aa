from keymend.bob.stall_budget import StallBudget
from tests.conversation import WORKERS, converse, keys


class Block:
    pass


def test_blocks_share_all_but_their_own_bytes():
    budget, first, second = StallBudget(own_bytes=10, shared_bytes=100), Block(), Block()
    assert [budget.grant(first, size) for size in (60, 60, 50)] == [True, False, True]
    assert [budget.grant(second, size) for size in (10, 1)] == [True, False]
    budget.release(first)
    assert budget.grant(second, 100)
    del second
    assert budget.grant(first, 110)


def test_a_block_that_may_keep_no_decoder_still_reconciles(monkeypatch):
    monkeypatch.setattr(WORKERS, "stall_budget", StallBudget(own_bytes=0, shared_bytes=0))
    alices, bobs = keys(300_000, 0.03)
    talk = converse(alices, bobs, method="ldpc-fast", qber_hint=0.02)
    assert talk.keys == (alices, alices)
    assert talk.report.round_trips > 2
