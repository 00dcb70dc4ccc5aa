"""Tells samples, time tags and four-state symbols from a key.

Bytes are taken for numbers of some type if a Gaussian law for that type describes them in fewer bits than
a Markov chain for single bits does. A key, even a biased or correlated one, saves `_FEWEST_SAVED` bits with
a chance of about 2^-60, times the number of laws that can be told apart.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from keymend.inputs.judgement import TEXT

SAMPLES, TIME_TAGS, SYMBOLS = "samples", "time tags", "four-state symbols"
_WIDTHS = {"float": (32, 64, 16), "int": (16, 32, 64, 12, 24, 10, 14), "uint": (16, 32, 12, 24, 10, 14)}
# Each type has a kind and a width. Its name ends in "be" if it is big-endian.
TYPES = {"int8": ("i", 8), "uint8": ("u", 8)}
TYPES |= {f"{kind}{n}{end}": (kind[0], n) for kind in _WIDTHS for n in _WIDTHS[kind] for end in ("", "be")}

_SAMPLE_BYTES, _FEWEST_VALUES = 4096, 16
_FEWEST_SAVED, _SAVED_A_BYTE = 60, 0.15
_EVEN_BYTES = 300  # a chi-square of their counts, which spares 97 keys in 100 the rest


def kind_of(values: NDArray[Any]) -> str | None:
    """What numbers that are no key seem to be. None for bits, even with strays, and for a counter."""
    counts = np.sort(np.unique(values := values[:_SAMPLE_BYTES], return_counts=True)[1])[::-1]
    if values.size < _FEWEST_VALUES or counts[:2].sum() > 0.95 * values.size:
        return None
    if counts.size <= 4:
        return SYMBOLS
    with np.errstate(all="ignore"):
        steps = np.diff(values.real.astype(float))
    return None if (steps == 1).all() else TIME_TAGS if (steps >= 0).mean() > 0.9 else SAMPLES


def as_numbers(data: bytes, name: str) -> NDArray[Any]:
    """The whole ones. Those of a width that numpy lacks are packed end to end."""
    (kind, width), order = TYPES[name], ">" if name.endswith("be") else "<"
    count = 8 * len(data) // width
    if width.bit_count() == 1:
        return np.frombuffer(data, f"{order}{kind}{width // 8}", count)
    bits = np.unpackbits(np.frombuffer(data, np.uint8), bitorder="big" if order == ">" else "little")
    words = np.zeros(count, np.int32)
    for place in range(width)[:: 1 if order == ">" else -1]:
        words = 2 * words + bits[place::width][:count]
    return words - (words >> (width - 1) << width) if kind == "i" else words


def numbers_in(data: bytes) -> tuple[str, str] | None:
    """What they seem to be, and which of `TYPES`."""
    octets = np.frombuffer(data := data[: min(len(data), _SAMPLE_BYTES) // 8 * 8], np.uint8)
    counts, size = np.bincount(octets), octets.size
    if size < _FEWEST_VALUES or 256 * (counts @ counts) / size - size < _EVEN_BYTES or TEXT.fullmatch(data):
        return None
    bits = np.unpackbits(octets)
    pairs = np.bincount(2 * bits[:-1] + bits[1:], minlength=4)
    as_key = _information(pairs[:2]) + _information(pairs[2:])
    with np.errstate(all="ignore"):
        lengths = {name: _gaussian_length(as_numbers(data, name)) / TYPES[name][1] for name in TYPES}
    # Floats of one sign are nearly as short when taken for integers, so a tie goes to the earlier type.
    name = next(name for name, length in lengths.items() if length <= 1.005 * min(lengths.values()))
    if as_key - bits.size * lengths[name] < max(_FEWEST_SAVED, _SAVED_A_BYTE * size):
        return None
    return (kind, name) if (kind := kind_of(as_numbers(data, name))) else None


def _information(counts: NDArray[Any]) -> float:
    counts = counts[counts > 0]
    return float(counts @ np.log2(counts.sum() / counts))


def _gaussian_length(values: NDArray[Any]) -> float:
    """Bits for each value, step or size, at their own precision: an ADC may leave places empty."""
    if values.size < _FEWEST_VALUES:
        return np.inf
    words = values.view(values.dtype.str.replace("f", "u").replace("i", "u"))
    used, numbers = int(np.bitwise_or.reduce(words)), values.astype(float)
    precision = np.full(values.size, float(used & -used))
    if values.dtype.kind == "f":
        if not 1e-20 < np.abs(numbers).max() < 1e20:
            return np.inf
        fractions, powers = np.frexp(numbers[numbers != 0])
        whole = np.ldexp(fractions, 53).astype(np.int64)
        finest = np.ldexp(whole & -whole, powers - 53).min()
        precision = np.maximum(precision * np.spacing(np.abs(values)), finest)
    # They may be two quadratures in turn, with an offset each.
    pairs = numbers[: values.size // 2 * 2].reshape(-1, 2)
    centred = pairs - pairs.mean(axis=0)
    width = min(np.diff(numbers).std(), centred.std(), 2 * np.abs(centred).std()) * np.sqrt(2 * np.pi * np.e)
    return float(np.log2(np.fmax(width / precision, 2)).mean())
