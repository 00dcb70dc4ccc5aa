"""What Alice expects of the next block."""

import pytest

from keymend.common.amplify.length import Terms
from keymend.common.bits import BitString
from keymend.common.leakage.account import Limits
from keymend.common.session.attempt import Attempt, Context
from keymend.common.session.forecast import (
    forecast_for,
    from_blocks,
    is_trial_due,
    record_barren,
    record_qber,
)
from tests.conversation import block_from, converse, keys

BITS = 100_000


def after(*qbers):
    memory = {}
    for qber in qbers:
        record_qber(memory, round(qber * BITS), BITS)
    return from_blocks(tuple(memory["blocks"]))


def test_a_cold_link_has_no_forecast():
    assert forecast_for(Attempt(block_from("b", BitString(b"k", 8)), Context(Limits(), {}))).qber is None


def test_a_steady_link_is_averaged():
    forecast = after(*[0.0195, 0.0205] * 20)
    assert forecast.qber == pytest.approx(0.02, rel=0.005) and forecast.spread < 0.02


def test_a_drift_is_followed():
    assert after(*(0.01 * 1.04**block for block in range(30))).qber == pytest.approx(
        0.01 * 1.04**29, rel=0.01
    )


def test_a_rise_is_distrusted_until_it_ends_or_lasts():
    calm = [0.02] * 10
    spike = after(*calm, 0.08, 0.08)
    assert spike.qber is None and (spike.lowest, spike.highest) == pytest.approx((0.02, 0.08), rel=0.01)
    assert after(*calm, 0.08, 0.08, 0.02).qber == pytest.approx(0.02, rel=0.01)
    assert after(*calm, *[0.08] * 40).qber == pytest.approx(0.08, rel=0.01)


def test_a_link_that_keeps_jumping_is_not_guessed_at():
    assert after(*[0.04, 0.01] * 10).qber is None


def test_a_fall_is_believed_at_once():
    assert after(*[0.08] * 10, 0.02).qber == pytest.approx(0.02, rel=0.01)


def test_no_errors_are_a_low_forecast():
    assert 0 < after(0, 0, 0).qber < 1e-4


@pytest.mark.parametrize("earlier", [(0.02, 0), (0.02, 0, 0.02), (0, 0, 0), (0.0002, 0.02)])
@pytest.mark.parametrize("qber", [0.08, 0.14])
def test_a_block_with_hardly_any_errors_leaves_later_ones_no_worse_than_cold(earlier, qber):
    memory = {}
    for each in earlier:
        record_qber(memory, round(each * BITS), BITS)
    later, cold = (converse(*keys(BITS, qber), history=each).report for each in (memory, None))
    assert later.leaked_bits == cold.leaked_bits


def test_a_quiet_link_keeps_its_own_range():
    forecast = after(0.0005, 0.004)
    assert (forecast.lowest, forecast.highest) == pytest.approx((0.0005, 0.004), rel=0.02)


# Without a budget the blocks are refused unspent. With one, they fail only after parities were told.
@pytest.mark.parametrize(("terms", "failed"), [(Terms(30_000), 7), (Terms(80_000, 1e-10, 13_300), 2)])
def test_a_link_recovers_if_its_forecast_is_too_high_for_any_key(terms, failed):
    memory = {}
    for _ in range(5):
        record_qber(memory, 8000, BITS)
    talks = [converse(*keys(BITS, 0.01, n), history=memory, terms=(terms, terms), seed=n) for n in range(12)]
    assert [talk.error is None for talk in talks] == [False] * failed + [True] * (12 - failed)


@pytest.mark.parametrize(
    ("bits", "options", "reason"),
    [
        (700_000, {"method": "ldpc-fast", "terms": [Terms(256_000)] * 2}, "no_secret_key"),
        (BITS, {"max_reveals": 0}, "reveal_limit"),
        (1 << 20, {"method": "polar", "max_reveals": 1}, "reveal_limit"),
    ],
)
def test_a_link_recovers_if_its_forecast_is_too_low_for_any_key(bits, options, reason):
    memory = {}
    for _ in range(5):
        record_qber(memory, bits // 50, bits)
    talks = [converse(*keys(bits, 0.06, n), history=memory, seed=n, **options) for n in range(6)]
    assert [talk.error and talk.error.reason for talk in talks] == [reason] * 2 + [None] * 4


def test_a_trial_probes_a_hint_that_the_last_corrected_block_bore_out():
    memory, terms = {}, [Terms(80_000, 1e-10, 33_000)] * 2
    record_qber(memory, 1000, BITS)
    talks = [
        converse(*keys(BITS, 0.05, n), history=memory, seed=n, terms=terms, qber_hint=0.01) for n in range(6)
    ]
    assert [talk.error and talk.error.reason for talk in talks] == ["leak_budget"] * 2 + [None] * 4


def test_the_last_reveal_of_a_long_cold_block_allows_for_its_splits():
    talks = [converse(*keys(1 << 20, 0.05, n), seed=n, max_reveals=3) for n in range(12)]
    assert sum(talk.error is None for talk in talks) >= 10


def test_trials_outlast_the_blocks_that_were_under_way_but_not_a_failure_of_their_own():
    memory, due = {}, []
    for was_trial in False, False, False, False, True, False:
        record_barren(memory, spent=True, was_trial=was_trial)
        due.append(is_trial_due(memory))
    assert due == [False, True, True, True, False, False]


def test_a_block_that_may_be_joined_ends_the_trials():
    memory, due = {}, []
    for _ in range(16):
        record_barren(memory, spent=False, was_trial=False)
        due.append(is_trial_due(memory))
    assert due == ([False] * 6 + [True, False]) * 2


def test_a_hint_over_the_limit_is_named_to_both_sites():
    talk = converse(*keys(BITS, 0.02), qber_hint=0.2)
    assert talk.error.reason == "qber_limit" and talk.alice.account.disclosed_bits == 0
    assert talk.error.for_peer() == (
        "qber_hint is 20.0%, over the limit of 15.0%",
        "submit the block again with a lower hint, or none",
    )
