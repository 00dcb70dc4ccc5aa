"""Takes a matrix in whichever form it comes. A file's form is told from its content."""

from __future__ import annotations

import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from keymend.keyfiles import records
from keymend.keyfiles.arrays import Named, members_of
from keymend.keyfiles.base import KeyFileError, Source
from keymend.keyfiles.choice import last_of, listing, places_of
from keymend.keyfiles.containers import ENTRY
from keymend.keyfiles.encoding import encoding_of, plain_text
from keymend.matrices.matrix import Matrix, MatrixError
from keymend.matrices.text import read_json, read_text


def matrix_of(given: Any, name: str | None = None, lifting: int | None = None) -> Matrix:
    if isinstance(given, Matrix):
        return given
    is_path = isinstance(given, str | os.PathLike)
    try:
        if is_path:
            with Path(given).open("rb") as stream:
                matrix = _read(Source(stream), name, lifting)
        elif name:
            raise MatrixError("name chooses a matrix in a file")
        elif hasattr(given, "tocoo"):
            sparse = given.tocoo()
            matrix = Matrix.of_entries(sparse.shape, sparse.row, sparse.col, sparse.data)
        else:
            matrix = Matrix.of_dense(given, lifting)
        if lifting is not None and lifting != matrix.lifting:
            raise MatrixError("a lifting size is for a base matrix of shifts, and this is none")
    except KeyFileError as error:
        raise MatrixError(f"{given}: " * is_path + str(error)) from None
    if matrix.checks > matrix.bits:
        doubt = (
            f"the matrix has more checks ({matrix.checks}) than bits ({matrix.bits}), so it may be transposed"
        )
        warnings.warn(f"{doubt}; a row is a check, and a column a bit", stacklevel=3)
    return matrix


def _read(source: Source, name: str | None, lifting: int | None) -> Matrix:
    if not (members := members_of(source)[0]):
        encoding = encoding_of(source.head) or "utf-8"
        if not (text := records.json_in(source, encoding, plain_text(source.head, encoding), 1 << 30)):
            if name:
                raise MatrixError("it holds one matrix, with no names to choose from")
            return read_text(source, encoding, lifting)
        if "colptr" in (fields := records.members_in(text)):
            return read_json({name: values[0] for name, values in fields.items()}, text)
        members = records.arrays_in(fields)
    if {"format", "shape", "data"} <= (named := {each.name: each for each in members}).keys():
        return _of_scipy(named)
    if text := (member := _chosen(members, name)).text:
        return read_text(Source.of(text), "utf-8", lifting)
    if (values := member.values).dtype == ENTRY:
        rows, columns = values["row"], values["col"]
        return Matrix.of_entries((rows[-1] + 1, columns[-1] + 1), rows, columns, values["data"])
    return Matrix.of_dense(values, lifting)


def _chosen(members: Sequence[Named], name: str | None) -> Named:
    """The one that is named, the only one that could be a matrix, or else H."""
    names = [member.name for member in members]
    places = [
        at
        for at, each in enumerate(members)
        if each.like.ndim == 2 or each.like.dtype == ENTRY or b"\n" in (each.text or b"")
    ]
    if name or len(places) != 1:
        places = (
            places_of(name, names)
            if name
            else [at for at, each in enumerate(names) if last_of(each) == "H" or not names[1:]]
        )
    if len(places) != 1:
        raise MatrixError(f"choose its matrix with name, or --name, from: {listing(names)}")
    return members[places[0]]


def _of_scipy(members: dict[str, Named]) -> Matrix:
    """As save_npz writes it. scipy need not be installed."""
    saved = {name: member.values for name, member in members.items()}
    if (form := members["format"].text) not in (b"coo", b"csr", b"csc"):
        raise MatrixError("it is sparse in a form that is not read; save it after .tocsr()")
    try:
        if form == b"coo":
            rows, columns = saved["coords"] if "coords" in saved else (saved["row"], saved["col"])
        elif saved["indptr"][-1] != saved["indices"].size:
            raise ValueError
        else:
            major = np.repeat(np.arange(saved["indptr"].size - 1), np.diff(saved["indptr"]))
            rows, columns = (major, saved["indices"])[:: 1 if form == b"csr" else -1]
        if not rows.shape == columns.shape == saved["data"].shape:
            raise ValueError
        return Matrix.of_entries(saved["shape"], rows, columns, saved["data"])
    except MatrixError:
        raise
    except (KeyError, ValueError, TypeError, IndexError):
        raise MatrixError("it is damaged: its indices and values do not fit each other") from None
