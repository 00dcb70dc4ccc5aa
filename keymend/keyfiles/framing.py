"""Takes the key out of rows that also hold addresses, ids, times or labels."""

from __future__ import annotations

import re
from collections import Counter
from itertools import groupby, islice

import numpy as np

from keymend.keyfiles.base import Found, KeyFileError
from keymend.keyfiles.cells import cells_of, delimiter_of, digits_in, words_in
from keymend.keyfiles.choice import Request
from keymend.keyfiles.columns import Column, Suspect
from keymend.keyfiles.dumps import Lines
from keymend.keyfiles.encoding import Chunk
from keymend.keyfiles.runs import MOST_KEYS, alike, read_text

_SAMPLE_ROWS = 200
_EDGE = 40  # of a row with more cells, those in the middle are taken to be like the rest
_GROUPS = re.compile(rb"(?:\w+ ){3}\w")


class Framing:
    def __init__(self, header: bytes | None, lines: Lines, request: Request) -> None:
        self._lines, self._request = lines, request
        sample = [*islice(lines.values(), _SAMPLE_ROWS)]
        typical = sample[(len(sample) - 1) // 2]
        self._delimiter = delimiter_of(typical)
        names = cells_of(header, self._delimiter) if header else []
        self._names = names if 1 < len(names) == len(cells_of(sample[0], self._delimiter)) else []
        # Spaces part the cells too, unless something else does and they only group a cell's digits.
        self._by_delimiter = bool(self._names or (self._delimiter != " " and _GROUPS.search(typical)))
        rows = [*map(self._cells, sample)]
        self._width, usual_rows = Counter(map(len, rows[:-1] or rows)).most_common(1)[0]
        self._rows = [row for row in rows if len(row) == self._width]
        whole = [range(self._width)]
        self._spans = (self._width > 1 and 2 * usual_rows >= len(rows) - 1 and self._spans_of_key()) or whole
        self._by_name = bool(request.wanted and self._names)
        self.is_bare = self._spans == whole and not self._by_name

    def read(self, text_column: bool) -> Found:
        request, spans = self._request, self._spans
        if self.is_bare:
            return read_text(_chunk(self._lines), request)
        if len(spans) > 1 or self._by_name or len(self._lines) > MOST_KEYS:
            chosen = request.choose(self._names or [""] * self._width, [span.start for span in spans])
            whole = [] if self._by_name else spans
            spans = [next((span for span in whole if at in span), range(at, at + 1)) for at in chosen]
            request = request.one_key  # otherwise it is the rows that are chosen from
        first = spans[0]
        if request.checked and not text_column:
            self._refuse_swapped_bytes(first)
        labels = [b" ".join(row[: first.start]).decode(errors="replace") for row in self._rows]
        found = [read_text(_chunk(self._cut_out(span)), request, labels) for span in spans]
        kept = f"column {first.stop}" if len(first) == 1 else f"columns {first.start + 1} to {first.stop}"
        return Found.joined(found, f"from {kept} of {self._width}" if len(spans) == 1 else "from two columns")

    def _cells(self, line: bytes) -> list[bytes]:
        if not self._by_delimiter:
            return words_in(line)
        return [
            cell.encode()
            for cell in cells_of(line.rstrip(b" ,;|") if not self._names else line, self._delimiter)
        ]

    def _spans_of_key(self) -> list[range]:
        """Empty where only the run as a whole can be judged."""
        names, request = self._names or [""] * self._width, self._request
        places = [at for at in range(self._width) if min(at, self._width - 1 - at) < _EDGE]
        columns = {at: Column(names[at], [row[at] for row in self._rows]) for at in places}
        usual = _usual([*columns.values()])
        framing = {
            at for at in places if Suspect(columns[at], usual, at, self._width, request.checked).is_framing()
        }
        rest = [columns[at] for at in places if at not in framing]
        decimal = all(column.of_bytes for column in rest) and not all(column.of_bits for column in rest)

        def kind(at: int) -> object:
            column = columns.get(at, usual)
            width = 0 if decimal or (column.long and not column.even) else column.width
            return at not in framing and (width, re.sub(r"\d+", "", names[at]), usual.long and column.of_bits)

        alike_columns = [[*members] for key, members in groupby(range(self._width), kind) if key]
        spans = [span for members in alike_columns for span in self._parted(members, columns)]
        return spans if framing or self._names or self._are_keys(spans, usual, rest) else []

    def _are_keys(self, spans: list[range], usual: Column, columns: list[Column]) -> bool:
        """Where nothing frames them, and nothing names them."""
        wrapped = usual.of_bits and len(spans) == 2 and len(spans[0]) > len(spans[1]) == 1
        ragged = not all(column.even or column.long or column.of_words for column in columns)
        plainly = self._request.checked and not wrapped and not ragged
        return len(self._rows) != 1 and bool(self._request.chooses or plainly)

    def _parted(self, members: list[int], columns: dict[int, Column]) -> list[range]:
        """Neighbours of one width are one key, unless they seem to be several."""
        if len(members) > 1 and {*members[:2]} <= columns.keys():
            first, second = columns[members[0]], columns[members[1]]
            wide = len(members) == 2 and (bool(self._names) or first.width > (64 if first.of_bits else 31))
            signs = (np.frombuffer(b"".join(column.cells), np.uint8) for column in (first, second))
            agree = first.width >= 8 and len(set(first.cells)) > 1 and alike(*signs)
            if wide or agree or (self._request.chooses and len(members) <= 4):
                return [range(at, at + 1) for at in members]
        return [range(members[0], members[-1] + 1)]

    def _refuse_swapped_bytes(self, span: range) -> None:
        row = self._rows[0]
        groups = b" ".join(row[span.start : span.stop]).split()
        digits = b"".join(digits_in(group) or b"" for group in groups)
        if len(groups) < 2 or len(digits) < 4 * len(groups) or not digits.strip(b"01") or self._names:
            return
        size, address = len(digits) // 2, Column("", [row[0] for row in self._rows])
        text_column = size // 2 < len(b"".join(row[span.stop :])) <= size + 2
        if text_column or (size in address.steps() and not address.marked):
            raise KeyFileError(
                "it is a dump in words, whose bytes od, hexdump and xxd -e print swapped; "
                "dump single bytes, or give --format hex to take them as printed"
            )

    def _cut_out(self, span: range) -> Lines:
        kept, lines, after = {}, dict(self._lines), self._width - span.stop
        address, end = self._rows[-1][0], self._cells(lines[max(lines)])
        # od and hexdump end on the next address.
        if len(span) > 1 == span.start == len(end) and len(end[0]) == len(address) != len(self._rows[0][1]):
            lines.popitem()
        last = max(lines)
        for number, line in lines.items():
            cells, here = self._cells(line), Chunk(b"", number)
            short = number == last and len(span) > 1 and span.start + after < len(cells) < self._width
            if len(cells) != self._width and not (
                short and (not span.start or abs(len(cells[0]) - len(address)) <= 1)
            ):
                raise here.error(0, f"it has {len(cells)} cells where the other rows have {self._width}")
            if not all(cells := cells[span.start : len(cells) - after]):
                raise here.error(0, "a value is missing")
            kept[number] = b" ".join(cells).translate(None, b"[]")
        return kept


def _usual(columns: list[Column]) -> Column:
    """One of the width that holds most of the row."""
    weights = Counter[int]()
    for column in columns:
        weights[column.width] += column.width * (not column.of_words and not column.marked)
    return max(reversed(columns), key=lambda column: weights[column.width])


def _chunk(lines: Lines) -> Chunk:
    first = min(lines)
    return Chunk(b"\n".join(lines.get(number, b"") for number in range(first, max(lines) + 1)), first)
