"""Which of a file's columns, rows or members hold the keys."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

from keymend.keyfiles.base import KeyFileError

ALPHABETS = "text", "hex", "base64", "decimal"

_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])")
_ABOUT_A_KEY = re.compile(
    r"(?i)id|[ug]uid|session|index|seq|addr(ess)?|offset|epoch|time(stamp)?|date"
    r"|hash|sha|md|crc|checksum|digest|commit|len(gth)?|size|count"
)
BASIS_WORDS = {"basis", "bases"}
KEY_WORDS = {"bit", "bits", "key"}
SIDES = {"alice", "a"}, {"bob", "b"}
CLICK_WORDS = {"detected", "click", "clicks", "clicked", "lost", "valid"}
# These name what the sites tell each other in public. It is often 0 or 1, like a key.
PUBLIC_WORDS = CLICK_WORDS | {"sifted", "kept", "keep", "match", "same", "equal", "error", "flag", "mask"}


def words_of(name: str) -> set[str]:
    return {word.casefold() for word in _WORD.findall(name)}


def is_about_a_key(name: str) -> bool:
    """Such as its id or hash, which may look like one."""
    return any(map(_ABOUT_A_KEY.fullmatch, _WORD.findall(name)[-1:]))


def is_public(name: str) -> bool:
    """Says whether this names a public flag, as `sifted` and `bit_error` do, and `sifted_key` does not."""
    words = words_of(last_of(name))
    return bool(words & (PUBLIC_WORDS - {"sifted"} if words & KEY_WORDS else PUBLIC_WORDS))


def with_rivals(
    names: Sequence[str], of_keys: Sequence[int], cells: Callable[[int], Sequence[object]]
) -> list[int]:
    """Returns the columns of bits and, if there is only one, any others that could hold the outcomes."""
    others = [at for at in range(len(names)) if len(of_keys) == 1 and at not in of_keys]
    return [*of_keys, *(at for at in others if _is_rival(names[at], cells(at), names[of_keys[0]]))]


def _is_rival(name: str, cells: Sequence[object], of_bits: str) -> bool:
    """Says whether a column could hold the outcomes, in another coding than that of the column `of_bits`.

    Counters and times cannot, since they hardly ever fall. Nor can a column that is named for ids or bases.
    """
    if words_of(last_of(of_bits)) & KEY_WORDS or is_about_a_key(name) or words_of(name) & BASIS_WORDS:
        return False
    try:
        numbers = [float(str(cell).replace(",", ".")) for cell in cells]
    except ValueError:
        return 1 < len({*cells}) <= 4 < len(cells)
    return 20 * sum(after < before for before, after in pairwise(numbers)) > len(numbers)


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
        listed = listing(names)
        if self.count > len(names):
            raise one_key_only()
        if self.wanted:
            chosen = [_named(column, names) for column in self.wanted]
            if len(set(chosen)) < len(chosen):
                raise KeyFileError("both sides name the same column; give --column two different ones")
            return chosen
        if self.count == 1 == len(of_keys) and not (names[1:] and is_public(names[of_keys[0]])):
            return list(of_keys)
        if self.count == 2 and (sides := _sides(names, of_keys)):
            return sides
        how = "choose one with --column" if self.count == 1 else "give --column twice, Alice's first"
        raise KeyFileError(f"it has {len(names)} {parts} ({listed}); {how}")


def one_key_only() -> KeyFileError:
    return KeyFileError("it holds one key, with no columns to choose from; give a file for each side")


def listing(names: Sequence[str]) -> str:
    """What was taken for a name could be key, and is shown by its number."""
    shown = (
        "" if re.search(r"[0-9a-fA-F]{8}|[A-Za-z0-9+]{20}|[\w+/]{43}", name) else name[:60]
        for name in names[:24]
    )
    more = ", ..." if len(names) > 24 else ""
    return ", ".join(name or str(number) for number, name in enumerate(shown, 1)) + more


def _sides(names: Sequence[str], of_keys: Sequence[int]) -> list[int]:
    exact = [
        [at for at, name in enumerate(names) if last_of(name).casefold() == side] for side in ("alice", "bob")
    ]
    of_keys = [at for at in of_keys if not words_of(names[at]) & BASIS_WORDS]
    within = [[at for at in of_keys if words_of(names[at]) & side] for side in SIDES]
    for alices, bobs in exact, within if len(of_keys) == 2 else exact:
        if len(alices) == len(bobs) == 1 and alices != bobs:
            return alices + bobs
    return []


def last_of(name: str) -> str:
    """A column's name, without its sheet's or its group's."""
    return re.split(r"[/.](?=[^\W\d])", name)[-1].strip()


def places_of(wanted: str, names: Sequence[str]) -> list[int]:
    """By a whole name, or else by a number from 1, or by the end of a path."""
    plain, names = (
        wanted.strip().strip("/").casefold(),
        [name.strip().strip("/").casefold() for name in names],
    )
    if plain.isdecimal() and plain not in names:
        return [int(plain) - 1] if 1 <= int(plain) <= len(names) else []
    ends = [at for at, name in enumerate(names) if name.endswith((f"/{plain}", f".{plain}"))]
    return [at for at, name in enumerate(names) if name == plain] or ends


def _named(column: str, names: Sequence[str]) -> int:
    if len(found := places_of(column, names)) != 1:
        problem = f"{len(found)} columns named" if found else "no column"
        raise KeyFileError(
            f"it has {problem} {column!r}; give --column a name or a number, from 1, of: {listing(names)}"
        )
    return found[0]
