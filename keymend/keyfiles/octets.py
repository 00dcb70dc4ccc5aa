"""Keys written as bytes in text: hex, base64, decimal numbers and Python's literals."""

from __future__ import annotations

import ast
import base64
import binascii
import re
import warnings
from typing import Any

from keymend.keyfiles.base import KeyFileError, at_line
from keymend.keyfiles.encoding import Chunk
from keymend.keyfiles.values import SEPARATORS, tokens_of

HEX_DIGITS = b"0123456789abcdefABCDEF"
HEX_PREFIX = re.compile(rb"\b0[xX]|\\x")
LITERAL = re.compile(rb"""\s*(?:bytearray\()?(b'.*'|b".*")\)?,?\s*""")

_HEX_SEPARATORS = SEPARATORS + b":-"
_HEX_SPACES = bytes.maketrans(_HEX_SEPARATORS.replace(b"\n", b""), b" " * (len(_HEX_SEPARATORS) - 1))
_BASE64 = re.compile(rb"[\w+/-]{16,}={0,2}")
_BASE64_SPACES = bytes.maketrans(b"\t,;|\"'[](){}", b" " * 12)
_NOT_BASE64 = re.compile(rb"[^\w+/=\s-]|-----")
_NUMBER_PREFIX = re.compile(rb"\b0[xX]")
_DECIMAL = re.compile(rb"-?[0-9]{1,3}")
_FEWEST_DECIMALS = 16


def hex_groups(data: bytes) -> bytes:
    """With a space for each prefix and separator."""
    return (HEX_PREFIX.sub(b" ", data) if b"x" in data or b"X" in data else data).translate(_HEX_SPACES)


def looks_like_hex(data: bytes) -> bool:
    """Decimal digits alone could be many things, so only letters or a prefix make it certain."""
    signs = b"".join(hex_groups(data).split())

    def share_of(kinds: bytes) -> float:
        return 1 - len(signs.translate(None, kinds)) / max(len(signs), 1)

    varied = len(signs) >= 8 and share_of(b"01") < 0.5 and share_of(b"abcdefABCDEF") > 0.1
    prefixed = bool(signs and HEX_PREFIX.match(data.lstrip(b" \n[({\"'")))
    return share_of(HEX_DIGITS) > 0.95 and (varied or prefixed)


def with_leading_zeros(data: bytes) -> bytes:
    """Bytes printed as numbers lose theirs, one time in sixteen."""
    groups = hex_groups(data[:4096]).split()[:-1]
    widths = [*map(len, groups)]
    lost = (
        {*widths} == {1, 2}
        and 4 * widths.count(1) < len(widths)
        and not any(re.fullmatch(rb"0.", g) for g in groups)
    )
    return re.sub(rb"\b(0[xX])?([0-9a-fA-F])\b", rb"\g<1>0\2", data) if lost else data


def read_hex(chunk: Chunk, checked: bool) -> bytes:
    if record := re.search(rb"^[ \t]*:\w", chunk.data[:4096], re.MULTILINE):
        raise chunk.error(record.start(), "it is an Intel HEX record; convert the file to plain bytes")
    groups = hex_groups(chunk.data)
    digits = groups.translate(None, b" \n")
    if wrong := digits.translate(None, HEX_DIGITS):
        problem = (
            f"{wrong[:4].decode(errors='replace')[0]!r} is not a hex digit; correct it, or give --format"
        )
        raise Chunk(groups, chunk.first_line).error(groups.index(wrong[0]), problem)
    if len({len(token) for token in groups[:4096].split()[:-1]} & {1, 2}) == 2:
        raise KeyFileError("some of its hex bytes have one digit and some two; write two digits a byte")
    if 1 < len(_NUMBER_PREFIX.findall(start := chunk.data[:4096])) < len(tokens_of(start)) - 1 and checked:
        raise KeyFileError("only some of its numbers start with 0x, so they may be addresses; remove them")
    if len(digits) % 2:
        raise KeyFileError("it has an odd number of hex digits, so one is missing; write two digits a byte")
    return binascii.unhexlify(digits)


def base64_groups(data: bytes) -> bytes:
    return data.translate(_BASE64_SPACES)


def looks_like_base64(data: bytes) -> bool:
    """Words have too few capitals, and base32 and base58 lack some signs."""
    signs = b"".join(_BASE64.findall(data))
    small, capital = (len(re.findall(letters, signs)) for letters in (rb"[a-z]", rb"[A-Z]"))
    mixed = 8 * min(small, capital) > len(signs) > len(data) // 2
    whole = len(signs) < 64 or re.search(rb"[0OIl+/=_-]", signs)
    return bool(mixed and whole and (len(signs) < 400 or re.search(rb"[+/_-]", signs)))


def read_base64(chunk: Chunk) -> bytes:
    groups = base64_groups(chunk.data)
    if wrong := _NOT_BASE64.search(groups):
        raise chunk.error(wrong.start(), f"{wrong[0].decode(errors='replace')!r} does not belong in base64")
    pieces, decoded = groups.split(), []
    if len(pieces) > 1 and len(pieces[0].rstrip(b"=")) % 4 and b"=" not in pieces[0]:
        raise KeyFileError("its lines of base64 may be one key or one each; pad them with =, or join them")
    for part in re.findall(rb"[^=]+=*", b"".join(pieces).translate(bytes.maketrans(b"-_", b"+/"))):
        padded = part if part.endswith(b"=") else part + b"=" * (-len(part) % 4)
        try:
            decoded.append(base64.b64decode(padded, validate=True))
        except binascii.Error:
            decoded.append(b"")
        if base64.b64encode(decoded[-1]) != padded:
            raise KeyFileError("its base64 does not end on a whole byte, so some of it is missing")
    return b"".join(decoded)


def looks_like_decimal(data: bytes) -> bool:
    tokens = tokens_of(data)[:-1]
    return (
        len(tokens) >= _FEWEST_DECIMALS
        and all(map(_DECIMAL.fullmatch, tokens[1:]))
        and max(map(len, tokens[1:])) > 2
    )


def read_decimal(chunk: Chunk, checked: bool) -> bytes:
    """From 0 to 255 or, as Java prints them, from -128 to 127."""
    lowest, numbers = -128 if b"-" in chunk.data else 0, list[int]()
    for number, line in enumerate(chunk.data.split(b"\n"), chunk.first_line):
        tokens = tokens_of(line)
        if not all(_DECIMAL.fullmatch(token) and 0 <= int(token) - lowest < 256 for token in tokens):
            raise at_line(number, "a value is not a bit, nor a byte from 0 to 255; correct it")
        numbers += map(int, tokens)
    data = bytes(number % 256 for number in numbers)
    sample = data[:4096]
    shares = [sum(byte >> bit & 1 for byte in sample) / max(len(sample), 1) for bit in range(8)]
    lopsided = max(abs(share - 0.5) for share in shares) > 0.15 + 2 / max(len(sample), 1) ** 0.5
    if checked and (lopsided or min(shares) == 0 or numbers == sorted(numbers)):
        raise KeyFileError(
            "its numbers are not spread as a key's bytes are; if they are, give --format decimal"
        )
    return data


def read_literals(chunk: Chunk) -> bytes:
    """One a line."""
    parts: list[Any] = []
    for number, line in enumerate(chunk.data.split(b"\n"), chunk.first_line):
        try:
            with warnings.catch_warnings(action="error"):
                found = LITERAL.fullmatch(line)
                parts.append(ast.literal_eval(found[1].decode()) if found else None if line.strip() else b"")
        except (ValueError, SyntaxError):
            parts.append(None)
        if not isinstance(parts[-1], bytes):
            raise at_line(number, "it is not a whole bytes literal of Python's")
    return b"".join(parts)
