"""Maps quadratures to bits, by eight-dimensional reconciliation.

Alice draws a random bit for each quadrature. For each *group* of eight quadratures she sends a public
*message*, which Bob combines with his own quadratures to get a noisy copy of her bits.
common/native/soft/mapping.hpp has the steps.

The message hides Alice's bits only if her groups are spherically symmetric and her quadratures continuous.
She makes them so, whatever their distribution. But they must be independent, which `independence.py` tests.
"""

import math
from collections.abc import Iterator

import numpy as np

from keymend.common import _native
from keymend.common.bits import BitString, Random, Shorts, ceil_div

DIMENSION = 8
STEPS_A_DEVIATION = 1024  # Standardised quadratures are integers, with so many steps to a standard deviation.
# In the output of `heard`, a product of two numbers of one standard deviation each comes to so many steps.
HEARD_STEPS = 127 / (4 * math.sqrt(DIMENSION)) * STEPS_A_DEVIATION / 128
# A *stretch* has at most so many groups. Its quadratures are taken to have the same distribution throughout.
_MOST_GROUPS = 1 << 15


def message_bytes(samples: int) -> int:
    """Returns the length of the message for so many quadratures, which has a byte for each that is used.

    Any last quadratures that do not fill a group go unused, and so Bob knows nothing of their bits.
    """
    return samples - samples % DIMENSION


def stretches(size: int) -> Iterator[slice]:
    """Cuts `size` quadratures into nearly equal stretches of whole groups, and yields a slice for each."""
    groups = size // DIMENSION
    count = ceil_div(groups, _MOST_GROUPS)
    for index in range(count):
        yield slice(DIMENSION * (index * groups // count), DIMENSION * ((index + 1) * groups // count))


def standardised(values: Shorts) -> Shorts:
    """Returns the quadratures with a mean of 0 and a standard deviation of `STEPS_A_DEVIATION`.

    Each stretch, and each of the eight places in a group, is shifted and scaled by itself.
    """
    standard = np.empty(message_bytes(values.size), np.int16)
    for part in stretches(standard.size):
        standard[part] = _native.standardise(values[part])
    return standard


def gaussianised(standard: Shorts, random: Random) -> np.ndarray:
    """Replaces a stretch's quadratures by fresh Gaussian numbers, dealt out in the order of their sizes."""
    return _native.gaussianise(standard, random(_native.entropy_bytes(standard.size // DIMENSION)))


def draw_mapping(standard: Shorts, size: int, random: Random) -> tuple[BitString, bytes]:
    """Draws `size` random bits for Alice, and returns them with the message that she sends to Bob."""
    signs = np.frombuffer(random(ceil_div(size, 8)), np.uint8)
    told = (
        _native.tell_signs(gaussianised(standard[part], random), signs[part.start // 8 : part.stop // 8]).data
        for part in stretches(standard.size)
    )
    return BitString.leading(signs, size), b"".join(told)


def heard(message: bytes, standard: Shorts, size: int) -> Shorts:
    """Combines Alice's message with Bob's quadratures, and returns what he learns of each of her bits.

    Each number is proportional to the bit's log-likelihood ratio (LLR), ln(P(0) / P(1)). `llr_scale` gives
    the factor.
    """
    told, products = np.frombuffer(message, np.int8), np.zeros(size, np.int16)
    for part in stretches(standard.size):
        products[part] = _native.hear_signs(told[part], standard[part])
    return products


def signs_heard(message: bytes, standard: Shorts, size: int) -> BitString:
    """Returns Bob's best guess at each of Alice's bits."""
    return BitString.pack(heard(message, standard, size) < 0)


def llr_scale(snr: float) -> float:
    """Returns the factor that turns the output of `heard` into LLRs, in nats, at this SNR."""
    return 2 * math.sqrt(snr * (1 + snr)) / DIMENSION / HEARD_STEPS


def snr_of(products: Shorts, key: BitString) -> float:
    """Returns the SNR, measured from the output of `heard` once Alice's bits are known.

    Taking her signs out of those products uncovers the correlation of Bob's quadratures with hers.
    """
    total = products.sum(dtype=np.int64) - 2 * (products * key.unpack().view(np.int8)).sum(dtype=np.int64)
    correlation = max(int(total), 0) / (key.size * DIMENSION * HEARD_STEPS)
    return correlation**2 / max(1 - correlation**2, 1e-9)
