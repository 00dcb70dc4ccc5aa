"""A BCH syndrome finds up to 64 wrong bits in a frame, at log2(frame bits) disclosed bits each.

Splitting checks is a poor cure for a decoder that is stuck in a trapping set, or that has
settled on a wrong word. The cure is odd power sums of the set positions, as
elements of GF(2^m). t sums locate up to t wrong bits (Berlekamp-Massey, then a search for roots),
and more can be added later.
"""

from keymend.common import _native
from keymend.common.bits import Words

MAX_SUMS = 64
# The terms of a primitive polynomial below x^m, by m.
POLYNOMIALS = {
    7: 0x3, 8: 0x1D, 9: 0x11, 10: 0x9, 11: 0x5, 12: 0x53, 13: 0x1B, 14: 0x2B,
    15: 0x3, 16: 0x2D, 17: 0x9, 18: 0x81, 19: 0x27, 20: 0x9, 21: 0x5,
}  # fmt: skip


def sum_bits(columns: int) -> int:
    """m: the size of a power sum."""
    return (64 * columns).bit_length()


def power_sums(words: Words, first: int, count: int) -> list[int]:
    """Sum j is that of x^((2j + 1) i) over the set bits i."""
    return _native.power_sums(_modulus(words.size), words, first, count)


def locate(sums: list[int], columns: int) -> Words | None:
    """The pattern of at most len(sums) bits that has these sums, if there is one."""
    return _native.locate(_modulus(columns), sums, columns)


def _modulus(columns: int) -> int:
    bits = sum_bits(columns)
    return 1 << bits | POLYNOMIALS[bits]
