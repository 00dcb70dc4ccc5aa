"""Keys written as a run of values: 0/1 text in any grouping, lists, numbers and booleans."""

from __future__ import annotations

import re
from collections.abc import Iterable

import numpy as np

from keymend.common.bits import BitString
from keymend.keyfiles.base import Collector, KeyFileError
from keymend.keyfiles.encoding import Chunk
from keymend.keyfiles.grouping import check_grouping

SEPARATORS = b" \t\n\f\v,;|_[](){}'\""
# key = numpy.array([...], dtype=uint8)
LIST_OPENING = re.compile(rb"\A\s*(?:[A-Za-z_]\w*\s*=\s*)?(?:[A-Za-z_][\w.]*\()?(?=\[)")
_LIST_CLOSING = re.compile(rb"(?<=\]),\s*(?:shape=\([\d, ]*\),?\s*)?dtype=[\w.]+\)\s*\Z")
_NUMPY_SCALAR = re.compile(rb"\b(?:np|numpy)\.(?:(True|False)_|\w+\(([\w.+-]+)\))")
_CALL = re.compile(rb"""\A(\s*)[A-Za-z_][\w.]*\((?=['"])""")  # bitarray('0110')
_DECIMAL_COMMA = re.compile(rb"\"?[01],0+([eE][+-]?0+)?\"?")
_TO_SPACES = bytes.maketrans(SEPARATORS, b" " * len(SEPARATORS))
_TO_GROUPS = bytes.maketrans(SEPARATORS.replace(b"\n", b""), b" " * (len(SEPARATORS) - 1))
_NUMBER = re.compile(rb"[+-]?[01]([.,]0*)?([eE][+-]?0+)?")
_WORDS = {b"true": b"1", b"false": b"0"}
_EMPTY_CELL = re.compile(rb"[01][ \"]*[,;][ \"]*[,;][,; \"]*[01]|^\"\"$", re.MULTILINE)
_FORCE = "give --format text to read every digit in order"


def tokens_of(data: bytes) -> list[bytes]:
    return data.translate(_TO_SPACES).split()


def bit_of(token: bytes) -> bytes | None:
    """The digit that one value stands for, if it is a bit."""
    if _NUMBER.fullmatch(token) and not token.startswith(b"-1"):
        return token.lstrip(b"+-")[:1]
    return _WORDS.get(token.lower())


def digits_of(token: bytes) -> bytes | None:
    return token if not token.strip(b"01") else bit_of(token)


def not_a_bit(token: bytes) -> str:
    text = token.decode(errors="replace")
    if "..." in text or "\u2026" in text:
        return "'...' shows that the array was cut short when it was printed; save it with numpy.save"
    if not text:
        return "a value is missing"
    shown = text if len(text) <= 4 else text.strip("01")[:4]
    return f"{shown!r} is not a bit, 0 or 1; correct it, or give --format if the file is hex or base64"


def mostly_bits(sample: bytes) -> bool:
    tokens = tokens_of(sample)
    signs = b"".join(tokens)
    sound = sum(len(token) for token in tokens if digits_of(token))
    return 4 * sound > 3 * len(signs) or 10 * len(signs.translate(None, b"01")) < len(signs)


def count_bits(row: bytes) -> int:
    """In a row that has been read."""
    row = unwrapped(row)
    digits = row.translate(None, SEPARATORS)
    return (
        sum(len(digits_of(token) or b"") for token in tokens_of(row))
        if digits.translate(None, b"01")
        else len(digits)
    )


def read_values(chunks: Iterable[Chunk], checked: bool) -> BitString:
    """`checked` refuses what may not be a plain run of bits."""
    collector, opened, closed, singles, nested = Collector(), 0, 0, None, False
    for raw in chunks:
        data, is_first = unwrapped(raw.data), not collector.size
        chunk, digits = Chunk(data, raw.first_line), data.translate(None, SEPARATORS)
        plain = not digits.translate(None, b"01")
        collector.add_digits(digits if plain else _spelled_out(chunk))
        if not checked:
            continue
        opened, closed = opened + data.count(b"["), closed + data.count(b"]")
        if singles is None and digits:
            singles, nested = one_bit_a_value(data), bool(re.match(rb"\s*\[\s*\[", data))
            _refuse_numbers(data[:4096])
        if singles:
            _check_single_bits(chunk, plain)
        elif len(digits) < len(data.strip()):
            check_grouping(Chunk(data.translate(_TO_GROUPS), chunk.first_line), "text", is_first)
    if opened != closed:
        raise KeyFileError("its brackets do not match, so the list may be cut short")
    # [[0, 1]] and [[0], [1]] can only mean one thing.
    if opened > 1 and not (nested and opened in (2, collector.size + 1)):
        raise KeyFileError(f"it holds several lists; save one a file, or {_FORCE}")
    return collector.result()


def refuse_decimal_commas(lines: list[bytes]) -> None:
    numbers = re.split(rb"[\s;]+", b" ".join(lines).strip())[:200]
    if len(numbers) > 3 and all(map(_DECIMAL_COMMA.fullmatch, numbers)):
        raise KeyFileError(f"its commas may be decimal commas; save whole numbers, or {_FORCE}")


def unwrapped(data: bytes) -> bytes:
    """Without what Python prints around a list and its values."""
    opening = LIST_OPENING.match(data[:200])
    data = data[opening.end() :] if opening and opening[0].strip() else data
    if _CALL.match(data[:200]):
        data = _CALL.sub(rb"\1(", data, count=1)
    if b"p" in data:
        data = _NUMPY_SCALAR.sub(rb"\1\2", data)
    return data[:-200] + _LIST_CLOSING.sub(b"", data[-200:]) if b"dtype" in data[-200:] else data


def _spelled_out(chunk: Chunk) -> bytes:
    tokens = tokens_of(chunk.data)
    meanings = {token: digits_of(token) or b"" for token in set(tokens)}
    if not all(meanings.values()):
        spaced = b" " + chunk.data.translate(_TO_SPACES) + b" "
        wrong = next(token for token in tokens if not meanings[token])
        raise chunk.error(spaced.index(b" " + wrong + b" "), not_a_bit(wrong))
    return b"".join(map(meanings.__getitem__, tokens))


def one_bit_a_value(data: bytes) -> bool:
    tokens = tokens_of(data[:4096])
    return 2 * sum(bit_of(token) is not None for token in tokens) > len(tokens)


def _refuse_numbers(sample: bytes) -> None:
    """Groups that are numbers in binary, and not runs of key."""
    groups = [token for token in tokens_of(sample)[:-1] if not token.strip(b"01")]
    if len({*map(len, groups)}) > 2 and not re.search(rb"\b0[01]", sample):
        raise KeyFileError(
            f"its groups differ in length and seem to have lost leading zeros; if not, {_FORCE}"
        )
    if len(groups) >= 32 and len(groups[0]) > 1 and {group.lstrip(b"0") for group in groups} == {b"", b"1"}:
        raise KeyFileError("each of its groups is 0 or 1 with zeros in front; save one digit a bit")


def _check_single_bits(chunk: Chunk, plain: bool) -> None:
    if not plain:
        if group := re.search(rb"(?<![\w.+-])[01]{2,}(?![\w.])", chunk.data):
            raise chunk.error(group.start(), "a number of several digits stands among single bits; remove it")
        return
    is_digit = np.frombuffer(chunk.data, np.uint8) | 1 == ord("1")
    joined = is_digit[1:] & is_digit[:-1]
    if joined.any():
        raise chunk.error(
            int(joined.argmax()),
            f"a number of several digits stands among single bits; remove it, or {_FORCE}",
        )
    if any(gap in chunk.data for gap in (b",,", b";;", b", ,", b'""')) and (
        empty := _EMPTY_CELL.search(chunk.data)
    ):
        raise chunk.error(empty.start(), not_a_bit(b""))
