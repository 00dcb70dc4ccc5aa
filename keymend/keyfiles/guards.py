"""Guards that look at a key's values, and at the arrays beside it. They only refuse, and never choose."""

import re
from collections.abc import Sequence
from contextlib import suppress
from itertools import combinations, pairwise

import numpy as np

from keymend.common.bits import BitString
from keymend.inputs.judgement import FRAMING, form_of, pattern_in
from keymend.inputs.numbers import SAMPLES, SYMBOLS, TIME_TAGS, kind_of, numbers_in
from keymend.keyfiles import alphabets, names
from keymend.keyfiles.arrays import Named
from keymend.keyfiles.base import HEAD_BYTES, Array, KeyFileError
from keymend.keyfiles.names import CLICK_WORDS, PUBLIC_WORDS, WORDS
from keymend.keyfiles.values import groups, label_of, labels_in, numbers_of, spelt_out

# Without a protocol both bases give key, so the order in a pair only has to be the same at both sites.
BASES = [("z", "x"), ("r", "d"), ("+", "x"), ("+", "\xd7"), ("hv", "da"), ("hv", "ad")]
BASES += [("rectilinear", "diagonal")]
REMEDIES = {
    SAMPLES: "--samples reads those",
    TIME_TAGS: "turn them into pulse numbers, bases and bits, which --pulse-column and --basis-column read",
    SYMBOLS: "split each into a basis and a bit, which --basis-column reads",
    "bytes": "if they are a key's, give --format packed",
    "decimal bytes": "if they are a key's, give --format decimal",
}


def holds_bases(array: Named) -> bool:
    """Says whether an array has the name of bases, or the labels that labs give them."""
    words, labels = names.words_of(array.name), labels_in(spelt_out(array).first[:256])
    named = names.is_called(array, "bases") or (words & WORDS["bases"] and not words & PUBLIC_WORDS)
    return labels.total() > 1 and (bool(named and len(labels) <= 3) or {*labels} in map(set, BASES))


def require_sifted(bases: Sequence[tuple[str, Array]], holders: str = "") -> None:
    """Refuses if any two of these named bases differ. The sites may have other labels for the same bases."""
    for (hers, alices), (his, bobs) in combinations(bases, 2):
        pairs = {*zip(map(label_of, alices.tolist()), map(label_of, bobs.tolist()), strict=False)}
        if any(len({*labels}) < len(pairs) for labels in zip(*pairs, strict=True)):
            flags = " ".join(f"--basis-column {name}" for name in dict.fromkeys((hers, his)))
            remedy = f"To sift it, give {flags} (at one site, its own), and for a secret key --protocol"
            holders = holders or f"{hers} and {his}"
            raise KeyFileError(f"it is not sifted: {holders} hold bases that differ. {remedy}")


def require_clicks(bits: Named, beside: Sequence[Named], among: Sequence[Named], by_name: bool) -> None:
    """Refuses bits of which another column says that some stand for no click, and are just filled in.

    The bits are then fixed at just one of that column's values. `by_name` lets its name tell too.
    """
    labels = np.array([*map(label_of, spelt_out(bits).first.tolist())])
    for other in (each for each in beside if spelt_out(each).first.shape == labels.shape):
        marks = np.array([*map(label_of, spelt_out(other).first.tolist())])
        # Rare values, such as times, count as one.
        _, which, counts = np.unique(marks[labels != ""], return_inverse=True, return_counts=True)
        which[counts[which] < 30] = -1
        parts = [labels[labels != ""][which == each] for each in {*which}]
        fixed = sum(part.size >= 30 and len({*part}) == 1 for part in parts)
        is_named = by_name and counts.size == 2 and names.words_of(other.name) & CLICK_WORDS
        if is_named or (fixed == 1 and any(0.2 < np.mean(part == part[0]) < 0.8 for part in parts)):
            found = f"its {names.place(other, among)} seems to mark pulses with no click"
            raise KeyFileError(f"{found}, whose bits are only filled in; leave those bits blank")


def refuse_other_numbers(arrays: Sequence[Named]) -> None:
    """Says what these arrays seem to hold, if it is samples, time tags, states or bytes."""
    kinds = {_kind(spelt_out(array).first) for array in arrays}
    if kind := next((kind for kind in REMEDIES if kind in kinds), None):
        raise KeyFileError(f"it seems to hold {kind}, and no bits; {REMEDIES[kind]}")


def _kind(values: Array) -> str | None:
    numbers, labels = numbers_of(values), labels_in(values)
    if numbers is None:
        is_spread = 2 < len(labels) <= 4 and 20 * sorted(labels.values())[-3] > labels.total()
        return SYMBOLS if is_spread and len("".join(labels).encode()) == len(labels) else None
    if (kind := kind_of(numbers)) != SAMPLES or not np.isin(numbers, range(-128, 256)).all():
        return kind
    # A key's bytes differ from an ADC's only in their spread.
    octets = numbers.real.astype(int).astype(np.uint8).tobytes()
    return kind if numbers_in(octets) else "bytes" if values.dtype == np.uint8 else "decimal bytes"


def counts_up(cells: Array) -> bool:
    """Says whether these cells rise by equal steps, in some base, as ids and addresses do."""
    first = cells[:16].tolist() if cells.dtype.kind == "S" else []
    digits = [cell for cell in first if re.fullmatch(rb"(?i)(0x)?[\da-f]{1,32}", cell)]
    for base in 2, 8, 10, 16:
        with suppress(ValueError):
            steps = {int(later, base) - int(earlier, base) for earlier, later in pairwise(digits)}
            if len(steps) == 1 and min(steps) > 0 and len(digits) > (2 if steps == {1} else 3):
                return True
    return False


def may_have_a_header(table: Named, key: BitString) -> bool:
    """Says whether unnamed columns of bits start with 0,1, or one with a 0 above a round number of bits."""
    parts = [part for part in table.parts if part.kind == "column" and table.kind == "table"]
    starts = [(part.name, part.first[:1].tolist(), alphabets.alphabet_of(part)) for part in parts[:3]]
    is_round = key.size > 64 and 1 in (key.size % 64, key.size % 500)
    return starts == [("", [b"0"], "values"), ("", [b"1"], "values")][: 2 - (is_round and len(parts) == 1)]


def refuse_odd_strings(array: Named, alphabet: str, vouched: bool) -> None:
    """Refuses strings that may be separate keys, or that may stand for other bits than they spell."""
    start = groups(next(array.pieces()).where(slice(4096)))
    lines = [start.values[start.places == line].tolist() for line in np.unique(start.places)[:8]]
    if any(counts_up(np.array([cells[at] for cells in lines])) for at in (0, -1)):
        raise start.error(0, "it starts or ends with a number that counts the lines; save the key alone")
    if vouched:
        return
    columns = [b"".join(part.first.tolist()) for part in array.parts[:8] if part.kind == "column"]
    if _are_alike([*map(b"".join, lines)]) or _are_alike(columns):
        problem = "its rows or columns nearly agree, so they may be separate keys; choose one with --column"
        raise KeyFileError(f"{problem} or, if they are all one key, give --format {alphabet}")
    if alphabet == "hex" and array.parts[3:] and re.fullmatch(rb"(?i)([\da-f]{4}){1,2}", array.first[1]):
        problem = "it has hex in words, whose bytes od and hexdump print swapped; make it again with xxd"
        raise KeyFileError(f"{problem} or, to take them as they are printed, give --format hex")
    if array.first.size >= 32 and {*np.strings.lstrip(array.first, b"0")} == {b"", b"1"}:
        raise KeyFileError("each of its groups is 0 or 1 with zeros in front; save one digit a bit")


def refuse_framed_bytes(key: BitString, form: str) -> None:
    """Bytes have no marks to go by, so those that are not random are taken only on the user's word."""
    data, named, pattern = key.data[:HEAD_BYTES], form_of(key.data), pattern_in(key) or ""
    flag = "packed" if form == "packed" else "base64" if "base64" in form else "hex"
    remedy = f"save the key alone or, if all of it is key, give --format {flag}"
    if named:
        raise KeyFileError(f"it seems to be {named.name}; {'save the bare key' if named.certain else remedy}")
    is_regular = len({*data}) <= min(len(data), 256) // 8 or 2 * data.count(0) > len(data) >= 64
    has_text = re.search(rb"\A[ -~]{11,}\r?\n|\n[ -~]{11,}\s*\Z", data)
    if (form == "packed" and (is_regular or has_text)) or FRAMING in pattern:
        raise KeyFileError(f"its bytes are too regular for a key{pattern and ': '}{pattern}; {remedy}")


def _are_alike(strings: Sequence[bytes]) -> bool:
    """Says whether two of these strings agree, or differ, far more than by chance, as two sites' keys do."""
    for two in combinations([each.replace(b"0x", b"") for each in strings if len(each) >= 32], 2):
        first, second = (np.frombuffer(each, np.uint8, size := min(map(len, two))) for each in two)
        chance = np.bincount(first, minlength=256) @ np.bincount(second, minlength=256) / size**2
        # By Hoeffding's bound, unrelated strings do so once in a billion times.
        if abs(np.mean(first == second) - chance) > 3.3 / size**0.5:
            return True
    return False
