"""Simulated inputs that are the same on every machine and under every release of NumPy."""

import hashlib

import numpy as np

from keymend import Detections, Samples, Soft


def uniform(label, size):
    return np.frombuffer(hashlib.shake_128(label.encode()).digest(4 * size), "<u4") / 2**32


def coins(label, size, share=0.5):
    return (uniform(label, size) < share).astype(np.uint8)


def gaussian(label, size):
    """Adds up twelve uniform numbers, which needs no function that a CPU might round in its own way."""
    return uniform(label, 12 * size).reshape(12, size).sum(axis=0) - 6


def bits(label, size, qber=0.02, ones=0.5):
    alices = coins(label, size, ones)
    return alices, alices ^ coins(f"{label} errors", size, qber)


def detections(label, size, qber=0.02, chances=(), clicks=1.0, weak=1.0):
    """`chances` are those of the intensities, and `weak` is the efficiency of one of Bob's detectors."""
    sent, noisy = bits(label, size, qber)
    hers, his = (coins(f"{label} {site}", size, 0.3) for site in "ab")
    seen = np.where(hers == his, noisy, coins(f"{label} coins", size))
    intensities = np.searchsorted(np.cumsum(chances), uniform(f"{label} mu", size)) if chances else None
    efficiency = np.where(seen & ~his, weak, 1) * clicks
    if chances:
        efficiency = efficiency * np.array([1, 0.36, 0.002])[intensities]
    pulses = np.flatnonzero(uniform(f"{label} clicks", size) < efficiency)
    numbers = pulses if pulses.size < size else None
    return Detections(sent, hers, intensities), Detections(seen[pulses], his[pulses], pulses=numbers)


def samples(label, size, gain=0.5):
    sent = gaussian(label, size)
    return Samples(gain * sent + gaussian(f"{label} noise", size)), Samples(sent)


def llrs(label, size, gain=0.5):
    alices = coins(label, size)
    return alices, Soft(2 * gain * (gain * (1 - 2.0 * alices) + gaussian(f"{label} noise", size)))
