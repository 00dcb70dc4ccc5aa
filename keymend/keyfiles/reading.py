"""Detects a key file's format and reads it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from keymend.common.bits import MAX_BLOCK_BITS, BitString
from keymend.inputs.judgement import FRAMING, SIFTED_TAGS, container_of, form_of, pattern_in
from keymend.inputs.numbers import numbers_in
from keymend.keyfiles import binary, records, states
from keymend.keyfiles.arrays import Named, members_of
from keymend.keyfiles.base import (
    EMPTY,
    HEAD_BYTES,
    LONGEST_CELL,
    STDIN,
    TOO_MANY_BITS,
    Found,
    KeyFileError,
    NoBitsError,
    Reading,
    Source,
    naming,
    opened,
)
from keymend.keyfiles.bases import bases_in, beside_bases
from keymend.keyfiles.choice import ALPHABETS, Request, one_key_only
from keymend.keyfiles.encoding import COMMENT, encoding_of, plain_text, whole_text
from keymend.keyfiles.grid import first_rows, runs_of
from keymend.keyfiles.members import read_members
from keymend.keyfiles.text import MAX_FRAMED_BYTES, read_text_file
from keymend.keyfiles.values import tokens_of
from keymend.keyfiles.writing import length_file

_OF_BYTES = "packed", "unpacked", "qcrypto"
_REVERSED = np.packbits(np.unpackbits(np.arange(256, dtype=np.uint8)), bitorder="little").tobytes()


def read_raw(path: Path, reading: Reading, count: int = 1) -> Found:
    """Before the bit order, and whatever is cut off or inverted. `count` is 2 for both sides in one file."""
    with opened(path) as source:
        found = _read(source, reading, count, path)
        patterns = dict.fromkeys(filter(None, map(pattern_in, found.keys)))
        for key in found.keys:
            if numbers := numbers_in(key.data):
                kind, name = numbers
                raise KeyFileError(f"it seems to hold {kind}, as {name}, and no key; {states.REMEDIES[kind]}")
            if found.bytewise and reading.format in ("auto", "csv"):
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


def _read(source: Source, reading: Reading, count: int, path: Path) -> Found:
    request = Request(reading.format, tuple(reading.columns), count)
    members, kind = members_of(source, of_bits=True) if request.format not in _OF_BYTES else ([], "")
    if members:
        return _read_arrays(members, kind, request)
    if request.format == "npy":
        raise KeyFileError("it lacks a valid .npy header")
    form = _binary_format(source, path) if reading.format == "auto" else reading.format
    if form not in _OF_BYTES:
        found = _read_text(source, encoding_of(source.head) or "utf-8", request)
        if form == "auto" and path.suffix.lower() == ".hex" and not found.bytewise:
            raise KeyFileError("it is named .hex but does not look it; give --format hex or --format text")
        return found
    if request.chooses:
        raise one_key_only()
    if form == "qcrypto":
        return binary.read_qcrypto(source, cut_by_user=reading.bits is not None)
    if form == "unpacked":
        return Found([binary.read_unpacked(source)], form)
    data = binary.read_packed(source)
    warnings = [f"it is {name}, and all of it was taken for key"] if (name := container_of(data)) else []
    return Found([BitString(data, 8 * len(data))], form, True, warnings)


def _read_arrays(members: Sequence[Named], kind: str, request: Request) -> Found:
    def read_text(text: bytes, inner: Request) -> Found:
        return _read_text(
            Source.of(text), "utf-8", replace(inner, format=inner.format.replace("npy", "auto"))
        )

    found = read_members(members, replace(request, format=kind) if kind == "npy" else request, read_text)
    form = kind if kind in ("npy", "npz") and "with" not in found.form else f"{kind}, {found.form.strip()}"
    return beside_bases(replace(found, form=form), runs_of(members), request)


def _read_text(source: Source, encoding: str, request: Request) -> Found:
    def read(text: bytes) -> Found:
        return read_text_file(Source.of(text), "utf-8", request)

    head = plain_text(source.head, encoding)
    text = records.json_in(source, encoding, head)
    runs = runs_of(records.arrays_in(records.members_in(text))) if text else first_rows(head)
    if not text:
        bases_in(runs)  # that it is not sifted comes before any choice of columns
    try:
        if convention := states.convention_in(head, request):
            text = text or whole_text(source, encoding, MAX_FRAMED_BYTES)
            found = states.read_states(text, convention, read)
        else:
            found = read(text) if text else read_text_file(source, encoding, request)
    except KeyFileError as error:
        words = np.array((tokens := tokens_of(COMMENT.sub(b"", head)))[1:-1] or tokens, f"S{LONGEST_CELL}")
        raise states.explained(error, [run.values for run in runs] or [words]) from None
    return beside_bases(found, runs, request, head)


def _binary_format(source: Source, path: Path) -> str:
    """Stays "auto" for text."""
    head = source.head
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
