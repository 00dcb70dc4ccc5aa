"""A table of text as named arrays of cells: its columns or, if it lies on its side, its rows."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np
from numpy.typing import NDArray

from keymend.keyfiles.base import KeyFileError, NoBitsError
from keymend.keyfiles.encoding import Chunk
from keymend.keyfiles.table import cells_of, delimiter_of
from keymend.keyfiles.titles import is_title as is_title_of_bits

Cells = NDArray[np.bytes_]
IsTitle = Callable[[bytes, bool], bool]  # of a line, and whether a title is above it

LONGEST_CELL = 64  # a longer one is cut, so that a remark cannot fill the memory
_MOST_ROWS_ACROSS = 12
_FIRST_BYTES = 1 << 16
_COMMENTED_HEADER = re.compile(rb"(?m)^[#%] *(.*)\n[^#%]")  # as numpy.savetxt writes it


@dataclass(frozen=True)
class Grid:
    names: list[str]
    arrays: list[Cells]
    part: str  # "column" or "row"

    def label(self, at: int) -> str:
        """As a flag takes it."""
        return self.names[at] if re.fullmatch(r"[A-Za-z][\w.-]{,29}", self.names[at]) else str(at + 1)


def grid_of(chunks: Iterator[Chunk], head: bytes, is_title: IsTitle = is_title_of_bits) -> Grid:
    """`head` is the text's start, with its comments."""
    first: list[Chunk] = []
    while sum(len(chunk.data) for chunk in first) < _FIRST_BYTES and (chunk := next(chunks, None)):
        first.append(chunk)
    lines = [*filter(_has_cells, b"".join(chunk.data for chunk in first)[:_FIRST_BYTES].split(b"\n"))]
    if not lines:
        raise KeyFileError("it holds no table")
    longest = max(lines[:_MOST_ROWS_ACROSS], key=len)
    if len(lines) <= _MOST_ROWS_ACROSS < len(cells_of(longest, delimiter_of(longest))):
        return _across(
            b"".join(chunk.data for chunk in chain(first, chunks)), delimiter_of(longest), is_title
        )
    titles = next((at for at, line in enumerate(lines) if not is_title(line, at > 0)), 1)
    if titles == len(lines):
        raise NoBitsError("it is a table with no rows")
    typical = lines[(titles + len(lines) - 1) // 2]
    delimiter, comment = delimiter_of(typical), _COMMENTED_HEADER.search(head)
    width = len(cells_of(typical, delimiter))
    names = cells_of(lines[titles - 1] if titles else comment[1] if comment else b"", delimiter)
    parts = [*_down(chain(first, chunks), titles, delimiter, width)]
    arrays = [np.concatenate(column) for column in zip(*parts, strict=True)]
    return Grid(names if len(names) == width else [""] * width, arrays, "column")


def _has_cells(line: bytes) -> bool:
    return bool(line.strip(b" \t\f\v,;|\"'"))


def _split(line: bytes, delimiter: str) -> list[bytes]:
    if b'"' in line:
        return [cell.encode() for cell in cells_of(line, delimiter)]
    return line.split(None if delimiter == " " else delimiter.encode())


def _array(cells: Sequence[bytes]) -> Cells:
    array = np.strings.strip(np.array(cells, f"S{LONGEST_CELL}"), b" \t'")
    return array.astype(f"S{np.strings.str_len(array).max(initial=1)}")


def _down(chunks: Iterable[Chunk], titles: int, delimiter: str, width: int) -> Iterator[list[Cells]]:
    for chunk in chunks:
        rows = []
        for number, line in enumerate(chunk.data.split(b"\n"), chunk.first_line):
            if _has_cells(line) and (titles := titles - 1) < 0:
                rows.append(_split(line, delimiter))
                if len(rows[-1]) != width:
                    raise KeyFileError(
                        f"line {number}: it has {len(rows[-1])} cells where the table has {width}"
                    )
        if rows:
            yield [*map(_array, zip(*rows, strict=True))]


def _across(text: bytes, delimiter: str, is_title: IsTitle) -> Grid:
    lines = [line.rstrip(b" \t,;|") for line in text.split(b"\n") if _has_cells(line)]
    rows = [_array(_split(line, delimiter)) for line in lines]
    while 2 * rows[0].size < rows[-1].size and is_title(lines.pop(0), False):
        rows.pop(0)
    if len({row.size for row in rows}) > 1:
        raise KeyFileError(
            f"its rows differ in length: {', '.join(str(row.size) for row in rows[:12])} cells"
        )
    if all(re.search(rb"[A-Za-z]{3}", row[0]) and row[0] not in row[1:] for row in rows):
        return Grid([row[0].decode(errors="replace") for row in rows], [row[1:] for row in rows], "row")
    return Grid([""] * len(rows), rows, "row")
