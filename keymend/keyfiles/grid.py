"""Any file as named runs of values: a table's columns or, if it lies on its side, its rows."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import chain

import numpy as np

from keymend.keyfiles import records
from keymend.keyfiles.arrays import Named, members_of
from keymend.keyfiles.base import HEAD_BYTES, LONGEST_CELL, Array, KeyFileError, NoBitsError, Source, at_line
from keymend.keyfiles.cells import cells_of, delimiter_of, filled_width, is_title
from keymend.keyfiles.choice import last_of, places_of
from keymend.keyfiles.encoding import COMMENT, Chunk, encoding_of, first_chunk, plain_text, text_chunks
from keymend.keyfiles.values import LIST_OPENING, bit_of, tokens_of, unwrapped

NUMBER = re.compile(r"(?i)(^|[,;|\t])\W*(\d[\d.,e+\-ij]*|nan|inf|n/?a|null|none)\W*($|[,;|\s])")
_MOST_ROWS_ACROSS, _MOST_TITLES = 12, 50
_COMMENTED_HEADER = re.compile(rb"(?m)^[#%] *(.*)\n[^#%]")  # as numpy.savetxt writes it
_ROW_NAME = re.compile(rb"(?i)\A(?![+-]?(?:nan|inf|null|none)\Z)(?:.*[a-z]{3}|(?:[iqxp]|re|im)\Z)")
_DIGITS = re.compile(rb"[-+.,\d]+(?:[eE][-+]?\d+)?")
_WORD_AND_NUMBER = re.compile(r"\S+ \W*\d+([.,]\d+)?\W*")
_DECIMAL_COMMAS = re.compile(rb"(?: *\"?[+-]?\d+(?:,\d[\deE+-]*)?\"?(?: |\Z)){2,} *")


def arrays_in(source: Source) -> list[Named]:
    """Plain bytes have none."""
    if members := members_of(source)[0]:
        return runs_of(members)
    if not (encoding := encoding_of(source.head)):
        return []
    if text := records.json_in(source, encoding, head := plain_text(source.head, encoding)):
        return runs_of(records.arrays_in(records.members_in(text)))
    return _grid_of(text_chunks(source, encoding), head)


def runs_of(members: Sequence[Named]) -> list[Named]:
    return [run for member in members for run in (_columns_of(member) if member.text else member.runs())]


def _columns_of(sheet: Named) -> list[Named]:
    def read() -> list[Named]:
        return _grid_of(text_chunks(Source.of(text), "utf-8"), plain_text(text[:HEAD_BYTES], "utf-8"))

    if b"\n" not in (text := sheet.text or b""):
        return sheet.runs()
    try:
        columns = read()
    except NoBitsError:
        return sheet.runs()
    except KeyFileError:  # it says why when it is chosen
        return [Named(sheet.name, np.zeros(2), lambda: read()[0].values)]
    names = [
        f"/{each.name or number}" * bool(each.name or columns[1:]) for number, each in enumerate(columns, 1)
    ]
    return [replace(each, name=sheet.name + name) for name, each in zip(names, columns, strict=True)]


def label_of(runs: Sequence[Named], at: int) -> str:
    """As a flag takes it."""
    names = [run.name for run in runs]
    plain = (name for name in (names[at], last_of(names[at])) if re.fullmatch(r"[A-Za-z][\w./-]{,59}", name))
    return next((name for name in plain if places_of(name, names) == [at]), str(at + 1))


def numbers_of(cells: Array) -> Array | None:
    plain = np.strings.replace(np.strings.replace(cells, b",", b"."), b"i", b"j") if cells.size else cells
    # A spreadsheet's (0.5) is negative, and numpy would take it for a complex number.
    kind = complex if np.strings.endswith(np.strings.rstrip(plain, b")"), b"j").all() else float
    with suppress(ValueError):
        if np.strings.str_len(cells).max() < LONGEST_CELL:  # else one was cut
            return plain.astype(kind)
    return None


def first_rows(head: bytes) -> list[Named]:
    """The start of a text's table, if it has one."""
    lines = head.split(b"\n", 1000)
    whole = b"\n".join(lines[:-1] if len(head) > 4096 and lines[2:] else lines)  # the last may be cut short
    with suppress(KeyFileError):
        return _grid_of(iter([Chunk(COMMENT.sub(b"", whole), 1)]), head)
    return []


def _grid_of(chunks: Iterator[Chunk], head: bytes) -> list[Named]:
    """`head` is the text's start, with its comments."""
    first = first_chunk(chunks)
    chunks, lines = chain([first], chunks), [*filter(has_cells, first.data[:HEAD_BYTES].split(b"\n"))]
    if not lines:
        raise KeyFileError("it holds no table")
    if LIST_OPENING.match(lines[0]) and first.data.count(b"[") == 1:
        text = unwrapped(b"".join(chunk.data for chunk in chunks))
        if not text.rstrip(b") \n").endswith(b"]") or re.search(rb",\s*,|\[[^\[]*\[", text):
            raise KeyFileError("its list is cut short, or has a value missing")
        return [Named.of("", _array(tokens_of(text)))]
    longest = max(lines[:_MOST_ROWS_ACROSS], key=len)
    if len(lines) <= _MOST_ROWS_ACROSS < len(split(longest, delimiter := delimiter_among(longest))):
        return _across(b"".join(chunk.data for chunk in chunks), delimiter)
    if (titles := count_titles(lines)) == len(lines):
        raise NoBitsError("it is a table with no rows")
    typical = lines[(titles + len(lines) - 1) // 2]
    delimiter, comment = delimiter_among(typical), _COMMENTED_HEADER.search(head)
    header = lines[titles - 1] if titles else comment[1] if comment else b""
    names, cells = cells_of(header, delimiter), cells_of(typical, delimiter)
    fits = max(filled_width(cells), 1) <= filled_width(names) <= len(cells)
    names = (
        [name * (not name.isdecimal()) for name in names[: filled_width(names)]]
        if fits
        else [""] * len(cells)
    )
    columns = zip(names, zip(*_down(chunks, titles, delimiter, len(names)), strict=True), strict=False)
    return [Named.of(name, np.concatenate(parts), "column") for name, parts in columns]


def count_titles(lines: Sequence[bytes]) -> int:
    """A first row that is damaged must not pass for a title, and be dropped."""
    middle, count = len(lines) // 2, 0
    delimiter = delimiter_among(lines[middle])
    typical = [split(line, delimiter) for line in lines[middle:][:100]]
    starts = {_DIGITS.sub(b"0", row[0]) for row in typical[1:] or typical * bool(middle)} - {b""}
    filled = max(len([*filter(None, row)]) for row in typical)  # Blank columns do not make a row longer.
    for at, line in enumerate(lines[:_MOST_TITLES]):
        cells, text = split(line, delimiter), unicodedata.normalize("NFKC", line.decode(errors="replace"))
        if at < middle + 1 < len(lines) and _numbers_columns(cells, split(lines[at + 1], delimiter), typical):
            return at + 1
        if _DIGITS.sub(b"0", cells[0]) in starts:
            break
        # A line with a number is a title only above a header, or if it is far too short for a row.
        worded = not (NUMBER.search(text.strip()) or (at and _WORD_AND_NUMBER.fullmatch(text.strip())))
        if is_title(line, at > 0) and (worded or 2 * len([*filter(None, cells)]) < filled):
            count = at + 1
    return count


def _numbers_columns(cells: list[bytes], below: list[bytes], typical: list[list[bytes]]) -> bool:
    """Whether they are what pandas writes above unnamed ones, and cannot be a row."""
    numbers, values = [b"%d" % number for number in range(len(cells))], [*chain(below, *typical)]
    apart = all(re.search(rb"[.,]", each) for each in values) or (cells[2:] and all(map(bit_of, values)))
    return bool(cells == numbers and apart) or (cells == [b"", *numbers[:-1]] != [b""] and below[0] == b"0")


def has_cells(line: bytes) -> bool:
    """A lone pair of quotes is a cell that is empty, and not a blank row."""
    return bool(line.strip(b" \t\f\v,;|\"'")) or line == b'""'


def delimiter_among(numbers: bytes) -> str:
    return " " if _DECIMAL_COMMAS.fullmatch(b" ".join(numbers.split(b" ")[:99])) else delimiter_of(numbers)


def split(line: bytes, delimiter: str) -> list[bytes]:
    if b'"' in line:
        return [cell.encode() for cell in cells_of(line, delimiter)]
    return line.split(None if delimiter == " " else delimiter.encode())


def _array(cells: Sequence[bytes]) -> Array:
    array = np.strings.strip(np.array(cells, f"S{LONGEST_CELL}"), b" \t'")
    return array.astype(f"S{np.strings.str_len(array).max(initial=1)}")


def _down(chunks: Iterable[Chunk], titles: int, delimiter: str, width: int) -> Iterator[list[Array]]:
    for chunk in chunks:
        rows = []
        for number, line in enumerate(chunk.data.split(b"\n"), chunk.first_line):
            if has_cells(line) and (titles := titles - 1) < 0:
                if len(cells := split(line, delimiter)) < width or b"".join(cells[width:]).strip():
                    raise at_line(number, f"it has {len(cells)} cells where the table has {width}")
                rows.append(cells[:width])
        if rows:
            yield [*map(_array, zip(*rows, strict=True))]


def _across(text: bytes, delimiter: str) -> list[Named]:
    lines = [line.rstrip(b" \t,;|") for line in text.split(b"\n") if has_cells(line)]
    rows = [_array(split(line, delimiter)) for line in lines]
    while 2 * rows[0].size < rows[-1].size and is_title(lines.pop(0), False):
        rows.pop(0)
    if len({row.size for row in rows}) > 1:
        raise KeyFileError(
            f"its rows differ in length: {', '.join(str(row.size) for row in rows[:12])} cells"
        )
    if all(_ROW_NAME.search(row[0]) and row[0] not in row[1:] for row in rows):
        return [Named.of(row[0].decode(errors="replace"), row[1:], "row") for row in rows]
    return [Named.of("", row, "row") for row in rows]
