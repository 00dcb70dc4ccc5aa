"""Checks and packs the key bits that a Python caller gives."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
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

_UNPACK = "Pass the bits as an array, a list or a str; or, if it really is packed, say so with key_bits"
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
        if key_bits is not None:
            return BitString(bytes(key), key_bits)
        form = form_of(data := bytes(key))
        if not (form and form.certain) and (numbers := numbers_in(data)):
            advice = "Pass them as keymend.Samples" if numbers[0] == SAMPLES else "See keymend.Detections"
            raise ValueError(f"{name} is no key: it seems to be {numbers[0]}, as {numbers[1]}. {advice}")
        if form:
            raise ValueError(f"{name} is taken for packed bits, but seems to be {form.name}. {_UNPACK}")
        return BitString(data, 8 * len(data))
    # The seed that amplifies a single bit is empty.
    array = one_run(bits, name, "bits") if (bits := bit_array(key, name)).size else bits.ravel()
    if key_bits not in (None, array.size):
        raise ValueError(f"key_bits is {key_bits} but the array holds {array.size} bits")
    return BitString.pack(array)


def array_of(given: Any, name: str) -> NDArray[Any]:
    """Returns an argument as an array. What cannot be one becomes None, which no check of a type lets by."""
    if hasattr(given, "mask") and np.ma.is_masked(given):
        raise ValueError(f"{name} has masked elements; leave them out at both sites")
    with suppress(ValueError, TypeError):
        return np.asarray([*given] if isinstance(given, Iterator) else given)
    return np.array(None)


def one_run(array: NDArray[Any], name: str, unit: str, hint: str = "") -> NDArray[Any]:
    """Returns the array in one dimension, or raises ValueError if it is empty or not one row or column."""
    if not array.size or array.size not in array.shape:
        raise ValueError(f"{name} is one run of {unit}, in one dimension, not the shape {array.shape}{hint}")
    return array.ravel()


def bit_array(given: Any, name: str, otherwise: str = "") -> Bits:
    """Returns the zeros and ones as an array of bytes, in the shape that they have, or raises ValueError.

    An array that already has a byte for each bit is not copied, since it may be long. `otherwise` replaces
    the message for any other value.
    """
    if hasattr(given, "to01"):
        given = given.to01()  # This is a bitarray, whose packed buffer numpy would misread as one bit a byte.
    if isinstance(given, str):
        array = np.frombuffer(given.strip().encode(), np.uint8) - np.uint8(ord("0"))
    elif (array := array_of(given, name)).dtype.kind in "USO":
        with suppress(TypeError):
            array = np.reshape([_DIGITS.get(each, 2) for each in array.ravel().tolist()], array.shape)
    if not are_whole(array, 2):
        soft = ", quadratures as keymend.Samples, and LLRs as keymend.Soft" * (array.dtype.kind in "ifc")
        problem = f"{name} holds one bit an element, 0 or 1; pass packed keys as bytes{soft}"
        raise ValueError(otherwise or problem)
    return (array if array.itemsize == 1 else array != 0).view(np.uint8)


def are_whole(array: NDArray[Any], limit: int) -> bool:
    """Says whether all elements are whole numbers from 0 to `limit` - 1."""
    if (kind := array.dtype.kind) == "f":
        in_range = array.min(initial=0) >= 0 and array.max(initial=0).item() < limit
        return bool(in_range and (array == np.floor(array)).all())
    # One pass is enough: read as unsigned, a negative number is higher than any positive one of its type.
    limit = min(limit, 1 << 8 * array.itemsize - 1) if kind == "i" else limit
    return kind in "bui" and int(array.view(array.dtype.str.replace("i", "u")).max(initial=0)) < limit
