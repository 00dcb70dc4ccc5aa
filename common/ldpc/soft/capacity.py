"""The *capacity* of each kind of channel: the most bits that a code can keep of each symbol.

The *size* of an LLR is its absolute value. The *mapping* turns continuous-variable quadratures into LLRs of
key bits, eight at a time, by treating each eight as an octonion.
"""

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
    """Returns the nodes and weights for integrating numerically over the channel that the mapping makes.

    The first array has nodes for an octonion's squared length, which is a chi-square variable of mean 1. The
    second has nodes for Gaussian noise, and the third has the weight of each pair of nodes.
    """
    lengths, length_weights = np.polynomial.laguerre.laggauss(_NODES)
    noise, noise_weights = np.polynomial.hermite_e.hermegauss(4 * _NODES)
    weights = np.outer(length_weights * lengths**3, noise_weights)
    return lengths[:, None] / 4, noise, (weights / weights.sum()).ravel()


def mapped_llrs(snr: float) -> tuple[Floats, Floats]:
    """Returns the sizes of the LLRs that the mapping gives at this SNR, and the chance of each."""
    lengths, noise, chances = _quadrature()
    return np.abs(2 * snr * lengths + 2 * np.sqrt(snr * lengths) * noise).ravel(), chances


def capacity_of(sizes: Floats, chances: Floats) -> float:
    """Returns the capacity of a channel whose LLRs have these sizes with these chances.

    It assumes that each LLR gives the true odds of its bit.
    """
    sizes = np.minimum(sizes, _LLR_LIMIT)
    entropies = np.log1p(np.exp(-sizes)) + sizes / (1 + np.exp(sizes))
    return max(1 - float(entropies @ chances) / math.log(2), 0.0)


def mapped_capacity(snr: float) -> float:
    """Returns the capacity of the channel that the mapping makes at this signal-to-noise ratio."""
    return capacity_of(*mapped_llrs(snr))


def snr_with(capacity: float) -> float:
    """Returns the SNR at which `mapped_capacity` has this value, which must be below 1."""
    snr = 4**capacity - 1
    for _ in range(4):
        snr *= math.log1p(-capacity) / math.log1p(-min(mapped_capacity(snr), 1 - 1e-9))
    return snr


def llr_capacity(llrs: Shorts) -> float:
    """Returns the capacity that these 16-bit LLRs imply, if each gives the true odds of its bit."""
    counts = sum(
        np.bincount(llrs[at : at + _PIECE].view(np.uint16), minlength=1 << 16)
        for at in range(0, llrs.size, _PIECE)
    )
    sizes = np.abs(np.arange(1 << 16).astype(np.int16) / STEPS_A_NAT)
    return capacity_of(sizes, np.asarray(counts) / llrs.size)
