"""Power sums, which find up to 64 wrong bits in a frame at a cost of log2(frame bits) disclosed bits each.

Splitting checks is a poor cure for a decoder that is stuck with a few bits wrong (a trapping set), or that
has settled on a wrong word. For those, Alice sends *power sums*, which are the syndrome of a BCH code. Each
position in the frame stands for an element of the field GF(2^m), and a power sum adds up one odd power of the
elements whose bits are set.

With t sums Bob can locate up to t wrong bits, by the Berlekamp-Massey algorithm and then a search for roots.
More sums can be added later.
"""

from keymend.common import _native
from keymend.common.bits import Words

MAX_SUMS = 64
# For each m, this gives the terms below x^m of a primitive polynomial, which defines GF(2^m).
POLYNOMIALS = {
    7: 0x3, 8: 0x1D, 9: 0x11, 10: 0x9, 11: 0x5, 12: 0x53, 13: 0x1B, 14: 0x2B,
    15: 0x3, 16: 0x2D, 17: 0x9, 18: 0x81, 19: 0x27, 20: 0x9, 21: 0x5,
}  # fmt: skip


def sum_bits(columns: int) -> int:
    """Returns m, the number of bits in one power sum of a frame with this many columns."""
    return (64 * columns).bit_length()


def power_sums(words: Words, first: int, count: int) -> list[int]:
    """Returns `count` power sums of a frame, starting with sum number `first`.

    Sum j adds up x^((2j + 1) i) over the positions i of the set bits.
    """
    return _native.power_sums(_modulus(words.size), words, first, count)


def locate(sums: list[int], columns: int) -> Words | None:
    """Returns the pattern of at most len(sums) set bits that has these sums, or None if there is none."""
    return _native.locate(_modulus(columns), sums, columns)


def _modulus(columns: int) -> int:
    """Returns the polynomial that defines the field for a frame with this many columns."""
    bits = sum_bits(columns)
    return 1 << bits | POLYNOMIALS[bits]
