"""Loads text that a program has printed: lists, labelled values, Python's bytes, and dumps."""

import ast
import re
import warnings
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from keymend.keyfiles import layout, table
from keymend.keyfiles.arrays import Named, named_array
from keymend.keyfiles.base import NoBitsError, Source, at_line
from keymend.keyfiles.text import LABEL, Text, without_comments

# A part opens with a list or a literal, after any call such as numpy.array(, or else with a label alone.
_LIST = rb"""(?P<list>\[|(?<=\()(?=["']))(?=\s*(?:[-+.\d\['"]|[hv][ ,]+[hv]\b|true|false|np\.|n[aou]))"""
_LITERAL = rb"""(?P<literal>b'.*'|b".*")\)?,?[ \t]*$"""
_VALUE = rb"(?:[a-z_][\w.]*\()?(?:%b|%b)" % (_LIST, _LITERAL)
_OPENING = re.compile(rb"(?mi)^(?:%b)?[ \t]*(?:%b|(?(label)|(?!)))" % (LABEL, _VALUE))
_LIST_ENDS = {False: re.compile(rb"[\]\[]|\)(?<=['\"]\))"), True: re.compile(rb"\]\s*,?\s*\]")}
_AFTER_A_LIST = re.compile(rb"(?:,\s*shape=\([\d, ]*\))?(?:,\s*dtype=[\w.<>'|]+)?[),;]*")
_NUMPY_SCALAR = re.compile(rb"np\.(?:(True|False)_|\w+\(([^()]+)\))")
_MOST_PARTS = 1000
# A dump's first line has the address 0, and then groups of digits, perhaps with a gap in their middle.
_GROUPS = rb"(?P<bytes>(?P<group>[0-9a-f]{2,64})(?: [0-9a-f]{2,8}\b)*(?: (?: [0-9a-f]{2}){8})?)"
_FIRST_LINE = re.compile(rb"(?im)^(?:0x)?(?P<address>0{4,16})(?P<colon>:?) +" + _GROUPS)
_AGAIN = "make the dump again with xxd, or with od -v -tx1"


def _openings(data: bytes) -> Iterator[re.Match[bytes]]:
    """Yields where each part opens. A label with a short value is a remark, and opens none."""
    for found in _OPENING.finditer(data):
        rest = without_comments(data[found.end() : found.end() + 4096].partition(b"\n")[0])
        mostly_bits = rest.count(b"0") + rest.count(b"1") >= max(0.7 * len(rest), 7) and b"." not in rest
        if found.lastgroup != "label" or not rest.strip() or layout.holds_key(rest) or mostly_bits:
            yield found


def is_printed(head: bytes) -> bool:
    """Says whether a text has parts. Labels such as "block 1", "block 2" and so on are a table's column."""
    labels = [re.sub(rb"\d+", b"", found["label"] or b"") for found in _openings(head)]
    return bool(labels) and not (labels[-1] and labels.count(labels[-1]) > 2)


def load_printed(text: Text) -> Iterator[Named]:
    """Yields an array for each list, literal or label, and for any values that stand between them."""
    data, done, line, name = text.whole(), 0, 1, ""
    for count, found in enumerate(_openings(data)):
        if found.start() < done:
            continue  # This is a line within a list.
        if count > _MOST_PARTS:
            raise at_line(line, f"it has over {_MOST_PARTS} lists or labels; save one table, or one list")
        yield from _values(data[done : found.start()], name, line)
        line += data.count(b"\n", done, found.start())
        done, name = found.end(), (found["label"] or b"").decode().strip()
        if found.lastgroup != "label":
            array, done = (_literal if found["literal"] else _list)(found, name, line)
            line, name = line + data.count(b"\n", found.start(), done), ""
            yield array
    yield from _values(data[done:], name, line)


def _values(data: bytes, name: str, line: int) -> Iterator[Named]:
    with suppress(NoBitsError):
        yield table.read_table(Text(Source(data), first_line=line), name)


def _literal(found: re.Match[bytes], name: str, line: int) -> tuple[Named, int]:
    with suppress(ValueError, SyntaxError), warnings.catch_warnings(action="error"):
        if isinstance(data := ast.literal_eval(found["literal"].decode()), bytes):
            return named_array(name, np.frombuffer(data, np.uint8), "bytes"), found.end()
    raise at_line(line, "it is not a whole bytes literal of Python's; print it again")


def _list(found: re.Match[bytes], name: str, line: int) -> tuple[Named, int]:
    """Returns a list, and where it ends. Lists in a list, or MATLAB's rows, become the rows of a table."""
    data, start = found.string, found.end()
    nested = data[start : start + 4096].lstrip().startswith(b"[")
    if not (end := _LIST_ENDS[nested].search(data, start)) or end[0] == b"[":
        raise at_line(line, "the list that opens here is not closed, so it may be cut short; save it again")
    values = _NUMPY_SCALAR.sub(rb"\1\2", without_comments(data[start : end.start()]))
    rows = re.sub(rb"\] *,?", b";", values.translate(bytes.maketrans(b"\n[", b"  "))) if nested else values
    text = Text(Source(re.sub(rb";\n?", b"\n", rows)), first_line=line)
    text = text._replace(first_line=1, unit="row") if re.search(rb";(?!\n)", rows) else text
    after = _AFTER_A_LIST.match(data, end.end()) or end
    return table.read_table(text, name, wraps=b";" not in rows), after.end()


def is_dump(head: bytes) -> bool:
    """Says whether one of the first lines starts with an address that cannot be a group of digits."""
    found = _FIRST_LINE.search(b"\n".join(head.split(b"\n")[:8]))
    # Numbered lines look much the same, but have few groups, and no text beside them.
    is_wide = found and (found["bytes"].count(b" ") > 4 or re.match(rb"  +[^\s#]", head[found.end() :]))
    return bool(found and is_wide and (found["colon"] or len(found["address"]) != len(found["group"])))


def load_dump(text: Text) -> list[Named]:
    """Returns the bytes of a dump, as from xxd. Its addresses must count them, and any text spell them."""
    data, first, bases = bytearray(), None, {8, 10, 16}
    for number, line in enumerate(text.whole().split(b"\n"), 1):
        first = first or _FIRST_LINE.match(line)
        if not without_comments(line).strip() or not (first or layout.holds_key(line)):
            continue
        address = first and line[slice(*first.span("address"))].upper().lstrip(b"0").decode(errors="replace")
        bases = {base for base in bases if np.base_repr(len(data), base).lstrip("0") == address}
        if not (first and bases) or (row := _bytes_in(line, first)) is None:
            raise at_line(number, f"its address, bytes and text do not agree; {_AGAIN}")
        if len(first["group"]) > 2 and not (first["colon"] or first.string[first.end() :].strip()):
            raise at_line(number, f"it is a dump in words, whose bytes may be swapped; {_AGAIN}")
        data += row
    return [named_array("", np.frombuffer(data, np.uint8), "bytes")]


def _bytes_in(line: bytes, first: re.Match[bytes]) -> bytes | None:
    """Returns the bytes that stand where those of the first line do, or None if they are not sound."""
    digits, spelling = line[first.start("bytes") : first.end()], line[first.end() :].strip()
    with suppress(ValueError):
        is_binary = len(first["group"]) == 8 and not first["bytes"].strip(b"01 ")
        row = bytes(int(each, 2) for each in digits.split()) if is_binary else bytes.fromhex(digits.decode())
        return row if not spelling or re.sub(rb"\W", b"", spelling) == re.sub(rb"\W", b"", row) else None
    return None
