"""Binary key files: packed bytes, one bit a byte, and numpy's arrays and archives."""

from __future__ import annotations

import io
import math
import zipfile
import zlib
from tokenize import TokenError

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from keymend.common.bits import MAX_BLOCK_BITS, BitString
from keymend.inputs.judgement import NPY_MAGIC
from keymend.keyfiles.base import CHUNK_BYTES, TOO_MANY_BITS, Collector, KeyFileError, Source
from keymend.keyfiles.choice import Request, is_about_a_key

MAX_PACKED_BYTES = MAX_BLOCK_BITS // 8
_MAX_ARCHIVE_BYTES = 1 << 30
_SHORTEST_MEMBER = 16  # anything shorter is a remark on the key


def read_packed(source: Source) -> bytes:
    if not source.head.startswith(NPY_MAGIC):
        return source.read_all(MAX_PACKED_BYTES)
    shape, _, dtype = npy_header(source)
    data = source.read_all(MAX_PACKED_BYTES + len(source.head))
    if dtype != np.uint8 or shape != (len(data),):
        raise KeyFileError("--format packed needs a whole, one-dimensional array of uint8")
    return data


def read_unpacked(source: Source) -> BitString:
    source.limit(MAX_BLOCK_BITS)
    head = np.frombuffer(source.head, np.uint8)
    if head.sum() > 64 and not (head[::2].any() and head[1::2].any()):
        raise KeyFileError("every other byte is zero, so these are wider integers; save the array as .npy")
    collector = Collector()
    for chunk in source.chunks():
        values = np.frombuffer(chunk, np.uint8)
        if values.max() > 1:
            raise KeyFileError(
                f"byte {collector.size + int(np.argmax(values > 1)) + 1} is neither 0x00 nor 0x01"
            )
        collector.add(values)
    return collector.result()


def read_npz(source: Source, request: Request) -> list[BitString]:
    data = source.read_all(
        _MAX_ARCHIVE_BYTES, "it is over 1 GiB, the limit for an archive; save one .npy a key"
    )
    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
        files = archive.namelist()
        if not all(name.endswith(".npy") for name in files):
            raise KeyFileError(
                "it is a zip archive or a spreadsheet, not a .npz; take the key out as text or .npy"
            )

        def member(at: int) -> Source:
            return Source(archive.open(files[at]), None)

        if len(files) == 1 and request.wanted != (files[0].removesuffix(".npy"),):
            return read_npy(member(0), request)
        names = [name.removesuffix(".npy") for name in files]
        of_keys = [
            at for at, name in enumerate(names)
            if math.prod(npy_header(member(at))[0]) >= _SHORTEST_MEMBER and not is_about_a_key(name)
        ]  # fmt: skip
        return [read_npy(member(at), request.one_key)[0] for at in request.choose(names, of_keys, "arrays")]
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, ValueError):
        raise KeyFileError("this zip archive or .npz is damaged, truncated or locked") from None


def read_npy(source: Source, request: Request) -> list[BitString]:
    shape, by_columns, dtype = npy_header(source)
    sides = [side for side in shape if side != 1]
    if dtype.kind not in "buif" or len(sides) > 2:
        raise KeyFileError(f"it is an array of {dtype} with shape {shape}; save numbers or booleans, 0 or 1")
    if math.prod(shape) > MAX_BLOCK_BITS * (4 if len(sides) == 2 else 1):
        raise KeyFileError(TOO_MANY_BITS)
    table = _npy_values(source, dtype, math.prod(shape)).reshape(
        sides or -1, order="F" if by_columns else "C"
    )
    # Of two dimensions, the long one runs along the key.
    columns = table[None] if table.ndim == 1 else table if table.shape[0] < table.shape[1] else table.T
    if len(columns) > 16:
        raise KeyFileError(f"it is an array with shape {shape}; save the key in one dimension")
    of_bits = [index for index, column in enumerate(columns) if len(columns) == 1 or column.max() <= 1]
    chosen = [columns[index] for index in request.choose([""] * len(columns), of_bits)]
    may_be_packed = dtype == np.uint8 and request.format == "npy"
    return [_npy_bits(column, may_be_packed) for column in chosen]


def _npy_bits(column: NDArray[np.uint8], may_be_packed: bool) -> BitString:
    if column.max(initial=0) > 1:
        advice = "; if these are packed bytes, give --format packed" * may_be_packed
        raise KeyFileError(f"element {int(np.argmax(column > 1))} is neither 0 nor 1{advice}")
    return BitString.pack(column)


def npy_header(source: Source) -> tuple[tuple[int, ...], bool, np.dtype[np.generic]]:
    try:
        read = npy.read_array_header_1_0 if npy.read_magic(source) == (1, 0) else npy.read_array_header_2_0
        shape, by_columns, dtype = read(source)
    except (ValueError, SyntaxError, TypeError, TokenError):
        raise KeyFileError("it lacks a valid .npy header") from None
    if min(shape, default=0) < 0:
        raise KeyFileError("it lacks a valid .npy header")
    return shape, by_columns, dtype


def _npy_values(source: Source, dtype: np.dtype[np.generic], count: int) -> NDArray[np.uint8]:
    """0, 1, or 2 for anything else."""
    values, step = np.empty(count, np.uint8), CHUNK_BYTES // dtype.itemsize
    for start in range(0, count, step):
        part = values[start : start + step]
        data = source.read(part.size * dtype.itemsize)
        if len(data) < part.size * dtype.itemsize:
            raise KeyFileError(f"this .npy file is truncated: its header promises {count} elements")
        numbers = np.frombuffer(data, dtype)
        part[:] = 2 * (numbers != 0) - (numbers == 1)
    if source.read(1):
        raise KeyFileError("more follows the array in this .npy file; save one array a file")
    return values
