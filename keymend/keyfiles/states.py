"""Values other than 0 and 1: two states, which are bits by a convention, and numbers that are no key."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from keymend.inputs.numbers import SAMPLES, SYMBOLS, TIME_TAGS, kind_of, numbers_in
from keymend.keyfiles.base import Array, Found, KeyFileError
from keymend.keyfiles.choice import Request
from keymend.keyfiles.encoding import COMMENT
from keymend.keyfiles.grid import numbers_of

LETTERS, SIGNS = "H for 0 and V for 1", "+1 for 0 and -1 for 1"
REMEDIES = {
    SAMPLES: "--samples reads those",
    TIME_TAGS: "turn them into pulse numbers, bases and bits, which --pulse-column and --basis-column read",
    SYMBOLS: "split each into a basis and a bit, which --basis-column reads",
}
_LETTERS = re.compile(rb"\b(?:[HV]+|[hv]+)\b")
_UNITS = re.compile(
    rb"(?<![\w.:+-])[+-]?[01](?:(?:\.0*|,0+(?=[;\t])|(?:(?<=[;\t].)|(?<=[;\t][+-].)),0+)(?:[eE][+-]?0+)?)?(?![\w.:])"
)
_TO_BITS = bytes.maketrans(b"HVhv", b"0101")
_FEWEST = 16


def convention_in(head: bytes, request: Request) -> str | None:
    """That which this text may follow. Beside many zeros, it takes a column's name to mean it."""
    head = COMMENT.sub(b"", head[:8192])
    signs = Counter(float(each.replace(b",", b".")) for each in _UNITS.findall(head))
    for convention, count in (LETTERS, len(b"".join(_LETTERS.findall(head)))), (SIGNS, 2 * signs[-1]):
        if count >= _FEWEST and (request.wanted or count > 4 * signs[0]):
            return convention
    return None


def read_states(text: bytes, convention: str, read: Callable[[bytes], Found]) -> Found:
    """As bits if it can be, and else by the convention."""
    meanings = {1: b"0", -1: b"1"} if convention == SIGNS else {}  # any other is a stray
    with suppress(KeyFileError):
        return read(text)
    text = _UNITS.sub(lambda unit: meanings.get(int(float(unit[0].replace(b",", b"."))), b"2"), text)
    try:
        found = read(text if meanings else _LETTERS.sub(lambda run: run[0].translate(_TO_BITS), text))
    except KeyFileError as error:
        raise KeyFileError(
            re.sub(r"'.*' is not a bit.*", f"a value does not fit {convention}", str(error))
        ) from None
    return replace(found, form=f"{found.form}, with {convention}")


def explained(error: KeyFileError, runs: Sequence[Array]) -> KeyFileError:
    """With the remedy for what they seem to be, unless one of them may be key."""
    kinds = [*map(_kind_of, runs)]
    kind = next((kind for kind in (TIME_TAGS, SAMPLES, SYMBOLS) if kind in kinds), None)
    if kind is None or "key" in kinds or "not sifted" in str(error):
        return error
    kind = SAMPLES if {TIME_TAGS, SAMPLES} <= {*kinds} else kind
    return KeyFileError(
        f"{str(error).partition('; ')[0]}. It seems to hold {kind}, and no key; {REMEDIES[kind]}"
    )


def _kind_of(values: Array) -> str | None:
    """Or "key"."""
    values = values[:4096]
    if values.dtype.kind == "S":
        signs = b"".join(values.tolist())
        if re.fullmatch(rb"(?i)[0-4]+|[HVDARL+-]+", signs) and len({*signs}) > 2:
            values = np.frombuffer(signs, np.uint8)
        elif 4 * len(signs.translate(None, b"01")) < len(signs) and b"." not in signs:
            return "key"
        elif (numbers := numbers_of(values)) is not None:
            values = numbers
        else:
            return "key" if len({*values.tolist()}) > 4 or {*signs} <= {*b"HVhv"} else None
    if values.dtype.kind not in "biufc" or values.ndim != 1 or not (kind := kind_of(values)):
        return "key" if len({*map(str, values.tolist())}) < 8 else None
    # A key's bytes, one of which may be damaged, are spread evenly.
    octets = values.real[np.isin(values, range(-128, 256))].astype(int)
    spread = 2 * octets.size > values.size and np.ptp(octets) > 150
    return "key" if spread and not numbers_in(octets.astype(np.uint8).tobytes()) else kind
