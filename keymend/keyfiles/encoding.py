"""Tells text from bytes, and turns text of any common encoding into clean chunks."""

from __future__ import annotations

import codecs
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass

from keymend.inputs.numbers import numbers_in
from keymend.keyfiles.base import HEAD_BYTES, KeyFileError, Source, at_line

MAX_TEXT_BYTES = 4 << 30
_TOO_LONG = "it is over 4 GiB, the limit for a text file; split it"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_PLAIN = re.compile(r"[^ -~\t-\r]")
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x19\x1b-\x1f]")
# A mark in the middle of a long word is part of some other alphabet.
COMMENT = re.compile(rb"(?:#|//|```|(?<![0-9])%)(?:(?<!\S[#%])(?<!\S//)|(?!\S{16}))[^\n]*")
_SPREADSHEET_ERROR = re.compile(
    rb"#(?:N/A|REF!|VALUE!|DIV/0!|NAME\?|NUM!|NULL!)|###+(?=\"?[,;\t]\"?-?[0-9])"
    rb"|#(?:N/[DB]|NV|(?:\xc2.)?[A-Z/0]{3,8}[!?])(?=[\",;\t\n]| -?[0-9]|\Z)"  # newer, or not in English
)
# Unicode's other spaces, line ends, minus, quotes and invisible marks.
_PLAINER = str.maketrans(
    dict.fromkeys("\u00a0\u2002\u2003\u2007\u2009\u202f\u3000", " ")
    | dict.fromkeys("\u0085\u2028\u2029", "\n")
    | dict.fromkeys("\u2212", "-")
    | dict.fromkeys("\u2018\u2019\u201c\u201d", '"')
    | dict.fromkeys("\ufeff\u200b\u200e\u200f\u2060", "")
)


def _mostly_plain(text: str) -> bool:
    return len(_NOT_PLAIN.findall(text)) <= len(text) // 4


def encoding_of(head: bytes) -> str | None:
    """None if these bytes are not text. Random bytes are plain ASCII 4 times in 10."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            text = head.decode(encoding, "replace")
            if text.count("0") + text.count("1") > len(text) // 16 or _mostly_plain(text):
                return encoding
    for encoding in "utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be":
        if len(head) >= 4 and _mostly_plain(head.decode(encoding, "replace")):
            return encoding
    try:
        text, encoding = codecs.getincrementaldecoder("utf-8")().decode(head), "utf-8"
    except UnicodeDecodeError:
        # Any other code page will do: what is not ASCII can only be a title or a comment.
        text, encoding = head.decode("cp1252", "replace"), "cp1252"
    clean = not _CONTROL.search(head) and (len(head) >= 128 or (encoding == "utf-8" and len(head) >= 8))
    # An ADC's unsigned bytes keep clear of the control codes too.
    return encoding if (text and _mostly_plain(text)) or (clean and not numbers_in(head)) else None


@dataclass(frozen=True)
class Chunk:
    data: bytes  # UTF-8 without comments; it ends at a line end unless the line is very long
    first_line: int

    def error(self, offset: int, problem: str) -> KeyFileError:
        return at_line(self.first_line + self.data.count(b"\n", 0, offset), problem)


def _plainer(text: str) -> bytes:
    return (text if text.isascii() else text.translate(_PLAINER)).encode().replace(b"\x1a", b"")


def plain_text(raw: bytes, encoding: str) -> bytes:
    """UTF-8, with its comments."""
    return _plainer(raw.decode(encoding, "replace")).replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def whole_text(source: Source, encoding: str, most_bytes: int) -> bytes:
    too_long = f"it is over {most_bytes >> 20} MiB, the limit for this form; split it, or save the bare key"
    return plain_text(source.read_all(most_bytes, too_long), encoding)


def text_chunks(source: Source, encoding: str) -> Iterator[Chunk]:
    source.limit(MAX_TEXT_BYTES, _TOO_LONG)
    decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(encoding)("replace"), translate=True)
    carried, line, total = b"", 1, 0
    for raw in source.chunks():
        last = not source.more()
        total += len(raw)
        if total > MAX_TEXT_BYTES:
            raise KeyFileError(_TOO_LONG)
        text = decoder.decode(raw, final=last)
        data = carried + _plainer(text)
        data, carried = (data, b"") if last else _cut(data)
        if _may_have_comment(data):
            if missing := _SPREADSHEET_ERROR.search(data):
                problem = f"{missing[0].decode()} stands where a value is missing"
                unsaved = (
                    "a formula has no saved value; open the workbook in a spreadsheet program, and save it"
                )
                raise Chunk(data, line).error(
                    missing.start(), unsaved if missing[0] == b"#UNSAVED!" else problem
                )
            data = COMMENT.sub(b"", data)
        if data:
            yield Chunk(data, line)
        line += data.count(b"\n")


def first_chunk(chunks: Iterator[Chunk], size: int = HEAD_BYTES) -> Chunk:
    """Enough to judge by, however much blank space and comment comes first."""
    first = Chunk(b"", 1)
    for chunk in chunks:
        start = first.first_line if first.data else chunk.first_line
        data = first.data + chunk.data
        blank = data.rfind(b"\n", 0, len(data) - len(data.lstrip())) + 1
        first = Chunk(data[blank:], start + data.count(b"\n", 0, blank))
        if len(first.data) >= size:
            break
    return first


def _may_have_comment(data: bytes) -> bool:
    """Far quicker than the pattern."""
    return any(mark in data for mark in b"#/`%")


def _cut(data: bytes) -> tuple[bytes, bytes]:
    """Holds back the last line or, of a very long one, its last value or the start of its comment."""
    if end := data.rfind(b"\n") + 1:
        return data[:end], data[end:]
    if _may_have_comment(data) and (comment := COMMENT.search(data)):
        return data[: comment.start()], b" #"
    end = max(data.rfind(separator) for separator in b" \t,;") + 1 or len(data)
    return data[:end], data[end:]
