"""Key lengths against values that were worked out apart from keymend."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from keymend import bounds
from keymend.common.amplify.decoy import Source, estimate
from keymend.common.amplify.length import Terms, sample_error_bits
from keymend.common.entropy import binary_entropy

SOURCE = (0.5, 0.1, 0.0002), (0.7, 0.2, 0.1)
COUNTS = (9_450_000, 548_000, 2000), (945_000, 54_800, 200), (14_300, 900, 95)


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


def test_decoy_states():
    found = estimate(Source(*SOURCE), *COUNTS, 1e-10 / 21)
    assert found.key_vacuum == 0
    assert (found.key_single, found.test_single) == pytest.approx((5_599_809.698, 448_630.411), abs=1e-3)
    assert found.phase_error_rate == pytest.approx(0.0597333917, abs=1e-10)
    entropy, epsilon_pa = bounds.decoy(*SOURCE, *COUNTS, 1e-10)
    terms = Terms(entropy - math.log2(2 / 1e-12), epsilon_pa, leak_budget=1_220_000)
    assert terms.hashed_bits(0) == 2_551_845
    assert bounds.decoy(*map(np.array, (*SOURCE, *COUNTS))) == (entropy, epsilon_pa)


@given(st.floats(1e-4, 0.1), st.floats(1e-6, 1e-4), st.floats(0.001, 0.03))
def test_decoy_estimates_are_safe_and_close_on_a_known_channel(transmission, dark, misalignment):
    """With so many pulses, dark counts show as vacuum events too."""
    source, pulses = Source(*SOURCE), 1e16
    signals = [(1 - dark) * (1 - math.exp(-mean * transmission)) for mean in source.intensities]
    pairs = list(zip(source.probabilities, signals, strict=True))
    detections = [round(pulses * p * (dark + signal)) for p, signal in pairs]
    errors = [round(pulses * p * (dark / 2 + misalignment * signal)) for p, signal in pairs]
    found = estimate(source, detections, detections, errors, 1e-11)
    one = dark + (1 - dark) * transmission
    vacuum = pulses * source.chance_of(0) * dark
    # The weakest intensity is not quite empty, which can hide few dark counts.
    assert (0.5 * vacuum if dark > 1e-4 * transmission else 0) <= found.key_vacuum <= vacuum
    assert 0.9 < found.key_single / (pulses * source.chance_of(1) * one) <= 1
    assert 1 <= found.phase_error_rate / ((dark / 2 + misalignment * (one - dark)) / one) < 1.25
    entropy = found.key_vacuum + found.key_single * (1 - binary_entropy(found.phase_error_rate))
    assert bounds.decoy(*SOURCE, detections, detections, errors, 21e-11)[0] == pytest.approx(
        entropy - 148.2, abs=0.1
    )


def test_decoy_states_give_nothing_from_too_few_counts_or_too_many_errors():
    assert bounds.decoy(*SOURCE, (9450, 548, 2), (945, 55, 0), (14, 1, 0)).entropy_bits == 0
    assert bounds.decoy(*SOURCE, *COUNTS[:2], (400_000, 27_000, 100)).entropy_bits == 0


@pytest.mark.parametrize(
    ("bound", "arguments", "cause"),
    [
        (bounds.bb84, (1000, 0, 0.02), "at least 1"),
        (bounds.bb84, (1000.5, 100, 0.02), "counts"),
        (bounds.bb84, (1000, 100, 2), "fraction"),
        (bounds.bb84, (1000, 100, math.nan), "fraction"),
        (bounds.bb84, (1000, 100, 0.02, 0), "epsilon_sec"),
        (bounds.decoy, ((0.1, 0.5, 0), SOURCE[1], *COUNTS), "a > b \\+ c"),
        (bounds.decoy, (SOURCE[0], (70, 20, 10), *COUNTS), "add up to 1"),
        (bounds.decoy, (SOURCE[0][:2], SOURCE[1], *COUNTS), "three of each"),
        (bounds.decoy, (*SOURCE, (-1, 5, 5), *COUNTS[1:]), "counts"),
        (bounds.decoy, (*SOURCE, *COUNTS[:2], (1, 1, 201)), "more test_errors"),
        (bounds.decoy, (*SOURCE, *COUNTS[:2], (0, 0, 0)), "some errors"),
        (bounds.decoy, (*SOURCE, (548_000, 9_450_000, 2000), *COUNTS[1:]), "no channel"),
    ],
)
def test_bad_counts_are_refused(bound, arguments, cause):
    with pytest.raises(ValueError, match=cause):
        bound(*arguments)


@given(st.integers(1, 3000), st.data())
def test_a_samples_errors_are_charged_enough_to_name_them(size, data):
    errors = data.draw(st.integers(0, size))
    assert 2 ** sample_error_bits(size, errors) >= (size + 1) * math.comb(size, errors)
