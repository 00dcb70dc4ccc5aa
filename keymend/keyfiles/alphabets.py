"""Reads an array as a key. Its alphabet is the narrowest one that has nearly all of its signs.

So a stray sign is refused, where a wider alphabet would have taken it, and all the rest, for something else.
"""

import base64
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain

import numpy as np

from keymend.common.bits import BitString, Packer
from keymend.keyfiles.arrays import Named, Piece
from keymend.keyfiles.base import Array, KeyFileError, check_length
from keymend.keyfiles.values import BITS, Labels, convention, finite_numbers, groups, labels_in

ALPHABETS = "text", "hex", "base64", "decimal"

_UPPER, _LOWER, _DIGITS = bytes(range(65, 91)), bytes(range(97, 123)), b"0123456789"
_SIGNS = {"text": b"01HVhv_", "hex": _DIGITS + b"abcdefABCDEF"}
_SIGNS["base64"] = _UPPER + _LOWER + _DIGITS + b"+/-_="
_AROUND_HEX = re.compile(rb"(?i)\b0x(?=[\da-f])|\\x|(?<=[\da-f]{2}):(?=[\da-f])|(?<=\b\w\w)-(?=\w\w\b)")
_MEND = "; mend it, or put # before the line if it is a remark"


def alphabet_of(array: Named, format: str = "auto") -> str | None:
    """Returns how an array spells bits, or None if it does not. "values" have one bit each."""
    first = array.changed(groups).first
    counts, is_text = labels_in(first), first.dtype.kind == "S"
    if format == "decimal" or (is_text and format in ("hex", "base64")):
        return format
    if 2 * sum(counts[label] for label in convention(counts)) > counts.total():
        return "values"
    text = b" ".join(first.tolist()) if is_text else b""
    signs, prefixed = _AROUND_HEX.sub(b"", text).replace(b" ", b""), re.match(rb"(?i)0x|\\x", text)

    def share(kinds: bytes) -> float:
        return (len(signs) - len(signs.translate(None, kinds))) / max(len(signs), 1)

    if (share(b"01_") > 0.75 and not prefixed) or share(b"HVhv") > 0.9 or (is_text and format == "text"):
        return "text"
    # Decimal digits alone could be many things, so only letters or a prefix make them hex.
    has_letters = min(share(b"abcdfABCDF"), share(_DIGITS)) > 0.1 and len(signs) >= 8
    if share(_SIGNS["hex"]) > 0.95 and (prefixed or has_letters):
        return "hex"
    # Words have too few capitals, and base32 and base58 lack some signs.
    mixed = min(share(_LOWER), share(_UPPER)) > 0.125 and (share(b"+/-_=0OIl") or len(signs) < 100)
    is_long = first.itemsize >= 16 or len(counts) == first.size >= 4 <= first.itemsize
    return "base64" if share(_SIGNS["base64"]) > 0.95 and is_long and mixed else None


def key_in(array: Named, alphabet: str, vouched: bool) -> tuple[BitString, str]:
    """Returns the key that an array spells, and how. Unless it is `vouched` for, groups must be even."""
    pieces: Iterator[Piece] = (groups(piece) for piece in array.pieces() if piece.values.size)
    length, pieces = _after_a_length(pieces, alphabet) if array.array is None else (None, pieces)
    pieces = pieces if vouched or alphabet == "values" else _even(pieces, alphabet)
    labels, packer, form = Labels(convention, f"is not a bit{_MEND}"), Packer(), alphabet
    if alphabet in ("hex", "base64"):
        key = _decoded(pieces, alphabet)
    else:
        for piece in pieces:
            packer.add(_bits(piece, alphabet, labels))
            check_length(packer.size)
        key, pair = packer.result(), convention(labels.counts)
        key = BitString.leading(~key.octets(), key.size) if pair[0] == "1" else key
        form = alphabet if alphabet == "decimal" else "text" + BITS[pair]
    if length and int(length.values[0]) not in (key.size, key.size / 8, key.size / 4 * (alphabet == "hex")):
        raise length.error(0, "a number stands apart before the key, and is not its length; remove it")
    if form == "decimal" and not length and key.size > 64 and key.size - 8 in (key.data[0], 8 * key.data[0]):
        raise KeyFileError("its first number may be a count of the others; remove it, or else save it as hex")
    return key, form + ", after its length" * bool(length)


def _after_a_length(pieces: Iterator[Piece], alphabet: str) -> tuple[Piece | None, Iterator[Piece]]:
    """Takes off a first number that is unlike the cells after it, which must then be the key's length."""
    start = next(pieces, Piece(np.empty(0, "S1"), np.empty(0, int)))
    cells, lines = start.values[:3].tolist(), start.places[:3].tolist()
    if len(cells) > 1 and re.fullmatch(rb"[1-9]\d{1,8}", cells[0]):
        alone, sizes = len(cells) > 2 and lines[0] < lines[1] == lines[2], [*map(len, cells)]
        unlike = sizes[0] < sizes[1] or (len(cells) > 2 and sizes[0] > max(sizes[1:]))
        if alone or alphabet == "values" or (int(cells[0]) > 255 if alphabet == "decimal" else unlike):
            return start.where(slice(1)), chain([start.where(slice(1, None))], pieces)
    return None, chain([start], pieces)


def _bits(piece: Piece, alphabet: str, labels: Labels) -> Array:
    """Returns a piece's bits. Decimal bytes go from 0 to 255 or, as Java prints them, from -128 to 127."""
    if alphabet == "decimal":
        numbers = finite_numbers(piece, f"is not a byte{_MEND}")
        lowest = -128 if numbers.real.min(initial=0) < 0 else 0
        if not (is_byte := np.isin(numbers, range(lowest, lowest + 256))).all():
            raise piece.stray(is_byte.argmin(), f"is not a byte{_MEND}")
        return np.unpackbits(numbers.real.astype(int).astype(np.uint8))
    if alphabet == "text":
        signs = np.frombuffer(_signs(piece, alphabet).replace(b"_", b""), "S1")
        sizes = np.strings.str_len(piece.values) - np.strings.count(piece.values, b"_")
        piece = piece._replace(values=signs, places=np.repeat(piece.places, sizes))
    return labels.among(labels(piece), "1", "v").view(np.uint8)


def _signs(piece: Piece, alphabet: str) -> bytes:
    """Returns a piece's strings joined, or raises an error at the first sign that the alphabet lacks."""
    signs = piece.values.tobytes().replace(b"\0", b"")
    if wrong := signs.translate(None, _SIGNS[alphabet]):
        at, sign = np.argmax(np.strings.find(piece.values, wrong[:1]) >= 0), wrong.decode(errors="replace")[0]
        problem = f"is not {alphabet.replace('text', 'a bit')}{_MEND}"
        raise piece.error(at, f"{sign!r} {problem}") if piece.values[at][4:] else piece.stray(at, problem)
    if (blank := piece.values == b"").any():
        raise piece.stray(blank.argmax(), "")
    return signs


def _decoded(pieces: Iterator[Piece], alphabet: str) -> BitString:
    signs, unit = bytearray(), 2 if alphabet == "hex" else 4
    for piece in pieces:
        if alphabet == "hex" and re.search(rb"[xX:-]", text := b"\n".join(piece.values.tolist())):
            # Bytes that are printed as numbers, such as 0x5, lose their first zero.
            text = _AROUND_HEX.sub(b"", re.sub(rb"(?im)^0x(?=\w$)", b"0", text))
            piece = piece._replace(values=np.array(text.split(b"\n")))
        signs += _signs(piece, alphabet)
        check_length(4 * len(signs))
        # Wrapped hex, and an ADC's words, may end within a byte, but then all groups are alike.
        sizes = np.strings.str_len(piece.values[:-1])
        if (odd := sizes % unit > 0).any() and (alphabet == "base64" or np.ptp(sizes)):
            raise piece.error(odd.argmax(), f"this {alphabet} ends within a byte; give groups of whole bytes")
    with suppress(ValueError):
        data = bytes.fromhex(signs.decode()) if alphabet == "hex" else _of_base64(signs.decode())
        return BitString(data, 8 * len(data))
    raise KeyFileError(f"its {alphabet} ends within a byte, so some of it is missing; save it again")


def _of_base64(signs: str) -> bytes:
    """Decodes blocks that follow each other, with or without the last one's padding."""
    signs = signs.translate(str.maketrans("-_", "+/")) + "=" * (-len(signs) % 4)
    parts = [base64.b64decode(block, validate=True) for block in re.findall("[^=]+=*", signs)]
    if b"".join(map(base64.b64encode, parts)).decode() != signs:
        raise ValueError
    return b"".join(parts)


def _even(pieces: Iterator[Piece], alphabet: str) -> Iterator[Piece]:
    """Refuses groups of uneven length, since an address, a count or a checksum would break the pattern."""
    for number, piece in enumerate(pieces):
        yield piece  # A stray sign is named first.
        sizes = np.strings.str_len(piece.values).clip(0, 64)  # Blocks are as long as sifting left them.
        usual = np.bincount(sizes[:-1], minlength=1).argmax() if sizes.size > 2 else sizes.max(initial=0)
        # The last group may be short, and so may the first of a piece, where a very long line was cut.
        odd = sizes != usual
        odd[-1:] &= (sizes[-1:] > usual) | (sizes.size == 2 and len(piece.values[0]) > 128)
        odd[:1] &= not number
        if odd.any() and not (piece.values.itemsize == 4 and piece.values[0][:2].lower() == b"0x"):
            problem = "a group differs in length: it may be an id or a checksum, or have lost leading zeros"
            raise piece.error(odd.argmax(), f"{problem}; mend it or, if all is key, give --format {alphabet}")
