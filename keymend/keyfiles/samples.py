"""Samples, from numpy's files or a table in text. A file is read into named arrays, and some are chosen."""

from __future__ import annotations

import io
import math
import re
import unicodedata
import zipfile
import zlib
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from keymend.common.protocol.symbols import MAX_SYMBOLS
from keymend.inputs.judgement import NPY_MAGIC
from keymend.inputs.symbols import Samples
from keymend.keyfiles.base import EMPTY, KeyFileError, Source
from keymend.keyfiles.binary import npy_header
from keymend.keyfiles.choice import Request
from keymend.keyfiles.encoding import encoding_of, plain_text, text_chunks
from keymend.keyfiles.grid import LONGEST_CELL, Cells, grid_of
from keymend.keyfiles.reading import Reading, opened

Array = NDArray[Any]
Named = list[tuple[str, Array]]

_MOST_BYTES = 16 * MAX_SYMBOLS + (1 << 16)
_MOST_COLUMNS = 16
_TOO_LONG = "it holds more than 2^25 samples for each site, the largest block; split it"
_QUADRATURES = {("", ""), ("i", "q"), ("x", "p"), ("q", "p"), ("re", "im"), ("real", "imag")}
_NUMBER = re.compile(r"(?i)(^|[,;|\t])\W*(\d[\d.,e+\-ij]*|nan|inf|n/?a|null|none)\W*($|[,;|\s])")
_WORD_AND_NUMBER = re.compile(r"\S+ \W*\d+([.,]\d+)?\W*")


def read_arrays(path: Path) -> Named:
    with opened(path) as source:
        if not source.head:
            raise KeyFileError(EMPTY)
        if source.head.startswith(NPY_MAGIC):
            return [("", column) for column in _columns(source)]
        if source.head.startswith(b"PK\3\4"):
            return _members(source.read_all(_MOST_BYTES, _TOO_LONG))
        if not (encoding := encoding_of(source.head)):
            raise KeyFileError("samples are read from .npy, .npz or text; raw bytes do not say what they are")
        grid = grid_of(text_chunks(source, encoding), plain_text(source.head, encoding), _is_title)
        return list(zip(grid.names, grid.arrays, strict=True))


def _is_title(line: bytes, under_a_title: bool) -> bool:
    """A first row that is damaged must not pass for one, and be dropped."""
    text = unicodedata.normalize("NFKC", line.decode(errors="replace")).strip()
    return not (_NUMBER.search(text) or (under_a_title and _WORD_AND_NUMBER.fullmatch(text)))


def _columns(source: Source) -> Sequence[Array]:
    shape, by_columns, dtype = npy_header(source)
    sides, size = [side for side in shape if side != 1], math.prod(shape) * dtype.itemsize
    if dtype.kind not in "iufc" or len(sides) > 2 or (len(sides) == 2 and min(sides) > _MOST_COLUMNS):
        raise KeyFileError(f"it is an array of {dtype} with shape {shape}; save numbers, in one dimension")
    if size > _MOST_BYTES:
        raise KeyFileError(_TOO_LONG)
    if len(data := source.read(size)) < size or source.more():
        raise KeyFileError(f"this .npy file does not hold the {math.prod(shape)} elements of its header")
    table = np.frombuffer(data, dtype).reshape(sides or -1, order="F" if by_columns else "C")
    return [table] if table.ndim == 1 else [*(table if table.shape[0] < table.shape[1] else table.T)]


def _members(data: bytes) -> Named:
    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
        if sum(member.file_size for member in archive.infolist()) > _MOST_BYTES:
            raise KeyFileError(_TOO_LONG)
        found = [(name, _columns(Source(archive.open(name), None))) for name in archive.namelist()]
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, ValueError):
        raise KeyFileError("this zip archive or .npz is damaged, truncated or locked") from None
    return [
        (name.removesuffix(".npy") + f".{number}" * (len(columns) > 1), column)
        for name, columns in found
        for number, column in enumerate(columns, 1)
    ]


def samples_in(arrays: Named, reading: Reading) -> tuple[Samples, str]:
    """And how they were read."""
    names = [name for name, _ in arrays]
    wanted = reading.columns[0].split("+", 1) if reading.columns else []
    places = Request(wanted=wanted).choose(names, []) if wanted else _only_choice(arrays)
    parts = [_numbers(arrays[at][1])[reading.skip :][: reading.bits] for at in places]
    if len(parts) == 2 and (parts[0].size != parts[1].size or any(map(np.iscomplexobj, parts))):
        raise KeyFileError("two quadratures must be real, and of one length")
    if parts[0].size < (reading.bits or 1):
        raise KeyFileError(f"it has {arrays[places[0]][1].size} symbols, too few for --skip and --bits")
    try:
        samples = Samples(np.column_stack(parts).ravel() if len(parts) == 2 else parts[0])
    except ValueError as error:
        raise KeyFileError(str(error)) from None
    kind = "complex" if len(samples) > parts[0].size else "real"
    source = " and ".join(names[at][:30] or f"column {at + 1}" for at in places)
    return samples, f"{parts[0].size} {kind} symbols" + f" from {source}" * (len(arrays) > 1)


def _only_choice(arrays: Named) -> list[int]:
    places = [at for at, (_, array) in enumerate(arrays) if not _is_remarks(array)]
    names = tuple(arrays[at][0].strip().casefold() for at in places)
    if len(places) == 1:
        return places
    if names in _QUADRATURES or names[::-1] in _QUADRATURES:
        first, second = (arrays[at][1] for at in places)
        if second.dtype.kind == "S" and not names[0] and np.strings.isdigit(second).all():
            raise KeyFileError(
                "it may be one column with decimal commas; use points, or else give --column 1+2"
            )
        is_clock = (np.all(np.diff(_numbers(each).real.astype(float)) >= 0) for each in (first, second))
        if not any(is_clock):
            return places if names in _QUADRATURES else places[::-1]
    listed = ", ".join(name[:30] or str(number) for number, (name, _) in enumerate(arrays[:12], 1))
    raise KeyFileError(f"it has several arrays ({listed}); give --column NAME, or I+Q for two quadratures")


def _is_remarks(array: Array) -> bool:
    cells = array[:100].tolist() if array.dtype.kind == "S" else [b"0"]
    return not any(_NUMBER.match(cell.decode(errors="replace")) for cell in cells)


def _numbers(array: Array | Cells) -> Array:
    if array.dtype.kind != "S":
        return array
    commas = np.strings.rfind(array, b",")
    if (
        (commas >= 0).any()
        and (np.strings.str_len(array) - commas == 4)[commas >= 0].all()
        and (commas < 0).any()
    ):
        raise KeyFileError("its commas may set thousands apart; save the numbers without them")
    cells = np.strings.replace(np.strings.replace(array, b",", b"."), b"i", b"j")
    # A spreadsheet's (0.5) is negative, and numpy would take it for a complex number.
    kind = complex if np.strings.endswith(np.strings.rstrip(cells, b")"), b"j").all() else float
    with suppress(ValueError):
        if array.itemsize < LONGEST_CELL:  # a longer cell was cut
            return cells.astype(kind)
    raise KeyFileError("a cell is not a plain number; mend it, or leave its row out at both sites")
