"""Keys in the columns of a table, one bit a cell."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from keymend.common.bits import BitString
from keymend.keyfiles.base import Collector, Found, at_line
from keymend.keyfiles.cells import cells_of, delimiter_of, filled_width, holds_key
from keymend.keyfiles.choice import Request, with_rivals
from keymend.keyfiles.encoding import Chunk
from keymend.keyfiles.values import bit_of, not_a_bit

_NARROWEST_WRAP = 8  # with fewer values a line, they are columns
FIRST_ROW_WARNING = (
    "its first row was read as bits, but may be a header, as pandas writes for unnamed columns; "
    "if so, remove it or name the columns"
)


class Layout:
    """The columns that a file's first lines seem to have."""

    def __init__(self, header: bytes | None, lines: Sequence[bytes], comment: bytes | None) -> None:
        # The first row may be the damaged one, and the last may be short.
        lines = lines[:1000]
        middle = (len(lines) - 1) // 2
        self._delimiter = delimiter_of(lines[middle])
        rows = [cells_of(line, self._delimiter) for line in lines]
        self.header_rows = int(header is None and _has_numbered_header(rows))
        names = cells_of(header, self._delimiter) if header else rows[0] if self.header_rows else []
        self._rows = rows[self.header_rows :]
        self._typical = rows[middle]
        # The line above is a header only if it fits the rows, whose last cells may be empty.
        self._named = filled_width(self._typical) <= filled_width(names) <= len(self._typical)
        self.width = filled_width(names if self._named else self._typical)
        self._names = names[: self.width] if self._named else [""] * self.width
        if (
            comment
            and not self._named
            and filled_width(names := cells_of(comment, self._delimiter)) == self.width
        ):
            self._names = names[: self.width]
        self.columns_of_bits = self._columns_of_bits()

    @property
    def fits(self) -> bool:
        """Whether a column of it could be a key."""
        return bool(self.columns_of_bits) and len(self._rows) > _NARROWEST_WRAP

    @property
    def has_only_single_bits(self) -> bool:
        """If not, a cell holds a string that may be key, or each row is a number and then a run of bits."""
        indexed = (
            not self._named
            and self.width > _NARROWEST_WRAP
            and self.columns_of_bits == [*range(1, self.width)]
        )
        return not indexed and not any(holds_key(cell.encode()) for cell in self._typical)

    @property
    def is_table(self) -> bool:
        """If not, its rows just wrap one run of bits."""
        in_groups = all(len(cell) > 1 and not cell.strip("01") for cell in self._typical if cell)
        if self.width < 2 or len(self._rows) < 2 or in_groups:
            return False
        return self._named or self.width < _NARROWEST_WRAP or len(self.columns_of_bits) < self.width

    def read(self, chunks: Iterable[Chunk], request: Request) -> Found:
        rows = [row for row in self._rows if len(row) >= self.width]
        of_keys = with_rivals(self._names, self.columns_of_bits, lambda at: [row[at] for row in rows])
        chosen = request.choose(self._names, of_keys)
        keys = _read_columns(chunks, self._delimiter, self.width, chosen)
        numbered = not any(self._names) and self._rows[0] == [*map(str, range(self.width))]
        form = f"csv, column {' and '.join(str(at + 1) for at in chosen)} of {self.width}"
        return Found(keys, form, warnings=[FIRST_ROW_WARNING] * numbered)

    def _columns_of_bits(self) -> list[int]:
        """A stray value does not disqualify a column: it is reported when the column is read."""
        columns = ([row[index] for row in self._rows if index < len(row)] for index in range(self.width))
        return [
            index
            for index, cells in enumerate(columns)
            if 2 * sum(bit_of(cell.encode()) is not None for cell in cells) > len(cells)
        ]


def _has_numbered_header(rows: Sequence[Sequence[str]]) -> bool:
    """pandas writes ",0,1" above an index and unnamed columns."""
    numbers = ["", *map(str, range(len(rows[0]) - 1))]
    indexed = rows[0] == numbers and [row[0] for row in rows[1:4]] == ["0", "1", "2"]
    return len(rows) > 3 and (
        indexed
        or (
            len(rows[0]) > 2
            and rows[0] == [*map(str, range(len(rows[0])))]
            and rows[1][2:3] in (["0"], ["1"])
        )
    )


def _read_columns(
    chunks: Iterable[Chunk], delimiter: str, width: int, chosen: Sequence[int]
) -> list[BitString]:
    collectors = [Collector() for _ in chosen]
    for chunk in chunks:
        lines = chunk.data.split(b"\n")
        # Most files repeat a handful of lines.
        meanings = dict.fromkeys(lines, b"")
        for line in meanings:
            try:
                meanings[line] = _row_digits(cells_of(line, delimiter), width, chosen)
            except ValueError as problem:
                raise at_line(chunk.first_line + lines.index(line), str(problem)) from None
        digits = b"".join(map(meanings.__getitem__, lines))
        for place, collector in enumerate(collectors):
            collector.add_digits(digits[place :: len(chosen)])
    return [collector.result() for collector in collectors]


def _row_digits(cells: list[str], width: int, chosen: Sequence[int]) -> bytes:
    if not any(cells):
        return b""
    if len(cells) < width or filled_width(cells) > width:
        raise ValueError(f"it has {len(cells)} cells where the table has {width}")
    digits = b""
    for index in chosen:
        if (digit := bit_of(cells[index].encode())) is None:
            raise ValueError(not_a_bit(cells[index].encode()))
        digits += digit
    return digits
