"""Keys in JSON: the members of an object, or of a list of records, which may come one a line."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from keymend.keyfiles.arrays import Named
from keymend.keyfiles.base import LONGEST_CELL, Array, Found, KeyFileError, Source, at_line
from keymend.keyfiles.cells import is_long_key
from keymend.keyfiles.choice import Request, is_about_a_key, words_of
from keymend.keyfiles.encoding import COMMENT, Chunk, whole_text
from keymend.keyfiles.runs import alphabet_of, read_text

_OPENING = re.compile(rb'\s*(?:\[\s*)?\{\s*["}]')
_LONGEST_HASH = 64


def json_in(source: Source, encoding: str, head: bytes, most_bytes: int = 64 << 20) -> bytes | None:
    """The whole text, if `head` opens an object or a list of them."""
    if not _OPENING.match(COMMENT.sub(b"", head)):
        return None
    return re.sub(rb"(?m)^[ \t]*(?:#|//|```).*", b"", whole_text(source, encoding, most_bytes))


def members_in(text: bytes) -> dict[str, list[Any]]:
    """Each one's value in every record."""
    members: dict[str, list[Any]] = {}
    try:
        for document in _documents(text.decode(errors="replace")):
            _collect(document, "", members)
    except json.JSONDecodeError as error:
        raise at_line(error.lineno, f"it is not valid JSON at character {error.colno}: {error.msg}") from None
    except (RecursionError, ValueError):
        raise KeyFileError("it is not valid JSON") from None
    return members


def arrays_in(members: dict[str, list[Any]]) -> list[Named]:
    def load(values: list[Any]) -> Array:
        if isinstance(value := values[0] if len(values) == 1 else values, str):
            return np.array(value)
        with suppress(ValueError):
            cells = np.array(value, object)
            numbers = np.array(value) if {*map(type, cells.ravel())} <= {bool, int, float} else cells
            return cells.astype(f"U{LONGEST_CELL}") if numbers.dtype == object else numbers
        return np.array("")  # its rows differ in length

    return [Named.of(name, load(values)) for name, values in members.items()]


def read_json(text: bytes, request: Request) -> Found:
    members = members_in(text)
    texts = ["\n".join(map(_as_text, values)).encode() for values in members.values()]
    names = [*members]
    of_keys = [at for at, name in enumerate(names) if _may_be_key(members[name]) and not is_about_a_key(name)]
    if any(alphabet_of(texts[at]) == "text" for at in of_keys):
        of_keys = [at for at in of_keys if not is_hash(names[at], texts[at])]
    last_names = [name.rpartition(".")[2] for name in names]
    chosen = request.choose(last_names if len({*last_names}) == len(names) else names, of_keys, "members")
    return Found.joined([read_text(Chunk(texts[at], 1), request.one_key) for at in chosen], "in JSON")


def is_hash(name: str, text: bytes) -> bool:
    """Beside bits, a short string of bytes is, unless it is called a key."""
    return alphabet_of(text) != "text" and len(text) <= _LONGEST_HASH and "key" not in words_of(name)


def _documents(text: str) -> Iterator[Any]:
    decoder, at = json.JSONDecoder(object_pairs_hook=tuple), len(text) - len(text.lstrip())
    while at < len(text):
        document, at = decoder.raw_decode(text, at)
        yield document
        at += len(text[at : at + 4096]) - len(text[at : at + 4096].lstrip())


def _collect(value: Any, name: str, members: dict[str, list[Any]]) -> None:
    if isinstance(value, tuple):
        if len({inner for inner, _ in value}) < len(value):
            raise KeyFileError("an object in it has two members of one name; rename one")
        for inner, member in value:
            _collect(member, f"{name}.{inner}" if name else inner, members)
    elif isinstance(value, list) and value and isinstance(value[0], tuple):
        for record in value:
            _collect(record, name, members)
    else:
        members.setdefault(name, []).append(value)


def _as_text(value: Any) -> str:
    if isinstance(value, list) and value and all(isinstance(each, str) and len(each) > 1 for each in value):
        return "\n".join(value)
    return (
        value
        if isinstance(value, str) and value
        else json.dumps(value).removeprefix("[").removesuffix("]") or "null"
    )


def _may_be_key(values: list[Any]) -> bool:
    first = values[0]
    if isinstance(first, str) and is_long_key(first.encode(errors="replace")):
        return len(first) * len(values) >= 32
    return isinstance(first, list) or (
        len(values) >= 16 and all(each in (0, 1, "0", "1") for each in values[:16])
    )
