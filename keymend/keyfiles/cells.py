"""What the words and cells of a line look like."""

from __future__ import annotations

import csv
import re
from collections.abc import Sequence

from keymend.keyfiles import octets, values
from keymend.keyfiles.choice import is_about_a_key

_BREAKS = bytes.maketrans(b",;|\"'(){}[]", b" " * 11)
_INDEX = re.compile(rb"\A\s*\[ *([0-9]+)\](?=\s+\w)")  # as R prints it
_GLUED_ADDRESS = re.compile(rb"\A(\s*\w+:)(?=[^\s:]+(?:\s|\Z))")
_ASSIGNMENT = re.compile(rb"=(?=[\w+/])")
_CLOCK = re.compile(rb"[0-2][0-9]:[0-5][0-9]:[0-6][0-9]")
_HEX = re.compile(rb"[0-9a-fA-F]+")
_LONG_HEX = re.compile(rb"(?=[0-9]{0,64}[a-fA-F])[0-9a-fA-F]{16}|[01]{16}")
_REMARK = re.compile(rb"([A-Za-z][\w -]{0,40}?)[ :=]+\S+")
_LETTER = re.compile(r"[^\W\d_]")
_WORD_AND_BIT = re.compile(rb"\W*[^\s,;]+ [01]\W*")
_MISSING = {b"nan", b"na", b"n/a", b"null", b"none", b"inf", b"<na>"}
_SHORTEST_SENTENCE = 5  # in words; a shorter line that starts with a bit is a row
_FEWEST_GROUPS = 8


def delimiter_of(line: bytes) -> str:
    return next((mark for mark in "\t;|," if mark.encode() in line), " ")


def cells_of(line: bytes, delimiter: str) -> list[str]:
    text = line.decode(errors="replace")
    cells = text.split(None if delimiter == " " else delimiter)
    if '"' in text and len(text) < csv.field_size_limit() and "\0" not in text:
        cells = next(csv.reader([text.strip(" ")], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip().strip("'") for cell in cells]


def filled_width(cells: Sequence[str]) -> int:
    return max((place for place, cell in enumerate(cells, 1) if cell), default=0)


def words_in(line: bytes) -> list[bytes]:
    line = _GLUED_ADDRESS.sub(rb"\1 ", _INDEX.sub(rb"\1:", line))
    return (_ASSIGNMENT.sub(b": ", line) if b"=" in line else line).translate(_BREAKS).split()


def digits_in(cell: bytes) -> bytes | None:
    """Its hex digits or bits, if it holds only those, in even groups."""
    if bit := values.bit_of(cell):
        return bit
    groups = octets.hex_groups(cell).split()
    if len({*map(len, groups[:-1])}) > 1 or (len(groups) > 1 and len(groups[-1]) > len(groups[0])):
        return None
    digits = b"".join(groups)
    is_date = len(groups) == 3 and (_CLOCK.fullmatch(cell) or len(groups[0]) == 4 > len(groups[1]))
    return digits if _HEX.fullmatch(digits) and not is_date else None


def is_long_key(cell: bytes) -> bool:
    """Even a damaged one."""
    cell = cell[:4096]
    return bool(_LONG_HEX.search(cell) or octets.looks_like_base64(cell) or len(digits_in(cell) or b"") >= 32)


def holds_key(text: bytes) -> bool:
    text = text[:4096]
    words = words_in(values.unwrapped(text))
    groups = [word for word in words if digits_in(word)]
    return any(map(is_long_key, words)) or (len(groups) >= _FEWEST_GROUPS and 2 * len(groups) > len(words))


def is_remark(line: bytes) -> bool:
    """Words such as "session id", and then one value."""
    found = _REMARK.fullmatch(line[:300].strip())
    return bool(found and is_about_a_key(found[1].decode()))


def is_ruler(line: bytes) -> bool:
    """The numbers of the columns, above a dump or a table."""
    numbers = [int(word, 16) for word in words_in(line[:4096]) if _HEX.fullmatch(word)][:_FEWEST_GROUPS]
    return numbers in ([*range(_FEWEST_GROUPS)], [*range(1, _FEWEST_GROUPS + 1)])


def is_title(line: bytes, under_a_title: bool) -> bool:
    """And not the key's first row, even a damaged one."""
    if not _LETTER.search(line.decode(errors="replace")):
        return not line.strip(b"-=* \t")  # an underline
    # Under a header, "about 1" is a damaged value.
    if values.LIST_OPENING.match(line) or (under_a_title and _WORD_AND_BIT.fullmatch(line)):
        return False
    tokens, signs = values.tokens_of(line), re.sub(rb"[^\w\x80-\xff]", b"", line)
    cells = tokens[:1] if len(tokens) < _SHORTEST_SENTENCE else []
    if (delimiter := delimiter_of(line)) != " ":
        cells = [cell.encode() for cell in cells_of(line, delimiter)]
    has_value = any(values.bit_of(cell) or cell.lower() in _MISSING for cell in cells)
    mostly_bits = 2 * len(signs.translate(None, b"01")) < len(signs) or re.search(rb"[01]{16}", line)
    return not (has_value or mostly_bits or all(map(values.digits_of, tokens)))
