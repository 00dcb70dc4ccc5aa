"""Shares one `entropy_bits` among blocks of different lengths."""

from collections.abc import Sized
from numbers import Real
from typing import Any

import numpy as np

from keymend.inputs.keys import Packed


def bound_for(size: int, longest: int, entropy_bits: float) -> float:
    """Returns the bound for a block of `size` bits, given that `entropy_bits` is for one of `longest`.

    Leaving a bit out can lower the min-entropy by one bit at most, so each missing bit is charged in full.
    """
    return max(entropy_bits - (longest - size), 0)


def size_of(key: Any, key_bits: Any = None) -> int:
    """Returns a key's length in bits without reading the key, or 0 if that cannot be told.

    It does not check that the key is valid.
    """
    if isinstance(key, Packed):
        most = 8 * memoryview(key).nbytes
        return int(float(key_bits)) if isinstance(key_bits, Real) and 0 < float(key_bits) < most else most
    if isinstance(key, str):
        return len(key.strip())
    if isinstance(key, np.ndarray):
        return key.size
    return len(key) if isinstance(key, Sized) else 0


class ShortItem(tuple[Any, ...]):
    """Holds a stream's item that got no result, and is shorter than the stream's longest block.

    It remembers that longest length, so that the item gets the same entropy bound when it is retried.
    """

    longest = 0
