"""The labels of Bob's bits, from a file of their own or from a column beside his key."""

from __future__ import annotations

import io
import re
from pathlib import Path
from typing import Any

import numpy as np

from keymend.common.bits import Bits
from keymend.inputs.judgement import NPY_MAGIC
from keymend.inputs.labels import numbered
from keymend.keyfiles.base import KeyFileError
from keymend.keyfiles.choice import Request
from keymend.keyfiles.encoding import COMMENT, encoding_of, whole_text
from keymend.keyfiles.reading import opened
from keymend.keyfiles.table import cells_of, delimiter_of

_MAX_BYTES = 1 << 30
_MAX_TITLE_LINES = 50
_LABEL = re.compile(rb"[^\s,;|\[\]()'\"]+")


def read_labels(path: Path, size: int, column: str | None = None) -> Bits:
    """There must be exactly `size`, which also tells a header from a label."""
    with opened(path) as source:
        if source.head.startswith(NPY_MAGIC) and column is None:
            found = _array_in(source.read_all(_MAX_BYTES))
        elif encoding := encoding_of(source.head):
            text = whole_text(source, encoding, _MAX_BYTES)
            found = _words_in(text, size) if column is None else _column_in(text, size, column)
        elif column is None:
            found = _bytes_in(source.read_all(_MAX_BYTES), size)
        else:
            raise KeyFileError("--class-column needs a table in text; give the labels with --classes")
        if len(found) != size:
            raise KeyFileError(f"it has {len(found)} labels for a key of {size} bits; give one for each bit")
        try:
            return numbered(found)
        except ValueError as error:
            raise KeyFileError(str(error)) from None


def _array_in(data: bytes) -> Any:
    try:
        return np.atleast_1d(np.load(io.BytesIO(data)).squeeze())
    except (ValueError, EOFError):
        raise KeyFileError("this .npy file is damaged, or holds objects") from None


def _bytes_in(data: bytes, size: int) -> Any:
    """One label a byte, or two classes packed like a key."""
    labels = np.frombuffer(data, np.uint8)
    return np.unpackbits(labels, count=size) if labels.size == -(-size // 8) != size else labels


def _words_in(text: bytes, size: int) -> Any:
    words = _LABEL.findall(COMMENT.sub(b"", text))
    for start in 0, 1:
        rest = words[start:]
        if start and words[:1] and words[0] in rest:
            break  # a label too many, and not a header
        if len(rest) == size:
            return _as_numbers(rest)
        if sum(map(len, rest)) == size:
            return _as_numbers([*b"".join(rest).decode(errors="replace")])
    return words if len(words) > 2 else [*b"".join(words)]


def _column_in(text: bytes, size: int, column: str) -> Any:
    lines = [line for line in text.split(b"\n") if line.strip(b" \t,;|\"'")]
    rows = [line for line in lines if not COMMENT.match(line.lstrip())]
    if not size <= len(rows) <= size + _MAX_TITLE_LINES:
        raise KeyFileError("--class-column needs a row for each bit; give the labels with --classes")
    rows = rows[-size:]
    delimiter, above = delimiter_of(rows[-1]), lines[: lines.index(rows[0])]
    width = len(cells_of(rows[0], delimiter))
    names = cells_of(above[-1].lstrip(b"# "), delimiter) if above else []
    (at,) = Request(wanted=[column]).choose(names if len(names) == width else [""] * width, [])
    cells = {row: cells_of(row, delimiter)[at : at + 1] for row in set(rows)}
    if not all(cell and cell[0] for cell in cells.values()):
        raise KeyFileError(f"a row has no label in the column {column!r}")
    return _as_numbers([cells[row][0] for row in rows])


def _as_numbers(words: list[Any]) -> Any:
    """If they all are, so that 10 comes after 9."""
    labels = np.array(words)
    try:
        return labels.astype(float)
    except ValueError:
        return labels
