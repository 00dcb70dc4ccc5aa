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
        self._signs = b"".join(filter(None, self._digits))
        self.long = 2 * sum(map(is_long_key, cells)) > len(cells)
        self.of_words = not self.long and 2 * self._digits.count(None) >= len(cells)
        self.of_bits = not self.of_words and bool(self._signs) and not self._signs.strip(b"01")
        self.of_bytes = all(map(_BYTE.fullmatch, cells))
        self.marked = all(cell.find(b":") == len(cell) - 1 for cell in cells)
        sizes = [len(digits or cell) for digits, cell in zip(self._digits, cells, strict=True)]
        widths = Counter(sizes[:-1] or sizes)  # the last row may be short
        self.width, rows = widths.most_common(1)[0]
        self.even = rows > 0.9 * widths.total()

    def steps(self) -> set[int]:
        """By which it counts up, in any base."""
        found = ({after - before for before, after in pairwise(numbers)} for numbers in self._readings())
        return {min(steps) for steps in found if len(steps) == 1 and min(steps) > 0}

    def is_framing(self, usual: Column, place: int, cells_a_row: int, checked: bool) -> bool:
        """`usual` is a column of the kind that holds most of the row."""
        rows, named, first, last = len(self.cells), bool(self.name), place == 0, place == cells_a_row - 1
        decimal = usual.of_bytes and not usual.of_bits and usual.width == 3
        apart = not self.of_bytes if decimal else self.width != usual.width or not self.even
        if is_about_a_key(self.name) or (self.marked and not last):
            return True
        if self.of_words and not (decimal and self.of_bytes):
            # In a row or two, it may as well be a damaged group.
            return self._is_remark() and (rows > 2 or named or (apart and not last and (usual.long or first)))
        cell_bits = 7 if decimal else self.width * (1 if usual.of_bits and self.of_bits else 4)
        if len(set(self.cells)) == 1 < rows:
            if apart:
                return first or (rows > 2 and (rows - 1) * cell_bits >= 8)
            fixed = (rows - 1) * cell_bits >= _CERTAIN and len(set(usual.cells)) > 1
            if fixed and checked and not named:
                raise KeyFileError("one of its columns never changes, so it is no part of a key; remove it")
            return fixed and named
        if steps := self.steps():
            hints = rows - 2 + (self._readings()[0][0] <= 1) + bool(steps & {1, cells_a_row - 1})
            if hints * cell_bits >= _CERTAIN or (hints and first and apart):
                return True
            if hints * cell_bits >= _DOUBTFUL and checked and (first or last):
                raise KeyFileError(
                    "one of its columns counts up, as ids do; remove it, or give --format if it is key"
                )
        if math.lgamma(rows + 1) / math.log(2) >= _CERTAIN and self._rises():
            return True
        is_number = self._signs.isdigit() and not self.of_bits and not self.long
        return is_number and (usual.long or usual.of_bits) and (named or (first and rows > 1) or rows >= 8)

    def _is_remark(self) -> bool:
        """UUIDs; or times, fractions and labels, which are a few patterns once their numbers are gone."""
        if len(self.cells) < 3:
            return all(_UUID.fullmatch(cell) or _PLAIN_REMARK.fullmatch(cell) for cell in self.cells)
        patterns = {re.sub(rb"[0-9]+", b"", _UUID.sub(b"", cell)) for cell in self.cells}
        return len(patterns) <= max(len(self.cells) // 3, 2) and not self.cells[0].endswith(b"=")

    def _rises(self) -> bool:
        return any(all(before < after for before, after in pairwise(numbers)) for numbers in self._readings())

    def _readings(self) -> list[list[int]]:
        if None in self._digits or self.width > _WIDEST_NUMBER:
            return []
        highest = max(int(chr(sign), 16) for sign in set(self._signs))
        return [
            [int(each or b"", base) for each in self._digits] for base in (2, 8, 10, 16) if base > highest
        ]
