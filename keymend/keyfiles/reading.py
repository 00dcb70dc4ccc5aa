"""Detects a key file's format and reads it."""

from __future__ import annotations

import stat
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from keymend.common.bits import MAX_BLOCK_BITS, BitString
from keymend.inputs.judgement import (
    FRAMING,
    NPY_MAGIC,
    SIFTED_TAGS,
    ZIP_MAGIC,
    container_of,
    form_of,
    pattern_in,
)
from keymend.keyfiles import binary
from keymend.keyfiles.base import EMPTY, HEAD_BYTES, TOO_MANY_BITS, Found, KeyFileError, NoBitsError, Source
from keymend.keyfiles.bases import bases_in
from keymend.keyfiles.choice import ALPHABETS, Request, one_key_only
from keymend.keyfiles.encoding import encoding_of
from keymend.keyfiles.qcrypto import read_qcrypto
from keymend.keyfiles.text import read_text_file
from keymend.keyfiles.writing import length_file

STDIN = Path("-")
_REVERSED = np.packbits(np.unpackbits(np.arange(256, dtype=np.uint8)), bitorder="little").tobytes()


@dataclass(frozen=True)
class Reading:
    format: str = "auto"
    bit_order: str = "msb"
    bits: int | None = None
    columns: Sequence[str] = ()
    skip: int = 0
    invert: bool = False


def read_raw(path: Path, reading: Reading, count: int = 1) -> Found:
    """Before the bit order, and whatever is cut off or inverted. `count` is 2 for both sides in one file."""
    with opened(path) as source:
        found = _read(source, reading, count, path)
        patterns = dict.fromkeys(filter(None, map(pattern_in, found.keys)))
        for key in found.keys if found.bytewise and reading.format in ("auto", "csv") else ():
            _refuse_framed_bytes(key, found.form, path)
        return replace(
            found, warnings=[*found.warnings, *(f"its bits are not random: {each}" for each in patterns)]
        )


def finished(path: Path, found: Found, key: BitString, reading: Reading) -> BitString:
    with naming(path):
        if reading.bit_order == "lsb":
            if not found.bytewise:
                raise KeyFileError(
                    "--bit-order applies to bytes, packed or in hex, and these are single bits"
                )
            key = BitString(key.data.translate(_REVERSED), 8 * len(key.data))
        if found.form == "packed" and not reading.bits:
            key = _with_recorded_length(key.data, path)
        return _trimmed(key, reading)


def name_of(path: Path) -> str:
    return "standard input" if path == STDIN else str(path)


@contextmanager
def naming(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise KeyFileError(f"{path}: {error.strerror}") from None
    except KeyFileError as error:
        raise type(error)(f"{name_of(path)}: {error}") from None


@contextmanager
def opened(path: Path) -> Iterator[Source]:
    with naming(path):
        if path == STDIN:
            yield Source(sys.stdin.buffer, None)
            return
        with path.open("rb") as stream:
            info = path.stat()
            yield Source(stream, info.st_size if stat.S_ISREG(info.st_mode) else None)


def _read(source: Source, reading: Reading, count: int, path: Path) -> Found:
    if not source.head:
        raise KeyFileError(EMPTY)
    form = _binary_format(source, path) if reading.format == "auto" else reading.format
    request = Request(form, tuple(reading.columns), count)
    if form == "npy" and source.head.startswith(ZIP_MAGIC):
        return Found(binary.read_npz(source, replace(request, format="npz")), "npz")
    if form == "npy":
        return Found(binary.read_npy(source, request), form)
    if form not in ("packed", "unpacked", "qcrypto"):
        encoding = encoding_of(source.head) or "utf-8"
        bases = bases_in(source.head, encoding)
        found = replace(read_text_file(source, encoding, request), bases=bases)
        if form == "auto" and path.suffix.lower() == ".hex" and not found.bytewise:
            raise KeyFileError("it is named .hex but does not look it; give --format hex or --format text")
        return found
    if request.chooses:
        raise one_key_only()
    if form == "qcrypto":
        return read_qcrypto(source, cut_by_user=reading.bits is not None)
    if form == "unpacked":
        return Found([binary.read_unpacked(source)], form)
    data = binary.read_packed(source)
    kind = container_of(data)
    warnings = [f"it is {kind}, and all of it was taken for key"] if kind else []
    return Found([BitString(data, 8 * len(data))], form, True, warnings)


def _binary_format(source: Source, path: Path) -> str:
    """Stays "auto" for text."""
    head = source.head
    if head.startswith((NPY_MAGIC, ZIP_MAGIC)):
        return "npy"
    if head.startswith(SIFTED_TAGS):
        return "qcrypto"
    if _is_our_output(path) and not container_of(head):
        return "packed"
    if max(head) <= 1 and not ((form := form_of(head)) and "array" in form.name):
        source.limit(MAX_BLOCK_BITS)
        raise KeyFileError(
            "it holds only the bytes 0x00 and 0x01; "
            "give --format unpacked for one bit a byte, or --format packed"
        )
    if encoding_of(head):
        return "auto"
    if (form := form_of(head)) and form.certain:
        raise KeyFileError(f"it is {form.name}; give the sifted key alone, as text, packed bytes or .npy")
    return "packed"


def _is_our_output(path: Path) -> bool:
    return path != STDIN and length_file(path).exists()


def _refuse_framed_bytes(key: BitString, form: str, path: Path) -> None:
    """Bytes have no marks to go by, so those that are not random are taken only on the user's word."""
    if _is_our_output(path):
        return
    data, named = key.data[:HEAD_BYTES], form_of(key.data)
    flag = "packed" if form == "packed" else form.split()[0]
    way_out = f"; if all of it is key, give --format {flag}" if flag in ("packed", *ALPHABETS) else ""
    if named:
        subject = "it seems to be" if form == "packed" else f"its {flag} stands for"
        raise KeyFileError(
            f"{subject} {named.name}; save the key alone, as text or .npy{'' if named.certain else way_out}"
        )
    regular = len(set(data)) <= min(len(data), 256) // 8 or (
        len(data) >= 64 and 2 * data.count(0) > len(data)
    )
    pattern = pattern_in(key)
    if (form == "packed" and regular) or (pattern and FRAMING in pattern):
        raise KeyFileError(f"its bytes are too regular for a key{f': {pattern}' if pattern else ''}{way_out}")


def _with_recorded_length(data: bytes, path: Path) -> BitString:
    if path == STDIN or not length_file(path).exists():
        return BitString(data, 8 * len(data))
    try:
        return BitString(data, int(length_file(path).read_text()))
    except ValueError:
        raise KeyFileError(
            f"{length_file(path).name} does not give its length; remove that file, or give --bits"
        ) from None


def _trimmed(key: BitString, reading: Reading) -> BitString:
    if key.size == 0:
        raise NoBitsError(EMPTY)
    if reading.skip >= key.size:
        raise KeyFileError(f"it holds {key.size} bits, so --skip {reading.skip} leaves none")
    if reading.skip:
        key = BitString.pack(key.unpack()[reading.skip :])
    if reading.bits and reading.bits > key.size:
        raise KeyFileError(f"it holds {key.size} bits, fewer than --bits {reading.bits}")
    if (size := reading.bits or key.size) > MAX_BLOCK_BITS:
        raise KeyFileError(TOO_MANY_BITS)
    return BitString.leading(~key.octets() if reading.invert else key.data, size)
