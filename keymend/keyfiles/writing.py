"""Writes a key as packed bytes, text or .npy, keeping its exact length."""

from __future__ import annotations

import io
import os
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from keymend.common.bits import BitString
from keymend.common.files import write_atomically
from keymend.keyfiles.base import CHUNK_BYTES, KeyFileError

SUFFIXES = {"packed": ".bin", "text": ".txt", "npy": ".npy"}


def length_file(path: Path) -> Path:
    """Beside a packed key that ends in mid-byte, this holds its number of bits."""
    return path.with_name(path.name + ".bits")


def format_for(path: Path) -> str:
    return next((form for form, suffix in SUFFIXES.items() if path.suffix.lower() == suffix), "packed")


def prepare_output(path: Path, inputs: Iterable[Path]) -> None:
    """Finds out, before anything is disclosed, that the key can be written."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise KeyFileError(
            f"cannot make the folder {path.parent}: {error.strerror}; choose another --out"
        ) from None
    if (path.exists() and not path.is_file()) or not os.access(path.parent, os.W_OK):
        raise KeyFileError(f"cannot write a file at {path}; choose another --out")
    for source in inputs:
        for written in path, length_file(path):
            if written.exists() and source.exists() and written.samefile(source):
                raise KeyFileError(f"{written} is an input, and would be overwritten; choose another --out")


def write_key(path: Path, key: BitString, form: str) -> None:
    try:
        write_atomically(path, _contents(key, form))
        if form == "packed" and key.size % 8:
            write_atomically(length_file(path), [f"{key.size}\n".encode()])
        else:
            length_file(path).unlink(missing_ok=True)
    except OSError as error:
        raise KeyFileError(f"cannot write {path}: {error.strerror}") from None


def _contents(key: BitString, form: str) -> Iterator[bytes]:
    if form == "packed":
        yield key.data
        return
    if form == "npy":
        header = io.BytesIO()
        np.lib.format.write_array_header_1_0(
            header, {"descr": "|u1", "fortran_order": False, "shape": (key.size,)}
        )
        yield header.getvalue()
    for start in range(0, key.size, CHUNK_BYTES):
        bits = np.unpackbits(key.octets()[start // 8 :], count=min(CHUNK_BYTES, key.size - start))
        yield (bits + ord("0") if form == "text" else bits).tobytes()
    if form == "text":
        yield b"\n"
