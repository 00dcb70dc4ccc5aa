"""Checks the labels that a Python caller gives to sort Bob's bits into classes."""

from typing import Any

import numpy as np

from keymend.common.bits import Bits
from keymend.common.block.classes import MAX_CLASSES, MAX_LABELLED_BITS, Classes
from keymend.inputs.keys import are_whole, array_of, one_run


def numbered(given: Any, key_bits: int) -> Bits:
    """Returns a class number for each bit's label, or raises ValueError if the labels do not fit the key.

    If all labels are whole numbers from 0 to 15, they stand for themselves. Otherwise the distinct labels are
    numbered in sorted order.
    """
    labels = array_of([*given] if isinstance(given, str | bytes | bytearray) else given, "classes")
    if (labels := one_run(labels, "classes", "labels")).size != key_bits:
        raise ValueError(f"classes has {labels.size} labels for {key_bits} bits; give one for each bit")
    if are_whole(labels, MAX_CLASSES):
        return labels.astype(np.uint8, copy=False)
    try:
        names, numbers = np.unique(labels, return_inverse=True)
    except TypeError:
        raise ValueError("classes has a label for each bit, all of one kind") from None
    if names.size > MAX_CLASSES:
        raise ValueError(f"classes has {names.size} different labels; group them into at most {MAX_CLASSES}")
    return numbers.astype(np.uint8)


def classes_of(given: Any, key_bits: int) -> Classes:
    """Returns the classes of a key of `key_bits` bits, or raises ValueError if the labels do not fit it."""
    if key_bits > MAX_LABELLED_BITS:
        raise ValueError(f"a block with classes has at most 2^25 bits, not {key_bits}")
    return Classes.of(numbered(given, key_bits))
