"""What every reader shares: the errors, the flags, the result, and a file's bytes."""

import io
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import IO, Any, NamedTuple

from numpy.typing import NDArray

from keymend.common.bits import MAX_BLOCK_BITS, BitString

Array = NDArray[Any]

STDIN = Path("-")
HEAD_BYTES, CHUNK_BYTES = 1 << 16, 1 << 20
EMPTY = "it is empty: it holds no values"

_MAY_BE_KEY = re.compile(r"(?<![\w.])[01](\W*[01]){4,}(?![\w.])|[01a-fA-F]{8,}|(?=\w*\d|\S{24})[\w+/]{12,}")


class KeyFileError(Exception):
    """Says what is wrong and what to do. It never quotes a run of key."""


class NoBitsError(KeyFileError):
    """The file is sound, but its key is empty."""


def at_line(line: int, problem: str) -> KeyFileError:
    return KeyFileError(f"line {line}: {problem}")


def check_length(bits: int) -> None:
    if bits > MAX_BLOCK_BITS:
        raise KeyFileError("it holds more than 2^28 bits, the largest block; split it")


def quoted(value: Any) -> str:
    """Quotes what was found in a file, with dots in place of anything that may be key."""
    text = (value[:200].decode(errors="replace") if isinstance(value, bytes) else str(value)[:200]).strip()
    return repr(text if len(text) <= 4 else _MAY_BE_KEY.sub("\u2026", text)[:40])


class Reading(NamedTuple):
    """Holds the flags for one site's file."""

    format: str = "auto"
    bit_order: str = "msb"
    bits: int | None = None
    columns: Sequence[str] = ()
    skip: int = 0
    invert: bool = False


class Found(NamedTuple):
    """Holds one site's key, or both sites', as a file has them."""

    keys: list[BitString]
    form: str  # This says in words how they were read.
    bytewise: bool = False  # A bit order applies only to bytes.
    warnings: Sequence[str] = ()
    bases: Sequence[tuple[str, Array]] = ()  # This has the name and start of bases that no others confirm.


class Source:
    """Holds a file or some bytes, which can be read any number of times."""

    def __init__(self, content: Path | bytes) -> None:
        self.content = content
        self.size = len(content) if isinstance(content, bytes) else content.stat().st_size
        with self.open() as stream:
            self.head = stream.read(HEAD_BYTES)

    def open(self, most_bytes: int = sys.maxsize) -> IO[bytes]:
        """Opens the bytes, or refuses them unread if there are too many."""
        if self.size > most_bytes:
            raise KeyFileError(f"it is over {most_bytes >> 20} MiB, the limit for its form; split it")
        return io.BytesIO(self.content) if isinstance(self.content, bytes) else self.content.open("rb")

    def read(self, most_bytes: int) -> bytes:
        with self.open(most_bytes) as stream:
            return stream.read(self.size)


def source_of(path: Path) -> Source:
    """Opens a file. A pipe can be read only once, so its bytes are kept in memory."""
    if path != STDIN and path.is_file():
        return Source(path)
    with nullcontext(sys.stdin.buffer) if path == STDIN else path.open("rb") as pipe:
        if len(content := pipe.read((1 << 30) + 1)) > 1 << 30:
            raise KeyFileError("it is over 1 GiB, the limit for a pipe; save it as a file")
    return Source(content)


def name_of(path: Path) -> str:
    return "standard input" if path == STDIN else str(path)


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Puts the file's name before the message of any error in reading it.

    That includes the ValueError with which `keymend.inputs` refuses the values that were read.
    """
    try:
        yield
    except OSError as error:
        raise KeyFileError(f"{path}: {error.strerror}") from None
    except (KeyFileError, ValueError) as error:
        kind = NoBitsError if isinstance(error, NoBitsError) else KeyFileError
        raise kind(f"{name_of(path)}: {error}") from None
