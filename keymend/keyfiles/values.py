"""What a cell means: a label, such as a bit or a basis, or a number."""

import re
from bisect import bisect
from collections import Counter
from collections.abc import Callable, Collection
from contextlib import suppress
from typing import Any

import numpy as np

from keymend.keyfiles.arrays import Named, Piece
from keymend.keyfiles.base import Array, KeyFileError, quoted
from keymend.keyfiles.cells import SPACE, Cells

# Each pair is the labels for 0 and for 1, with what the user is told of it.
BITS = {("0", "1"): "", ("1", "-1"): ", with +1 for 0 and -1 for 1", ("h", "v"): ", with H for 0 and V for 1"}

_SPELT = {"true": "1", "false": "0"} | dict.fromkeys(("nan", "na", "<na>", "null", "none"), "")
_BETWEEN = b" \t\n,;|[]()"
_TO_SPACES = bytes.maketrans(_BETWEEN + b"'\"", b" " * (len(_BETWEEN) + 2))
_DECIMAL_COMMA = re.compile(rb"[+-]?\d+,\d[\deE+-]{,24}")


def label_of(value: Any, digits: int = 12) -> str:
    """Returns one spelling for each label: 1.0 and true are "1", and a missing value is ""."""
    text = (value[:64].decode(errors="replace") if isinstance(value, bytes) else str(value)).lower().strip()
    with suppress(ValueError):
        # Digits with a zero in front are a string of bits, and no number.
        text = text if re.match(r"0\d|\d+_", text) else f"{float(text.replace(',', '.')) + 0:.{digits}g}"
    return _SPELT.get(text, text)


def labels_in(values: Array) -> Counter[str]:
    """Counts the labels among a few values, leaving out those that are missing."""
    return Counter(filter(None, map(label_of, values.tolist() if values.dtype.kind != "V" else [])))


def convention(counts: Counter[str]) -> tuple[str, str]:
    """Returns the pair of `BITS` that most of these labels belong to."""
    return max(BITS, key=lambda pair: sum(counts[label] for label in pair))


class Labels:
    """Numbers the different labels of an array as its pieces are read, and refuses any that is not allowed.

    `allowed` gives those, from how often each label has been seen. `problem` follows a stray one.
    """

    def __init__(self, allowed: Callable[[Counter[str]], Collection[str]], problem: str) -> None:
        self.counts, self._allowed, self._problem = Counter[str](), allowed, problem
        self._errors: dict[str, KeyFileError] = {}

    def __call__(self, piece: Piece) -> Array:
        values = np.ascontiguousarray(piece.values)
        words = values.view(f"u{values.itemsize}") if values.itemsize in (1, 2, 4, 8) else values
        codes, left, passes = np.zeros(values.size, np.uint8), np.ones(values.size, bool), 0
        # There are few labels, so a pass for each spelling is far quicker than sorting.
        while left.any() and (passes := passes + 1) < 64:
            same, label = words == words[at := left.argmax()], label_of(values[at].item())
            self.counts[label] += int(np.count_nonzero(same))
            self._errors.setdefault(label, piece.stray(at, self._problem))
            codes += same * np.uint8([*self.counts].index(label))
            left &= ~same
        if strays := [label for label in self.counts if label not in self._allowed(self.counts)]:
            found = ", ".join(quoted(label) for label, _ in self.counts.most_common(4) if label)
            raise KeyFileError(f"{self._errors[strays[0]]}{f'. Its values: {found}' * bool(strays[0])}")
        if left.any():
            raise piece.stray(left.argmax(), self._problem)
        return codes

    def among(self, codes: Array, *labels: str) -> Array:
        """Marks the codes that stand for one of these labels. Other ways take eight bytes for each code."""
        return np.isin(codes, np.flatnonzero(np.isin([*self.counts], labels)), kind="sort")


def groups(piece: Piece) -> Piece:
    """Splits the cells that hold several values each, as "3f a9" and "[0, 1]" do."""
    text = piece.values.tobytes() if piece.values.dtype.kind == "S" else b""
    if not any(sign in text for sign in _BETWEEN):
        return piece
    inner = Cells(b"\n".join(map(_spaced, piece.values.tolist())), 0, SPACE).all()
    return piece._replace(values=inner.values, places=piece.places[inner.places])


def _spaced(cell: bytes) -> bytes:
    """Puts spaces between a cell's values. A missing one stays, and a decimal comma splits nothing."""
    values = cell if _DECIMAL_COMMA.fullmatch(cell) else cell.translate(_TO_SPACES)
    return values if values.strip() and not re.search(rb",\s*,", cell) else b'""'


def single_signs(piece: Piece) -> Piece:
    """Splits strings into their signs. A blank cell stays one."""
    strings = [cell.decode(errors="replace") or "\0" for cell in piece.values.tolist()]
    values = np.frombuffer("".join(strings).encode("utf-32-le"), "<U1")
    return piece._replace(values=values, places=np.repeat(piece.places, [*map(len, strings)]))


def spelt_out(array: Named) -> Named:
    """Returns an array with a value for each symbol, where a long string such as "ZXXZ..." has many."""
    if array.first.dtype.kind != "S" or np.strings.str_len(array.first).max(initial=0) < 16:
        return array
    first = (array := array.changed(groups)).first
    is_string = first.itemsize >= 16 and len(signs := {*first.tobytes()}) < 8 and ord(".") not in signs
    return array.changed(single_signs) if is_string else array


def numbers_of(values: Array) -> Array | None:
    """Returns values as numbers, or None if one of them is not."""
    if values.dtype.kind != "S":
        return values if values.dtype.kind in "biufc" else None
    text = values.tobytes()
    for theirs, pythons in (b",", b"."), (b"im", b"j"), (b"i", b"j"):
        values = np.strings.replace(values, theirs, pythons) if theirs in text else values
    with suppress(ValueError):
        return None if b"_" in text else values.astype(complex if b"i" in text or b"j" in text else float)
    return None


def finite_numbers(piece: Piece, problem: str) -> Array:
    """Returns a piece's values as numbers, or raises an error at the first that is none."""
    if (numbers := numbers_of(values := piece.values)) is None:
        at = bisect(range(values.size), False, key=lambda last: numbers_of(values[: last + 1]) is None)
        raise piece.stray(at, problem)
    if not (finite := np.isfinite(numbers)).all():
        raise piece.stray(finite.argmin(), problem)
    return numbers


def rises(values: Array) -> bool:
    """Says whether these are numbers that rise, as counters and times do."""
    if (numbers := numbers_of(values[values != b""] if values.dtype.kind == "S" else values)) is None:
        return False
    later, earlier = numbers.real[1:], numbers.real[:-1]
    return bool((later >= earlier).all() and 2 * np.count_nonzero(later > earlier) > max(later.size, 2))
