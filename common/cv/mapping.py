"""From samples to bits, by eight-dimensional reconciliation. common/native/soft/mapping.hpp has the steps.

The message hides Alice's bits only if her samples are spherical and continuous. She makes them so, whatever
their distribution; but they must be independent, which `independence.py` tests.
"""

import math
from collections.abc import Iterator

import numpy as np

from keymend.common import _native
from keymend.common.bits import BitString, Random, Shorts, ceil_div

DIMENSION = 8
STEPS_A_DEVIATION = 1024  # of standard samples
# Of what `heard` gives, for a product of two unit deviations.
HEARD_STEPS = 127 / (4 * math.sqrt(DIMENSION)) * STEPS_A_DEVIATION / 128
_MOST_GROUPS = 1 << 15  # of a stretch, in which the samples are taken to be alike


def message_bytes(samples: int) -> int:
    """The last samples, short of a group, go unused: Bob knows nothing of their bits."""
    return samples - samples % DIMENSION


def stretches(size: int) -> Iterator[slice]:
    groups = size // DIMENSION
    count = ceil_div(groups, _MOST_GROUPS)
    for index in range(count):
        yield slice(DIMENSION * (index * groups // count), DIMENSION * ((index + 1) * groups // count))


def standardised(values: Shorts) -> Shorts:
    standard = np.empty(message_bytes(values.size), np.int16)
    for part in stretches(standard.size):
        standard[part] = _native.standardise(values[part])
    return standard


def gaussianised(standard: Shorts, random: Random) -> np.ndarray:
    return _native.gaussianise(standard, random(_native.entropy_bytes(standard.size // DIMENSION)))


def draw_mapping(standard: Shorts, size: int, random: Random) -> tuple[BitString, bytes]:
    """Draws Alice's bits, and makes the message."""
    signs = np.frombuffer(random(ceil_div(size, 8)), np.uint8)
    told = (
        _native.tell_signs(gaussianised(standard[part], random), signs[part.start // 8 : part.stop // 8]).data
        for part in stretches(standard.size)
    )
    return BitString.leading(signs, size), b"".join(told)


def heard(message: bytes, standard: Shorts, size: int) -> Shorts:
    """For each of Alice's bits, its LLR up to a scale."""
    told, products = np.frombuffer(message, np.int8), np.zeros(size, np.int16)
    for part in stretches(standard.size):
        products[part] = _native.hear_signs(told[part], standard[part])
    return products


def signs_heard(message: bytes, standard: Shorts, size: int) -> BitString:
    return BitString.pack(heard(message, standard, size) < 0)


def llr_scale(snr: float) -> float:
    """From what is heard to nats."""
    return 2 * math.sqrt(snr * (1 + snr)) / DIMENSION / HEARD_STEPS


def snr_of(products: Shorts, key: BitString) -> float:
    """From the correlation of Bob's samples with Alice's, which her bits uncover."""
    total = products.sum(dtype=np.int64) - 2 * (products * key.unpack().view(np.int8)).sum(dtype=np.int64)
    correlation = max(int(total), 0) / (key.size * DIMENSION * HEARD_STEPS)
    return correlation**2 / max(1 - correlation**2, 1e-9)
