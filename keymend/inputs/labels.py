"""Checks the labels that a Python caller gives to sort Bob's bits into classes."""

from __future__ import annotations

from typing import Any

import numpy as np

from keymend.common.bits import Bits
from keymend.common.block.classes import MAX_CLASSES, MAX_LABELLED_BITS, Classes


def numbered(given: Any) -> Bits:
    """Returns a class number for each label.

    If all labels are whole numbers from 0 to 15, they stand for themselves. Otherwise the distinct labels are
    numbered in sorted order.
    """
    try:
        labels = np.asarray([*given] if isinstance(given, str | bytes | bytearray) else given)
        if labels.ndim == 0 or labels.size not in labels.shape or not labels.size:
            raise ValueError
        labels = labels.ravel()
        if labels.dtype.kind in "bui" and labels.min() >= 0 and labels.max() < MAX_CLASSES:
            return labels.astype(np.uint8, copy=False)
        names, numbers = np.unique(labels, return_inverse=True)
    except (ValueError, TypeError):
        raise ValueError("classes has a label for each bit, all of one kind, in one dimension") from None
    if names.size > MAX_CLASSES:
        raise ValueError(f"classes has {names.size} different labels; group them into at most {MAX_CLASSES}")
    if names.dtype.kind == "f" and np.isin(names, np.arange(MAX_CLASSES)).all():
        return labels.astype(np.uint8)
    return numbers.astype(np.uint8)


def classes_of(given: Any, key_bits: int) -> Classes:
    """Returns the classes of a key of `key_bits` bits, or raises ValueError if the labels do not fit it."""
    labels = numbered(given)
    if labels.size != key_bits:
        raise ValueError(f"classes has {labels.size} labels for {key_bits} bits; give one for each bit")
    if key_bits > MAX_LABELLED_BITS:
        raise ValueError(f"a block with classes has at most 2^25 bits, not {key_bits}")
    return Classes.of(labels)
