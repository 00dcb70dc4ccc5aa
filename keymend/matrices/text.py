"""Matrices in text: rows of bits or of shifts, alist, lists of each row's columns, and compressed columns."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from keymend.keyfiles.base import KeyFileError, Source, at_line
from keymend.keyfiles.encoding import text_chunks
from keymend.keyfiles.grid import count_titles, delimiter_among, has_cells, split
from keymend.keyfiles.values import LIST_OPENING, bit_of, unwrapped
from keymend.matrices.alist import read_alist
from keymend.matrices.matrix import Integers, Matrix, MatrixError

Lines = list[tuple[int, list[int]]]  # each after its own number

_INTEGERS = re.compile(rb"(?:\s*[+-]?[0-9]{1,15}(?!\S))*+\s*")
_FLOAT = re.compile(rb"[+-]?[0-9]{1,15}(?:[.,][0-9]*)?(?:[eE][+-]?0?[0-9])?")
_PLAIN, _SHIFTS = "BINCSCJSON", "COMPRESSED_SPARSE_COLUMN"


def read_text(source: Source, encoding: str, lifting: int | None) -> Matrix:
    text = b"".join(chunk.data for chunk in text_chunks(source, encoding))
    if b"\0" in text or b"MatrixMarket" in source.head[:99] or not (lines := _numbered(text)):
        raise MatrixError("it holds no matrix in a form that is known; rows of 0 and 1 will do")
    (_, header), *rest = lines
    even = {len(values) for _, values in lines} == {len(header)}
    if len(header) > 3 or (even and (lifting or max(header) <= 1)):
        return _read_rows(lines, lifting)
    numbers = [number for _, values in lines for number in values]
    if len(header) == 3:
        (height, width, ones), body = header, np.array(numbers[3:])
        if body.size == width + 1 + 2 * ones and min(header) > 0 and (body[0], body[width]) == (0, ones):
            starts, rows, shifts = np.split(body, [width + 1, -ones])
            return _of_columns(
                height, starts, rows, shifts if lifting or (shifts != 1).any() else None, lifting
            )
        if len(rest) != min(header[:2]) or any(len(values) == header[0] for _, values in rest):
            return _read_qc(lines)
    if len(header) == 2:
        try:
            return read_alist(lines)
        except KeyFileError:
            if len(lines) - min(header) not in (1, 2):
                raise
    return _read_lists(lines, max(numbers[:2]), min(numbers[:2]))


def _read_rows(lines: Lines, lifting: int | None) -> Matrix:
    if len(typical := lines[len(lines) // 2][1]) == 1:
        raise at_line(lines[0][0], "it has one value a line, as a key has, and no matrix")
    if min(typical) >= 0 and sorted(typical)[len(typical) // 2] > 1 and not lifting:
        raise MatrixError(
            "it seems to be a table of parity addresses, as in DVB-S2, which is not read. Lists of columns "
            "need the numbers of bits and checks above them, and a base matrix its lifting size"
        )
    rows = _rectangle(lines, len(typical))
    strays = np.count_nonzero((rows < 0) | (rows > 1), axis=1)
    if not lifting and (0 < strays.sum() < len(rows) or np.count_nonzero(strays) == 1 < len(rows) - 1):
        raise at_line(lines[strays.nonzero()[0][0]][0], "a value is neither 0 nor 1")
    return Matrix.of_dense(rows, lifting)


def _numbered(text: bytes) -> Lines:
    rows = (
        [*_in_brackets(text)]
        if LIST_OPENING.match(text.replace(b"{", b"[", 1))
        else [*enumerate(text.split(b"\n"), 1)]
    )
    if not (rows := [(number, row) for number, row in rows if has_cells(row)]):
        return []
    titles = count_titles([row for _, row in rows[:1000]])
    typical = rows[(titles + len(rows) - 1) // 2][1]
    delimiter = delimiter_among(typical)
    joined = len(rows) > 1 and re.fullmatch(rb'\s*"?[01]{2,}"?\s*', typical)
    names, cells = split(rows[titles - 1][1], delimiter), split(typical, delimiter)
    indexed = int(titles > 0 and names[0] == b"" != cells[0])  # as by pandas
    padding = b"" if titles and names[-1] and len(names) == len(cells) else b" \t,;|"
    lines = []
    for number, row in rows[titles:]:
        row = b" ".join(re.findall(rb'[^\s"]', row)) if joined else row
        if _INTEGERS.fullmatch(row) and padding and not indexed:
            lines.append((number, [*map(int, row.split())]))
        else:
            cells = split(row.rstrip(padding), delimiter_among(row) if delimiter == " " else delimiter)
            words = (word for cell in cells[indexed:] for word in cell.split() or [b""])
            lines.append((number, [_number(word, number) for word in words]))
    return lines


def _in_brackets(text: bytes) -> Iterator[tuple[int, bytes]]:
    """Lists in a list, or MATLAB's rows in one."""
    line = text.count(b"\n", 0, len(text) - len(text.lstrip())) + 1
    text = unwrapped(text.strip().translate(bytes.maketrans(b"{}", b"[]"))).rstrip(b"); \n")
    nested = re.match(rb"\[\s*\[", text)
    if not re.fullmatch(rb"\[(?:\s*\[[^\[\]]*\]\s*,?)+\s*\]" if nested else rb"\[[^\[\]]*\]", text):
        raise at_line(line, "its brackets do not hold one whole matrix")
    for row in re.findall(rb"[^\[]*\[?" if nested else rb"[^;\n]*[;\n]?", text):
        yield line, b" ".join(row.strip(b"[]; \n,").split())
        line += row.count(b"\n")


def _number(word: bytes, line: int) -> int:
    word = b"-1" if word == b"-" else bit_of(word) or word
    if not (
        _FLOAT.fullmatch(word) and (number := float(word.replace(b",", b"."))).is_integer() and number < 1e15
    ):
        raise at_line(
            line,
            f"{word[:20].decode(errors='replace')!r} is not a whole number" if word else "a value is missing",
        )
    return int(number)


def _rectangle(lines: Lines, width: int) -> Integers:
    for number, values in lines:
        if len(values) != width:
            raise at_line(number, f"expected {width} numbers, and found {len(values)}")
        if min(values) < -1:
            raise at_line(number, f"{min(values)} is neither a shift nor -1")
    return np.array([values for _, values in lines])


def _read_qc(lines: Lines) -> Matrix:
    """AFF3CT's: columns, rows and the lifting size; the shifts; and perhaps a puncturing pattern."""
    (first, (width, height, size)), *rows = lines
    if min(width, height, size) < 1:
        raise at_line(first, "its sizes must be at least 1")
    if len(shifts := _rectangle(rows[: height + 1], width)) < height:
        raise at_line(lines[-1][0], f"the file ends after {len(rows)} of {height} rows")
    if more := rows[height + ({*shifts[-1]} <= {0, 1}) :]:
        raise at_line(more[0][0], f"more follows the {height} rows than a puncturing pattern of 0 and 1")
    return Matrix.of_shifts(shifts[:height], size)


def _read_lists(lines: Lines, bits: int, checks: int) -> Matrix:
    """The sizes and perhaps the most ones in a row; then each row's columns, padded or after their count."""
    above = [number for _, values in lines[: len(lines) - checks] for number in values]
    rows = lines[len(lines) - checks :]
    if all(values[0] == len(values) - 1 for _, values in rows):
        rows = [(number, values[1:]) for number, values in rows]
    if not 0 < checks < len(lines) or above[2:] not in ([], [max(len(v) for _, v in rows)]) or len(above) < 2:
        raise at_line(
            lines[0][0], f"its sizes call for {checks} lists of columns, and it has {len(lines)} lines in all"
        )
    found = {number for _, values in rows for number in values}
    if not (base := int(bits in found)) and (
        0 not in found or (bits - 1 not in found and 0 not in {v[0] for _, v in rows if v})
    ):
        raise MatrixError(
            "its columns may count from 0 or from 1, as the first or the last is empty; save an alist"
        )
    for number, values in rows:
        while values[-1:] == [base - 1]:
            values.pop()
        if not all(0 <= each - base < bits for each in values) or len({*values}) < len(values):
            raise at_line(number, f"its columns must be from {base} to {bits - 1 + base}, each once")
    owners = np.repeat(np.arange(checks), [len(values) for _, values in rows])
    return Matrix.of(checks, bits, owners, np.array([each - base for _, values in rows for each in values]))


def _of_columns(height: int, starts: Integers, rows: Integers, shifts: Any, lifting: int | None) -> Matrix:
    """LDPC4QKD's compressed sparse columns, of the ones themselves or of shifts."""
    if starts[0] or starts[-1] != rows.size or np.diff(starts).min(initial=0) < 0:
        raise MatrixError(f"colptr must rise from 0 to the number of entries, {rows.size}")
    columns = np.repeat(np.arange(starts.size - 1), np.diff(starts))
    base = Matrix.of(height, starts.size - 1, rows, columns)
    return base if shifts is None else base.lifted(shifts[np.lexsort((columns, rows))], lifting)


def read_json(fields: dict[str, Any], text: bytes) -> Matrix:
    def wrong(name: str, problem: str) -> KeyFileError:
        return at_line(text.count(b"\n", 0, max(text.find(f'"{name}"'.encode()), 0)) + 1, f"{name} {problem}")

    def count(name: str) -> int:
        if not (_are_indices([value := fields.get(name)]) and value):
            raise wrong(name, "must be there, and a whole number from 1")
        return int(value)

    def indices(name: str, size: int) -> Integers:
        if not (
            isinstance(values := fields.get(name), list) and len(values) == size and _are_indices(values)
        ):
            raise wrong(name, f"must be a list of {size} whole numbers from 0")
        return np.array(values, np.int64)

    if fields.get("format") not in (_PLAIN, _SHIFTS):
        raise wrong("format", f"is neither {_PLAIN} nor {_SHIFTS}, so it is not LDPC4QKD's JSON")
    height, width, ones = count("n_rows"), count("n_columns"), count("n_stored_entries")
    starts, rows = indices("colptr", width + 1), indices("rowval", ones)
    if rows.max() >= height:
        raise wrong("rowval", f"must stay below n_rows, {height}")
    if fields["format"] == _PLAIN:
        return _of_columns(height, starts, rows, None, None)
    return _of_columns(height, starts, rows, indices("nzval", ones), count("qc_expansion_factor"))


def _are_indices(values: Sequence[Any]) -> bool:
    return all(type(value) is int and 0 <= value < 1 << 40 for value in values)
