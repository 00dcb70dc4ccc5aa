"""Links with a known fault, and what their mapping leaks to someone who knows the fault."""

import numpy as np

from keymend.common.cv import mapping
from keymend.common.cv.independence import dependence_in
from tests.samples import values_of


def checked(measured):
    held = values_of(measured)
    return dependence_in(held, mapping.standardised(held))


def gaussian(random, count):
    """Complex symbols, with a variance of 1 in each quadrature."""
    return random.standard_normal(2 * count, np.float32).view(np.complex64)


def qam(random, count, levels):
    steps = np.arange(levels) - (levels - 1) / 2
    return random.choice((steps / steps.std()).astype(np.float32), 2 * count).view(np.complex64)


def ring(points, turn=0.0):
    return np.sqrt(2) * np.exp(1j * (2 * np.pi * np.arange(points) / points + turn))


MODULATIONS = {
    "Gaussian": gaussian,
    "diagonal QPSK": lambda random, count: qam(random, count, 2),
    "16-QAM": lambda random, count: qam(random, count, 4),
    "256-QAM": lambda random, count: qam(random, count, 16),
}


def received(random, sent, snr):
    return np.sqrt(snr) * sent + gaussian(random, sent.size)


def filtered(y, response):
    """Returns white samples through a filter, and the bits by which they then diverge from white ones."""
    spectrum = np.fft.fft(response, y.size)
    power = np.abs(spectrum) ** 2
    out = np.fft.ifft(np.fft.fft(y) * spectrum)
    bits = -np.log2(power / power.mean()).sum()
    return (out, bits) if np.iscomplexobj(y) else (out.real, bits / 2)


def recovered(y, decibels, phase):
    """Returns symbols that met unequal gains and were then turned, and their divergence in bits."""
    gain = 10 ** (decibels / 20)
    return (gain * y.real + 1j * y.imag) * np.exp(1j * phase), y.size * np.log2((gain + 1 / gain) / 2)


def constellation_bits(points, snr, count):
    """The mutual information of I and Q over `count` symbols, by numerical integration."""
    grid = np.linspace(-9, 9, 241)
    of_i, of_q = (
        np.exp(-((grid - np.sqrt(snr) * part[:, None]) ** 2) / 2) for part in (points.real, points.imag)
    )
    joint = of_i.T @ of_q
    joint /= joint.sum()
    return count * (joint * np.log2(joint / np.outer(joint.sum(axis=1), joint.sum(axis=0)))).sum()


def _echo(lag, size):
    return np.append(np.eye(1, lag), size)


def _tail(random, lags, size):
    return np.append(1, size * random.choice([-1, 1], lags) / np.sqrt(lags))


def _tones(random, y, count, size):
    phases = (random.uniform(0, 6) * np.arange(y.size) + random.uniform(0, 6) for _ in range(count))
    out = y + size * np.sqrt(2 / count) * sum(np.exp(1j * phase) for phase in phases)
    return out, y.size * size**2 / np.log(2)


def _imbalance(random, y, size, phase_noise):
    return recovered(y, 8.7 * size, random.normal(random.uniform(0, 3), phase_noise, y.size).cumsum())


def _ring(random, y, size, points):
    snr = np.sqrt(2 * size)
    return np.sqrt(snr) * random.choice(points, y.size) + y, constellation_bits(points, snr, y.size)


def _ripple(random, y, size):
    gains = 1 + size * np.cos(random.uniform(0.5, 3) * np.arange(2 * y.size))
    return y.view(np.float32) * gains, -np.log2(gains**2 / np.mean(gains**2)).sum() / 2


def _ramp(random, y, size):
    offsets = size * np.sqrt(3) * (np.arange(2 * y.size) % (1 << 18) / (1 << 17) - 1)
    return y.view(np.float32) + offsets, y.size * size**2 / np.log(2)


def _interleaved(random, y, offset, gain):
    offsets, gains = (np.resize(size * random.choice([-1, 1], 256), 2 * y.size) for size in (offset, gain))
    return y.view(np.float32) * (1 + gains) + offsets, y.size * (offset**2 + 2 * gain**2) / np.log(2)


def _distorted(random, y, size):
    out, bits = filtered(y.view(np.float32), _echo(3, size))
    return np.exp(out), bits


# Each takes a generator, white symbols and a strength. It returns the samples, and their divergence in bits
# from independent ones given the fault's parameters, which is at least what the mapping leaks.
SWEPT = {
    "neighbours": lambda random, y, size: filtered(y.view(np.float32), _echo(1, size)),
    "a turned echo": lambda random, y, size: filtered(y, _echo(700, 1j * size)),
    "a far echo": lambda random, y, size: filtered(y, _echo(15_000, size)),
    "a short tail": lambda random, y, size: filtered(y, _tail(random, 20, size)),
    "a long tail": lambda random, y, size: filtered(y, _tail(random, 2000, size)),
    "correlation, then distortion": _distorted,
    "a tone": lambda random, y, size: _tones(random, y, 1, size),
    "three tones": lambda random, y, size: _tones(random, y, 3, size),
    "a drifting offset": _ramp,
    "offsets of 256 ADCs": lambda random, y, size: _interleaved(random, y, size, 0),
    "gains of 256 ADCs": lambda random, y, size: _interleaved(random, y, 0, size),
    "unequal gains": lambda random, y, size: _imbalance(random, y, size, 0),
    "unequal gains and phase noise": lambda random, y, size: _imbalance(random, y, size, 0.01),
    "a rippling gain": _ripple,
    "QPSK on the axes": lambda random, y, size: _ring(random, y, size, ring(4)),
    "QPSK a little turned": lambda random, y, size: _ring(random, y, 2 * size, ring(4, 0.6)),
    "8-PSK": lambda random, y, size: _ring(random, y, 2 * size, ring(8)),
    "3-PSK": lambda random, y, size: _ring(random, y, size / 4, ring(3)),
}


def _ramped(y):
    """From -1 to 1 over the block, or over 2^22 samples if the block is shorter."""
    return np.linspace(-1, 1, y.size) * min(1, y.size / 2**22)


# What a sound receiver may do to independent real samples.
RECEIVERS = {
    "nothing": lambda y: y,
    "an 8-bit ADC with an offset": lambda y: np.rint(25 * y + 130).clip(0, 255),
    "a coarse ADC": np.rint,
    "one bit": lambda y: 1.0 * (y > 0),
    "one lopsided bit": lambda y: 1.0 * (y > 1),
    "saturation": lambda y: y.clip(-0.8, 1.5),
    "long tails": lambda y: y**3,
    "unequal quadratures": lambda y: y * np.resize([1, 5], y.size),
    "slow drift": lambda y: y * (1 + 0.1 * _ramped(y)) + 0.1 * _ramped(y),
    "slow drift and a coarse ADC": lambda y: np.rint(y * (1 + 0.1 * _ramped(y)) + 0.1 * _ramped(y)),
}
