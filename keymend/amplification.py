"""Provides `keymend.amplify`, the privacy amplification hash alone, for those who size their own keys."""

from collections.abc import Sequence
from typing import Any, overload

from numpy.typing import NDArray

from keymend.common.amplify.toeplitz import hash_bits
from keymend.common.bits import MAX_BLOCK_BITS, Bits, BitString, ceil_div
from keymend.inputs.arguments import if_given, whole_number
from keymend.inputs.keys import Key, Packed, bits_of


@overload
def amplify(bits: Packed, seed: Key, output_bits: int, *, key_bits: int | None = None) -> bytes: ...
@overload
def amplify(
    bits: NDArray[Any] | Sequence[int] | Sequence[str],
    seed: Key,
    output_bits: int,
    *,
    key_bits: int | None = None,
) -> Bits | bytes: ...
def amplify(bits: Key, seed: Key, output_bits: int, *, key_bits: int | None = None) -> Bits | bytes:
    """The modified Toeplitz hash alone, for a proof of your own. `distil` sizes and hashes a key for you.

    Args:
        bits: The reconciled key, of up to 2^28 bits. Zeros and ones, as an array, a list or a str; or packed
            bytes, most significant bit first.
        seed: One bit fewer than `bits`, in any of those forms; the spare bits of packed bytes are ignored.
            It may be public, but must be fresh for each key and uniform in every bit: never stretch a short
            one.
        output_bits: The length that your proof allows.
        key_bits: The length of packed `bits` that end in padding.

    Returns:
        Packed bytes if `bits` were, or else an array of zeros and ones.

    Raises:
        ValueError: The lengths do not fit together, or the input is not bits.

    Example:
        >>> import secrets, keymend
        >>> bits = secrets.token_bytes(125)  # stands for 1,000 reconciled bits
        >>> seed = secrets.token_bytes(125)  # one site draws it, and tells the other
        >>> len(keymend.amplify(bits, seed, 256, key_bits=1000))
        32
    """
    key, output_bits = (
        bits_of(bits, if_given(key_bits, "key_bits"), "bits"),
        whole_number(output_bits, "output_bits"),
    )
    if not 1 <= key.size <= MAX_BLOCK_BITS:
        raise ValueError(f"the input has 1 to 2^28 bits, not {key.size}")
    if not 0 <= output_bits <= key.size:
        raise ValueError(f"output_bits is from 0 to the input's {key.size} bits, not {output_bits}")
    hashed = hash_bits(key, _packed_seed(seed, key.size - 1), output_bits)
    return hashed.data if isinstance(bits, Packed) else hashed.unpack()


def _packed_seed(seed: Key, size: int) -> bytes:
    """Returns the seed as packed bytes, or raises ValueError if it does not have `size` bits."""
    if isinstance(seed, Packed):
        if len(data := bytes(seed)) != ceil_div(size, 8):
            raise ValueError(f"a seed of {size} bits has {ceil_div(size, 8)} bytes, not {len(data)}")
        # Random bytes are the natural seed, so the spare bits of the last byte need not be zero.
        return BitString.leading(data, size).data
    given = bits_of(seed, name="seed")
    if given.size != size:
        raise ValueError(f"the seed has one bit fewer than the input: {size}, not {given.size}")
    return given.data
