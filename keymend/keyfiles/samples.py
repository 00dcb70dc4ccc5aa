"""Samples, from numpy's files or a table in text. A file is read into named arrays, and some are chosen."""

from __future__ import annotations

import io
import math
import re
import zipfile
import zlib
from collections.abc import Sequence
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
_NUMBER = re.compile(rb"(?i)(^|[,;|\t])\W*(\d[\d.,e+\-ij]*|nan|inf)\W*($|[,;|\s])")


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


def _is_title(line: bytes, _: bool) -> bool:
    return not _NUMBER.search(line)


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
    names = tuple(name.strip().casefold() for name, _ in arrays)
    if len(arrays) == 1:
        return [0]
    if names in _QUADRATURES:
        first, second = (array for _, array in arrays)
        if second.dtype.kind == "S" and not names[0] and np.strings.isdigit(second).all():
            raise KeyFileError(
                "it may be one column with decimal commas; save it with points, or else give --column 1+2"
            )
        if all(
            np.any(np.diff(_numbers(each).real.astype(float)) < 0) for each in (first, second)
        ):  # no clock
            return [0, 1]
    listed = ", ".join(name[:30] or str(number) for number, (name, _) in enumerate(arrays[:12], 1))
    raise KeyFileError(f"it has several arrays ({listed}); give --column NAME, or I+Q for two quadratures")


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
    cells = np.strings.replace(array, b",", b".")
    for kind, written in (float, cells), (complex, np.strings.replace(cells, b"i", b"j")):
        try:
            numbers = written.astype(kind)
        except ValueError:
            continue
        if array.itemsize < LONGEST_CELL:  # a longer cell was cut
            return numbers
    raise KeyFileError("a cell is not a number; mend it, or leave its row out at both sites")
