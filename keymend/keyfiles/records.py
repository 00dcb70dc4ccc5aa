"""Keys in JSON: the members of an object, or of a list of records, which may come one a line."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from typing import Any

from keymend.keyfiles.base import Found, KeyFileError
from keymend.keyfiles.cells import is_long_key
from keymend.keyfiles.choice import Request, is_about_a_key, words_of
from keymend.keyfiles.encoding import Chunk
from keymend.keyfiles.runs import alphabet_of, read_text

MAX_JSON_BYTES = 64 << 20
OPENING = re.compile(rb'\s*(?:\[\s*)?\{\s*["}]')
_LONGEST_HASH = 64


def read_json(text: bytes, request: Request) -> Found:
    members: dict[str, list[Any]] = {}
    try:
        for document in _documents(text.decode(errors="replace")):
            _collect(document, "", members)
    except json.JSONDecodeError as error:
        raise KeyFileError(f"line {error.lineno}: it is not valid JSON: {error.msg}") from None
    except (RecursionError, ValueError):
        raise KeyFileError("it is not valid JSON") from None
    texts = ["\n".join(map(_as_text, values)).encode() for values in members.values()]
    names = [*members]
    of_keys = [at for at, name in enumerate(names) if _may_be_key(members[name]) and not is_about_a_key(name)]
    if any(alphabet_of(texts[at]) == "text" for at in of_keys):
        of_keys = [at for at in of_keys if not _is_hash(names[at], texts[at])]
    last_names = [name.rpartition(".")[2] for name in names]
    chosen = request.choose(last_names if len({*last_names}) == len(names) else names, of_keys, "members")
    return Found.joined([read_text(Chunk(texts[at], 1), request.one_key) for at in chosen], "in JSON")


def _is_hash(name: str, text: bytes) -> bool:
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
