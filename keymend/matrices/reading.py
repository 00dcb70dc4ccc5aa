"""Takes a matrix in whichever form it comes. A file's form is told from its content."""

from __future__ import annotations

import codecs
import io
import os
import zipfile
import zlib
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np

from keymend.matrices.alist import read_alist
from keymend.matrices.matrix import Matrix, MatrixError, at_line, numbered_lines
from keymend.matrices.quasi_cyclic import read_json, read_qc

_FORMS = "alist, AFF3CT's .qc, LDPC4QKD's JSON, .npy, scipy's .npz, or rows of 0 and 1"
_DAMAGE = (
    ValueError,
    KeyError,
    TypeError,
    EOFError,
    OSError,
    SyntaxError,
    TokenError,
    zipfile.BadZipFile,
    zlib.error,
)


def matrix_of(given: Any) -> Matrix:
    if isinstance(given, Matrix):
        return given
    if isinstance(given, str | os.PathLike):
        try:
            return _read(Path(given).read_bytes())
        except MatrixError as error:
            raise MatrixError(f"{given}: {error}") from None
    if hasattr(given, "tocoo"):
        sparse = given.tocoo()
        return _of_entries(sparse.shape, sparse.row, sparse.col, sparse.data)
    return _of_dense(given)


def _of_dense(given: Any) -> Matrix:
    try:
        array = np.asarray(given)
    except ValueError:
        raise MatrixError("the rows of the matrix differ in length") from None
    if array.ndim != 2 or array.dtype.kind not in "buif":
        raise MatrixError("a matrix is a path, a scipy sparse matrix, or a two-dimensional array of 0 and 1")
    rows, columns = np.nonzero(array)
    return _of_entries(array.shape, rows, columns, array[rows, columns])


def _of_entries(shape: Any, rows: Any, columns: Any, values: Any) -> Matrix:
    if len(shape) != 2:
        raise MatrixError("a matrix has two dimensions")
    if (wrong := np.flatnonzero((values != 0) & (values != 1))).size:
        at = wrong[0]
        raise MatrixError(f"row {rows[at]}, column {columns[at]} (from 0) holds {values[at]}, not 0 or 1")
    return Matrix.of(int(shape[0]), int(shape[1]), rows[values != 0], columns[values != 0])


def _read(data: bytes) -> Matrix:
    if data.startswith((np.lib.format.MAGIC_PREFIX, b"PK\x03\x04")):
        try:
            return _read_numpy(np.load(io.BytesIO(data)))
        except MatrixError:
            raise
        except _DAMAGE as error:
            raise MatrixError(f"it is damaged, or holds no matrix of numpy's or scipy's: {error}") from None
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = data.decode("utf-16" if wide else "utf-8-sig", "replace")
    if text.lstrip().startswith("{"):
        return read_json(text)
    if "\0" in text or not (lines := numbered_lines(text)):
        raise MatrixError(f"it holds no matrix; give {_FORMS}")
    first, header = lines[0]
    if len(header) in (2, 3):
        return read_alist(lines) if len(header) == 2 else read_qc(lines)
    for number, values in lines:
        if len(header) == 1 or len(values) != len(header) or set(values) - {0, 1}:
            start = f"it starts none of: {_FORMS}"
            raise at_line(number, start if number == first else f"expected {len(header)} zeros and ones")
    return _of_dense([values for _, values in lines])


def _read_numpy(loaded: Any) -> Matrix:
    """scipy need not be installed."""
    if isinstance(loaded, np.ndarray):
        return _of_dense(loaded)
    if len(loaded) == 1:
        return _of_dense(*loaded.values())
    form = loaded["format"].astype(str).item()
    if form == "coo":
        rows, columns = loaded["coords"] if "coords" in loaded else (loaded["row"], loaded["col"])
    elif form in ("csr", "csc"):
        lengths = np.diff(loaded["indptr"])
        major, minor = np.repeat(np.arange(lengths.size), lengths), loaded["indices"]
        rows, columns = (major, minor) if form == "csr" else (minor, major)
    else:
        raise MatrixError(f"it is stored as {form}; save it after .tocsr()")
    if not rows.shape == columns.shape == loaded["data"].shape:
        raise MatrixError("its indices and values differ in number")
    return _of_entries(loaded["shape"], rows, columns, loaded["data"])
