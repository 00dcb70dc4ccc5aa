"""What the words and cells of a line look like."""

from __future__ import annotations

import re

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
_FEWEST_GROUPS = 8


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
