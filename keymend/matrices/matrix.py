"""A binary matrix as the list of its ones."""

import hashlib
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from keymend.inputs.keys import array_of
from keymend.keyfiles.base import Array, KeyFileError

MAX_SIDE = 1 << 24
MAX_ONES = 1 << 26  # each takes 64 bytes while decoding


class MatrixError(KeyFileError, ValueError):
    """Says what is wrong with a matrix, and where."""


def check_size(checks: int, bits: int, ones: int) -> None:
    if not (1 <= checks <= MAX_SIDE and 1 <= bits <= MAX_SIDE and 1 <= ones <= MAX_ONES):
        found = f"{checks}, {bits} and {ones}"
        raise MatrixError(f"a matrix has 1 to 2^24 rows and columns, and 1 to 2^26 ones, not {found}")


@dataclass(frozen=True, eq=False)
class Matrix:
    checks: int
    bits: int
    rows: Array  # of each one, in reading order
    columns: Array
    lifting: int | None = None  # if it was made from a base matrix

    @classmethod
    def of(cls, checks: int, bits: int, rows: Array, columns: Array) -> Self:
        check_size(checks, bits, rows.size)
        if min(rows.min(), columns.min()) < 0 or rows.max() >= checks or columns.max() >= bits:
            raise MatrixError(f"a one lies outside its {checks} rows and {bits} columns")
        places = np.sort(rows.astype(np.int64) * bits + columns)
        if (twice := places[1:][np.diff(places) == 0]).size:
            row, column = divmod(int(twice[0]), bits)
            raise MatrixError(f"the one in row {row}, column {column} (from 0) is given twice")
        return cls(checks, bits, places // bits, places % bits)

    @classmethod
    def of_entries(cls, shape: Any, rows: Any, columns: Any, values: Any) -> Self:
        if len(shape) != 2:
            raise MatrixError("a matrix has two dimensions")
        if (wrong := np.flatnonzero((values != 0) & (values != 1))).size:
            row, column, value = (each[wrong[0]] for each in (rows, columns, values))
            raise MatrixError(f"row {row}, column {column} (from 0) holds {value}, not 0 or 1")
        return cls.of(int(shape[0]), int(shape[1]), rows[values != 0], columns[values != 0])

    @classmethod
    def of_dense(cls, given: Any, lifting: int | None) -> Self:
        """Zeros and ones, or a base matrix."""
        if (array := array_of(given, "matrix")).ndim != 2 or array.dtype.kind not in "buif" or not array.size:
            raise MatrixError("a matrix is a path, a scipy sparse matrix, or rows of 0 and 1, of one length")
        has_shifts = array.min() == -1 or (lifting and array.max() > 1)
        if has_shifts and array.min() >= -1 and not (array % 1).any():
            return cls.of_shifts(array.astype(np.int64), lifting)
        rows, columns = np.nonzero(array)
        return cls.of_entries(array.shape, rows, columns, array[rows, columns])

    @classmethod
    def of_shifts(cls, shifts: Array, size: int | None) -> Self:
        """-1 stands for a square of zeros."""
        base = cls.of(len(shifts), shifts.shape[1], *np.nonzero(shifts >= 0))
        return base.lifted(shifts[base.rows, base.columns], size)

    @property
    def fingerprint(self) -> bytes:
        """The same for a matrix in any format."""
        numbers = np.concatenate(([self.checks, self.bits], self.rows, self.columns))
        return hashlib.sha256(numbers.astype("<u4").tobytes()).digest()[:8]

    def lifted(self, shifts: Array, size: int | None) -> Self:
        """Each one becomes a square whose row k has its one in column k + shift, going round."""
        if size is None:
            raise MatrixError("it seems to be a base matrix; give its lifting size, as lifting or --lifting")
        check_size(self.checks * size, self.bits * size, self.rows.size * size)
        rows = self.rows[:, None] * size + np.arange(size)
        columns = self.columns[:, None] * size + (rows + shifts[:, None]) % size
        whole = self.of(self.checks * size, self.bits * size, rows.ravel(), columns.ravel())
        return replace(whole, lifting=size)
