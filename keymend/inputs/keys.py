"""Checks and packs the key bits that a Python caller gives."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from keymend.common.bits import Bits, BitString
from keymend.common.block.input import Input, Wrapper
from keymend.common.kinds.bits import SiftedBits
from keymend.inputs.judgement import form_of
from keymend.inputs.numbers import SAMPLES, numbers_in

Packed = bytes | bytearray | memoryview
Key = Packed | NDArray[Any] | Sequence[int] | str | Sequence[str]

_DIGITS = {"0": 0, "1": 1, b"0": 0, b"1": 1, 0: 0, 1: 1}


def data_of(given: Wrapper | BitString) -> Input:
    """Returns the input that a public class wraps, or makes an input of plain sifted bits."""
    return given._data if isinstance(given, Wrapper) else SiftedBits(given)


def bits_of(key: Key, key_bits: int | None = None, name: str = "key") -> BitString:
    """Returns a caller's key as a bit string, or raises a ValueError that calls it `name`.

    Bytes are taken as packed bits, and anything else as one bit an element. Bytes that look like something
    other than packed bits are refused, unless `key_bits` gives their length.
    """
    if isinstance(key, Packed):
        data = bytes(key)
        if key_bits is not None:
            return BitString(data, key_bits)
        form = form_of(data)
        if not (form and form.certain) and (numbers := numbers_in(data)):
            advice = "Pass them as keymend.Samples" if numbers[0] == SAMPLES else "See keymend.Detections"
            raise ValueError(f"{name} is no key: it seems to be {numbers[0]}, as {numbers[1]}. {advice}")
        if form:
            raise ValueError(
                f"{name} is taken for packed bits, but seems to be {form.name}. Pass the bits as an array, "
                "a list or a str; or, if it really is packed, say so with key_bits"
            )
        return BitString(data, 8 * len(data))
    array = bit_array(key, name)
    if array.ndim == 0 or array.size not in array.shape:
        raise ValueError(f"{name} is one run of bits, in one dimension, not of the shape {array.shape}")
    if key_bits not in (None, array.size):
        raise ValueError(f"key_bits is {key_bits} but the array holds {array.size} bits")
    return BitString.pack(array.ravel())


def bit_array(given: Any, name: str) -> Bits:
    """Returns the zeros and ones as an array of bytes, in the shape that they have, or raises ValueError.

    An array that already has a byte for each bit is not copied, since it may be long.
    """
    if hasattr(given, "to01"):
        given = given.to01()  # This is a bitarray, whose packed buffer numpy would misread as one bit a byte.
    if isinstance(given, str):
        array = np.frombuffer(given.strip().encode(), np.uint8) - np.uint8(ord("0"))
    elif hasattr(given, "mask") and np.ma.is_masked(given):
        raise ValueError(f"{name} has masked elements; leave them out at both sites")
    else:
        try:
            array = np.asarray([*given] if isinstance(given, Iterator) else given)
            if array.dtype.kind in "USO":
                array = np.array([_DIGITS.get(each, 2) for each in array.ravel().tolist()]).reshape(
                    array.shape
                )
        except (ValueError, TypeError):
            array = np.array(2)
    if array.dtype.kind not in "buif" or not _all_bits(array):
        soft = ", quadratures as keymend.Samples, and LLRs as keymend.Soft" * (array.dtype.kind in "ifc")
        raise ValueError(f"{name} holds one bit an element, 0 or 1; pass packed keys as bytes{soft}")
    return (array if array.itemsize == 1 else array != 0).view(np.uint8)


def _all_bits(array: NDArray[Any]) -> bool:
    """Says whether every element is 0 or 1."""
    if array.dtype.kind == "f":
        return bool(np.count_nonzero(array) == np.count_nonzero(array == 1))
    return array.dtype.kind == "b" or all_below(array, 2)


def all_below(integers: NDArray[Any], limit: int) -> bool:
    """Says whether all the integers are from 0 to `limit` - 1.

    One pass is enough: read as unsigned, a negative number is higher than any positive one of its type.
    """
    return bool(integers.view(integers.dtype.str.replace("i", "u")).max(initial=0) < limit)
