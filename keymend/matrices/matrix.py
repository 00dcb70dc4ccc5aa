"""A binary matrix as the list of its ones, and the numbers of a text file with their lines."""

from __future__ import annotations

import hashlib
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

MAX_SIDE = 1 << 24
MAX_ONES = 1 << 26  # each takes 64 bytes while decoding

Integers = NDArray[np.int64]

_INTEGER = re.compile(r"[+-]?[0-9]{1,15}")


class MatrixError(ValueError):
    """Says what is wrong with a matrix, and where."""


def at_line(line: int, problem: str) -> MatrixError:
    return MatrixError(f"line {line}: {problem}")


def check_size(checks: int, bits: int, ones: int) -> None:
    if not (1 <= checks <= MAX_SIDE and 1 <= bits <= MAX_SIDE and 1 <= ones <= MAX_ONES):
        raise MatrixError(
            f"a matrix has 1 to 2^24 rows and columns, and 1 to 2^26 ones, not {checks}, {bits} and {ones}"
        )


@dataclass(frozen=True, eq=False)
class Matrix:
    checks: int
    bits: int
    rows: Integers  # of each one, in reading order
    columns: Integers

    @classmethod
    def of(cls, checks: int, bits: int, rows: NDArray[Any], columns: NDArray[Any]) -> Matrix:
        check_size(checks, bits, rows.size)
        if min(rows.min(), columns.min()) < 0 or rows.max() >= checks or columns.max() >= bits:
            raise MatrixError(f"a one lies outside its {checks} rows and {bits} columns")
        places = np.sort(rows.astype(np.int64) * bits + columns)
        if (twice := places[1:][np.diff(places) == 0]).size:
            row, column = divmod(int(twice[0]), bits)
            raise MatrixError(f"the one in row {row}, column {column} (from 0) is given twice")
        return cls(checks, bits, places // bits, places % bits)

    @property
    def fingerprint(self) -> bytes:
        """The same for a matrix in any format."""
        numbers = np.concatenate(([self.checks, self.bits], self.rows, self.columns))
        return hashlib.sha256(numbers.astype("<u4").tobytes()).digest()[:8]

    def lifted(self, shifts: Integers, size: int) -> Matrix:
        """Each one becomes a square whose row k has its one in column k + shift, going round."""
        check_size(self.checks * size, self.bits * size, self.rows.size * size)
        steps = np.arange(size)
        rows = self.rows[:, None] * size + steps
        columns = self.columns[:, None] * size + (steps + shifts[:, None]) % size
        return Matrix.of(self.checks * size, self.bits * size, rows.ravel(), columns.ravel())


def numbered_lines(text: str) -> list[tuple[int, list[int]]]:
    """Those that hold numbers, each after its own number. `#` starts a comment."""
    found = []
    for number, line in enumerate(text.splitlines(), 1):
        words = line.partition("#")[0].replace(",", " ").split()
        if wrong := next((word for word in words if not _INTEGER.fullmatch(word)), None):
            raise at_line(number, f"{wrong[:20]!r} is not a whole number")
        if words:
            found.append((number, [*map(int, words)]))
    return found
