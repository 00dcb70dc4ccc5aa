"""Shannon's limits, and the efficiencies defined by them."""

import math


def binary_entropy(p: float) -> float:
    if p <= 0 or p >= 1:
        return 0.0
    return -p * math.log2(p) - (1 - p) * math.log2(1 - p)


def qber_with_entropy(entropy: float) -> float:
    """The inverse of `binary_entropy` on [0, 1/2]."""
    if not 0 < entropy < 1:
        return 0.5 * (entropy >= 1)
    # Newton's method, which rises to the root from this lower bound, as the function is concave.
    p = max(entropy / (2 * math.log2(6 / entropy)), (1 - math.sqrt(1 - entropy**1.387)) / 2)
    for _ in range(4):
        p += (entropy - binary_entropy(p)) / math.log2((1 - p) / p) if 0 < p < 0.5 else 0
    return min(p, 0.5)


def efficiency(spent_bits: float, bits: int, qber: float) -> float | None:
    """Bits spent over the Shannon limit; None where that limit is zero."""
    limit = bits * binary_entropy(qber)
    return spent_bits / limit if limit > 0 else None


def gaussian_capacity(snr: float) -> float:
    """In bits a real symbol. Beta is the share of it that a block keeps."""
    return math.log2(1 + snr) / 2
