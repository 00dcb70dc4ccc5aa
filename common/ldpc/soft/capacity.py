"""The most bits that a code can keep of each symbol, on each kind of channel."""

import math
from functools import cache

import numpy as np

from keymend.common.bits import Floats, Shorts

STEPS_A_NAT = 1024  # An LLR of one nat has this value as a 16-bit number, here and in the kernel.

_NODES = 24
_LLR_LIMIT = 60
_PIECE = 1 << 20


@cache
def _quadrature() -> tuple[Floats, Floats, Floats]:
    """Over an octonion's squared length, a chi-square of mean 1, and over Gaussian noise."""
    lengths, length_weights = np.polynomial.laguerre.laggauss(_NODES)
    noise, noise_weights = np.polynomial.hermite_e.hermegauss(4 * _NODES)
    weights = np.outer(length_weights * lengths**3, noise_weights)
    return lengths[:, None] / 4, noise, (weights / weights.sum()).ravel()


def mapped_llrs(snr: float) -> tuple[Floats, Floats]:
    """The sizes of the LLRs that the eight-dimensional mapping gives, and the chance of each."""
    lengths, noise, chances = _quadrature()
    return np.abs(2 * snr * lengths + 2 * np.sqrt(snr * lengths) * noise).ravel(), chances


def capacity_of(sizes: Floats, chances: Floats) -> float:
    """For LLRs of these sizes, if they are true."""
    sizes = np.minimum(sizes, _LLR_LIMIT)
    entropies = np.log1p(np.exp(-sizes)) + sizes / (1 + np.exp(sizes))
    return max(1 - float(entropies @ chances) / math.log(2), 0.0)


def mapped_capacity(snr: float) -> float:
    return capacity_of(*mapped_llrs(snr))


def snr_with(capacity: float) -> float:
    """The inverse of `mapped_capacity`, for a capacity below 1."""
    snr = 4**capacity - 1
    for _ in range(4):
        snr *= math.log1p(-capacity) / math.log1p(-min(mapped_capacity(snr), 1 - 1e-9))
    return snr


def llr_capacity(llrs: Shorts) -> float:
    counts = sum(
        np.bincount(llrs[at : at + _PIECE].view(np.uint16), minlength=1 << 16)
        for at in range(0, llrs.size, _PIECE)
    )
    sizes = np.abs(np.arange(1 << 16).astype(np.int16) / STEPS_A_NAT)
    return capacity_of(sizes, np.asarray(counts) / llrs.size)
