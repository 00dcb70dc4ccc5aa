"""Which of a file's columns, rows or members hold the keys."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass

from keymend.keyfiles.base import KeyFileError

ALPHABETS = "text", "hex", "base64", "decimal"

_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])")
_ABOUT_A_KEY = {
    *(
        "id",
        "uuid",
        "guid",
        "session",
        "index",
        "seq",
        "address",
        "addr",
        "offset",
        "epoch",
        "time",
        "timestamp",
    ),
    *("date", "hash", "sha", "md", "crc", "checksum", "digest", "commit", "length", "len", "size", "count"),
}
SIDES = {"alice", "a"}, {"bob", "b"}


def words_of(name: str) -> set[str]:
    return {word.casefold() for word in _WORD.findall(name)}


def is_about_a_key(name: str) -> bool:
    """Such as its id or hash, which may look like one."""
    return any(word.casefold() in _ABOUT_A_KEY for word in _WORD.findall(name)[-1:])


@dataclass(frozen=True)
class Request:
    """`count` is 2 for both sides from one file."""

    format: str = "auto"
    wanted: Sequence[str] = ()
    count: int = 1

    @property
    def checked(self) -> bool:
        """Naming the alphabet waives the doubts about how it is laid out."""
        return self.format not in ALPHABETS

    @property
    def chooses(self) -> bool:
        return bool(self.wanted) or self.count > 1

    @property
    def one_key(self) -> Request:
        """For a part that has been chosen."""
        return Request(self.format)

    def choose(self, names: Sequence[str], of_keys: Sequence[int], parts: str = "columns") -> list[int]:
        """Indices: those wanted, by name or from 1, or the only ones that can be meant."""
        listed = ", ".join(_shown(name) or str(number) for number, name in enumerate(names[:12], 1))
        if self.count > len(names):
            raise one_key_only()
        if self.wanted:
            chosen = [_named(column, names, listed) for column in self.wanted]
            if len(set(chosen)) < len(chosen):
                raise KeyFileError("both sides name the same column; give --column two different ones")
            return chosen
        if self.count == 1 == len(of_keys):
            return list(of_keys)
        if self.count == 2 and (sides := _sides(names, of_keys)):
            return sides
        how = "choose one with --column" if self.count == 1 else "give --column twice, Alice's first"
        raise KeyFileError(f"it has {len(names)} {parts} ({listed}); {how}")


def one_key_only() -> KeyFileError:
    return KeyFileError("it holds one key, with no columns to choose from; give a file for each side")


def _shown(name: str) -> str:
    """What was taken for a name could be key."""
    return "" if re.search(r"[0-9a-fA-F]{8}|[\w+/]{30}", name) else name[:30]


def _sides(names: Sequence[str], of_keys: Sequence[int]) -> list[int]:
    exact = [
        [at for at, name in enumerate(names) if name.strip().casefold() == side] for side in ("alice", "bob")
    ]
    within = [[at for at in of_keys if words_of(names[at]) & side] for side in SIDES]
    for alices, bobs in exact, within if len(of_keys) == 2 else exact:
        if len(alices) == len(bobs) == 1 and alices != bobs:
            return alices + bobs
    return []


def _named(column: str, names: Sequence[str], listed: str) -> int:
    found = [at for at, name in enumerate(names) if name.strip().casefold() == column.strip().casefold()]
    if len(found) > 1:
        raise KeyFileError(f"it has {len(found)} columns named {column!r}; give --column a number, from 1")
    if not found and not (column.isdecimal() and 1 <= int(column) <= len(names)):
        raise KeyFileError(
            f"it has no column {column!r}; give --column a name or a number, from 1, of: {listed}"
        )
    return found[0] if found else int(column) - 1
