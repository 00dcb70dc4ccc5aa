"""Finds, from the first lines of a table, its separator, its header and where its rows begin.

Titles and remarks stand above the header. A line that could be a row, even a damaged one, is never taken for
a title: it stays in the table, and is refused there if it holds no value.
"""

import re
from collections import Counter
from itertools import accumulate
from typing import NamedTuple

from keymend.keyfiles.base import EMPTY, HEAD_BYTES, KeyFileError, NoBitsError
from keymend.keyfiles.cells import SPACE, Cells
from keymend.keyfiles.names import is_about_a_key
from keymend.keyfiles.text import Text, without_comments

_DIGITS = rb"[+-]?(?:\d[\d.,]*|\.\d+)(?:e[+-]?\d+)?|\(?[+-]?\d[\d.,e+-]*(?:im?|j)\)?|\(\d+\.\d+\)"
NUMBER = re.compile(_DIGITS + rb"|[+-]?(?:nan|inf)|n/?a|<na>|null|none|true|false|#.+", re.IGNORECASE)
_HEX = re.compile(rb"(?i)(?:0x|\\x)?([0-9a-f][0-9a-f: ]*)")
_BASE64 = re.compile(rb"(?=.*[a-z])(?=.*[A-Z].*[A-Z])[\w+/-]{8,}=*|[\w+/-]{2,}=+")
_QUADS, _WORDS = re.compile(rb"(?:[\w+/=-]{4})+"), re.compile(rb"(?:[A-Z]?[a-z]{2,}+|[A-Z]{3,}+|_)+\d*")
_RUN = rb"(?:[01HV][ ,;]{,2}){16}|\b[01]{8}\b(?!\.)|[\da-fA-F]{16}|(?:\b[\da-fA-F]{2}[ :]){6}|[ZXRDHV+]{16}"
_KEY = re.compile(_RUN + rb"|(?=[\w+/-]{,22}[A-Z][A-Z\d])(?=[\w+/-]{,23}[a-z])[\w+/-]{20}(?:[\w+/-]{4}|\w*=)")
_UNITS = rb"(?:[fpnumkg]|\W\W)?(?:s|sec|v|w|hz|rad)|(?:second|volt|count)s?|a\.?u\.?|deg|dbm?"
_UNIT = re.compile(rb"(?i)[(\[].*[)\]]|[-#%/]+|" + _UNITS)
_RULE = re.compile(rb"[\s,;|]*(?:[-=*_+]{2,}+[\s,;|]*)+")  # This is a line that is drawn under a header.
_ONE_NUMBER = re.compile(rb"\"?[+-]?\d+(?:,\d[\deE+-]*)?\"?")
_NO_TWO_INTEGERS = re.compile(rb"-0,|,0\d*[2-9]|,\d+[eE][+-]|,\d+ +[+-]?\d")
_LONG_CELL = re.compile(rb'([^\s,;|]{512})[^\s,;|"]+')
_COLUMNS_JUDGED = 64

Row = list[bytes]


class Layout(NamedTuple):
    separator: bytes
    header: list[bytes]  # This has its line, if any, and that of its units, as they are written.
    names: list[str]  # There is one for each column. All are empty if there is no header.
    first_line: int  # The header and the titles end before this line.
    rows: dict[int, Row]  # These are the first rows, by their lines. Very long cells and rows are cut short.


def holds_key(line: bytes) -> bool:
    """Says whether a line has a run of values that may be key, and does not call it an id or a hash."""
    found = _KEY.search(line[:4096])
    return bool(found and not is_about_a_key(line[: found.start()].decode(errors="replace")))


def layout_of(text: Text) -> Layout:
    """Returns the layout, or raises NoBitsError if the text has no rows."""
    found, comment = _first_lines(text)
    numbers, lines = [*found], [*found.values()]
    if not lines or _has_no_rows(lines):
        raise NoBitsError(f"{EMPTY} below its header" if lines else EMPTY)
    # The last quarter of these lines shows what a row looks like, however many titles there are. A few
    # lines below a key are left out of it, since they may be remarks.
    end = max((at + 1 for at in range(len(lines))[-6:] if holds_key(lines[at])), default=len(lines))
    sizes = [*accumulate(map(len, lines[:end]))]
    lower = next(at for at, size in enumerate(sizes) if 4 * size >= 3 * sizes[-1])
    separator = _separator(lines[lower:end])
    rows = [_cells(line, separator) for line in lines]
    model = _RowModel(rows[lower:end], separator == SPACE)
    start = next((at for at in range(lower) if model.is_row(rows[at]) or _wraps(*lines[at:][:2])), lower)
    headers = [at for at in range(start) if model.is_header(rows[at]) and not holds_key(lines[at])]
    headers = headers[:-1] if headers[1:] and model.are_units(rows[headers[-1]]) else headers
    below = range(headers[-1] + 1 if headers else 0, start)
    start = next((at for at in below if model.may_be_row(rows[at], lines[at], bool(headers))), start)
    header = rows[headers[-1]] if headers else _cells(comment, _separator([comment]))
    if not (headers or model.is_header(header)):
        headers = [start] * _numbers_the_columns(rows[start], rows[start + 1 :])
        header, start = [b""] * len(rows[start]) * len(headers), start + len(headers)
    first_rows = dict(zip(numbers[start:], rows[start:], strict=True))
    names, as_written = model.names(header, rows[start:]), lines[headers[-1] : start][:2] if headers else []
    return Layout(separator, as_written, names, start and numbers[start - 1] + 1, first_rows)


def _first_lines(text: Text) -> tuple[dict[int, bytes], bytes]:
    """Returns the first lines that have more in them than comments and separators, by their numbers.

    It also returns the last comment above them all, which is where numpy.savetxt puts a header.
    """
    lines, comment, size = dict[int, bytes](), b"", 0
    for first, chunk in text.chunks(cut_at="\0"):
        for number, raw in enumerate(chunk.split(b"\n"), first):
            if len(lines) > (64 if size > 2 * HEAD_BYTES else 1000) or number > text.first_line + 2**20:
                return lines, comment
            start, bare = lines.get(number, b""), without_comments(raw)
            if len(start) < HEAD_BYTES and (bare.strip(b" \t\f\v,;|\"'") or raw == b'""'):
                lines[number], size = (start + _LONG_CELL.sub(rb"\1", bare))[:HEAD_BYTES], size + len(bare)
            elif raw.startswith((b"#", b"%")) and not lines:
                comment = raw[:HEAD_BYTES].lstrip(b"#% ")
    return lines, comment


def _has_no_rows(lines: list[bytes]) -> bool:
    """Says whether these are just a few titles, and then a header that names bits or bases."""
    has_values = len(lines) > 8 or any(re.match(rb"\W*(\d|\w\b)", each) or holds_key(each) for each in lines)
    return not has_values and bool(re.fullmatch(rb"(?i)\D*(\b|_)(bit|key|bas[ei]s)\D*", lines[-1]))


def _wraps(line: bytes, below: bytes) -> bool:
    """Says whether a line is base64 that goes on in the next, though it is too short to be told by itself."""
    is_full = len(line) == len(below) or (len(line) > len(below) and not _WORDS.fullmatch(line))
    return is_full and not below.isdigit() and bool(_QUADS.fullmatch(line) and _QUADS.fullmatch(below))


def _separator(lines: list[bytes]) -> bytes:
    """Returns the separator of most of these lines. A comma is none where it is plainly a decimal comma."""
    bare = [re.sub(rb'"[^"]*"', b"0", line) for line in reversed(lines)]
    marks = (next((mark for mark in (b"\t", b";", b"|", b",") if mark in line), SPACE) for line in bare)
    separator, start = Counter(marks).most_common(1)[0][0], b"\n".join(bare)
    decimal = separator == b"," and all(map(_ONE_NUMBER.fullmatch, start.split()[:200]))
    return SPACE if decimal and _NO_TWO_INTEGERS.search(start) else separator


def _cells(line: bytes, separator: bytes) -> Row:
    return [*Cells(line, 0, separator).all().values.tolist()]


def _filled(row: Row) -> int:
    """Returns how many cells a row has, up to its last one that is not blank."""
    return max((count for count, cell in enumerate(row, 1) if cell), default=0)


def _shape(cell: bytes) -> bytes:
    """Returns what a cell that is no number has in common with the others of its column."""
    if digits := _HEX.fullmatch(cell):
        return b"hex %d" % min(len(digits[1]), 8)
    if _BASE64.fullmatch(re.sub(rb"[^\w+/=-]", b"", cell) if len(cell) > 16 else cell):
        return b"base64 %d" % min(len(cell), 16)
    return b"1 run" if _KEY.match(cell) or not cell.strip(b"HVhv") else re.sub(rb"\d+", b"0", cell)


def _numbers_the_columns(row: Row, below: list[Row]) -> bool:
    """Says whether a line is the 0,1,2 that pandas writes above unnamed columns, and cannot be a row."""
    numbers, cells = [b"%d" % at for at in range(len(row))], {cell for each in below[:50] for cell in each}
    if below and below[0][0] and row[:99] == [b"", *numbers[:-1]][:99] != [b""]:
        if [each[:1] for each in below[:3]] != [[b"0"], [b"1"], [b"2"]]:
            raise KeyFileError("it has pandas' labels; save it with header=False and index=False")
        return True
    apart = all(b"." in cell for cell in cells) or (len(row) > 2 and cells <= {b"0", b"1", b"True", b"False"})
    return bool(below) and row == numbers and apart


class _RowModel:
    """Knows what the rows of a table look like, from some of them."""

    def __init__(self, rows: list[Row], spaced: bool) -> None:
        self._spaced, self._count = spaced, Counter(map(len, rows)).most_common(1)[0][0]
        widths = sorted(_filled(row) for row in rows if len(row) == self._count)
        self._width = max(widths[len(widths) // 2], 1)
        # A shape must be seen twice, unless the rows are few, so that a footer sets no example.
        cells = ((at, cell) for row in rows for at, cell in enumerate(row[:_COLUMNS_JUDGED]))
        seen = Counter((at, _shape(cell)) for at, cell in cells if not NUMBER.fullmatch(cell))
        self._shapes = {each for each, count in seen.items() if count > (len(rows) > 8)}

    def _fits(self, row: Row) -> list[bool]:
        """Says of each cell that is not blank whether it is a number, or like others in its column."""
        cells = [(at, cell) for at, cell in enumerate(row[:_COLUMNS_JUDGED]) if cell]
        return [bool(NUMBER.fullmatch(cell)) or (at, _shape(cell)) in self._shapes for at, cell in cells]

    def _has_word(self, row: Row) -> bool:
        """Says whether a row has letters that are like no row's cell, even with a stray sign in it."""
        shapes = {shape for _, shape in self._shapes}
        text = b" ".join(cell for cell in row if _shape(cell) not in shapes)
        text = re.sub(rb"(?i)[a-f]", b"0", text) if self._width == 1 and b"hex 2" in shapes else text
        return bool(re.search(r"[A-Za-z]|[^\W\d_]{2}|^[^\W\d_]$", text.decode(errors="replace")))

    def is_row(self, row: Row) -> bool:
        """Says whether most cells fit. One of many different words, as in a long title, does not count."""
        fits, cells = self._fits(row), [*filter(None, row)]
        return (fits[:1] == [True] and 2 * sum(fits) > len(fits)) or len(cells) >= 8 * len({*cells}) > 8

    def is_header(self, row: Row) -> bool:
        # R leaves the column of row numbers without a name.
        spaced = len(row) == self._width or len(row) == self._width - 1 > 1
        spaced |= self._width == 1 and len(row) <= 3 and b"".join(row).isalpha()  # A name may have spaces.
        covers = spaced if self._spaced else _filled(row) >= self._width
        return covers and self._has_word(row) and not any(self._fits(row[: self._width]))

    def are_units(self, row: Row) -> bool:
        units = [bool(_UNIT.fullmatch(cell)) for cell in row[: self._width] if cell]
        return 2 * sum(units) >= len(units) > 0 and not any(self._fits(row[:1]))

    def may_be_row(self, row: Row, line: bytes, under_a_header: bool) -> bool:
        """Says whether a line just above the rows may be a damaged one, and so must not be left out."""
        if _RULE.fullmatch(line) or (under_a_header and self.are_units(row)):
            return False
        # Under a header, "about 1" is a damaged value, and "Run 1" is another title.
        fits, untitled = self._fits(row), under_a_header and not line[:1].isupper()
        damaged = len(row) == self._count or (len(row) <= self._count + 1 and (all(fits[:1]) or untitled))
        wordless = not (self._has_word(row) or re.search(rb"\d{4}-|\d:\d", line))
        return (any(fits) and damaged) or wordless or holds_key(line)

    def names(self, header: Row, rows: list[Row]) -> list[str]:
        """Returns a name for each column. That of the row numbers of R or pandas is "index"."""
        numbers = [int(row[0]) for row in rows[:20] if row and row[0].isdigit() and len(row[0]) < 19]
        counts = len(numbers) == len(rows[:20]) > 2 and numbers == sorted({*numbers})
        names = [name.decode(errors="replace") for name in header]
        names = [" ".join(names)] if self._spaced and self._width == 1 else names
        if self._spaced and names and len(names) == self._width - 1:
            names = ["", *names] if counts and not is_about_a_key(names[0]) else []
        widest = max(map(_filled, [header] if any(names) else rows))
        width = min(max(widest, self._width), self._count)
        return [*(["index", *names[1:]] if counts and names[:1] == [""] else names), *[""] * width][:width]
