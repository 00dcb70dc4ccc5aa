"""Labels that sort a block's bits into *classes*, which may have different error rates.

Bob's node may give the labels, or they may be the bases and intensities of detections. They are stored as
*planes*: plane k is a bit string that holds bit k of every label.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from operator import sub

import numpy as np

from keymend.common.bits import Bits, BitString, ceil_div

MAX_CLASSES = 16
MAX_LABELLED_BITS = 1 << 25  # The limit lets the labels fit into one request together with the key.
_CACHED_LABELS = 1 << 18  # Labels are packed so many at a time, to stay within the CPU's cache.

# This holds the number of bits in each class, and then the number of errors in each.
Tally = tuple[tuple[int, ...], tuple[int, ...]]


def counts_by_label(planes: Sequence[BitString], marked: BitString | int) -> list[int]:
    """Counts the marked bits that have each label that the planes can spell, lowest label first.

    In place of a mask, `marked` may be the number of bits, to count them all.
    """
    if not planes:
        return [marked if isinstance(marked, int) else marked.count()]
    *lower, top = planes
    above = counts_by_label(lower, top if isinstance(marked, int) else marked & top)
    return [*map(sub, counts_by_label(lower, marked), above), *above]


@dataclass(frozen=True)
class Classes:
    """Holds a label, from 0 to `count - 1`, for each bit of a string."""

    planes: tuple[BitString, ...]  # Plane k holds bit k of each label.
    count: int

    @classmethod
    def of(cls, labels: Bits) -> Classes:
        """Builds the classes from an array that has one label for each bit."""
        highest = int(labels.max(initial=0))
        pieces = [labels[at : at + _CACHED_LABELS] for at in range(0, labels.size, _CACHED_LABELS)]
        planes = (
            b"".join(np.packbits(piece & 1 << k).data for piece in pieces)
            for k in range(highest.bit_length())
        )
        return cls(tuple(BitString(plane, labels.size) for plane in planes), highest + 1)

    @classmethod
    def of_planes(cls, planes: list[BitString]) -> Classes:
        """Builds the classes from planes. It finds the highest label, and drops the planes above that."""
        # The highest label is found from its top binary digit down. `rows` marks the labels that have the
        # ones found so far.
        highest, rows = 0, None
        for plane in reversed(planes):
            fewer = plane if rows is None else rows & plane
            highest, rows = (2 * highest + 1, fewer) if fewer.count() else (2 * highest, rows)
        return cls(tuple(planes[: highest.bit_length()]), highest + 1)

    @classmethod
    def from_nibbles(cls, data: bytes, size: int) -> Classes:
        """Reads `size` labels that are packed two to a byte, with the first in the high four bits."""
        if len(data) != ceil_div(size, 2) or size > MAX_LABELLED_BITS:
            raise ValueError(f"classes has four bits for each of up to 2^25 key bits, not {len(data)} bytes")
        pairs = np.frombuffer(data, np.uint8)
        return cls.of(np.column_stack((pairs >> 4, pairs & 15)).ravel()[:size])

    def nibbles(self, size: int) -> bytes:
        """Returns the labels packed two to a byte, as `from_nibbles` reads them."""
        labels = np.zeros(size + size % 2, np.uint8)
        for k, plane in enumerate(self.planes):
            labels[:size] += plane.unpack() * np.uint8(1 << k)
        return (labels[::2] * np.uint8(16) + labels[1::2]).tobytes()

    def where(self, mask: BitString) -> Classes:
        """Returns the labels of the bits that `mask` marks."""
        return Classes(tuple(plane.where(mask) for plane in self.planes), self.count)

    def sizes(self, size: int) -> tuple[int, ...]:
        """Returns the number of bits in each class, given the number in the whole string."""
        return tuple(counts_by_label(self.planes, size)[: self.count])

    def tally(self, errors: BitString) -> Tally:
        """Returns the numbers of bits and of errors in each class. `errors` marks the wrong bits."""
        return self.sizes(errors.size), tuple(counts_by_label(self.planes, errors)[: self.count])
