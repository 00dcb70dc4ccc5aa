"""The labels of Bob's bits, from a file of their own or from a column beside his key."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

import numpy as np

from keymend.common.bits import Bits
from keymend.inputs.labels import numbered
from keymend.keyfiles.arrays import Named, members_of
from keymend.keyfiles.base import KeyFileError, opened
from keymend.keyfiles.choice import listing, places_of
from keymend.keyfiles.encoding import COMMENT, encoding_of, whole_text
from keymend.keyfiles.grid import arrays_in, runs_of

_MAX_BYTES = 1 << 30
_LABEL = re.compile(rb"[^\s,;|\[\]()'\"]+")


def read_labels(path: Path, size: int, column: str | None = None) -> Bits:
    """There must be exactly `size`, which also tells a header from a label."""
    with opened(path) as source:
        encoding = encoding_of(source.head)
        if runs := arrays_in(source) if column else runs_of(members_of(source)[0]):
            found = _chosen(runs, column, size)
        elif column:
            raise KeyFileError("--class-column needs arrays or a table; give the labels with --classes")
        elif encoding:
            found = _words_in(whole_text(source, encoding, _MAX_BYTES), size)
        else:
            found = _bytes_in(source.read_all(_MAX_BYTES), size)
        if len(found) != size:
            raise KeyFileError(f"it has {len(found)} labels for a key of {size} bits; give one for each bit")
        try:
            return numbered(found)
        except ValueError as error:
            raise KeyFileError(str(error)) from None


def _chosen(runs: list[Named], column: str | None, size: int) -> Any:
    names = [run.name for run in runs]
    if len(places := places_of(column, names) if column else range(len(runs))) != 1:
        raise KeyFileError(
            f"it has no column {column!r}, or several; give --class-column one of: {listing(names)}"
            if column
            else "--classes needs a file with one array; --class-column takes one from beside the key"
        )
    if (labels := (run := runs[places[0]]).values).dtype.kind != "S":
        return labels
    if column and run.part == "column" and labels.size == size + 1:
        labels = labels[1:]  # under pandas' 0,1
    if (labels == b"").any():
        raise KeyFileError(f"a row has no label in the column {column!r}")
    return _as_numbers(labels)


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


def _as_numbers(words: Any) -> Any:
    """If they all are, so that 10 comes after 9."""
    labels = np.array(words)
    try:
        return labels.astype(float)
    except ValueError:
        return labels
