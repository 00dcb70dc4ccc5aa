"""Reads a key from raw bytes: packed, one bit a byte, or in qcrypto's epochs of type 3."""

import re
import struct

import numpy as np

from keymend.common.bits import MAX_BLOCK_BITS, BitString, Packer, ceil_div
from keymend.inputs.judgement import SIFTED_TAGS, container_of, form_of
from keymend.keyfiles.base import Array, Found, KeyFileError, Reading, Source

BYTE_FORMATS = "packed", "unpacked", "qcrypto"

_HEADER = struct.Struct("<4I")
_NEXT_HEADER = re.compile(rb"(?:.{4})*?(?=\x03[\0\1]\0\0.{8}\x01\0\0\0|\Z)", re.DOTALL)
_PADDING = "its last zeros may be padding; --bits gives a last epoch's length, and --format qcrypto takes all"


def read_bytes(source: Source, reading: Reading, vouched: bool) -> Found:
    """Reads a file that is no text and has no arrays, or one that is `vouched` to be raw bytes."""
    format, form = reading.format, form_of(source.head)
    if format == "qcrypto" or (not vouched and source.head.startswith(SIFTED_TAGS)):
        return _qcrypto(source.read(MAX_BLOCK_BITS // 4), reading)
    if format == "unpacked":
        return Found([_unpacked(np.frombuffer(source.read(MAX_BLOCK_BITS), np.uint8))], format)
    if not vouched and max(source.head) <= 1 and not (form and "array" in form.name):
        choice = "give --format unpacked for one bit a byte, or --format packed"
        raise KeyFileError(f"it holds only the bytes 0x00 and 0x01; {choice}")
    if not vouched and (format != "auto" or (form and form.certain)):
        what = re.sub("^text.*", "text with other bytes in it, so damaged", form.name) if form else "not text"
        raise KeyFileError(f"it is {what}; give the sifted key alone, as text, packed bytes or .npy")
    data = source.read(MAX_BLOCK_BITS // 8)
    warnings = [f"it is {name}, and all of it was taken for key"] if (name := container_of(data)) else []
    return Found([BitString(data, 8 * len(data))], "packed", True, warnings)


def _unpacked(values: Array) -> BitString:
    if values.max() > 1:
        raise KeyFileError(f"byte {np.argmax(values > 1) + 1} is neither 0x00 nor 0x01; leave --format out")
    if np.count_nonzero(values) > 64 and not (values[::2].any() and values[1::2].any()):
        raise KeyFileError("every other byte is zero, so these are wider integers; save the array as .npy")
    return BitString.pack(values)


def _qcrypto(data: bytes, reading: Reading) -> Found:
    packer, at, epochs = Packer(), 0, list[int]()
    while at < len(data):
        entries, start = _header(data[at : at + _HEADER.size], epochs), at + _HEADER.size
        # The count is optional. Without it, the epoch is empty or runs up to the next.
        unmeasured = None if entries else _NEXT_HEADER.match(data, start)
        if (at := unmeasured.end() if unmeasured else start + 4 * ceil_div(entries, 32)) > len(data):
            promised = f"its header promises {entries} bits, and {8 * (len(data) - start)} follow"
            raise KeyFileError(f"this qcrypto file is truncated: {promised}")
        bits = np.unpackbits(np.frombuffer(data[start:at], "<u4").byteswap().view(np.uint8))
        vouched = reading.format == "qcrypto" or (reading.bits and at == len(data))
        if not (entries or bits[-1:].all() or vouched):
            raise KeyFileError(f"epoch {epochs[-1]:08x} gives no length, and {_PADDING}")
        packer.add(bits[: entries or None])
        at += 4 * data.startswith(bytes(4), at)  # A writer may flush one more word, which is empty.
    return Found([packer.result()], "qcrypto" + f", {len(epochs)} epochs" * (len(epochs) > 1))


def _header(header: bytes, epochs: list[int]) -> int:
    """Adds the next epoch's number to `epochs`, and returns its count of bits."""
    if len(header) < _HEADER.size or not header.startswith(SIFTED_TAGS):
        found = f"no header follows epoch {epochs[-1]:08x}" if epochs else container_of(header + bytes(4))
        raise KeyFileError(f"it is truncated, too long, or not qcrypto's type 3: {found or 'no header'}")
    _, epoch, entries, bits_an_entry = _HEADER.unpack(header)
    if bits_an_entry != 1:
        raise KeyFileError(f"this qcrypto file has {bits_an_entry} bits an entry, so it is not a sifted key")
    cycle = 1 << (32 if header[1] else 17)
    if epochs and not 0 < (epoch - epochs[-1]) % cycle < cycle // 2:
        raise KeyFileError(f"epoch {epoch:08x} follows {epochs[-1]:08x}; join them in order, each once")
    epochs.append(epoch)
    return int(entries)
