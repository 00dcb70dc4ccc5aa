"""Loops and copies are found at either site, and a small alphabet or a correlated sender is left alone."""

import numpy as np
import pytest
from scipy import signal

from keymend.common import _native
from keymend.common.cv.repetition import repetition_in
from tests.common.cv.impairments import MODULATIONS, checked, gaussian
from tests.samples import values_of

COUNT = 1 << 15


def at_sender(sent):
    return repetition_in(values_of(sent))


def copied(random, x, length, change=lambda window: window):
    first, second = random.integers(x.size // 2 - length, size=2) + np.array([0, x.size // 2])
    x[second : second + length] = change(x[first : first + length])
    return x


@pytest.mark.parametrize("modulation", MODULATIONS)
@pytest.mark.parametrize("period", [3, 16, 127, 1000, COUNT // 8, COUNT // 2, COUNT - 1001])
@pytest.mark.parametrize("kind", [np.complex64, np.float32])
def test_a_generator_that_loops_is_refused(modulation, period, kind):
    sent = MODULATIONS[modulation](np.random.default_rng(period), COUNT).view(kind)
    assert at_sender(np.resize(sent[:period], COUNT))


@pytest.mark.parametrize("period", range(2, 12))
def test_a_short_loop_in_part_of_a_block_is_refused(period):
    sent = gaussian(np.random.default_rng(period), COUNT)
    sent[9000:10_000] = np.resize(sent[9000 : 9000 + period], 1000)
    assert "repeat themselves" in at_sender(sent)


@pytest.mark.parametrize("loops", [2, 8])
def test_a_loop_in_a_long_block_is_refused(loops):
    sent = np.tile(gaussian(np.random.default_rng(loops), (1 << 21) // loops), loops)
    assert "repeat themselves" in at_sender(sent)


CHANGES = {
    "exactly": lambda window: window,
    "negated": np.negative,
    "conjugated": np.conj,
    "turned by a right angle": lambda window: 1j * window,
    "louder, with an offset": lambda window: 1.3 * window + 0.2,
    "quieter and negated": lambda window: -0.3 * window,
    "in one quadrature": lambda window: window.real + 1j * np.random.default_rng(0).permutation(window.imag),
}


@pytest.mark.parametrize("modulation", MODULATIONS)
@pytest.mark.parametrize("change", CHANGES)
def test_a_copy_is_found_at_any_offset(modulation, change):
    random = np.random.default_rng(1)
    for _ in range(5):
        sent = copied(random, MODULATIONS[modulation](random, COUNT), 1000, CHANGES[change])
        assert "repeat themselves" in at_sender(sent)


@pytest.mark.parametrize(("size", "length"), [(1 << 20, 1 << 14), (1 << 16, 1001), (4096, 1001)])
@pytest.mark.parametrize("steps", [0.8, 25, 1e6])
def test_a_stale_buffer_is_refused_at_the_receiver(size, length, steps):
    random = np.random.default_rng(size)
    for _ in range(3):
        measured = copied(random, np.rint(steps * random.normal(size=size)), length)
        assert "repeat themselves" in checked(measured).fault.problem


def test_short_copies_are_refused_at_the_receiver():
    random = np.random.default_rng(2)
    assert "repeat themselves" in checked(copied(random, gaussian(random, COUNT), 100)).fault.problem
    measured = gaussian(random, COUNT)
    for _ in range(30):
        copied(random, measured, 16)
    assert "repeat themselves" in checked(measured).fault.problem


@pytest.mark.parametrize("modulation", MODULATIONS)
@pytest.mark.parametrize("stuck", [slice(7000, 7400), slice(7001, 7401, 2), slice(900, None)])
def test_a_sender_that_sticks_is_refused(modulation, stuck):
    sent = MODULATIONS[modulation](np.random.default_rng(3), COUNT).view(np.float32)
    sent[stuck] = sent[stuck.start]
    assert at_sender(sent)


def test_a_sender_that_never_varies_is_refused():
    assert "do not vary" in at_sender(np.full(1000, 1 + 2j))


SENDERS = {
    "independent": lambda x: x,
    "one quadrature": lambda x: x.real + 0j,
    "an echo": lambda x: x + 0.3 * np.roll(x, 1),
    "a short filter": lambda x: np.convolve(x, np.hanning(10)),
    "a low pass": lambda x: signal.lfilter([1], [1, -0.999], x),
    "a high pass": lambda x: signal.lfilter([1], [1, 0.99], x),
    "a strong pilot": lambda x: x + 30 * np.exp(0.25j * np.pi * np.arange(x.size)),
    "held for four symbols": lambda x: np.repeat(x[::4], 4),
    "mostly dark": lambda x: x * (np.random.default_rng(0).random(x.size) < 0.02),
}


@pytest.mark.parametrize("modulation", MODULATIONS)
@pytest.mark.parametrize("sender", SENDERS)
def test_a_sender_that_does_not_repeat_is_left_alone(modulation, sender):
    random = np.random.default_rng(4)
    for count in 256, 1031, 1 << 17:
        assert at_sender(SENDERS[sender](MODULATIONS[modulation](random, count))) is None


def test_the_native_search_gives_the_whole_match():
    numbers = np.random.default_rng(5).integers(-30_000, 30_000, 5000, np.int16)
    numbers[4700:] = numbers[:300]
    assert _native.find_repeats(numbers, 8, 300, 9).tolist() == [0, 4700, 300]
    assert not _native.find_repeats(numbers, 8, 301, 9).size
    assert not _native.find_repeats(numbers[:0], 8, 0, 9).size
    with pytest.raises(ValueError, match="window"):
        _native.find_repeats(numbers, 0, 300, 9)
