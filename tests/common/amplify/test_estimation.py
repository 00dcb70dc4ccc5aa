"""The bounds on the entropy, against values that were worked out apart from keymend."""

import math
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import hypergeom

from keymend import bounds
from keymend.common.amplify import sampling
from keymend.common.amplify.decoy import DecoySource
from keymend.common.amplify.estimation import estimate
from keymend.common.amplify.length import Terms
from keymend.common.amplify.protocols import Decoy
from keymend.common.entropy import binary_entropy

SOURCE = (0.5, 0.1, 0.0002), (0.7, 0.2, 0.1)
COUNTS = (9_450_000, 548_000, 2000), (945_000, 54_800, 200), (14_300, 900, 95)
CLAMPED = (0.5, 0.1, 0), (0.7, 0.2, 0.1), (2_200_000, 130_000, 100), (550_000, 32_000, 30), (11_000, 650, 15)
ONE_DECOY = (0.4, 0.13), (0.7, 0.3), (8_780_000, 1_220_000), (975_000, 135_600), (9800, 1460)
KEY_ERRORS = 88_000, 13_100


def test_two_decoys():
    found = estimate(Decoy(*SOURCE), *COUNTS)
    assert (found.key_vacuum_events, found.key_single_photons, found.test_single_photons) == pytest.approx(
        (0, 5_599_809.698, 448_630.411), abs=1e-3
    )
    # As in KlenM/Finite-key-Decoy-state-QKD. A bound on a count that could go below 0 gave 651,548.
    as_printed = bounds.decoy(*CLAMPED, tails="paper")
    assert as_printed == (pytest.approx(815_363, abs=0.5), 1e-10 / 21)
    assert 0.997 < bounds.decoy(*CLAMPED).entropy_bits / as_printed.entropy_bits < 0.998
    assert bounds.decoy(*map(np.array, CLAMPED)) == bounds.decoy(*CLAMPED)


def test_one_decoy():
    """As in the simulator of Wiesemann et al."""
    found = estimate(Decoy(*ONE_DECOY[:2]), *ONE_DECOY[2:], KEY_ERRORS)
    counts = found.key_single_photons, found.test_single_photons, found.test_single_photon_errors
    assert counts == pytest.approx((6_284_507.17, 653_397.10, 14_466.37), abs=0.01)
    assert found.phase_error_rate == pytest.approx(0.02873416, abs=1e-8)
    terms = Terms(*bounds.decoy(*ONE_DECOY, key_errors=KEY_ERRORS))
    assert terms.entropy_bits - terms.hashing_bits == pytest.approx(5_102_850.5, abs=0.1)


def test_one_decoy_does_not_choose_its_intensity_with_hindsight():
    bound = partial(bounds.decoy, *ONE_DECOY, key_errors=(8000, 30_000))
    assert bound().entropy_bits < 0.99 * bound(tails="paper").entropy_bits


def test_before_correction_one_decoy_gives_the_most_that_it_could_even_where_dark_counts_abound():
    source, counts = (
        Decoy((0.5, 0.1), (0.6, 0.4)),
        ((1_202_884, 267_466), (220_123, 49_393), (18_290, 12_313)),
    )
    before, after = estimate(source, *counts), estimate(source, *counts, (100_000, 67_000))
    assert after.key_single_photons < before.key_single_photons <= sum(counts[0])


def test_a_bound_for_bits_sifted_elsewhere_asks_for_a_random_subset():
    assert "random subset" in bounds.bb84.__doc__


def test_a_threshold_fixes_the_entropy():
    assert [bounds.decoy(*CLAMPED, entropy_bits=each).entropy_bits for each in (8e5, 9e5)] == [8e5, 0]


def test_expected_counts_and_a_clean_test_will_do():
    expected = [np.array(counts) + 0.25 for counts in CLAMPED[2:]]
    assert bounds.decoy(*CLAMPED[:2], *expected) == pytest.approx(bounds.decoy(*CLAMPED), rel=1e-3)
    assert bounds.decoy(*CLAMPED[:4], (0, 0, 0)).entropy_bits > bounds.decoy(*CLAMPED).entropy_bits


@pytest.mark.parametrize("epsilon", [0.1, 1e-3, 1e-10 / 21])
@pytest.mark.parametrize(
    ("key", "test", "errors"),
    [(300, 200, 0), (5000, 800, 20), (1_200_000, 250_000, 9000), (2000, 90_000, 900)],
)
def test_the_tail_is_rigorous_and_tight(key, test, errors, epsilon):
    hidden = round(key * sampling.hypergeometric(key, test, errors, epsilon))

    def chance(hidden):
        return hypergeom.cdf(errors, key + test, hidden + errors, test)

    assert chance(hidden) <= epsilon**2 < chance(hidden - 1) * 1.2
    assert hidden / key <= sampling.serfling(key, test, errors, epsilon) + 1 / key


def test_the_papers_term_claims_too_much():
    key, test, errors, epsilon = 1_200_000, 250_000, 9000, 1e-10 / 21
    hidden = math.ceil(key * sampling.lims_approximation(key, test, errors, epsilon))
    assert hypergeom.cdf(errors, key + test, hidden + errors, test) > 10 * epsilon**2


@given(st.floats(1e-4, 0.1), st.floats(1e-6, 1e-4), st.floats(0.001, 0.03))
def test_decoy_estimates_are_safe_and_close_on_a_known_channel(transmission, dark, misalignment):
    """With so many pulses, dark counts show as vacuum events too."""
    source, pulses = DecoySource(*SOURCE), 1e16
    signals = [(1 - dark) * (1 - math.exp(-mean * transmission)) for mean in source.intensities]
    pairs = list(zip(source.probabilities, signals, strict=True))
    detections = [round(pulses * p * (dark + signal)) for p, signal in pairs]
    errors = [round(pulses * p * (dark / 2 + misalignment * signal)) for p, signal in pairs]
    found = estimate(Decoy(*SOURCE, 21e-11), detections, detections, errors)
    one = dark + (1 - dark) * transmission
    vacuum = pulses * source.chance_of(0) * dark
    # The weakest intensity is not quite empty, which can hide few dark counts.
    assert (0.5 * vacuum if dark > 1e-4 * transmission else 0) <= found.key_vacuum_events <= vacuum
    assert 0.9 < found.key_single_photons / (pulses * source.chance_of(1) * one) <= 1
    assert 1 <= found.phase_error_rate / ((dark / 2 + misalignment * (one - dark)) / one) < 1.25
    entropy = found.key_vacuum_events + found.key_single_photons * (
        1 - binary_entropy(found.phase_error_rate)
    )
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
        (partial(bounds.bb84, test_errors=0.5), (1000, 100, 0.02), "whole counts"),
        (bounds.bb84, (1000, 100, 2), "fraction"),
        (bounds.bb84, (1000, 100, math.nan), "fraction"),
        (bounds.bb84, (1000, 100, 0.02, 0), "epsilon_sec"),
        (bounds.decoy, ((0.1, 0.5, 0), SOURCE[1], *COUNTS), "a > b \\+ c"),
        (bounds.decoy, (SOURCE[0], (70, 20, 10), *COUNTS), "add up to 1"),
        (bounds.decoy, (SOURCE[0][:2], SOURCE[1], *COUNTS), "two or three of each"),
        (bounds.decoy, (*SOURCE, (-1, 5, 5), *COUNTS[1:]), "counts"),
        (bounds.decoy, (*SOURCE, *COUNTS[:2], (1, 1, 201)), "more test_errors"),
        (partial(bounds.decoy, tails="paper"), (*SOURCE, *COUNTS[:2], (0, 0, 0)), "some errors"),
        (partial(bounds.decoy, tails="loose"), (*SOURCE, *COUNTS), "rigorous"),
        (bounds.decoy, ONE_DECOY, "needs key_errors"),
        (bounds.decoy, (*SOURCE, *ONE_DECOY[2:]), "3 of each count"),
        (bounds.decoy, ((0.4, 0), *ONE_DECOY[1:]), "a > b > 0"),
        (bounds.decoy, (*SOURCE, (548_000, 9_450_000, 2000), *COUNTS[1:]), "no channel"),
    ],
)
def test_bad_counts_are_refused(bound, arguments, cause):
    with pytest.raises(ValueError, match=cause):
        bound(*arguments)
