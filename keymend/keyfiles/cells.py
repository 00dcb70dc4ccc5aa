"""Splits a chunk of text into cells. It works on whole arrays, since a table may have millions of rows."""

import re

import numpy as np

from keymend.keyfiles.arrays import Piece
from keymend.keyfiles.base import Array, at_line, quoted

SPACE = b" "  # As a separator, this stands for any run of blank space.
_PADDING = b" \t\f\v\"'"
_SPACED_COMPLEX = re.compile(rb"(?<=[\d.]) +([+-]) +(?=[\d.,eE+-]+(?:im?|j)\b)")  # 1 + 2i is one cell.


class Cells:
    """Holds where each cell of a chunk lies. Lines with no value in them are left out.

    Row `r` stands in line `lines[r]`. It has `counts[r]` cells, of which the first is number `firsts[r]`.
    """

    def __init__(self, data: bytes, first_line: int, separator: bytes, unit: str = "line") -> None:
        if (b"i" in data or b"j" in data) and (b" + " in data or b" - " in data):
            data = _SPACED_COMPLEX.sub(rb"\1", data)
        self._data, self._unit = data.removesuffix(b"\n") + b"\n", unit
        self._padded = any(sign in data for sign in _PADDING.replace(separator, b""))
        signs = np.frombuffer(self._data, np.uint8)
        line_ends = signs == ord("\n")
        breaks = signs <= ord(" ") if separator == SPACE else signs == ord(separator)
        if b'"' in data:
            breaks &= ~_in_quotes(signs, line_ends)
        self._ends = np.flatnonzero(breaks | line_ends)
        self._starts = np.append(0, self._ends[:-1] + 1)
        bounds = np.append(0, np.flatnonzero(line_ends[self._ends]) + 1)  # Each line starts at such a cell.
        if separator == SPACE and not (kept := self._starts < self._ends).all():
            bounds = np.append(0, np.cumsum(kept))[bounds]
            self._starts, self._ends = self._starts[kept], self._ends[kept]
        firsts, counts = bounds[:-1], np.diff(bounds)
        filled = counts > 0 if separator == SPACE else self._have_values(firsts, separator)
        lines, rows = np.arange(first_line, first_line + firsts.size), slice(None) if filled.all() else filled
        self._empty_rows = lines[~filled & (counts > 1)]
        self.firsts, self.counts, self.lines = firsts[rows], counts[rows], lines[rows]

    def column(self, at: int, rows: Array | slice = slice(None)) -> Piece:
        return self._piece(self.firsts[rows] + at, self.lines[rows])

    def all(self) -> Piece:
        """Returns the cells row after row."""
        if self.counts.sum() == self.counts.size:
            return self.column(0)
        skipped = np.repeat(self.firsts - np.cumsum(self.counts) + self.counts, self.counts)
        return self._piece(np.arange(skipped.size) + skipped, np.repeat(self.lines, self.counts))

    def text(self, row: int) -> bytes:
        return self._data[self._starts[self.firsts[row]] :].partition(b"\n")[0]

    def _have_values(self, firsts: Array, separator: bytes) -> Array:
        """Marks the lines that have more in them than separators and padding."""
        is_solid = bytes(sign not in _PADDING + separator + b"\n" for sign in range(256))
        solid = np.frombuffer(self._data.translate(is_solid), bool)
        return np.logical_or.reduceat(solid, self._starts[firsts])

    def _piece(self, chosen: Array, lines: Array) -> Piece:
        starts = self._starts[chosen]
        width = int((sizes := self._ends[chosen] - starts).max(initial=1))
        # Every cell takes the room of the longest, so one very long cell could fill the memory.
        if width * sizes.size > 8 * len(self._data) + (64 << 20):
            found = quoted(self._data[starts[sizes.argmax()] :])
            raise at_line(lines[sizes.argmax()], f"{found} is far longer than the other values; mend it")
        values: Array = np.ndarray(len(self._data), f"S{width}", self._data + bytes(width), strides=1)[starts]
        if sizes.min(initial=width) < width:
            values.view(np.uint8).reshape(-1, width)[np.arange(width, dtype=np.int32) >= sizes[:, None]] = 0
        values = np.strings.strip(values, _PADDING) if self._padded else values
        return Piece(values, lines, self._unit, self._empty_rows)


def _in_quotes(signs: Array, line_ends: Array) -> Array:
    """Marks the signs that stand in double quotes. A quote that is left open ends with its line."""
    inside, ends = np.logical_xor.accumulate(signs == ord('"')), np.flatnonzero(line_ends)
    return np.array(inside != np.repeat(np.append(False, inside[ends[:-1]]), np.diff(ends, prepend=-1)))
