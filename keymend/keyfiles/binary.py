"""Keys as plain bytes: packed, one bit a byte, or in qcrypto's epochs of type 3."""

from __future__ import annotations

import re
import struct

import numpy as np

from keymend.common.bits import MAX_BLOCK_BITS, BitString, ceil_div
from keymend.inputs.judgement import NPY_MAGIC, SIFTED_TAGS, container_of
from keymend.keyfiles.arrays import npy_header
from keymend.keyfiles.base import Collector, Found, KeyFileError, Source

MAX_PACKED_BYTES = MAX_BLOCK_BITS // 8
_HEADER = struct.Struct("<4I")
_NEXT_HEADER = re.compile(rb"(?:.{4})*?(?=\x03[\0\1]\0\0.{8}\x01\0\0\0|\Z)", re.DOTALL)
_LIKELY_PADDING = 10


def read_packed(source: Source) -> bytes:
    if not source.head.startswith(NPY_MAGIC):
        return source.read_all(MAX_PACKED_BYTES)
    like, _ = npy_header(source)
    data = source.read_all(MAX_PACKED_BYTES + len(source.head))
    if like.dtype != np.uint8 or like.shape != (len(data),):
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


def read_qcrypto(source: Source, cut_by_user: bool) -> Found:
    data = source.read_all(2 * MAX_PACKED_BYTES)
    if not data.startswith(SIFTED_TAGS) and (kind := container_of(data)):
        raise KeyFileError(f"it is {kind}, and holds no sifted key")
    collector, at, epochs, warnings = Collector(), 0, list[int](), []
    while at < len(data):
        epoch, entries = _header(data, at, epochs)
        epochs.append(epoch)
        start = at + _HEADER.size
        # The count is optional. Without it, the epoch is empty or runs up to the next.
        unmeasured = None if entries else _NEXT_HEADER.match(data, start)
        at = unmeasured.end() if unmeasured else start + 4 * ceil_div(entries, 32)
        if at > len(data):
            raise KeyFileError(
                f"this qcrypto file is truncated: its header promises {entries} bits, "
                f"and {8 * (len(data) - start)} follow"
            )
        bits = np.unpackbits(np.frombuffer(data[start:at], "<u4").byteswap().view(np.uint8))
        if not entries and bits.size and not bits[-1] and not (cut_by_user and at == len(data)):
            doubt = f"epoch {epoch:08x} gives no length, and its last zeros may be padding; --bits gives it"
            if not bits[-_LIKELY_PADDING:].any():
                raise KeyFileError(doubt)
            warnings.append(doubt)
        collector.add(bits[: entries or None])
        at += 4 * data.startswith(bytes(4), at)  # a writer may flush one more, empty, word
    form = "qcrypto" if len(epochs) == 1 else f"qcrypto, {len(epochs)} epochs"
    return Found([collector.result()], form, warnings=warnings[:1])


def _header(data: bytes, at: int, epochs: list[int]) -> tuple[int, int]:
    """The epoch and its bits, after those epochs."""
    if len(data) < at + _HEADER.size or not data.startswith(SIFTED_TAGS, at):
        raise KeyFileError(
            f"this qcrypto file is too long or truncated: no whole header follows epoch {epochs[-1]:08x}"
            if epochs
            else "it lacks a whole qcrypto type 3 header"
        )
    _, epoch, entries, bits_an_entry = _HEADER.unpack_from(data, at)
    if bits_an_entry != 1:
        raise KeyFileError(f"this qcrypto file has {bits_an_entry} bits an entry, so it is not a sifted key")
    cycle = 1 << (32 if data[at + 1] else 17)
    if epochs and not 0 < (epoch - epochs[-1]) % cycle < cycle // 2:
        raise KeyFileError(f"epoch {epoch:08x} follows {epochs[-1]:08x}; join them in order, each once")
    return epoch, entries
