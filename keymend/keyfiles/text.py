"""Turns a file's bytes into chunks of UTF-8, and knows which parts of them are comments or labels."""

import io
import re
from collections.abc import Iterator
from typing import NamedTuple

from charset_normalizer import from_bytes

from keymend.keyfiles.base import CHUNK_BYTES, HEAD_BYTES, Source, at_line

_MOST_HELD_BYTES = 512 << 20  # This limits a line, and any text that is held whole.
# A table of digits gives no clue to its code page, and all code pages agree on digits. So these are enough.
_CODECS = ["utf_8", "cp1252", "latin_1", *(f"utf_{n}{end}" for n in (16, 32) for end in ("", "_le", "_be"))]
_NOT_PLAIN, _CONTROL = re.compile(r"[^ -~\t-\r]"), re.compile(r"[\0-\x08\x0e-\x19\x1b-\x1f\x80-\x9f]")
# These are Unicode's other spaces, line ends, minus and quotes, and then its invisible marks. A power cut
# leaves zero bytes in place of values. They get a sign that shows, since NumPy would take them for padding.
_FANCY = "\xa0\u2002\u2003\u2007\u2009\u202f\u3000\x85\u2028\u2029\u2212\u2018\u2019\u201c\u201d"
_PLAINER = str.maketrans(_FANCY + "\0", '       \n\n\n-""""\u2400', "\ufeff\u200b\u200e\u200f\u2060\x1a")
# A spreadsheet's #N/A or #DIV/0! is a cell, and so is a column that is called # or %.
_HASH = rb'#(?:(?<!\S#)|(?<=[\d\]]#)(?=\s))(?!N/[ADB]|NV\b|\S{,2}[A-Z/0]{3,8}[!?]|#*[,;|\t"])'
_SLASHES = rb"//(?<!\S//)(?![\w+/]{16}|[\w+/]+=*$)"  # A line of base64 may start with two slashes.
_COMMENT = re.compile(rb"(?m)(?:" + b"|".join([_HASH, _SLASHES, rb'%(?<!\S%)(?![,;|\t"])', b"```"]) + b").*")
# A label ends in a colon, but not that of a clock or of hex, or in an equals sign that is no padding.
_LABEL_END = rb"(?::(?!\d\d[:\s,;])|(?<!\d):|(?<=\s)=|=(?=[\w\[('.+-]))[ \t]*"
LABEL = rb"""[ \t]*"?(?![0-9a-fA-F]{2}:\w\w\b)(?P<label>[A-Za-z][\w .()\[\]/'-]{,59}?)"?[ \t]*""" + _LABEL_END


def without_comments(data: bytes) -> bytes:
    return _COMMENT.sub(b"", data) if any(mark in data for mark in b"#%/`") else data


class Text(NamedTuple):
    """Holds a file of text, or a part of one that starts at `first_line`."""

    source: Source
    encoding: str = "utf-8"
    first_line: int = 1
    unit: str = "line"

    def chunks(self, cut_at: str = "", most_bytes: int = 4 << 30) -> Iterator[tuple[int, bytes]]:
        """Yields chunks of whole lines, each with the number of its first line.

        With `cut_at`, a very long line is cut at one of those signs, or else within a very long cell.
        """
        number = self.first_line
        with io.TextIOWrapper(self.source.open(most_bytes), self.encoding, "replace") as file:
            while text := file.read(CHUNK_BYTES) + file.readline(HEAD_BYTES):
                line = text.rpartition("\n")[2].encode()
                if line and cut_at and without_comments(line) == line:
                    text += _rest_of_cell(file, cut_at)
                elif line and len(text := text + file.readline(_MOST_HELD_BYTES)) > _MOST_HELD_BYTES:
                    raise at_line(number + text.count("\n"), "it is over 512 MiB long; split the file")
                is_plain = text.isascii() and "\x1a" not in text and "\0" not in text
                yield number, (data := (text if is_plain else text.translate(_PLAINER)).encode())
                number += data.count(b"\n")

    def whole(self, most_bytes: int = _MOST_HELD_BYTES) -> bytes:
        return b"".join(data for _, data in self.chunks("\0", most_bytes))


def _rest_of_cell(file: io.TextIOWrapper, cut_at: str) -> str:
    """Reads on to the end of the line, or past the next separator, which is left out."""
    rest = ""
    while len(rest) < 1024 and not rest.endswith("\n") and (sign := file.read(1)) not in cut_at:
        rest += sign
    return rest


def text_of(source: Source) -> Text | None:
    """Returns a file as text, or None if it may be a packed key."""
    head = source.head
    while len(head) > HEAD_BYTES - 64 and head[-1] > 127:
        head = head[:-4]  # The head must not end within a character.
    found = from_bytes(head, cp_isolation=_CODECS, threshold=float("inf")).best()
    # Any bytes spell something in some code page. Those of a key are plain ASCII only 4 times in 10, and
    # control codes 2 times in 10.
    signs = str(found or "\0")
    others = len(_NOT_PLAIN.findall(signs)) / max(len(signs), 1)
    is_text = others <= 0.25 or (others < 0.9 and len(head) >= 128 and not _CONTROL.search(signs))
    return Text(source, found.encoding) if found and is_text else None
