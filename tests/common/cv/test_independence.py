"""Dependent samples are refused, or charged at least what their mapping leaks; sound ones lose little."""

import numpy as np
import pytest
from scipy.special import logsumexp

from keymend.common import _native
from keymend.common.cv import mapping
from tests.common.cv.impairments import (
    MODULATIONS,
    RECEIVERS,
    SWEPT,
    checked,
    filtered,
    gaussian,
    received,
    recovered,
    ring,
)
from tests.common.cv.test_mapping import STEPS, candidates
from tests.conversation import seeded
from tests.samples import values_of

COUNT = 1 << 17
TIME = np.arange(COUNT)


@pytest.mark.parametrize(("points", "snr"), [(4, 0.5), (8, 1)])
def test_psk_with_dependent_quadratures_is_refused(points, snr):
    random = np.random.default_rng(points)
    measured = received(random, random.choice(ring(points), 4 * COUNT), snr)
    assert "quadratures that depend on each other" in checked(measured).fault.problem


@pytest.mark.parametrize("offset", [1e-5, 0.01, 0.7, np.pi / 4, 2.9])
@pytest.mark.parametrize("phase_noise", [0, 0.02])
def test_unequal_gains_before_carrier_recovery_are_refused(offset, phase_noise):
    random = np.random.default_rng(1)
    measured, _ = recovered(gaussian(random, COUNT), 1, random.normal(offset, phase_noise, COUNT).cumsum())
    assert "orthogonalise the quadratures" in checked(measured).fault.remedy


FAULTS = {
    "skewed quadratures, then turned": lambda y: (y + 0.1 * y.imag) * np.exp(0.3j * TIME),
    "an echo of the conjugate": lambda y: y + 0.04 * np.roll(y, 9).conj(),
    "an echo in one part": lambda y: y + 0.5 * np.roll(y, 5000) * (TIME < COUNT // 8),
    "crosstalk between two of eight ADCs": lambda y: y + 0.1 * np.roll(y.real, 1) * (TIME % 4 == 1),
    "a gain that follows the last symbol": lambda y: y * (1 + 0.2 * np.abs(np.roll(y, 1))),
    "a copy with fresh signs": lambda y: np.where(TIME // 500 % 2, np.roll(y, 500) * np.sign(y.real), y),
    "one switched ADC for both quadratures": lambda y: np.where(abs(y.real) > 2, y.real + 0.1j * y.imag, y),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_other_dependence_is_refused(fault):
    assert checked(FAULTS[fault](gaussian(np.random.default_rng(2), COUNT))).fault


@pytest.mark.parametrize("fault", SWEPT)
def test_every_block_is_refused_or_charged_its_leak(fault):
    random, refused = np.random.default_rng(3), []
    for strength in 0.004, 0.01, 0.016, 0.024, 0.036, 0.2:
        measured, bits = SWEPT[fault](random, gaussian(random, 2 * COUNT), strength)
        found = checked(measured)
        assert found.fault or found.leaked_bits >= bits
        refused.append(bool(found.fault))
    assert not refused[0] and refused[-1]


def test_the_divergence_is_what_a_real_mapping_leaks():
    """Eve knows the filter and the samples before each group, and weighs the 256 signs by them."""
    response = [1, *[0] * 7, 0.2]
    measured, bits = filtered(np.random.default_rng(4).normal(size=1 << 17), response)
    random = seeded()
    key, message = mapping.draw_mapping(mapping.standardised(values_of(measured)), measured.size, random)
    white = np.fft.ifft(np.fft.fft(measured) / np.fft.fft(response, measured.size)).real
    implied = candidates(np.frombuffer(message, np.int8).reshape(-1, 8) / STEPS) * measured.std()
    scores = np.einsum("gck,gk->gc", implied, (measured - white).reshape(-1, 8))
    right = scores[np.arange(len(scores)), key.octets()]
    assert (right - logsumexp(scores, axis=1) + np.log(256)).sum() / np.log(2) == pytest.approx(bits, rel=0.1)


@pytest.mark.parametrize("modulation", MODULATIONS)
@pytest.mark.parametrize("size", [512, 1031, 20_000, 300_001])
def test_sound_samples_are_charged_little(modulation, size):
    random = np.random.default_rng(size)
    for receiver in RECEIVERS.values():
        for snr in (0.16, 10) if size < 100_000 else (1,):
            measured = received(random, MODULATIONS[modulation](random, size // 2 + 1), snr).astype(complex)
            found = checked(receiver(measured.view(float)[:size] / np.sqrt(1 + snr)))
            assert found.fault is None and 0 < found.leaked_bits < 1200


def test_a_long_sound_block_is_charged_little_though_its_gain_drifts():
    measured = gaussian(np.random.default_rng(5), 1 << 21)
    assert 500 < checked(measured * np.linspace(0.8, 1.2, measured.size)).leaked_bits < 1200


def test_a_filters_weak_correlation_is_charged_and_not_refused():
    measured, bits = filtered(gaussian(np.random.default_rng(6), 1 << 21), [1, 0.01])
    assert bits < checked(measured).leaked_bits < 2000


def test_the_scores_are_the_means_of_what_the_mapping_is_made_of():
    standard = mapping.standardised(values_of(np.exp(np.rint(np.random.default_rng(7).normal(size=4096)))))
    random = seeded()
    i, q = np.array([mapping.gaussianised(standard, random) for _ in range(400)]).reshape(400, -1, 2).T
    means = np.mean([i, q, (i**2 - 1) / np.sqrt(2), (q**2 - 1) / np.sqrt(2), i * q], axis=2)
    assert np.abs(_native.survey(standard)[0] - means.ravel()).mean() < 0.04


def test_a_short_coarse_block_may_have_a_place_that_never_varies():
    measured = 1.0 * (np.random.default_rng(8).normal(size=512) > 1)
    measured[3::8] = 0
    assert checked(measured).fault is None
