"""What every key-file reader shares."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import IO

import numpy as np
from numpy.typing import NDArray

from keymend.common.bits import MAX_BLOCK_BITS, Bits, BitString, Packer

HEAD_BYTES = 1 << 16
CHUNK_BYTES = 1 << 22
EMPTY = "it is empty: it holds no bits"
TOO_MANY_BITS = "it holds more than 2^28 bits, the largest block; split it"


class KeyFileError(Exception):
    """Says what is wrong and what to do. It never quotes key bits."""


class NoBitsError(KeyFileError):
    """The file is sound, but its key is empty."""


@dataclass(frozen=True)
class Found:
    keys: list[BitString]
    form: str  # in words, for the user
    bytewise: bool = False  # so that a bit order applies
    warnings: Sequence[str] = ()
    bases: tuple[str, NDArray[np.bytes_]] | None = None  # a table's column of them, and its first cells

    @classmethod
    def joined(cls, parts: Sequence[Found], where: str) -> Found:
        keys = [key for part in parts for key in part.keys]
        return cls(keys, f"{parts[0].form} {where}".strip(), all(part.bytewise for part in parts))


class Source:
    """A file or a pipe, read once, whose start can be looked at first."""

    def __init__(self, stream: IO[bytes], size: int | None) -> None:
        self._stream = stream
        self._size = size
        self.head = stream.read(HEAD_BYTES)
        self._unread = self.head

    def limit(self, most_bytes: int, otherwise: str = TOO_MANY_BITS) -> None:
        """Refuses a file that is too long before it is read."""
        if (self._size or 0) > most_bytes:
            raise KeyFileError(otherwise)

    def read(self, count: int = CHUNK_BYTES, /) -> bytes:
        data, self._unread = self._unread[:count], self._unread[count:]
        return data + self._stream.read(count - len(data))

    def more(self) -> bool:
        self._unread = self._unread or self._stream.read(1)
        return bool(self._unread)

    def chunks(self) -> Iterator[bytes]:
        return iter(self.read, b"")

    def read_all(self, most_bytes: int, otherwise: str = TOO_MANY_BITS) -> bytes:
        self.limit(most_bytes, otherwise)
        data = bytearray()
        for chunk in self.chunks():
            data += chunk
            if len(data) > most_bytes:
                raise KeyFileError(otherwise)
        return bytes(data)


class Collector(Packer):
    def add(self, bits: Bits) -> None:
        if self.size + bits.size > MAX_BLOCK_BITS:
            raise KeyFileError(TOO_MANY_BITS)
        super().add(bits)

    def add_digits(self, digits: bytes) -> None:
        self.add(np.frombuffer(digits, np.uint8) & np.uint8(1))
