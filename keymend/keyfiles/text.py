"""Chooses a text file's reader from its start. Bare bits and their tables are streamed, the rest not."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

from keymend.keyfiles import records, table, values
from keymend.keyfiles.base import EMPTY, HEAD_BYTES, Found, KeyFileError, Source
from keymend.keyfiles.cells import holds_key, is_remark, is_title
from keymend.keyfiles.choice import Request
from keymend.keyfiles.dumps import Lines
from keymend.keyfiles.encoding import COMMENT, Chunk, first_chunk, plain_text, text_chunks, whole_text
from keymend.keyfiles.framing import Framing
from keymend.keyfiles.runs import alphabet_of, read_run
from keymend.keyfiles.sections import label_of, read_framed

_MAX_TITLE_LINES = 50
MAX_FRAMED_BYTES = 512 << 20
_LITERAL = re.compile(rb"""\s*(?:b['"]|bytearray\()""")
_EMPTY_CELL = b'""'
_COMMENTED_HEADER = re.compile(rb"#(.*)\n\s*\"?[01]")  # as numpy.savetxt writes it


def read_text_file(source: Source, encoding: str, request: Request) -> Found:
    head = plain_text(source.head, encoding)
    uncommented = COMMENT.sub(b"", head)
    if text := records.json_in(source, encoding, head):
        return records.read_json(text, request)
    unseen = len(head) > HEAD_BYTES // 8 and not uncommented.strip() and not re.match(rb"//[\w+/]{16}", head)
    if request.format in ("auto", "csv", "text") and (
        unseen or _Start(Chunk(uncommented, 1)).is_plain(request)
    ):
        header = _COMMENTED_HEADER.search(head[:4096])
        chunks = text_chunks(source, encoding)
        return _Start(first_chunk(chunks, HEAD_BYTES)).read(chunks, request, header and header[1])
    return read_framed(whole_text(source, encoding, MAX_FRAMED_BYTES), request)


class _Start:
    def __init__(self, first: Chunk) -> None:
        self._first = first
        self._titles, self._body = _split(_first_lines(first.data))
        self._lines = [*self._body.values()]

    def is_plain(self, request: Request) -> bool:
        """Whether nothing but titles and comments frames the bits, or they are one a cell of a table."""
        lines, titles = self._lines, self._titles
        if not lines or len(titles) == _MAX_TITLE_LINES or _LITERAL.match(lines[0]):
            return False
        if any(holds_key(title) and not is_remark(title) for title in titles):
            return False
        layout, is_list = self._layout(None), bool(values.LIST_OPENING.match(lines[0]))
        if layout.is_table and not is_list:
            return bool(layout.columns_of_bits and (request.wanted or layout.has_only_single_bits))
        sample = b"\n".join(lines[:1000])
        start = values.unwrapped(sample[:8192])
        if (
            any(map(label_of, lines[is_list:]))
            or alphabet_of(sample) != "text"
            or not values.mostly_bits(start)
        ):
            return False
        if values.one_bit_a_value(start):
            return not re.match(rb"\s*\[ *1\] ", sample)  # as R prints it
        if any(label_of(title) or re.search(rb"\b[01]{4,}\s*\Z", title) for title in titles):
            return False
        return Framing(titles[-1] if titles else None, self._body, request).is_bare

    def read(self, rest: Iterator[Chunk], request: Request, comment: bytes | None) -> Found:
        if not self._lines:
            raise KeyFileError("it is text with no bits in it" if self._titles else EMPTY)
        if request.format != "text" and not values.LIST_OPENING.match(self._lines[0]):
            layout = self._layout(comment)
            if (
                layout.is_table
                or (layout.width > 1 and request.format == "csv")
                or (request.wanted and layout.fits)
            ):
                return layout.read(self._chunks(rest, layout.header_rows), request)
        if request.checked:
            values.refuse_decimal_commas(self._lines)
        found = read_run(self._chunks(rest), "text", request)
        size = found.keys[0].size
        if not self._titles and self._lines[0].strip() == b"0" and (size % 64 == 1 or size % 1000 == 1):
            return replace(found, warnings=[table.FIRST_ROW_WARNING])
        return found

    def _layout(self, comment: bytes | None) -> table.Layout:
        return table.Layout(self._titles[-1] if self._titles else None, self._lines, comment)

    def _chunks(self, rest: Iterator[Chunk], skipped_rows: int = 0) -> Iterator[Chunk]:
        start = [*self._body][skipped_rows]
        return chain([Chunk(self._first.data.split(b"\n", start)[-1], self._first.first_line + start)], rest)


def _split(lines: Lines) -> tuple[list[bytes], Lines]:
    titles, start = list[bytes](), 0
    for number, line in lines.items():
        if line == _EMPTY_CELL:
            continue  # between titles it is a blank row; under them, a missing value
        if len(titles) == _MAX_TITLE_LINES or not is_title(line, bool(titles)):
            break
        titles.append(line)
        start = number + 1
    return titles, {number: line for number, line in lines.items() if number >= start}


def _first_lines(data: bytes) -> Lines:
    """Without blank rows."""
    numbered = enumerate(data[:HEAD_BYTES].split(b"\n"))
    lines = {
        number: line for number, line in numbered if line.translate(None, b" \t,;|\"'") or line == _EMPTY_CELL
    }
    if len(data) > HEAD_BYTES and len(lines) > _MAX_TITLE_LINES:
        lines.popitem()  # it may be cut short
    return lines
