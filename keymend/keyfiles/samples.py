"""One site's samples: one or two of a file's arrays, or its bytes."""

from __future__ import annotations

import re
from bisect import bisect
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from keymend.common.kinds.numbers import MAX_NUMBERS
from keymend.inputs.judgement import container_of
from keymend.inputs.numbers import TIME_TAGS, TYPES, as_numbers, has_one_peak, kind_of, numbers_in
from keymend.inputs.symbols import Samples
from keymend.keyfiles.arrays import Named
from keymend.keyfiles.base import Array, KeyFileError, Reading, opened
from keymend.keyfiles.choice import Request, last_of, listing
from keymend.keyfiles.encoding import encoding_of, plain_text, whole_text
from keymend.keyfiles.grid import NUMBER, arrays_in, numbers_of
from keymend.keyfiles.sections import read_framed

_MOST_BYTES = 16 * MAX_NUMBERS
_TOO_LONG = "it holds more than 2^25 samples for each site, the largest block; split it"
_QUADRATURES = {("", ""), ("i", "q"), ("x", "p"), ("q", "p"), ("re", "im"), ("real", "imag")}
_NUMERALS = re.compile(rb"[\d\s.,;eE+-]+")
_WITH_A_SUFFIX = re.compile(rb"[+-]?[\d.,]+(?:[eE][+-]?\d+)?\*?[A-Za-z]{1,2}")  # For example, this is 0.65im.
_THOUSANDS = re.compile(rb"(?:[+-]?(?:\d{1,3}|[1-9]\d{,2}(?:[.,]\d{3})+)\n)++")
_SPELT = re.compile(rb"(?si)(?P<binary>(?:[01]{8,}[\s,]*)++)|(?=.*[a-df])(?:0x|[0-9a-f]{2,}+|[\s,:])+")


def read_arrays(path: Path, sample_type: str | None = None) -> list[Named]:
    """Words, raw or spelt in hex or binary, are of `sample_type`, or else of the type that they show."""
    with opened(path) as source:
        encoding = encoding_of(source.head)
        words = plain_text(source.head, encoding).split()[-64:] if encoding else []
        if encoding and (spelt := _SPELT.fullmatch(b" ".join(words[:-1]) or b"".join(words)[:256])):
            text = whole_text(source, encoding, _MOST_BYTES)
            data = read_framed(text, Request("text" if spelt["binary"] else "hex")).keys[0].data
        elif sample_type or not (runs := arrays_in(source)):
            data = source.read_all(_MOST_BYTES, _TOO_LONG)
        else:
            return runs
        return [_typed(data, sample_type)]


def _typed(data: bytes, sample_type: str | None) -> Named:
    if kind := container_of(data) or (_NUMERALS.fullmatch(data[-256:]) and "text"):
        raise KeyFileError(
            f"it is {kind}, and not raw samples; give arrays or a table, with no --sample-type"
        )
    name = sample_type or (numbers_in(data) or ("", ""))[1]
    # Two peaks may as well be one, whose sign bit is taken for a digit.
    if not (sample_type or (name and has_one_peak(as_numbers(data[:4096], name)))):
        raise KeyFileError("its raw bytes do not show what numbers they are; give --sample-type")
    if 8 * len(data) % TYPES[name][1] >= 8:
        raise KeyFileError(f"its {len(data)} bytes are no whole number of {name}; it may be cut short")
    return Named.of(name, as_numbers(data, name), "bytes")


def samples_in(runs: Sequence[Named], reading: Reading) -> tuple[Samples, str]:
    """And how they were read."""
    wanted = reading.columns[0].split("+", 1) if reading.columns else []
    places = Request(wanted=wanted).choose([run.name for run in runs], []) if wanted else _only_choice(runs)
    parts = [_numbers(runs[at])[reading.skip :][: reading.bits] for at in places]
    if len(parts) == 2 and (parts[0].size != parts[1].size or any(map(np.iscomplexobj, parts))):
        raise KeyFileError("two quadratures must be real, and of one length")
    if TIME_TAGS in map(kind_of, parts):
        raise KeyFileError(
            f"it seems to hold {TIME_TAGS}, and no samples; give --column, if there is another"
        )
    if parts[0].size < (reading.bits or 1):
        raise KeyFileError(f"it has {runs[places[0]].like.size} symbols, too few for --skip and --bits")
    try:
        samples = Samples(np.column_stack(parts).ravel() if len(parts) == 2 else parts[0])
    except ValueError as error:
        raise KeyFileError(str(error)) from None
    kind = "complex" if len(samples) > parts[0].size else "real"
    source = " and ".join(runs[at].name[:60] or f"column {at + 1}" for at in places)
    source = f" from {source}" if runs[1:] or runs[0].name else ""
    return samples, f"{parts[0].size} {kind} symbols{source}"


def _only_choice(runs: Sequence[Named]) -> list[int]:
    places = [at for at, run in enumerate(runs) if not runs[1:] or not _is_remark(run)]
    names = tuple(last_of(runs[at].name).casefold() for at in places)
    if any(
        run.like.dtype.kind == "S" and {*run.values[:100].tolist()} <= {b"+", b"-"}
        for run in runs[1:-1]
        if run.like.ndim == 1 and not run.name
    ):
        raise KeyFileError("its complex numbers have spaces in them; write each as 1+2j, or as two columns")
    if len(places) == 1:
        return places
    if len(runs) == 2 and runs[0].name[:-1] + "2" == runs[1].name and runs[1].name.endswith((".2", "/2")):
        names = ("", "")[: len(places)]  # the unnamed columns of one array
    if names in _QUADRATURES or names[::-1] in _QUADRATURES:
        first, second = (runs[at] for at in places)
        if second.like.dtype.kind == "S" and not names[0] and np.strings.isdigit(second.values).all():
            raise KeyFileError(
                "it may be one column with decimal commas; use points, or else give --column 1+2"
            )
        is_clock = (np.all(np.diff(_numbers(each).real.astype(float)) >= 0) for each in (first, second))
        # An unnamed column with a few values, which the other does not share, is a basis or a phase.
        levels = [{*each.values[:1000].tolist()} for each in (first, second)]
        is_basis = not names[0] and min(map(len, levels)) <= 8 and levels[0] != levels[1]
        if not (any(is_clock) or is_basis):
            return places if names in _QUADRATURES else places[::-1]
    listed = listing([run.name for run in runs])
    raise KeyFileError(f"it has several arrays ({listed}); give --column NAME, or I+Q for two quadratures")


def _is_remark(run: Named) -> bool:
    if run.name and run.like.size > 1 and any(last_of(run.name).casefold() in pair for pair in _QUADRATURES):
        return False
    cells = run.values[:100].tolist() if run.like.dtype.kind in "SU" and run.like.ndim == 1 else [b"0"]
    return run.like.size == 1 or not any(
        NUMBER.match(cell.decode(errors="replace")) or _WITH_A_SUFFIX.fullmatch(cell) for cell in cells
    )


def _numbers(run: Named) -> Array:
    if run.like.ndim > 1 or run.like.dtype.kind not in "iufcSU":
        raise KeyFileError(
            f"it is an array of {run.like.dtype} with shape {run.like.shape}; save numbers, in one dimension"
        )
    if run.like.nbytes > _MOST_BYTES and run.part == "array":
        raise KeyFileError(_TOO_LONG)
    if (array := run.values).dtype.kind != "S":
        return array
    start = b"\n".join(array[:100_000].tolist()) + b"\n"
    if _THOUSANDS.fullmatch(start) and 0 < len(re.findall(rb"[.,].*", start)) < start.count(b"\n"):
        raise KeyFileError("its commas or points may set thousands apart; save the numbers without them")
    if (numbers := numbers_of(array)) is not None:
        return numbers
    row = bisect(range(array.size), False, key=lambda last: numbers_of(array[: last + 1]) is None) + 1
    raise KeyFileError(f"sample {row} is not a plain number; mend it, or leave its row out at both sites")
