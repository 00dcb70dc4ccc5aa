"""The modified Toeplitz hash, which is two-universal if every bit of its seed is uniformly random.

This is the hash of Hayashi and Tsurumaru, in the form that the PyPI package randextract gives it. It takes
inputs of up to 2^28 bits.
"""

from keymend.common import _native
from keymend.common.bits import BitString, Random, ceil_div, system_random


def fresh_seed(input_bits: int, random: Random = system_random) -> BitString:
    """Draws the seed for hashing an input of so many bits.

    Every bit comes from the operating system, since a seed that was stretched from a short one would have
    only the rank of the short one.
    """
    return BitString.leading(random(ceil_div(input_bits - 1, 8)), input_bits - 1)


def hash_bits(
    bits: BitString,
    seed: bytes,
    output_bits: int,
    start: int = 0,
    end: int | None = None,
    kernel: str | None = None,
    wide: bool = True,
) -> BitString:
    """Returns the bits from `start` to `end` of the hash, whose whole output has `output_bits` bits.

    A part of the output costs less to compute than all of it. `start` must be a multiple of 64.

    `kernel` names the CPU instructions to use. The kernel takes the CPU's widest carry-less multiplier, or
    its 128-bit one if `wide` is false.
    """
    end = output_bits if end is None else end
    kernel = kernel or _native.kernels()[0]
    return BitString(
        _native.toeplitz_hash(kernel, wide, bits.data, bits.size, seed, output_bits, start, end), end - start
    )
