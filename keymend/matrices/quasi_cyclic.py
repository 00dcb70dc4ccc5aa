"""Formats that give a shift for each square of a matrix: AFF3CT's .qc, and LDPC4QKD's JSON."""

from __future__ import annotations

import json
from typing import Any

import numpy as np

from keymend.matrices.matrix import Integers, Matrix, MatrixError, at_line

_PLAIN, _SHIFTS = "BINCSCJSON", "COMPRESSED_SPARSE_COLUMN"


def read_qc(numbered: list[tuple[int, list[int]]]) -> Matrix:
    """Columns, rows and the squares' size; the shifts, with -1 for none; and perhaps a puncturing pattern."""
    (first, (width, height, size)), *lines = numbered
    if min(width, height, size) < 1:
        raise at_line(first, "its sizes must be at least 1")
    for index, (number, values) in enumerate(lines):
        if index > height or (index == height and set(values) - {0, 1}):
            raise at_line(number, f"more follows the {height} rows than a puncturing pattern of 0 and 1")
        if len(values) != width:
            raise at_line(number, f"expected {width} numbers, and found {len(values)}")
        if min(values) < -1:
            raise at_line(number, f"{min(values)} is neither a shift nor -1")
    if len(lines) < height:
        raise at_line(numbered[-1][0], f"the file ends after {len(lines)} of {height} rows")
    shifts = np.array([values for _, values in lines[:height]])
    base = Matrix.of(height, width, *np.nonzero(shifts >= 0))
    return base.lifted(shifts[base.rows, base.columns], size)


def _fields_of(text: str) -> Any:
    try:
        fields = json.loads(text)
    except json.JSONDecodeError as error:
        raise at_line(error.lineno, f"it is not valid JSON at character {error.colno}: {error.msg}") from None
    except (RecursionError, ValueError):
        raise MatrixError("it is not valid JSON") from None
    if fields.get("format") not in (_PLAIN, _SHIFTS):
        raise MatrixError(f"its format is neither {_PLAIN} nor {_SHIFTS}, so it is not LDPC4QKD's JSON")
    return fields


def read_json(text: str) -> Matrix:
    """Compressed sparse columns, of the ones themselves or of shifts."""
    fields = _fields_of(text)

    def wrong(name: str, problem: str) -> MatrixError:
        return at_line(text.count("\n", 0, max(text.find(f'"{name}"'), 0)) + 1, f"{name} {problem}")

    def count(name: str) -> int:
        if not (_is_index(value := fields.get(name)) and value > 0):
            raise wrong(name, "must be there, and a whole number from 1")
        return int(value)

    def indices(name: str, size: int) -> Integers:
        values = fields.get(name)
        if not (isinstance(values, list) and len(values) == size and all(map(_is_index, values))):
            raise wrong(name, f"must be a list of {size} whole numbers from 0")
        return np.array(values, np.int64)

    height, width, ones = count("n_rows"), count("n_columns"), count("n_stored_entries")
    starts, rows = indices("colptr", width + 1), indices("rowval", ones)
    if starts[0] or starts[-1] != ones or np.diff(starts).min() < 0:
        raise wrong("colptr", f"must rise from 0 to n_stored_entries, {ones}")
    if rows.max() >= height:
        raise wrong("rowval", f"must stay below n_rows, {height}")
    columns = np.repeat(np.arange(width), np.diff(starts))
    base = Matrix.of(height, width, rows, columns)
    if fields["format"] == _PLAIN:
        return base
    return base.lifted(indices("nzval", ones)[np.lexsort((columns, rows))], count("qc_expansion_factor"))


def _is_index(value: Any) -> bool:
    return type(value) is int and 0 <= value < 1 << 40
