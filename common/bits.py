"""Bit strings, which are kept packed: most significant bit first, and the last byte padded with zeros."""

from __future__ import annotations

import secrets
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from keymend.common import _native

Bits = NDArray[np.uint8]  # These bits are unpacked, with one in each element.
Words = NDArray[np.uint64]
Indices = NDArray[np.uint32]
Floats = NDArray[np.float64]
Shorts = NDArray[np.int16]

MAX_BLOCK_BITS = 1 << 28

# A source of this type returns so many random bytes. Tests hand in a seeded one.
Random = Callable[[int], bytes]


def system_random(size: int) -> bytes:
    """Draws bytes from the operating system, which is the only source that the product uses."""
    return secrets.token_bytes(size)


def ceil_div(total: int, part: int) -> int:
    return -(-total // part)


def count_ones(packed: NDArray[np.unsignedinteger[Any]]) -> int:
    return _native.count_marked(packed.ravel().view(np.uint8))


def lanes_of(words: Words) -> Bits:
    """Unpacks 64-bit words, so that bit i of word w, counted from the lowest, is at index 64 w + i."""
    return np.unpackbits(words.view(np.uint8), bitorder="little")


def words_of(lanes: NDArray[Any]) -> Words:
    """Packs bits into 64-bit words. It is the inverse of `lanes_of`."""
    return np.packbits(lanes, bitorder="little").view(np.uint64)


@dataclass(frozen=True)
class BitString:
    """Holds an immutable string of `size` bits, packed eight to a byte."""

    data: bytes = field(repr=False)  # Leaving this out of the repr keeps key bits out of logs and tracebacks.
    size: int

    def __post_init__(self) -> None:
        if self.size < 0 or len(self.data) != ceil_div(self.size, 8):
            raise ValueError(f"{len(self.data)} bytes do not hold {self.size} packed bits")
        if self.size % 8 and self.data[-1] & (0xFF >> self.size % 8):
            raise ValueError(f"the padding after bit {self.size} is not zero")

    @classmethod
    def pack(cls, bits: NDArray[Any]) -> BitString:
        return cls(np.packbits(bits).tobytes(), bits.size)

    @classmethod
    def leading(cls, packed: bytes | NDArray[Any], size: int) -> BitString:
        """Returns the first `size` bits of a packed string, which may be longer."""
        data = memoryview(packed).cast("B")[: ceil_div(size, 8)]  # type: ignore[arg-type]
        if size % 8 == 0 or not data:
            return cls(data.tobytes(), size)
        return cls(b"".join((data[:-1], bytes([data[-1] & (0xFF00 >> size % 8)]))), size)

    @classmethod
    def ones(cls, size: int) -> BitString:
        return cls.leading(b"\xff" * ceil_div(size, 8), size)

    def unpack(self) -> Bits:
        return np.unpackbits(self.octets(), count=self.size)

    def octets(self) -> NDArray[np.uint8]:
        """Returns the packed bytes as a read-only array, without copying them."""
        return np.frombuffer(self.data, np.uint8)

    def words(self) -> Words:
        """Returns the packed bytes as little-endian 64-bit words, with the last one padded with zeros."""
        return np.frombuffer(self.data + bytes(-len(self.data) % 8), np.uint64)

    def count(self) -> int:
        """Returns the number of ones."""
        return count_ones(self.octets())

    def __xor__(self, other: BitString) -> BitString:
        return BitString(_native.xor(self.data, other.data), self.size)

    def __and__(self, other: BitString) -> BitString:
        return BitString((self.octets() & other.octets()).tobytes(), self.size)

    def __or__(self, other: BitString) -> BitString:
        return BitString((self.octets() | other.octets()).tobytes(), self.size)

    def __invert__(self) -> BitString:
        return BitString.leading(~self.octets(), self.size)

    def flipped(self, corrections: bytes) -> BitString:
        """Returns these bits, with those that a compressed mask marks flipped. An empty mask marks none."""
        return BitString(_native.flip_marked(self.data, corrections), self.size) if corrections else self

    def after(self, count: int) -> BitString:
        """Returns the bits that follow the first `count`."""
        octets, shift = self.octets()[count // 8 :], count % 8
        if shift:
            following, octets = octets[1:], octets * np.uint8(1 << shift)
            octets[:-1] |= following >> np.uint8(8 - shift)
        return BitString.leading(octets, max(self.size - count, 0))

    def where(self, mask: BitString, value: int = 1) -> BitString:
        """Returns the bits at the positions where `mask` has `value`."""
        return BitString(*_native.gather_marked(self.data, (mask if value else ~mask).data))

    def spread(self, mask: BitString) -> BitString:
        """Returns a string with these bits where `mask` has ones, and zeros elsewhere. `where` undoes it."""
        return BitString(_native.scatter_marked(self.data, mask.data), mask.size)


class Packer:
    """Packs bits as they come, so that a long string is never held unpacked."""

    def __init__(self) -> None:
        self.size = 0
        self._packed: list[bytes] = []
        self._carried = np.empty(0, np.uint8)

    def add(self, bits: Bits) -> None:
        self.size += bits.size
        bits = np.concatenate((self._carried, bits))
        whole = bits.size - bits.size % 8
        self._packed.append(np.packbits(bits[:whole]).tobytes())
        self._carried = bits[whole:]

    def result(self) -> BitString:
        return BitString(b"".join((*self._packed, np.packbits(self._carried).tobytes())), self.size)
