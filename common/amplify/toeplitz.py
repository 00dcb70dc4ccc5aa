"""The modified Toeplitz hash, which is two-universal if its seed is uniform in every bit.

It is that of Hayashi and Tsurumaru, as PyPI's randextract has it, for inputs of up to 2^28 bits.
"""

from keymend.common import _native
from keymend.common.bits import BitString, Random, ceil_div, system_random


def fresh_seed(input_bits: int, random: Random = system_random) -> BitString:
    """All of it comes from the OS: a seed stretched from a short one would have only that one's rank."""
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
    """Bits `start` to `end` of the output, which cost less than all of it. `start` is a multiple of 64.

    The kernel takes the CPU's widest carry-less multiplier, or without `wide` its 128-bit one.
    """
    end = output_bits if end is None else end
    kernel = kernel or _native.kernels()[0]
    return BitString(
        _native.toeplitz_hash(kernel, wide, bits.data, bits.size, seed, output_bits, start, end), end - start
    )
