"""Shannon's limits on reconciliation, and the efficiencies that are measured against them."""

import math


def binary_entropy(p: float) -> float:
    if p <= 0 or p >= 1:
        return 0.0
    return -p * math.log2(p) - (1 - p) * math.log2(1 - p)


def qber_with_entropy(entropy: float) -> float:
    """Returns the QBER, from 0 to 1/2, whose `binary_entropy` is `entropy`."""
    if not 0 < entropy < 1:
        return 0.5 * (entropy >= 1)
    # Newton's method starts from this lower bound. The function is concave, so each step rises towards the
    # root without passing it.
    p = max(entropy / (2 * math.log2(6 / entropy)), (1 - math.sqrt(1 - entropy**1.387)) / 2)
    for _ in range(4):
        p += (entropy - binary_entropy(p)) / math.log2((1 - p) / p) if 0 < p < 0.5 else 0
    return min(p, 0.5)


def efficiency(spent_bits: float, bits: int, qber: float) -> float | None:
    """Returns the ratio of the bits spent to the Shannon limit, or None if that limit is zero.

    The limit is the least that must be disclosed to correct so many bits at this QBER, so 1 is ideal.
    """
    limit = bits * binary_entropy(qber)
    return spent_bits / limit if limit > 0 else None


def gaussian_capacity(snr: float) -> float:
    """Returns the capacity of a channel with Gaussian noise, in bits for each real number sent.

    The efficiency beta is the share of this capacity that a block keeps.
    """
    return math.log2(1 + snr) / 2
