"""Matrices in text: rows of bits or of shifts, alist, lists of each row's columns, and compressed columns."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from keymend.inputs.keys import are_whole
from keymend.keyfiles import alphabets, choice
from keymend.keyfiles.arrays import Named, Piece, read_together
from keymend.keyfiles.base import Array, at_line
from keymend.keyfiles.values import finite_numbers, single_signs
from keymend.matrices.alist import read_alist
from keymend.matrices.matrix import MAX_ONES, Matrix, MatrixError

Lines = list[tuple[int, list[int]]]  # Each line has its own number, and then the numbers in it.

_PLAIN, _SHIFTS = "BINCSCJSON", "COMPRESSED_SPARSE_COLUMN"
_NO_NUMBER = "is not a whole number; mend it"


def of_table(table: Named, lifting: int | None) -> Matrix:
    """Returns the matrix in a table. Its first line says which form it has."""
    lines = _lines(table)
    (first, header), *rest = lines
    even = {len(values) for _, values in lines} == {len(header)}
    if len(header) > 3 or (even and (lifting or max(header) <= 1)):
        return _read_rows(lines, lifting)
    if min(header) < 1:
        raise at_line(first, "its sizes must be at least 1")
    numbers = [number for _, values in lines for number in values]
    if len(header) == 3:
        (height, width, ones), body = header, np.array(numbers[3:])
        if body.size == width + 1 + 2 * ones and (body[0], body[width]) == (0, ones):
            starts, rows, shifts = np.split(body, [width + 1, -ones])
            return _of_columns(height, starts, rows, shifts, lifting, bool(lifting or (shifts != 1).any()))
        if len(rest) != min(header[:2]) or any(len(values) == header[0] for _, values in rest):
            return _read_qc(lines)
    # An alist has the two highest degrees next, and many more lines than the matrix has rows.
    has_degrees = [len(values) for _, values in rest[:2]] == [2, header[0]] and header[0] > 2
    if len(header) == 2 and (has_degrees or len(lines) - min(header) not in (1, 2)):
        return read_alist(lines)
    return _read_lists(lines, max(numbers[:2]), min(numbers[:2]))


def _read_rows(lines: Lines, lifting: int | None) -> Matrix:
    if len(typical := lines[len(lines) // 2][1]) == 1:
        raise at_line(lines[0][0], "it has one value a line, as a key has, and no matrix")
    if min(typical) >= 0 and sorted(typical)[len(typical) // 2] > 1 and not lifting:
        needs = "Lists of columns need the counts of bits and checks above them, and a base matrix a lifting"
        raise MatrixError(f"it seems to be parity addresses, as in DVB-S2, which are not read. {needs}")
    rows = _rectangle(lines, len(typical))
    if any(len(edge) > 2 and (edge == range(len(edge))).all() for edge in (rows[0], rows[:, 0])):
        raise MatrixError("its first row or column may be pandas' labels; save it without, or as .npy")
    strays = np.count_nonzero((rows < 0) | (rows > 1), axis=1)
    if not lifting and (0 < strays.sum() < len(rows) or np.count_nonzero(strays) == 1 < len(rows) - 1):
        raise at_line(lines[strays.nonzero()[0][0]][0], "a value is neither 0 nor 1")
    return Matrix.of_dense(rows, lifting)


def _lines(table: Named) -> Lines:
    if any(part.name for part in table.parts if part.kind == "column") and table.parts[1:]:
        table = choice.span_of(table, 1 + (table.parts[0].name == "index"), len(table.parts))
    elif alphabets.alphabet_of(table) == "text" and np.strings.str_len(table.first).min() > 2:
        table = table.changed(single_signs)  # Each row's bits are joined.
    places, numbers = read_together([(table, lambda one: one.places), (table, _whole_numbers)], 4 * MAX_ONES)
    starts = np.flatnonzero(np.diff(places, prepend=0))
    return [*zip(places[starts].tolist(), map(np.ndarray.tolist, np.split(numbers, starts[1:])), strict=True)]


def _whole_numbers(piece: Piece) -> Array:
    values = piece.values.astype(f"S{max(piece.values.itemsize, 2)}")
    for word, number in (b"-", b"-1"), (b"true", b"1"), (b"false", b"0"):
        values[np.isin(values, [word, word.title(), word.upper()])] = number
    numbers = finite_numbers(piece._replace(values=values), _NO_NUMBER)
    if not (whole := (abs(numbers) < 1 << 31) & (numbers == numbers.real.round())).all():
        raise piece.stray(whole.argmin(), _NO_NUMBER)
    return numbers.real.astype(np.int32)


def _rectangle(lines: Lines, width: int) -> Array:
    for number, values in lines:
        if len(values) != width:
            raise at_line(number, f"expected {width} numbers, and found {len(values)}")
        if min(values) < -1:
            raise at_line(number, f"{min(values)} is neither a shift nor -1")
    return np.array([values for _, values in lines])


def _read_qc(lines: Lines) -> Matrix:
    """AFF3CT's: columns, rows and the lifting size; the shifts; and perhaps a puncturing pattern."""
    (_, (width, height, size)), *rows = lines
    if len(shifts := _rectangle(rows[: height + 1], width)) < height:
        raise at_line(lines[-1][0], f"the file ends after {len(rows)} of {height} rows")
    if more := rows[height + ({*shifts[-1]} <= {0, 1}) :]:
        raise at_line(more[0][0], f"more follows the {height} rows than a puncturing pattern of 0 and 1")
    return Matrix.of_shifts(shifts[:height], size)


def _read_lists(lines: Lines, bits: int, checks: int) -> Matrix:
    """The sizes and perhaps the most ones in a row; then each row's columns, padded or after their count."""
    above, rows = [number for _, values in lines[:-checks] for number in values], lines[-checks:]
    if all(values[0] == len(values) - 1 for _, values in rows):
        rows = [(number, values[1:]) for number, values in rows]
    if not 0 < checks < len(lines) or above[2:] not in ([], [max(len(v) for _, v in rows)]) or len(above) < 2:
        raise at_line(lines[0][0], f"its sizes call for {checks} lists, and it has {len(lines)} lines in all")
    found, firsts = {n for _, values in rows for n in values}, {values[0] for _, values in rows if values}
    if not (base := int(bits in found)) and (0 not in found or (bits - 1 not in found and 0 not in firsts)):
        raise MatrixError("its columns may count from 0 or from 1, as an outer one is empty; save an alist")
    for number, values in rows:
        while values[-1:] == [base - 1]:
            values.pop()
        if not all(0 <= each - base < bits for each in values) or len({*values}) < len(values):
            raise at_line(number, f"its columns must be from {base} to {bits - 1 + base}, each once")
    owners = np.repeat(np.arange(checks), [len(values) for _, values in rows])
    return Matrix.of(checks, bits, owners, np.array([each - base for _, values in rows for each in values]))


def _of_columns(height: int, starts: Array, rows: Array, shifts: Any, lifting: Any, is_base: bool) -> Matrix:
    """Reads LDPC4QKD's compressed sparse columns, of the ones themselves or of a base matrix's shifts."""
    if starts[0] or starts[-1] != rows.size or np.diff(starts).min(initial=0) < 0:
        raise MatrixError(f"colptr must rise from 0 to the number of entries, {rows.size}")
    columns = np.repeat(np.arange(starts.size - 1), np.diff(starts))
    matrix = Matrix.of(height, starts.size - 1, rows, columns)
    return matrix.lifted(shifts[np.lexsort((columns, rows))], lifting) if is_base else matrix


def of_columns_by_name(members: Mapping[str, Any]) -> Matrix:
    """Returns the matrix in one of LDPC4QKD's JSON files."""

    def whole(name: str, *shape: int) -> Any:
        values = np.asarray(members.get(name))
        if values.shape != shape or values.dtype.kind != "i" or not are_whole(values, 1 << 40):
            raise MatrixError(f"{name} must be there, and hold {[*shape, 1][0]} of the whole numbers from 0")
        return values if shape else int(values)

    if (form := np.asarray(members.get("format")).astype(str).tolist()) not in (_PLAIN, _SHIFTS):
        raise MatrixError(f"format is neither {_PLAIN} nor {_SHIFTS}, so it is not LDPC4QKD's JSON")
    ones, is_base = whole("n_stored_entries"), form == _SHIFTS
    shifts, lifting = (whole("nzval", ones), whole("qc_expansion_factor")) if is_base else (None, None)
    starts = whole("colptr", whole("n_columns") + 1)
    return _of_columns(whole("n_rows"), starts, whole("rowval", ones), shifts, lifting, is_base)
