"""Whether a column of a table or a dump is known framing. Any other may be key."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise

from keymend.keyfiles.base import KeyFileError
from keymend.keyfiles.cells import digits_in, is_long_key
from keymend.keyfiles.choice import is_about_a_key

# Each is -log2 of the chance that a column of key would look so.
_CERTAIN, _DOUBTFUL = 30, 16
_WIDEST_NUMBER = 64
_BYTE = re.compile(rb"-?(?:[01]?[0-9]?[0-9]|2[0-4][0-9]|25[0-5])")
_PLAIN_REMARK = re.compile(rb"(?:[A-Z]+|[A-Z]?[a-z_ ]*)[0-9:./+TZe -]*")
_UUID = re.compile(rb"[0-9a-fA-F]{8}(?:-[0-9a-fA-F]{4}){3}-[0-9a-fA-F]{12}")


class Column:
    def __init__(self, name: str, cells: Sequence[bytes]) -> None:
        self.name, self.cells = name, cells
        self._digits = [*map(digits_in, cells)]
        self.signs = b"".join(filter(None, self._digits))
        self.long = 2 * sum(map(is_long_key, cells)) > len(cells)
        self.of_words = not self.long and 2 * self._digits.count(None) >= len(cells)
        self.of_bits = not self.of_words and bool(self.signs) and not self.signs.strip(b"01")
        self.of_bytes = all(map(_BYTE.fullmatch, cells))
        self.marked = all(cell.find(b":") == len(cell) - 1 for cell in cells)
        sizes = [len(digits or cell) for digits, cell in zip(self._digits, cells, strict=True)]
        widths = Counter(sizes[:-1] or sizes)  # the last row may be short
        self.width, rows = widths.most_common(1)[0]
        self.even = rows > 0.9 * widths.total()

    def steps(self) -> set[int]:
        """By which it counts up, in any base."""
        found = ({after - before for before, after in pairwise(numbers)} for numbers in self.readings())
        return {min(steps) for steps in found if len(steps) == 1 and min(steps) > 0}

    def is_remark(self) -> bool:
        """UUIDs; or times, fractions and labels, which are a few patterns once their numbers are gone."""
        if len(self.cells) < 3:
            return all(_UUID.fullmatch(cell) or _PLAIN_REMARK.fullmatch(cell) for cell in self.cells)
        patterns = {re.sub(rb"[0-9]+", b"", _UUID.sub(b"", cell)) for cell in self.cells}
        return len(patterns) <= max(len(self.cells) // 3, 2) and not self.cells[0].endswith(b"=")

    def rises(self) -> bool:
        return any(all(before < after for before, after in pairwise(numbers)) for numbers in self.readings())

    def readings(self) -> list[list[int]]:
        if None in self._digits or self.width > _WIDEST_NUMBER:
            return []
        highest = max(int(chr(sign), 16) for sign in set(self.signs))
        return [
            [int(each or b"", base) for each in self._digits] for base in (2, 8, 10, 16) if base > highest
        ]


class Suspect:
    """A column in its place, beside `usual`, which is of the kind that holds most of the row."""

    def __init__(self, column: Column, usual: Column, place: int, cells_a_row: int, checked: bool) -> None:
        self._column, self._usual, self._cells_a_row, self._checked = column, usual, cells_a_row, checked
        self._rows, self._named = len(column.cells), bool(column.name)
        self._first, self._last = place == 0, place == cells_a_row - 1
        self._decimal = usual.of_bytes and not usual.of_bits and usual.width == 3
        self._apart = not column.of_bytes if self._decimal else column.width != usual.width or not column.even
        self._cell_bits = (
            7 if self._decimal else column.width * (1 if usual.of_bits and column.of_bits else 4)
        )

    def is_framing(self) -> bool:
        column = self._column
        if is_about_a_key(column.name) or (column.marked and not self._last):
            return True
        if column.of_words and not (self._decimal and column.of_bytes):
            return self._is_remark()
        if len(set(column.cells)) == 1 < self._rows:
            return self._is_fixed()
        return self._is_counter() or self._is_time() or self._is_figure()

    def _is_remark(self) -> bool:
        """In a row or two, it may as well be a damaged group."""
        set_off = self._apart and not self._last and (self._usual.long or self._first)
        return self._column.is_remark() and (self._rows > 2 or self._named or set_off)

    def _is_fixed(self) -> bool:
        repeated_bits = (self._rows - 1) * self._cell_bits
        if self._apart:
            return self._first or (self._rows > 2 and repeated_bits >= 8)
        fixed = repeated_bits >= _CERTAIN and len(set(self._usual.cells)) > 1
        if fixed and self._checked and not self._named:
            raise KeyFileError("one of its columns never changes, so it is no part of a key; remove it")
        return fixed and self._named

    def _is_counter(self) -> bool:
        if not (steps := self._column.steps()):
            return False
        hints = (
            self._rows - 2 + (self._column.readings()[0][0] <= 1) + bool(steps & {1, self._cells_a_row - 1})
        )
        if hints * self._cell_bits >= _CERTAIN or (hints and self._first and self._apart):
            return True
        if hints * self._cell_bits >= _DOUBTFUL and self._checked and (self._first or self._last):
            raise KeyFileError(
                "one of its columns counts up, as ids do; remove it, or give --format if it is key"
            )
        return False

    def _is_time(self) -> bool:
        return math.lgamma(self._rows + 1) / math.log(2) >= _CERTAIN and self._column.rises()

    def _is_figure(self) -> bool:
        column, usual, rows = self._column, self._usual, self._rows
        is_number = column.signs.isdigit() and not column.of_bits and not column.long
        return (
            is_number and (usual.long or usual.of_bits) and (self._named or rows >= (2 if self._first else 8))
        )
