"""Chooses one site's samples: one or two of a file's arrays, or its bytes."""

import re
from collections.abc import Sequence
from functools import partial
from itertools import chain
from pathlib import Path

import numpy as np

from keymend.common.kinds.numbers import MAX_NUMBERS
from keymend.inputs.judgement import container_of
from keymend.inputs.numbers import TIME_TAGS, TYPES, as_numbers, kind_of, numbers_in
from keymend.inputs.symbols import Samples
from keymend.keyfiles import alphabets, loaders, names, values
from keymend.keyfiles.arrays import Named, leaves, named_array, read_together
from keymend.keyfiles.base import KeyFileError, Reading, naming, source_of

# These are the names that labs give the two quadratures, in order.
_PAIRS = {("i", "q"), ("x", "p"), ("q", "p"), ("re", "im"), ("real", "imag")}
_THOUSANDS = re.compile(rb"(?:[+-]?(?:\d{1,3}|[1-9]\d{,2}(?:[.,]\d{3})+)\n)++")
_finite = partial(values.finite_numbers, problem="is no plain number; mend it or drop its row at both sites")


def read_arrays(path: Path, sample_type: str | None = None) -> list[Named]:
    """Returns a file's arrays. An ADC's words, raw or in hex or binary, need their `sample_type`."""
    with naming(path):
        arrays = loaders.load(source := source_of(path)).arrays
        if (data := _words_in(arrays) if arrays else source.read(16 * MAX_NUMBERS)) is None:
            if sample_type:
                raise KeyFileError("it is text or arrays, and not raw samples; leave --sample-type out")
            return leaves(arrays)
        if kind := container_of(data):
            raise KeyFileError(f"it is {kind}, and not raw samples; give them alone, as .npy or a table")
        if not sample_type:
            look = f". They look like {found[1]}" if (found := numbers_in(data)) else ", such as int16"
            raise KeyFileError(f"its raw words do not say what numbers they are; give --sample-type{look}")
        if 8 * len(data) % TYPES[sample_type][1] >= 8:
            raise KeyFileError(f"its {len(data)} bytes are no whole number of {sample_type}; mend it")
        return [named_array(sample_type, as_numbers(data, sample_type))]


def _words_in(arrays: Sequence[Named]) -> bytes | None:
    """Returns the bytes that a dump, or text in hex or binary, spells. Other arrays give None."""
    if (only := arrays[0]).kind == "array" or arrays[1:] or any(part.name for part in only.parts[1:]):
        return None
    if (alphabet := alphabets.alphabet_of(only)) == "hex" or (alphabet == "text" and only.first.itemsize > 7):
        return alphabets.key_in(only, alphabet, vouched=False)[0].data
    return None if only.array is None else only.array.tobytes()


def samples_in(arrays: Sequence[Named], reading: Reading) -> tuple[Samples, str]:
    """Returns the samples, and in words how they were read."""
    wanted = reading.columns[0].split("+", 1) if reading.columns else []
    chosen = [names.named_by(name, arrays, "--column") for name in wanted] or _only_reading(arrays)
    for first in (each.first for each in chosen if each.first.dtype.kind == "S"):
        start = b"\n".join([*first.tolist(), b""])
        if _THOUSANDS.fullmatch(start) and 0 < len(re.findall(rb"[.,].*", start)) < first.size:
            raise KeyFileError("its commas or points may set thousands apart; save the numbers without them")
    whole = read_together([(each, _finite) for each in chosen], MAX_NUMBERS + reading.skip)
    parts = [each[reading.skip :][: reading.bits] for each in whole]
    if parts[1:] and (whole[0].size != whole[1].size or len({*chosen}) < 2 or np.iscomplexobj(parts)):
        raise KeyFileError("two quadratures must be two real arrays, of one length")
    if TIME_TAGS in map(kind_of, parts):
        raise KeyFileError("it seems to hold time tags, and no samples; give --column, if there is another")
    if parts[0].size < (reading.bits or 1):
        raise KeyFileError(f"it has {whole[0].size} symbols, too few for --skip and --bits")
    if arrays[0].array is None and parts[0][0] == parts[0].size - 1 > abs(parts[0][1:]).max(initial=1):
        raise KeyFileError("its first number counts the others, and is no sample; give --skip 1")
    samples = Samples(np.column_stack(parts).ravel() if parts[1:] else parts[0])
    places = " and ".join(names.shown(each, arrays) for each in chosen)
    source = f" from {'column ' * places[0].isdigit()}{places}" if arrays[1:] or arrays[0].name else ""
    return samples, f"{parts[0].size} {'complex' if len(samples) > parts[0].size else 'real'} symbols{source}"


def _only_reading(arrays: Sequence[Named]) -> list[Named]:
    """Returns the only array of numbers, or two that are quadratures by their names, or by having none."""
    found = [*filter(_may_be_samples, arrays)] or [*arrays]
    called = tuple(each.name.casefold() for each in found)
    # A column with two values, beside one with many, is a basis whatever it is called.
    is_pair = {called, called[::-1]} & _PAIRS and len({np.unique(one.first).size > 2 for one in found}) == 1
    if not found[1:] or is_pair or (called == ("", "") and _are_alike(*found)):
        return found[::-1] if called[::-1] in _PAIRS else found
    how = "give --column NAME, or --column NAME+NAME if two are quadratures and neither is a basis or a time"
    commas = ". If it is one column with decimal commas, save it with points" * (called == ("", ""))
    raise KeyFileError(f"its samples may be {found[0].kind} {names.listing(found, arrays)}; {how}{commas}")


def _may_be_samples(array: Named) -> bool:
    """Rules out only single values, remarks, counters and times, and never a damaged array."""
    cells = array.first[:100].astype("S").tolist() if array.first.dtype.kind != "V" else []
    numbers = sum(bool(re.match(rb"(?!.*\d:\d)\W*\d|nan|#", cell)) for cell in cells)
    # A dead detector gives blanks, or a few words such as OVERLOAD.
    is_dead = len({*cells}) <= 8 < len(cells) and b":" not in cells[0] and not names.REMARKS.match(array.name)
    return is_dead or (numbers > 1 and not values.rises(array.first)) or array.name.lower() in chain(*_PAIRS)


def _are_alike(*arrays: Named) -> bool:
    """Says whether two arrays are spread alike, as quadratures are, and a basis or a phase is not."""
    traits = []
    # The last of a long row's first values may be cut.
    for numbers in (values.numbers_of(array.first[:-1]) for array in arrays):
        if numbers is None or values.rises(numbers) or not 0 < (spread := np.nanstd(numbers)) < np.inf:
            return False
        # The ratio of these two spreads depends only on the shape of the distribution.
        shape = np.nanmean(np.abs(numbers - np.nanmean(numbers))) / spread
        traits.append((spread, np.unique(numbers).size, shape, np.nanmin(numbers.real) < 0))
    (lows, highs), by_chance = np.sort(np.array(traits), axis=0), 0.01 + 1.2 / arrays[0].first.size ** 0.5
    return all(highs <= [2 * lows[0], 2 * lows[1], lows[2] + by_chance, lows[3]])
