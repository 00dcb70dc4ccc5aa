"""The one table reader. A bare run of values is a table too, whose cells are read row after row."""

import re
from collections.abc import Iterator
from functools import partial
from itertools import dropwhile

import numpy as np

from keymend.keyfiles import names
from keymend.keyfiles.arrays import FIRST_VALUES, MOST_PARTS, Named, Piece, path_of
from keymend.keyfiles.base import Array, at_line, quoted
from keymend.keyfiles.cells import SPACE, Cells
from keymend.keyfiles.layout import NUMBER, Row, holds_key, layout_of
from keymend.keyfiles.text import LABEL, Text, without_comments

_MOST_COLUMNS, _MOST_CELLS_A_CHUNK = 1024, 1 << 22
_SHORT_COMMENT = re.compile(rb"(?m)^#+ *(name: \w+|[A-Za-z_' ]{1,24}):? *$")
_MAY_START_ANOTHER = "may start another array; save them apart or, if all is one array, remove the comment"
_REMARK, _WORD = re.compile(LABEL + rb"\S.{,200}"), re.compile(rb"(?i)[a-z][\w .'-]{,40}")


def read_table(text: Text, path: str = "", wraps: bool = False) -> Named:
    """Returns a table, whose parts are its columns or, if it lies on its side, its rows.

    With `wraps`, the text is known to be one run of values, and has no parts.
    """
    table = _Table(text)
    parts = [] if wraps else [*table.rows(path)] or [*table.columns(path)]
    first = _array([cell for row in table.layout.rows.values() for cell in row[:FIRST_VALUES] if cell])
    return Named(path.rpartition("/")[2], path, "table", first, table.runs, Cells.all, parts)


def _array(cells: Row) -> Array:
    return np.array(cells[:FIRST_VALUES], "S")


class _Table:
    def __init__(self, text: Text) -> None:
        self._text, self.layout = text, layout_of(text)
        self._separator, self._width = self.layout.separator, len(self.layout.names)
        self._labelled = _REMARK.match(b" ".join((rows := self.layout.rows)[min(rows)]).strip())
        while self._is_remark(b" ".join(rows[max(rows)])):
            rows.popitem()
        # These are the first rows again, without any blank margin on their left.
        self._rows = {line: [*dropwhile(lambda cell: not cell, row)] or row for line, row in rows.items()}

    def _is_remark(self, line: bytes) -> bool:
        """A line such as "qber: 0.03" below the rows is a remark, unless the rows have labels too."""
        return not self._labelled and bool(_REMARK.fullmatch(line)) and not holds_key(line)

    def _chunks(self, cut: bool) -> Iterator[tuple[int, bytes]]:
        """Yields the text of the rows, without titles, comments, or labelled remarks below the last row."""
        chunks = self._text.chunks((" \t" if self._separator == SPACE else self._separator.decode()) * cut)
        following = next(chunks, None)
        while following:
            (number, data), following = following, next(chunks, None)
            titles = max(self.layout.first_line - number, 0)
            data = self._bare(number + titles, b"".join(data.split(b"\n", titles)[titles:]), bool(following))
            while not following and self._is_remark(last := data.rstrip().rpartition(b"\n")[2]):
                data = data.rstrip().removesuffix(last)
            yield number + titles, data

    def _bare(self, number: int, data: bytes, goes_on: bool) -> bytes:
        """Blanks the comments, and the header where files were joined. A comment may not start new values."""
        for found in _SHORT_COMMENT.finditer(data) if b"#" in data else ():
            if names.may_name_array(found[1].decode(), " ".join(self.layout.names)):
                line = number + data.count(b"\n", 0, found.start())
                if line > min(self._rows) and (goes_on or without_comments(data[found.end() :]).strip()):
                    raise at_line(line, f"{quoted(found[0])} {_MAY_START_ANOTHER}")
        data, again = without_comments(data), [one for one in self.layout.header if one[1:] and one in data]
        return re.sub(rb"(?m)^(?:%b)$" % b"|".join(map(re.escape, again)), b"", data) if again else data

    def runs(self, trimmed: bool = True) -> Iterator[Cells]:
        """Yields the cells of rows of any length, less blank ones on the left or, if `trimmed`, the right."""
        mark = re.escape(self._separator)
        margin = min(len(row) - len(self._rows[line]) for line, row in self.layout.rows.items())
        for number, data in self._chunks(cut=True):
            data = re.sub(rb'(?m)^(?:[ "]*%b){%d}' % (mark, margin), b"", data) if margin else data
            # The pattern is slow, so a long line that plainly ends in a value is spared it.
            if trimmed and self._separator != SPACE and (b"\n" in data or not data[-1:].isalnum()):
                data = re.sub(rb'(?m)%b(?<!%b%b)[ "%b]*+$' % ((mark,) * 4), b"", data)
            yield Cells(data, number, self._separator, self._text.unit)

    def _whole_rows(self) -> Iterator[Cells]:
        """Yields rows that have a cell for each column. A blank cell may set a remark apart from them."""
        for number, data in self._chunks(cut=self._width == 1):
            if len(data) > _MOST_CELLS_A_CHUNK and data.count(self._separator) > _MOST_CELLS_A_CHUNK:
                raise at_line(number + data[:-1].count(b"\n"), "it has millions of cells; mend it")
            cells = Cells(data, number, self._separator, self._text.unit)
            odd, longer = cells.counts < self._width, cells.counts > self._width
            odd[longer] = cells.column(self._width, longer).values != b""
            if odd.any():
                row = int(odd.argmax())
                found = f"{quoted(cells.text(row))} has {cells.counts[row]} cells, not {self._width}"
                raise at_line(cells.lines[row], f"{found}; mend it, or put # before it if it is a remark")
            yield cells

    def columns(self, path: str) -> Iterator[Named]:
        rows = [row for row in self.layout.rows.values() if len(row) >= self._width]
        for at, name in enumerate(self.layout.names if self._width <= _MOST_COLUMNS else ()):
            first, pick = _array([row[at] for row in rows]), partial(Cells.column, at=at)
            yield Named(name, path_of(path, name, at + 1), "column", first, self._whole_rows, pick)

    def rows(self, path: str) -> Iterator[Named]:
        """Yields the rows of a table that lies on its side: a few long ones, or a few that have names."""
        rows = [*self._rows.values()]
        named = len({re.sub(rb"\d+", b"", row[0]) for row in rows if _starts_with_a_name(row)}) == len(rows)
        # These are rows of many cells, or lines that each have one long string.
        long = [len(row) > MOST_PARTS or (self._width == 1 and holds_key(row[0])) for row in rows]
        bare = sum(long) > 1 or (long == [True] and self._width > 1)
        if len(rows) <= MOST_PARTS and (named or (bare and not any(self.layout.names))):
            for at, (line, row) in enumerate(self._rows.items(), 1):
                name, pieces = row[0].decode() if named else "", partial(self._row, line, named)
                yield Named(name, path_of(path, name, at), "row", _array(row[named:]), pieces, Piece._make)

    def _row(self, line: int, named: bool) -> Iterator[Piece]:
        """Yields the cells of one line, less its name. Each one's place is its number in the row."""
        done = 0
        for piece in map(Cells.all, self.runs(trimmed=False)):
            values = piece.values[piece.places == line]
            places, done = np.arange(values.size) + done + 1, done + values.size
            yield Piece(values, places, f"{self._text.unit} {line}, cell").where(places > named)


def _starts_with_a_name(row: Row) -> bool:
    """Says whether a row has many values, after a word that is unlike them."""
    name, values, sizes = row[0], row[1:], {len(cell) for cell in row[1:-1] if b"." not in cell}
    is_word = _WORD.fullmatch(name) and not (NUMBER.fullmatch(name) or holds_key(name))
    many = len(values) > MOST_PARTS or any(map(holds_key, values))
    return bool(is_word and many and name not in values and sizes - {1} != {len(name)})
