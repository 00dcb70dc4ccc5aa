"""Labels for bits: those that Bob's node may give, or the bases and intensities of detections."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from keymend.common.bits import Bits, BitString, Words, ceil_div, count_ones

MAX_CLASSES = 16
MAX_LABELLED_BITS = 1 << 25  # the labels must fit a request beside the key
_CACHED_LABELS = 1 << 18

Tally = tuple[tuple[int, ...], tuple[int, ...]]


def members(planes: list[Words], size: int) -> Iterator[Words]:
    """A mask for each number that the planes can spell, lowest first. Plane k holds bit k."""
    if not planes:
        yield BitString.ones(size).words()
        return
    for lower in members(planes[1:], size):
        yield lower & ~planes[0]
        yield lower & planes[0]


@dataclass(frozen=True)
class Classes:
    planes: tuple[BitString, ...]  # bit k of each label
    count: int

    @classmethod
    def of(cls, labels: Bits) -> Classes:
        highest = int(labels.max(initial=0))
        pieces = [labels[at : at + _CACHED_LABELS] for at in range(0, labels.size, _CACHED_LABELS)]
        planes = (
            b"".join(np.packbits(piece & 1 << k).data for piece in pieces)
            for k in range(highest.bit_length())
        )
        return cls(tuple(BitString(plane, labels.size) for plane in planes), highest + 1)

    @classmethod
    def of_planes(cls, planes: list[BitString]) -> Classes:
        highest, rows = 0, None  # that have its digits so far
        for plane in reversed(planes):
            fewer = plane if rows is None else rows & plane
            highest, rows = (2 * highest + 1, fewer) if fewer.count() else (2 * highest, rows)
        return cls(tuple(planes[: highest.bit_length()]), highest + 1)

    @classmethod
    def from_nibbles(cls, data: bytes, size: int) -> Classes:
        if len(data) != ceil_div(size, 2) or size > MAX_LABELLED_BITS:
            raise ValueError(f"classes has four bits for each of up to 2^25 key bits, not {len(data)} bytes")
        pairs = np.frombuffer(data, np.uint8)
        return cls.of(np.column_stack((pairs >> 4, pairs & 15)).ravel()[:size])

    def nibbles(self, size: int) -> bytes:
        labels = np.zeros(size + size % 2, np.uint8)
        for k, plane in enumerate(self.planes):
            labels[:size] += plane.unpack() * np.uint8(1 << k)
        return (labels[::2] * np.uint8(16) + labels[1::2]).tobytes()

    def where(self, mask: BitString) -> Classes:
        return Classes(tuple(plane.where(mask) for plane in self.planes), self.count)

    def sizes(self, size: int) -> tuple[int, ...]:
        masks = members([plane.words() for plane in self.planes], size)
        return tuple(map(count_ones, islice(masks, self.count)))

    def tally(self, errors: BitString) -> Tally:
        """The bits and the errors in each class."""
        wrong = errors.words()
        masks = members([plane.words() for plane in self.planes], errors.size)
        counts = [(count_ones(mask), count_ones(mask & wrong)) for mask in masks][: self.count]
        return tuple(bits for bits, _ in counts), tuple(found for _, found in counts)
