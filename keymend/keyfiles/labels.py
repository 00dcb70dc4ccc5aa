"""Chooses the labels of Bob's bits, from a file of their own or from a column beside his key."""

from pathlib import Path

import numpy as np

from keymend.common.bits import MAX_BLOCK_BITS, Bits, ceil_div
from keymend.common.block.classes import MAX_CLASSES
from keymend.inputs.labels import numbered
from keymend.keyfiles import loaders, names, values
from keymend.keyfiles.arrays import Named, leaves, read_together
from keymend.keyfiles.base import Array, KeyFileError, naming, source_of

_ONE_TOO_MANY = f"is one label too many; give each bit one of at most {MAX_CLASSES}"


def read_labels(path: Path, size: int, column: str | None = None) -> Bits:
    """Returns a class number for each of `size` bits."""
    with naming(path):
        arrays = loaders.load(source := source_of(path)).arrays
        if not arrays if column else arrays[1:] or any(part.name for part in leaves(arrays)[1:]):
            raise KeyFileError("--classes takes a file of labels alone, and --class-column a table or arrays")
        if arrays:
            found = _labels(names.named_by(column, leaves(arrays), "--class-column") if column else arrays[0])
        else:
            # Raw bytes have one label a byte, or two classes that are packed like a key.
            found = np.frombuffer(source.read(MAX_BLOCK_BITS), np.uint8)
            found = np.unpackbits(found, count=size) if found.size == ceil_div(size, 8) != size else found
        return numbered(found, size)


def _labels(array: Named) -> Array:
    """Returns the labels as numbers if they all are, so that 10 comes after 9."""
    labels = values.Labels(lambda counts: [*filter(None, counts)][:MAX_CLASSES], _ONE_TOO_MANY)
    (codes,) = read_together([(values.spelt_out(array), labels)], MAX_BLOCK_BITS)
    spelt = np.array([label.encode() for label in labels.counts], "S")
    return np.take(spelt if (numbers := values.numbers_of(spelt)) is None else numbers, codes)
