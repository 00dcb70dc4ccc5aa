"""The model of docs/rate-control.md."""

import math

import numpy as np
import pytest

from keymend.common.entropy import binary_entropy
from keymend.common.ldpc import rate

QBERS = np.geomspace(0.001, 0.5, 60).tolist()


def test_the_pages_example():
    need, spread = rate.LEAN.need(0.02, 1 << 18), rate.spread(0.02, 1 << 18)
    assert (round(need), round(spread, 3), round(need * math.exp(rate.FIRST_AIM * spread))) == (
        615,
        0.013,
        612,
    )
    assert [round(rate.FIT.shortfall(lag), 3) for lag in (-0.08, 0)] == [0.012, 0.048]


@pytest.mark.parametrize("policy", [rate.LEAN, rate.FAST])
@pytest.mark.parametrize("bits", [300, 20_000, 1 << 20])
def test_the_need_rises_with_the_errors_and_stays_above_the_limit(policy, bits):
    needs = [policy.need(qber, bits) for qber in [0, *QBERS]]
    assert needs == sorted(needs) and needs[0] > 0
    for qber, need in zip(QBERS, needs[1:], strict=True):
        assert need > binary_entropy(qber) * bits / 64 and need > policy.need(qber, bits, entropy_share=0.8)
        assert 0 < rate.spread(qber, bits) < 1


def test_only_a_long_frame_gets_an_ensemble_near_its_threshold():
    assert [rate.LEAN.family(qber, 1 << 20) for qber in (0.001, 0.02, 0.05)] == ["lean", "quiet", "long"]
    assert (rate.LEAN.family(0.02, 1 << 18), rate.FAST.family(0.02, 1 << 20)) == ("lean", "fast")
