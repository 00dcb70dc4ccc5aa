"""Tells packed key from other bytes, and random bits from those with a pattern.

A true key meets any one of these tests with a chance of about one in a hundred million at most, even
if it is biased. No text here quotes key bits.
"""

import inspect
import math
import re
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from keymend.common import _native
from keymend.common.bits import BitString
from keymend.common.block.report import Report, SecretReport

NPY_MAGIC, ZIP_MAGIC = np.lib.format.MAGIC_PREFIX, b"PK\x03\x04"
SIFTED_TAGS = b"\x03\x00\x00\x00", b"\x03\x01\x00\x00"
FRAMING = "addresses, ids, counters or padding among the key"

_SAMPLE_BYTES = 1 << 15
_SURPRISE = 30  # -log2 of a chance
_CONTAINERS = {
    re.escape(NPY_MAGIC): "a .npy file",
    ZIP_MAGIC: "a zip archive, .npz or spreadsheet",
    rb"\x03[\0\1]\0\0": "a qcrypto file, with its header",
    rb"\x07[\0\1]\0\0": "a final qcrypto key (type 7), which is reconciled and amplified already",
    rb"[\1\2\4-\6][\0\1]\0\0.{8}..\0\0": "a qcrypto file that is not of type 3, or starts with a header",
    rb"\x1f\x8b\x08[\0-\x1f]": "gzip-compressed",
    rb"BZh[1-9]1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|\x04\x22\x4d\x18": "compressed by bzip2, xz, zstd or lz4",
    rb"7z\xbc\xaf|Rar!|.{257}ustar": "an archive",
    rb"\x89HDF|MATLAB ": "an HDF5 or MATLAB file",
    rb"\xd0\xcf\x11\xe0": "a spreadsheet",
    rb"\x80[\4\5]\x95.{4}\0\0\0\0|\x80[\2\3](?:[\]}]q\0|c(?:numpy|_codecs|bitarray))": "a pickle",
    rb"PAR1|ARROW1": "a Parquet or Arrow file",
    rb"SQLite format": "an SQLite database",
    rb"%PDF-": "a PDF file",
    rb"\x89PNG|GIF8[79]a|\xff\xd8\xff[\xe0\xe1]|P[45]\s+\d+\s+\d+\s": "an image",
    rb"RIFF": "a sound or video file",
}
_SHORT_PICKLE = re.compile(rb"\x80[\2-\5][BC].*(?:q\0|\x94)\.", re.DOTALL)
TEXT = re.compile(rb"[ -~\t\r\n]*")
# The digits may be in UTF-16 or UTF-32 too.
_BIT_TEXT = re.compile(rb"(?:[01,\s\[\]]{8,}|[01]{5,})\Z|(?:\xff\xfe\0{0,2})?(?:[01,\s]\0{1,3}){8}")
_ONES = {name: np.ones(1, name).tobytes() for n in (64, 32, 16) for name in (f"int{n}", f"float{n}")}
_WORDS = [(name, each) for name, one in _ONES.items() for each in (one, one[::-1])]
_RAW_ARRAYS = {re.compile(b"(?:%b|%b){4,}" % (re.escape(one), bytes(len(one)))): name for name, one in _WORDS}


class KeyWarning(UserWarning):
    """Bits were taken for a key, but are unlikely to be one, or to be as secret as they seem."""


def warn_caller(message: str) -> None:
    """Issues a KeyWarning at the line that has called into keymend."""
    modules = (each.frame.f_globals.get("__name__", "") for each in inspect.stack(context=0))
    level = next((at for at, name in enumerate(modules, 1) if not name.startswith("keymend.")), 1)
    warnings.warn(message, KeyWarning, stacklevel=level)


class Form(NamedTuple):
    """What bytes are, if not a packed key."""

    name: str
    certain: bool = True  # if so, reading them as packed is never advised


def container_of(data: bytes) -> str | None:
    return next((kind for magic, kind in _CONTAINERS.items() if re.match(magic, data, re.DOTALL)), None)


def form_of(data: bytes) -> Form | None:
    """None if nothing names them, so that they may well be packed key."""
    if len(head := data[:512]) >= 5 and any(head) and (raw := _raw_array(head)):
        return Form(raw, certain=False)
    if kind := container_of(head):
        return Form(kind)
    if len(data) >= 8 and _SHORT_PICKLE.fullmatch(data[:3] + data[-3:]):
        return Form("a pickle")
    if _BIT_TEXT.match(head):
        return Form("text of the digits 0 and 1")
    if len(signs := head.replace(b"\0", b"")) >= 24 and TEXT.fullmatch(signs):
        return Form("text")
    return Form(framing, certain=False) if (framing := _framing(data)) else None


def _raw_array(head: bytes) -> str | None:
    """Says what these bytes are if they spell only the numbers 0 and 1, in some type and byte order."""
    if name := next((name for words, name in _RAW_ARRAYS.items() if words.fullmatch(head)), None):
        return f"the memory of an array of {name}, one bit an element"
    return "one bit a byte: only the bytes 0x00 and 0x01" if not head.strip(b"\0\1") else None


def _framing(data: bytes) -> str | None:
    if len(data) < 16:
        return None
    counts = [(size, int.from_bytes(data[:size], order)) for size in (4, 8) for order in ("little", "big")]
    if any(len(data) - size in (count, count + 4, -(-count // 8)) for size, count in counts):
        return "a length, and then the bytes"
    if not 0.3 < (ones := _share_of_ones(data[:1024])) < 0.7:
        return None
    zero_byte = max(ones, 1 - ones) ** 8
    for part, place in (data[:16], "start with a header"), (data[-16:], "end in padding or a trailer"):
        if math.comb(16, zeros := part.count(0)) * zero_byte**zeros < 2.0**-_SURPRISE:
            return f"bytes that {place}"
    return "a line of text, and then the bytes" if len(data) > 24 and TEXT.fullmatch(data[:24]) else None


def _share_of_ones(data: bytes) -> float:
    return int.from_bytes(data).bit_count() / (8 * len(data))


def pattern_in(bits: BitString) -> str | None:
    """Why the start of these bits is plainly not random, with the likely cause."""
    if len(sample := bits.data[: min(bits.size // 8, _SAMPLE_BYTES)]) < 8:
        return None
    if len(sample) >= 24 and TEXT.fullmatch(sample[:512]):
        return "they spell text, so a text file may have been taken for packed bytes"
    if abs((ones := _share_of_ones(sample)) - 0.5) > 0.25 + 4 / math.sqrt(8 * len(sample)) or ones in (0, 1):
        most = "ones" if ones > 0.5 else "zeros"
        return f"nearly all are {most}; they may be flags, errors or wide integers, and not the key"
    # Thousands of periods are tried.
    if found := _native.fixed_columns(sample, 8 * len(sample), ones, _SURPRISE + 10):
        period, fixed = found
        cause = "a test pattern" if fixed == period else FRAMING
        return f"{fixed} of every {period} bits never change, as with {cause}"
    return None


def nothing_left(report: Report) -> str | None:
    said = "as many bits were disclosed as the key has, so nothing secret is left; make later blocks longer"
    return said if report.reconciled and report.leaked_bits >= report.key_bits else None


def cautions(report: Report) -> Iterator[str]:
    """What a daemon's key does not show by itself."""
    if not report.reconciled:
        return
    if isinstance(report, SecretReport):
        if not report.authentication_bits:  # a stored result of a release that allowed it
            yield "the secret key is only as safe as TLS"
        if report.repeated and not report.delivered:
            yield "an earlier call for this block may have had the same key; use each of its bits only once"
    elif report.disclosed_elsewhere_bits:
        fact = "these bits were submitted before, under another id, and leaked_bits includes what was"
        yield f"{fact} disclosed then. Make no secret key of them if they have given one already"
