"""Reads a file's key, has the guards look at it, and cuts it as the flags say."""

from pathlib import Path

import numpy as np

from keymend.common.bits import BitString
from keymend.inputs.judgement import pattern_in
from keymend.inputs.numbers import numbers_in
from keymend.keyfiles import alphabets, base, binary, choice, guards, loaders, names, writing
from keymend.keyfiles.arrays import Named, leaves
from keymend.keyfiles.base import Found, KeyFileError, Reading, naming
from keymend.keyfiles.values import spelt_out

_PANDAS = "its first row may be pandas' header; if so give --skip 1, and if it is key give --format csv"
_REVERSED = np.packbits(np.unpackbits(np.arange(256, dtype=np.uint8)), bitorder="little")


def read_raw(path: Path, reading: Reading, count: int = 1) -> Found:
    """Returns a file's key as it is stored. `count` is 2 for both sites' keys from one file."""
    with naming(path):
        source, format = base.source_of(path), reading.format
        # Our own packed keys need no flag, even those that happen to look like text.
        vouched = format in binary.BYTE_FORMATS or (format == "auto" and _is_our_output(path))
        is_literal = format == "packed" and source.head.isascii() and b"\\x" in source.head
        file = loaders.load(source, may_be_text=is_literal or not vouched)
        if format == "npy" and file.form not in ("npy", "npz"):
            raise KeyFileError("it lacks a valid .npy header; leave --format out")
        if not file.arrays and (reading.columns or count > 1):
            raise KeyFileError(choice.ONE_KEY_ONLY)
        found = _chosen(file, reading, count) if file.arrays else binary.read_bytes(source, reading, vouched)
        if format == "auto" and path.suffix.lower() == ".hex" and not found.bytewise:
            raise KeyFileError("it is named .hex but does not look it; give --format hex or --format text")
        for key in found.keys:
            if seen := numbers_in(key.data):
                raise KeyFileError(f"it seems to hold {seen[0]}, as {seen[1]}; {guards.REMEDIES[seen[0]]}")
            if found.bytewise and format in ("auto", "csv") and not vouched:
                guards.refuse_framed_bytes(key, found.form)
    patterns = (f"its bits are not random: {each}" for each in map(pattern_in, found.keys) if each)
    return found._replace(warnings=[*found.warnings, *patterns])


def finished(path: Path, found: Found, key: BitString, reading: Reading) -> BitString:
    """Returns one of the keys that were found, in its bit order, cut and inverted as the flags say."""
    with naming(path):
        if reading.bit_order == "lsb" and not found.bytewise:
            raise KeyFileError("--bit-order applies to bytes, packed or in hex, and these are single bits")
        octets, size = _REVERSED[key.octets()] if reading.bit_order == "lsb" else key.octets(), key.size
        if found.form == "packed" and not reading.bits and _is_our_output(path):
            text = (beside := writing.length_file(path)).read_bytes().strip()
            if not key.size - 8 < (size := int(text) if text.isdigit() else 0) <= key.size:
                raise KeyFileError(f"{beside.name} does not give its length; mend it, or give --bits")
        if size == 0:
            raise base.NoBitsError(base.EMPTY)
        if size < reading.skip + (reading.bits or 1):
            raise KeyFileError(f"it holds {size} bits, too few for --skip and --bits")
        base.check_length(size := reading.bits or size - reading.skip)
        octets = np.packbits(np.unpackbits(octets)[reading.skip :]) if reading.skip else octets
        return BitString.leading(~octets if reading.invert else octets, size)


def _is_our_output(path: Path) -> bool:
    return path != base.STDIN and writing.length_file(path).exists()


def _chosen(file: loaders.File, reading: Reading, count: int) -> Found:
    """Returns the key in a file's arrays or, if `count` is 2, Alice's and Bob's."""
    among = leaves(file.arrays)
    bases = {one: (names.shown(one, among), spelt_out(one).first) for one in among if guards.holds_bases(one)}
    # That a table is not sifted comes before any choice of its columns.
    in_a_table = [each for each in bases if each.kind in ("column", "row") and file.arrays[1:] == []]
    guards.require_sifted([bases[each] for each in in_a_table])
    arrays = choice.chosen(file.arrays, reading.columns, count, reading.format)
    keys, forms = zip(*(_read(each, reading.format) for each in arrays), strict=True)
    # Bases of another length than the key's are from before sifting.
    beside = [bases[each] for each in bases if each in in_a_table or _length(each) == keys[0].size]
    guards.require_sifted(beside)
    others = [each for each in among if each not in (*arrays, *bases)]
    for each in (parts := [each for each in arrays if each in among]):
        guards.require_clicks(each, others, among, by_name=True)
    if reading.format == "auto" and not reading.skip and guards.may_have_a_header(file.arrays[0], keys[0]):
        raise KeyFileError(_PANDAS)
    form = " and ".join(dict.fromkeys(forms))
    form = form if file.form == "text" else f"{file.form}, {form}".replace(", text", "")
    places = " and ".join(names.place(each, among) for each in parts if among[1:] or each.name)
    bytewise = not any(each.startswith("text") for each in forms)
    return Found([*keys], form + f" from {places}" * bool(places), bytewise, (), beside * (len(beside) == 1))


def _length(array: Named) -> int:
    return sum(piece.values.size for piece in spelt_out(array).pieces())


def _read(array: Named, format: str) -> tuple[BitString, str]:
    """Returns one array's key, and its alphabet in words."""
    base.check_length(0 if (whole := array.array) is None else whole.size)
    if array.kind == "bytes" or format == "packed":
        if whole is None or whole.dtype != np.uint8 or whole.ndim != 1:
            raise KeyFileError("--format packed needs a whole, one-dimensional array of uint8")
        return BitString(whole.tobytes(), 8 * whole.size), "packed"
    array.chunks()  # This refuses an array that cannot be read, before anything is said of its values.
    alphabet, vouched = alphabets.alphabet_of(array, format) or "values", format in alphabets.ALPHABETS
    if alphabet == "values":
        guards.refuse_other_numbers([array])
    key, form = alphabets.key_in(array, alphabet, vouched)
    if alphabet in ("text", "hex", "base64"):
        guards.refuse_odd_strings(array, alphabet, vouched)
    return key, form
