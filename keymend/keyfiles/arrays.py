"""Reads a file that holds arrays into named ones. What they are is judged elsewhere."""

from __future__ import annotations

import io
import math
import os
import re
import subprocess
import sys
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from importlib.util import find_spec
from tokenize import TokenError

import numpy as np
from numpy.lib import format as npy

from keymend.common.bits import MAX_BLOCK_BITS
from keymend.inputs.judgement import NPY_MAGIC, ZIP_MAGIC
from keymend.keyfiles import containers
from keymend.keyfiles.base import CHUNK_BYTES, TOO_MANY_BITS, Array, KeyFileError, Source

MOST_COLUMNS = 16
_MOST_BYTES = 1 << 30
_NARROWED_FROM = 1 << 26  # bytes of an array that can only be wanted for its bits
_TOO_LARGE = "it expands to over {}, the limit for its format; save the arrays you need alone, or split it"
_LIBRARIES = {"MATLAB": "scipy", "HDF5": "h5py", "Excel": "openpyxl", "MatrixMarket": "scipy"}
_CONTAINERS = {
    "HDF5": rb"(?:.{512}|.{1024}|.{2048})?\x89HDF\r\n",
    # Version 4 has no mark, but a type, a shape, a flag and the length of a name.
    "MATLAB": rb"MATLAB 5|(?:[\0-\x34]\0\0\0.{8}[\0\1]\0{3}[\2-@]\0{3}|\0\0[\3\4].{9}\0{3}[\0\1]\0{3}[\2-@])"
    rb"[A-Za-z]\w*\0",
    "MatrixMarket": rb"%%MatrixMarket",
}


@dataclass(frozen=True)
class Named:
    name: str
    like: Array  # its shape and type, which are known before it is loaded
    load: Callable[[], Array]
    part: str = "array"  # or a table's "column" or "row"

    @classmethod
    def of(cls, name: str, values: Array, part: str = "array") -> Named:
        return cls(name, values, lambda: values, part)

    @cached_property
    def values(self) -> Array:
        if self.like.dtype.hasobject:
            raise KeyFileError("it is an array of objects, which are never unpickled; save numbers")
        values = self.load()
        return np.strings.encode(values, "utf-8", "replace") if values.dtype.kind == "U" else values

    @property
    def text(self) -> bytes | None:
        """A sheet's, or a lone string's."""
        return self.values.item() if self.like.size == 1 and self.like.dtype.kind in "SU" else None

    def runs(self) -> list[Named]:
        """Its fields, or its few columns or rows. Of two dimensions, the long one is the run."""
        if self.like.dtype.names and self.like.dtype != containers.ENTRY:
            fields = (
                self._part(name, lambda array, name=name: array[name]) for name in self.like.dtype.names
            )
            return [run for field in fields for run in field.runs()]
        if len(sides := self.like.squeeze().shape) == 2 and min(sides) <= MOST_COLUMNS:
            axis = int(sides[0] >= sides[1])
            picks = [lambda array, at=at: array.squeeze().swapaxes(0, axis)[at] for at in range(sides[axis])]
            return [self._part(str(number) * bool(self.name), pick) for number, pick in enumerate(picks, 1)]
        return [self._part("", lambda array: np.atleast_1d(array.squeeze()))]

    def _part(self, name: str, pick: Callable[..., Array]) -> Named:
        return Named(".".join(filter(None, (self.name, name))), pick(self.like), lambda: pick(self.values))


def members_of(source: Source, of_bits: bool = False) -> tuple[list[Named], str]:
    """And the file's format; none for text or plain bytes. A large array `of_bits` is kept small."""
    if source.head.startswith(NPY_MAGIC):
        like, order = npy_header(source)
        if like.squeeze().ndim < 2 and like.size > MAX_BLOCK_BITS:
            raise KeyFileError(TOO_MANY_BITS)
        return [Named.of("", like if like.dtype.hasobject else _values(source, like, order, of_bits))], "npy"
    kind = next((kind for kind, mark in _CONTAINERS.items() if re.match(mark, source.head, re.DOTALL)), "")
    if not source.head.startswith(ZIP_MAGIC):
        return (
            (_in_container(source, kind, None if source.size else _whole(source)), kind) if kind else ([], "")
        )
    with _unzipping():
        archive = zipfile.ZipFile(io.BytesIO(data := _whole(source)))
        if "xl/workbook.xml" in archive.namelist():
            return _in_container(source, "Excel", data), "Excel"
        if not archive.filelist or not all(name.endswith(".npy") for name in archive.namelist()):
            raise KeyFileError(
                "it is a zip archive, but no .npz or .xlsx; take the data out, as text or .npy"
            )
        if not of_bits and sum(member.file_size for member in archive.filelist) > _MOST_BYTES:
            raise KeyFileError(_TOO_LARGE.format("1 GiB"))
        return [_member(archive, name, of_bits) for name in archive.namelist()], "npz"


def _whole(source: Source) -> bytes:
    return source.read_all(_MOST_BYTES, "it is over 1 GiB, the limit for an archive; save one .npy a key")


@contextmanager
def _unzipping() -> Iterator[None]:
    try:
        yield
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, ValueError, OSError):
        raise KeyFileError("this zip archive or .npz is damaged, truncated or locked") from None


def _member(archive: zipfile.ZipFile, name: str, of_bits: bool, if_short: str = "") -> Named:
    @_unzipping()
    def load() -> Array:
        source = Source(archive.open(name))
        if if_short and archive.getinfo(name).file_size < like.nbytes:
            raise KeyFileError(if_short)
        return _values(source, *npy_header(source), of_bits)

    # Other methods may expand a few bytes to gigabytes in one step.
    if archive.getinfo(name).compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise KeyFileError("this .npz is not compressed as numpy does it; save it with numpy.savez")
    like = npy_header(Source(archive.open(name)))[0]
    return Named(name.removesuffix(".npy"), like, load)


def _in_container(source: Source, kind: str, data: bytes | None) -> list[Named]:
    if not all(map(find_spec, (_LIBRARIES[kind], "scipy"))):
        raise KeyFileError(
            f"{kind} files need an extra; in the keymend checkout, run: pip install '.[files]'"
        )
    if data is None:
        os.lseek(source.stream.fileno(), 0, os.SEEK_SET)
    done = subprocess.run(
        [sys.executable, "-P", containers.__file__, kind],
        input=data,
        stdin=source.stream if data is None else None,
        capture_output=True,
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1", "HDF5_PLUGIN_PRELOAD": "::"},
    )
    too_large = _TOO_LARGE.format("512 MiB or, in sheets, 2^24 cells")
    if done.returncode == containers.HIDDEN_ROWS:
        raise KeyFileError(
            "it has hidden rows, as a filter leaves them; show them if they count, or else delete them"
        )
    if done.returncode:  # what the library said may quote the file
        damaged = f"this {kind} file is damaged or truncated, or needs a plug-in; save it again"
        raise KeyFileError(too_large if done.returncode == containers.TOO_LARGE else damaged)
    if not (archive := zipfile.ZipFile(io.BytesIO(done.stdout))).filelist:
        raise KeyFileError(f"this {kind} file has no plain arrays; objects, tables and links are not read")
    unread = (
        "the array lies in another file, was never written to its end, or expands to over 512 MiB; "
        "save only the values that were measured, in a file of their own"
    )
    return [_member(archive, name, False, unread) for name in archive.namelist()]


def npy_header(source: Source) -> tuple[Array, bool]:
    """An array of its shape and type, which takes no memory, and whether it is stored by columns."""
    try:
        read = npy.read_array_header_1_0 if npy.read_magic(source) == (1, 0) else npy.read_array_header_2_0
        shape, by_columns, dtype = read(source)
        if dtype.itemsize > _MOST_BYTES or math.prod(shape) >> 48 > 0:
            raise KeyFileError(TOO_MANY_BITS)
        return np.broadcast_to(np.zeros((), dtype), shape), by_columns
    except (ValueError, SyntaxError, TypeError, TokenError):
        raise KeyFileError("it lacks a valid .npy header") from None


def _values(source: Source, like: Array, by_columns: bool, of_bits: bool) -> Array:
    narrowed = of_bits and like.dtype.kind in "iuf" and like.nbytes > _NARROWED_FROM
    if (like.size if narrowed else like.nbytes) > max(_MOST_BYTES, 4 * MAX_BLOCK_BITS):
        raise KeyFileError(_TOO_LARGE.format("1 GiB"))
    values, step = (
        np.empty(like.size, np.int8 if narrowed else like.dtype),
        CHUNK_BYTES // (like.itemsize or 1) + 1,
    )
    for start in range(0, like.size if like.itemsize else 0, step):
        part = values[start : start + step]
        if len(data := source.read(part.size * like.itemsize)) < part.size * like.itemsize:
            raise KeyFileError(f"it is truncated: it does not hold the {like.size} elements of its header")
        numbers = np.frombuffer(data, like.dtype)
        part[:] = np.where((numbers == 0) | (abs(numbers) == 1), numbers, 2) if narrowed else numbers
    if source.more():
        raise KeyFileError("more follows the array in this .npy file; save one array a file")
    return values.reshape(like.shape, order="F" if by_columns else "C")
