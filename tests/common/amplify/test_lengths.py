"""Key lengths against values that were worked out apart from keymend."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from keymend import bounds
from keymend.common.amplify.length import Terms, sample_error_bits
from keymend.common.entropy import binary_entropy


def test_leftover_hashing():
    assert Terms(500_000, 1e-10, leak_budget=0).hashed_bits(0) == 499_935
    assert Terms(500_000, 1e-10, leak_budget=9000).hashed_bits(10) == 499_935 - 9000
    assert Terms(500_000, 1e-10).hashed_bits(9000) == 499_935 - 9000 - 56


@pytest.mark.parametrize(
    ("n", "k", "leak", "mu", "length"),
    [
        (10**6, 10**5, 151_000, 0.01638707672, 623_419),
        (10**5, 10**4, 15_500, 0.05182281848, 47_124),
        (10**4, 10**3, 1700, 0.1639518624, 1307),
    ],
)
def test_ideal_bb84(n, k, leak, mu, length):
    bound = bounds.bb84(n, k, 0.02, 1e-10)
    assert bound == (pytest.approx(n * (1 - binary_entropy(0.02 + mu)), rel=1e-9), 5e-11)
    assert Terms(*bound, leak_budget=leak + 40).hashed_bits(leak + 40) == length
    assert bounds.bb84(np.int32(n), np.int32(k), 0.02, test_errors=k // 50) == bound


def test_ideal_bb84_gives_nothing_past_its_limits():
    assert bounds.bb84(10**6, 50, 0.02).entropy_bits == 0
    assert bounds.bb84(10**6, 10**5, 0.02, test_errors=2001).entropy_bits == 0


@given(st.integers(1, 3000), st.data())
def test_a_samples_errors_are_charged_enough_to_name_them(size, data):
    errors = data.draw(st.integers(0, size))
    assert 2 ** sample_error_bits(size, errors) >= (size + 1) * math.comb(size, errors)
