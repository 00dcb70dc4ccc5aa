"""Reads a bare run of key in any alphabet, and tells whether its rows are separate keys."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, combinations, pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from keymend.common.bits import BitString
from keymend.inputs.judgement import pattern_in
from keymend.keyfiles import octets, values
from keymend.keyfiles.base import Found, KeyFileError
from keymend.keyfiles.choice import ALPHABETS, Request, one_key_only
from keymend.keyfiles.encoding import Chunk
from keymend.keyfiles.grouping import LONG, check_grouping

MOST_KEYS = 8
_SAMPLE = 4096
_COUNT = re.compile(rb"\s*([1-9][0-9]{1,8})([ \t,;:]*\n\s*|[ \t,;:]+)(?=([^\s,;]*)([ \t,;]+\w)?)")
_LAST_NUMBER = re.compile(rb"\s([1-9][0-9]{2,8})\s*\Z")
_TO_LINES = bytes.maketrans(b" \t,;|", b"\n" * 5)
_LITERAL = "Python bytes"


@dataclass(frozen=True)
class _Octets:
    read: Callable[[Chunk, bool], bytes]
    size: Callable[[bytes], int]  # of a row, in bits
    groups: Callable[[bytes], bytes] | None = None


_OCTETS = {
    "hex": _Octets(
        octets.read_hex,
        lambda row: 4 * len(octets.hex_groups(row).replace(b" ", b"")),
        octets.hex_groups,
    ),
    "base64": _Octets(
        lambda chunk, _: octets.read_base64(chunk),
        lambda row: 6 * len(octets.base64_groups(row).translate(None, b" =")) // 8 * 8,
        octets.base64_groups,
    ),
    "decimal": _Octets(octets.read_decimal, lambda row: 8 * len(values.tokens_of(row))),
    _LITERAL: _Octets(
        lambda chunk, _: octets.read_literals(chunk), lambda row: 8 * len(octets.read_literals(Chunk(row, 1)))
    ),
}


def alphabet_of(data: bytes) -> str:
    """What is in none is read as bits, which names the first stray value."""
    start = data.lstrip()
    if octets.LITERAL.fullmatch(start.partition(b"\n")[0]):
        return _LITERAL
    sample = values.unwrapped(start[:_SAMPLE])
    tests = {
        "hex": octets.looks_like_hex,
        "decimal": octets.looks_like_decimal,
        "base64": octets.looks_like_base64,
    }
    bits = values.mostly_bits(sample) and not octets.HEX_PREFIX.search(sample)
    return "text" if bits else next((name for name, test in tests.items() if test(sample)), "text")


def read_text(chunk: Chunk, request: Request, row_names: Sequence[str] = ()) -> Found:
    alphabet = request.format if request.format in ALPHABETS else alphabet_of(chunk.data)
    if alphabet != _LITERAL:
        chunk = replace(chunk, data=values.unwrapped(chunk.data))
    if alphabet == "hex":
        chunk = replace(chunk, data=octets.with_leading_zeros(chunk.data))
    return read_run([chunk], alphabet, request, row_names)


def read_run(
    chunks: Iterable[Chunk], alphabet: str, request: Request, row_names: Sequence[str] = ()
) -> Found:
    """Only bits may come in more than one chunk."""
    rest = iter(chunks)
    first, following = next(rest), [*filter(None, [next(rest, None)])]
    run = None
    if (count := _count_before(first.data, alphabet)) and (request.checked or not following):
        key = Chunk(first.data[count.end() :], first.first_line + count[0].count(b"\n"))
        run = _Run(chain([key], following, rest), alphabet, request.checked)
        if int(count[1]) not in (run.bits.size, run.bits.size / 8, run.bits.size / 4 * (alphabet == "hex")):
            if request.checked:
                raise first.error(
                    count.start(1),
                    "a number of several digits stands before the key, and is not its length; "
                    f"remove it, or give --format {alphabet} if it is key",
                )
            run = None
    form = f"{alphabet} after its length" if run else alphabet
    run = run or _Run(chain([first], following, rest), alphabet, request.checked)
    return Found(run.keys(request, row_names), form, bytewise=alphabet != "text")


def _count_before(data: bytes, alphabet: str) -> re.Match[bytes] | None:
    """A number that stands apart from what follows."""
    if not (found := _COUNT.match(data[:_SAMPLE])) or len(data) < found.end() + 16:
        return None
    alone = b"\n" in found[2] and bool(found[4])
    apart = int(found[1]) > 255 if alphabet == "decimal" else len(found[1]) != len(found[3])
    return found if alone or apart else None


class _Run:
    def __init__(self, chunks: Iterator[Chunk], alphabet: str, checked: bool) -> None:
        self._alphabet = alphabet
        self._row_ends, self._open_row = [0], 0
        self._head = self._tail = b""
        if alphabet == "text":
            self.bits = values.read_values(self._noted(chunks, values.count_bits), checked)
        else:
            kind = _OCTETS[alphabet]
            (chunk,) = self._noted(chunks, kind.size)
            data = kind.read(chunk, checked)
            if checked and kind.groups:
                check_grouping(Chunk(kind.groups(chunk.data), chunk.first_line), alphabet)
            self.bits = BitString(data, 8 * len(data))
        self._end_row()
        if checked:
            self._refuse_a_count_at_either_end()

    def _noted(self, chunks: Iterator[Chunk], size_of: Callable[[bytes], int]) -> Iterator[Chunk]:
        """Notes where the first rows end. Long groups count as rows."""
        for chunk in chunks:
            yield chunk
            self._head = self._head or chunk.data[:_SAMPLE].lstrip()
            self._tail = (self._tail + chunk.data[-64:])[-64:]
            if len(self._row_ends) > MOST_KEYS + 1:
                continue
            long = self._alphabet != _LITERAL and re.match(rb"[^\s,;|]{%d}" % (LONG + 1), self._head)
            left = chunk.data.translate(_TO_LINES) if long else chunk.data
            while left and len(self._row_ends) <= MOST_KEYS + 1:
                row, ended, left = left.partition(b"\n")
                self._open_row += size_of(row) if row.strip() else 0
                if ended:
                    self._end_row()
                    left = left.lstrip()

    def _end_row(self) -> None:
        if self._open_row:
            self._row_ends.append(self._row_ends[-1] + self._open_row)
        self._open_row = 0

    def _refuse_a_count_at_either_end(self) -> None:
        """One that is as wide as the groups of key."""
        digit = {"text": 1, "hex": 4}.get(self._alphabet)
        for found in re.match(rb"([1-9][0-9]{2,8})\s", self._head), _LAST_NUMBER.search(self._tail):
            if (
                digit
                and found
                and self.bits.size - digit * len(found[1]) in (int(found[1]), 2 * digit * int(found[1]))
            ):
                raise KeyFileError(
                    "its first or last number may be the length of the rest; "
                    f"remove it, or give --format {self._alphabet} if it is key"
                )

    def keys(self, request: Request, names: Sequence[str]) -> list[BitString]:
        spans = [*pairwise(self._row_ends)]
        if not (request.chooses or (request.checked and self._rows_are_keys(spans))):
            return [self.bits]
        join = f"or give --format {self._alphabet} to read row after row"
        if len(spans) > MOST_KEYS and not request.chooses:
            raise KeyFileError(
                f"its rows nearly agree, so they may be separate keys; save one a file, {join}"
            )
        if not 2 <= len(spans) <= MOST_KEYS:
            raise one_key_only()
        names = names if len(names) == len(spans) else [""] * len(spans)
        try:
            in_order = request.count == len(spans) and not request.wanted and not any(map(_has_word, names))
            chosen = (
                [0, 1]
                if in_order
                else request.choose(names, range(len(spans)), "rows that may be separate keys")
            )
        except KeyFileError as error:
            raise KeyFileError(str(error) if request.chooses else f"{error}, {join}") from None
        return [BitString.pack(self._between(*spans[at])) for at in chosen]

    def _rows_are_keys(self, spans: list[tuple[int, int]]) -> bool:
        sizes = [end - start for start, end in spans]
        if len(spans) < 2:
            return False
        spaced = self._alphabet == "text" and re.match(rb"[^\s,;]{1,30}[ \t,;]+\w", self._head)
        even = min(sizes) > (LONG if self._alphabet == "text" else 4 * LONG) and min(sizes) > 0.9 * max(sizes)
        if even and len(spans) <= (3 if spaced else 2):
            return True
        rows = [self._between(start, min(end, start + _SAMPLE)) for start, end in spans]
        return any(alike(*two) for two in combinations(rows, 2)) and not pattern_in(BitString.pack(rows[0]))

    def _between(self, start: int, end: int) -> NDArray[np.uint8]:
        return np.unpackbits(self.bits.octets()[start // 8 : (end + 7) // 8])[start % 8 :][: end - start]


def _has_word(name: str) -> bool:
    return any(map(str.isalpha, name))


def alike(first: NDArray[Any], second: NDArray[Any]) -> bool:
    """Whether two runs of symbols agree, or differ, far more than by chance, as two sites' keys do."""
    size = min(first.size, second.size)
    if size < 32:
        return False
    first, second = first[:size], second[:size]
    chance = float(np.bincount(first, minlength=256) @ np.bincount(second, minlength=256)) / size**2
    excess = abs(np.count_nonzero(first == second) / size - chance)
    return bool(excess > 3.3 / size**0.5)  # Hoeffding: one chance in a billion
