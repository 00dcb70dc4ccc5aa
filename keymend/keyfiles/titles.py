"""Tells a title or header above a key from the key's first row, even a damaged one."""

from __future__ import annotations

import re

from keymend.keyfiles import values
from keymend.keyfiles.table import cells_of, delimiter_of

_LETTER = re.compile(r"[^\W\d_]")
_WORD_AND_BIT = re.compile(rb"\W*[^\s,;]+ [01]\W*")
_MISSING = {b"nan", b"na", b"n/a", b"null", b"none", b"inf", b"<na>"}
_SHORTEST_SENTENCE = 5  # in words; a shorter line that starts with a bit is a row


def is_title(line: bytes, under_a_title: bool) -> bool:
    if not _LETTER.search(line.decode(errors="replace")):
        return not line.strip(b"-=* \t")  # an underline
    # Under a header, "about 1" is a damaged value.
    if values.LIST_OPENING.match(line) or (under_a_title and _WORD_AND_BIT.fullmatch(line)):
        return False
    return not _holds_a_value(line) and not _is_mostly_bits(line)


def _holds_a_value(line: bytes) -> bool:
    tokens, delimiter = values.tokens_of(line), delimiter_of(line)
    if delimiter != " ":
        cells = [cell.encode() for cell in cells_of(line, delimiter)]
    else:
        cells = tokens[:1] if len(tokens) < _SHORTEST_SENTENCE else []
    has_value = any(values.bit_of(cell) or cell.lower() in _MISSING for cell in cells)
    return has_value or all(map(values.digits_of, tokens))


def _is_mostly_bits(line: bytes) -> bool:
    signs = re.sub(rb"[^\w\x80-\xff]", b"", line)
    return 2 * len(signs.translate(None, b"01")) < len(signs) or bool(re.search(rb"[01]{16}", line))
