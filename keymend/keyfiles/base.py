"""What every key-file reader shares."""

from __future__ import annotations

import io
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from keymend.common.bits import MAX_BLOCK_BITS, Bits, BitString, Packer

Array = NDArray[Any]

STDIN = Path("-")
HEAD_BYTES = 1 << 16
CHUNK_BYTES = 1 << 22
LONGEST_CELL = 64  # a longer one is cut, so that a remark cannot fill the memory
EMPTY = "it is empty: it holds no bits"
TOO_MANY_BITS = "it holds more than 2^28 bits, the largest block; split it"


class KeyFileError(Exception):
    """Says what is wrong and what to do. It never quotes key bits."""


class NoBitsError(KeyFileError):
    """The file is sound, but its key is empty."""


def at_line(line: int, problem: str) -> KeyFileError:
    return KeyFileError(f"line {line}: {problem}")


@dataclass(frozen=True)
class Reading:
    format: str = "auto"
    bit_order: str = "msb"
    bits: int | None = None
    columns: Sequence[str] = ()
    skip: int = 0
    invert: bool = False


@dataclass(frozen=True)
class Found:
    keys: list[BitString]
    form: str  # in words, for the user
    bytewise: bool = False  # so that a bit order applies
    warnings: Sequence[str] = ()
    bases: tuple[str, Array] | None = None  # a table's column of them, and its first cells

    @classmethod
    def joined(cls, parts: Sequence[Found], where: str) -> Found:
        keys = [key for part in parts for key in part.keys]
        form = " and ".join(dict.fromkeys(part.form for part in parts if part.form))
        return replace(
            parts[0], keys=keys, form=f"{form} {where}".strip(), bytewise=all(part.bytewise for part in parts)
        )


class Source:
    """A file or a pipe, read once, whose start can be looked at first."""

    def __init__(self, stream: IO[bytes], size: int | None = None) -> None:
        self.stream, self.size = stream, size  # a pipe has no size
        self.head = self._unread = stream.read(HEAD_BYTES)

    @classmethod
    def of(cls, data: bytes) -> Source:
        return cls(io.BytesIO(data))

    def limit(self, most_bytes: int, otherwise: str = TOO_MANY_BITS) -> None:
        """Refuses a file that is too long before it is read."""
        if (self.size or 0) > most_bytes:
            raise KeyFileError(otherwise)

    def read(self, count: int = CHUNK_BYTES, /) -> bytes:
        data, self._unread = self._unread[:count], self._unread[count:]
        return data + self.stream.read(count - len(data))

    def more(self) -> bool:
        self._unread = self._unread or self.stream.read(1)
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


def name_of(path: Path) -> str:
    return "standard input" if path == STDIN else str(path)


@contextmanager
def naming(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise KeyFileError(f"{path}: {error.strerror}") from None
    except KeyFileError as error:
        raise type(error)(f"{name_of(path)}: {error}") from None


@contextmanager
def opened(path: Path) -> Iterator[Source]:
    with naming(path), nullcontext(sys.stdin.buffer) if path == STDIN else path.open("rb") as stream:
        source = Source(stream, path.stat().st_size if path != STDIN and path.is_file() else None)
        if not source.head:
            raise KeyFileError(EMPTY)
        yield source
