"""MacKay's alist format: sizes, degrees, the rows of each column, then the columns of each row.

Indices start at 1. A list may be padded with zeros, and may go on over several lines.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from keymend.keyfiles.base import Array, at_line
from keymend.matrices.matrix import Matrix, MatrixError, check_size

Lines = Iterator[tuple[int, list[int]]]


def read_alist(numbered: list[tuple[int, list[int]]]) -> Matrix:
    lines, last = iter(numbered), numbered[-1][0]
    try:
        _, (bits, checks) = next(lines)
        _, widest = _take(lines, 2, "the two highest degrees")
        column_degrees = _degrees(lines, bits, widest[0], "column")
        row_degrees = _degrees(lines, checks, widest[1], "row")
        check_size(checks, bits, sum(column_degrees))
        columns, rows, column_lines = _lists(lines, column_degrees, checks, "column")
        rows_again, columns_again, row_lines = _lists(lines, row_degrees, bits, "row")
    except StopIteration:
        raise at_line(last, "the file ends early, so it is cut short") from None
    if extra := next((number for number, values in lines if any(values)), None):
        raise at_line(extra, "more follows the last row")
    if (odd := np.setxor1d(rows * bits + columns, rows_again * bits + columns_again)).size:
        row, column = divmod(int(odd[0]), bits)
        places = f"line {column_lines[column]} and line {row_lines[row]}"
        raise MatrixError(f"{places} disagree on whether column {column + 1} has a one in row {row + 1}")
    # Some tools write the rows first. The bits are the longer side.
    return Matrix.of(*(checks, bits, rows, columns) if bits >= checks else (bits, checks, columns, rows))


def _take(lines: Lines, count: int, what: str, padded: bool = False) -> tuple[int, list[int]]:
    """The numbers, and the line where they start."""
    taken, start, on_first_line = list[int](), 0, 0
    while len(taken) < count:
        number, values = next(lines)
        taken += filter(None, values) if padded else values
        if taken and not start:
            start, on_first_line = number, len(taken)
    if len(taken) > count:
        raise at_line(start, f"expected {count} numbers for {what}, and found {on_first_line}")
    return start, taken


def _degrees(lines: Lines, count: int, widest: int, kind: str) -> list[int]:
    line, degrees = _take(lines, count, f"the degrees of the {kind}s")
    if not 0 <= min(degrees) <= max(degrees) <= widest:
        raise at_line(line, f"the degrees of the {kind}s must be from 0 to the {widest} given above")
    return degrees


def _lists(lines: Lines, degrees: list[int], most: int, kind: str) -> tuple[Array, Array, list[int]]:
    members, starts = [], list[int]()
    for owner, degree in enumerate(degrees, 1):
        line, listed = _take(lines, degree, f"{kind} {owner}", padded=True)
        if listed and not 1 <= min(listed) <= max(listed) <= most:
            raise at_line(line, f"the indices of {kind} {owner} must be from 1 to {most}")
        if len(set(listed)) < degree:
            raise at_line(line, f"{kind} {owner} has an index twice")
        members += listed
        starts.append(line or (starts[-1] if starts else 1))
    return np.repeat(np.arange(len(degrees)), degrees), np.array(members, np.int64) - 1, starts


def alist_lines(matrix: Matrix) -> Iterator[bytes]:
    sides = (matrix.columns, matrix.rows, matrix.bits), (matrix.rows, matrix.columns, matrix.checks)
    degrees = [np.bincount(owners, minlength=count).tolist() for owners, _, count in sides]
    yield from map(_line, [(matrix.bits, matrix.checks), map(max, degrees), *degrees])
    for (owners, members, _), counts in zip(sides, degrees, strict=True):
        listed, widest = iter((members[np.lexsort((members, owners))] + 1).tolist()), max(counts)
        yield from (_line([next(listed) for _ in range(count)] + [0] * (widest - count)) for count in counts)


def _line(numbers: Iterable[int]) -> bytes:
    return " ".join(map(str, numbers)).encode() + b"\n"
