"""What Alice expects of the next block."""

import pytest

from keymend.common.amplify.length import Terms
from keymend.common.bits import BitString
from keymend.common.leakage.account import Limits
from keymend.common.session.attempt import Attempt, Context
from keymend.common.session.forecast import forecast_for, from_blocks, record_qber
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


@pytest.mark.parametrize("terms", [Terms(30_000, 1e-10, None), Terms(80_000, 1e-10, 13_300)])
def test_a_link_recovers_if_its_forecast_is_too_high_for_any_key(terms):
    memory = {}
    for _ in range(5):
        record_qber(memory, 8000, BITS)
    talks = [converse(*keys(BITS, 0.01, n), history=memory, terms=(terms, terms), seed=n) for n in range(12)]
    assert [talk.error is None for talk in talks] == [False] * 7 + [True] * 5
