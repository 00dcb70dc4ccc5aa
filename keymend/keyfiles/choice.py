"""Chooses the key among a file's arrays. Where names and flags leave two readings, it lists them."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from keymend.keyfiles import guards, names, values
from keymend.keyfiles.alphabets import ALPHABETS, alphabet_of
from keymend.keyfiles.arrays import MOST_PARTS, Named, Piece, leaves
from keymend.keyfiles.base import KeyFileError

ONE_KEY_ONLY = "it holds one key, with no columns to choose from; give a file for each side"
_WIDEST_GROUP, _WIDEST_LINE = 32, 128  # Nobody wraps text wider, so a longer string is a key of its own.


def _is_called_key(array: Named) -> bool:
    return names.is_called(array, "bits") or array.name.casefold() in ("alice", "bob")


def _is_public(array: Named) -> bool:
    return bool(names.words_of(array.name) & names.PUBLIC_WORDS) and not _is_called_key(array)


def _text(array: Named) -> bytes:
    return b"".join(array.first.tolist()) if array.first.dtype.kind == "S" else b""


def _is_remark(array: Named) -> bool:
    """Says whether an array is too short for a key, as a setting or a title is, and no stray part of one."""
    is_short = array.first.size <= MOST_PARTS and len(_text(array)) < 32 and array.kind != "column"
    return is_short and not (_is_called_key(array) or (not array.name and alphabet_of(array)))


def _is_ruled_out(array: Named) -> bool:
    """Says whether an array holds ids, hashes, counters, times or bases."""
    counts = (array.first.size >= 12 and values.rises(array.first)) or guards.counts_up(array.first)
    is_uuid = re.match(rb"\w{8}(?:-\w{4}){3}-\w{12}", _text(array))
    return bool(names.is_about_a_key(array.name) or counts or is_uuid or guards.holds_bases(array))


def _may_be_key(array: Named, format: str) -> bool:
    """A stray value does not rule an array out, so that no other is taken in place of a damaged key."""
    spells_bits = _is_called_key(array) or array.kind == "bytes" or alphabet_of(array, format)
    return bool(spells_bits) and not _is_ruled_out(array)


def _may_be_outcomes(array: Named) -> bool:
    """Says whether an array could hold the outcomes in some coding, such as channels, states or volts.

    A constant or blank one could too, since that is what a dead detector gives.
    """
    labels = values.labels_in(first := values.spelt_out(array).first)
    numbers = sum(count for label, count in labels.items() if re.fullmatch(r"-?[\d.]+(e.\d+)?", label))
    is_prose = len(labels) > 8 and 2 * numbers < labels.total()
    is_aside = names.REMARKS.match(array.name) and (array.name or not labels)
    return not (is_aside or is_prose or values.rises(first) or _is_ruled_out(array))


def _of_both_sites(found: list[Named]) -> list[Named]:
    """Returns Alice's and Bob's, by their names or, for two bare rows or strings, by their order."""
    exact = [each for side in ("alice", "bob") for each in found if each.name.casefold() == side]
    sides = [[each for each in found if names.is_of(each, at) > names.is_of(each, 1 - at)] for at in (0, 1)]
    is_bare = not any(each.name or (each.kind != "row" and each.first.size > 1) for each in found)
    return exact if len(exact) == 2 else [*sides[0], *sides[1]] if all(sides) else found * is_bare


def only_reading(arrays: Sequence[Named], count: int = 1, format: str = "auto") -> list[Named]:
    """Returns the key, or Alice's and Bob's, if these arrays can be read in only one way; otherwise none.

    An array of single bits may be public, like a basis or a flag. So unless its name says that it is key,
    it is taken only if no other array could hold the outcomes.
    """
    found = [each for each in arrays if not _is_remark(each) and _may_be_key(each, format)]
    found = _of_both_sites(found) if count == 2 else found
    has_rival = any(not _is_remark(each) and _may_be_outcomes(each) for each in arrays if each not in found)
    for array in found[:count]:
        alphabet = alphabet_of(array, format)
        # A column of strings has no rival in another, whose cells are single numbers.
        in_doubt = _is_public(array) or (has_rival and (alphabet, array.kind) != ("text", "column"))
        if in_doubt and alphabet in ("values", "text") and not _is_called_key(array):
            return []
    return found if len(found) == count else []


def _is_run(table: Named, format: str) -> bool:
    """Says whether a table only wraps one run of values. A few rows or columns of single bits may not."""
    parts, vouched = [part for part in table.parts if part.name or part.first.any()], format in ALPHABETS
    if any(part.name or part.array is not None for part in parts) or len(parts) < 2:
        return not any(part.name or part.array is not None for part in table.parts)
    widths, alphabet = sorted(part.first.itemsize for part in parts), alphabet_of(table, format)
    if parts[0].kind == "row":
        is_wrapped = alphabet != "values" and max(len(_text(part)) for part in parts) <= _WIDEST_LINE
        return vouched or is_wrapped
    if parts[0].first.size == 1:
        # One row may have an id or a time beside the key, or a counter behind it.
        has_others = any(_is_ruled_out(part) or re.search(rb"[.:]|\d{4}-", _text(part)) for part in parts)
        has_length = re.fullmatch(rb"[1-9]\d{1,8}", _text(parts[0])) and parts[0].first.itemsize == widths[0]
        has_others |= len(parts) == 2 and widths[0] != widths[1] and not has_length
        return not has_others and (vouched or widths[-2] <= _WIDEST_GROUP)
    if not alphabet or any(guards.counts_up(part.first) for part in (parts[0], parts[-1])):
        return False
    if alphabet == "values":
        return all(alphabet_of(part) == "values" for part in parts) and (vouched or len(parts) > MOST_PARTS)
    return alphabet == "decimal" or (widths[0] == widths[-1] and (vouched or widths[0] <= _WIDEST_GROUP))


def span_of(table: Named, first: int, last: int) -> Named:
    """Returns a table's columns `first` to `last`, counted from 1, as one run. Its last row may end early."""

    def pick(cells: Any) -> Piece:
        piece = table.pick(cells)
        starts, ends = (np.searchsorted(piece.places, piece.places, side) for side in ("left", "right"))
        may_be_short = (ends == ends.size) & (ends - starts < width) & (last >= width)
        if (odd := (ends - starts != width) & ~may_be_short).any():
            raise piece.error(odd.argmax(), f"a value is missing or extra, as the table has {width} columns")
        return piece.where(np.isin(np.arange(starts.size) - starts, range(first - 1, min(last, width))))

    width, parts = len(table.parts), table.parts[first - 1 : last]
    if not parts or table.array is not None or parts[0].kind != "column":
        raise KeyFileError("a range for --column needs a table in text, with those columns")
    return replace(table, first=np.column_stack([part.first for part in parts]).ravel(), pick=pick, parts=())


def _choices(arrays: Sequence[Named]) -> list[Named]:
    """Returns what --column counts: a file's arrays, if it has several, and then their columns."""
    return [*dict.fromkeys([*(arrays if arrays[1:] else ()), *leaves(arrays)])]


def chosen(arrays: Sequence[Named], wanted: Sequence[str], count: int, format: str) -> list[Named]:
    """Returns `count` keys' arrays: those that are `wanted` by --column, or else the only ones possible."""
    among, found = _choices(arrays), list[Named]()
    if len(among) < count:
        raise KeyFileError(ONE_KEY_ONLY)
    for name in wanted:
        whole = [] if name.isdecimal() else names.matches(name, arrays)
        if (span := re.fullmatch(r"([1-9]\d*)-(\d+)", name)) and not arrays[1:]:
            found.append(span_of(arrays[0], int(span[1]), int(span[2])))
        else:
            array = whole[0] if len(whole) == 1 else names.named_by(name, among, "--column")
            found += [array] if _is_run(array, format) else _unasked([array], arrays, 1, format)
    if len({*found}) < len(found):
        raise KeyFileError("both sides name the same column; give --column two different ones")
    return found or _unasked(arrays, arrays, count, format)


def _unasked(arrays: Sequence[Named], all_arrays: Sequence[Named], count: int, format: str) -> list[Named]:
    arrays = [each for each in arrays if not _is_remark(each)] or arrays
    runs = [each for each in arrays if len(arrays) >= count and _is_run(each, format)]
    readings = [part for each in arrays for part in ([each] if each in runs else leaves([each]))]
    if len(readings) == 1 and guards.holds_bases(readings[0]):
        raise KeyFileError("it holds bases, and no key; --basis-column reads them from beside the bits")
    is_doubtful = _is_public(readings[0]) or (all_arrays[1:] and names.is_about_a_key(readings[0].name))
    if len(readings) == 1 == count and not is_doubtful:
        return readings
    # --format widens the choice only if no array shows an alphabet by itself.
    if found := only_reading(readings, count) or only_reading(readings, count, format):
        return found
    if all(map(_is_public, keys := [each for each in readings if _may_be_key(each, format)])):
        guards.refuse_other_numbers(readings)
    among = [*dict.fromkeys([*_choices(all_arrays), *readings])]
    how = "choose one with --column" if count == 1 else "give --column twice, Alice's first"
    is_bare = not (all_arrays[1:] or any(each.name or each.array is not None for each in keys))
    if count == 1 and keys[1:] and is_bare:
        alphabet = (alphabet_of(keys[0], format) or "text").replace("values", "text")
        span = f"--column {among.index(keys[0]) + 1}-{among.index(keys[-1]) + 1}" * (keys[0].kind == "column")
        flag = f"--format {alphabet}" if _is_run(arrays[0], alphabet) else span
        how += f". Only if they are all one key, row after row, give {flag}" * bool(flag)
    listed = [each for each in readings if each in keys or _may_be_outcomes(each)] or readings
    raise KeyFileError(f"its key may be {listed[0].kind} {names.listing(listed, among)}; {how}")
