"""The column of text that a hex dump prints beside its bytes."""

from __future__ import annotations

import re

from keymend.keyfiles.base import at_line

Lines = dict[int, bytes]  # by their number in the file

_GAP = re.compile(rb"\s\s+|\s(?=[|>;])")
_NOT_ALPHANUMERIC = bytes(byte for byte in range(256) if not bytes([byte]).isalnum())
_LONGEST_ROW = 1024


def without_text_column(lines: Lines) -> Lines | None:
    """None if there is no such column. It must spell the bytes, which also proves their order."""
    if not all(before_text(line) for line in [*lines.values()][:2][: max(len(lines) - 1, 1)]):
        return None
    bare = {}
    for number, line in lines.items():
        if (row := before_text(line)) is None and len(line.split()) > 1 and b"  " not in line[-2:]:
            raise at_line(number, "the text beside the bytes does not spell them, so one is damaged")
        bare[number] = row or line
    return bare


def before_text(line: bytes) -> bytes | None:
    """The row less its text, if that spells its bytes."""
    for gap in _GAP.finditer(line[:_LONGEST_ROW]):
        words, text = line[: gap.start()].replace(b"|", b" ").split(), line[gap.end() :]
        for groups in words[1:], words:
            data = _bytes_of(groups)
            fits = data and len(text.strip().decode(errors="replace")) <= len(data) + 4
            if fits and data.translate(None, _NOT_ALPHANUMERIC) == text.translate(None, _NOT_ALPHANUMERIC):
                return line[: gap.start()]
    return None


def _bytes_of(groups: list[bytes]) -> bytes:
    try:
        if all(len(group) == 8 and not group.strip(b"01") for group in groups):
            return bytes(int(group, 2) for group in groups)
        return bytes.fromhex(b" ".join(groups).replace(b"-", b" ").decode())
    except ValueError:
        return b""
