"""What an array's name says that it holds, and which array a flag names."""

import re
from collections.abc import Sequence

from keymend.keyfiles.arrays import Named
from keymend.keyfiles.base import KeyFileError, quoted

SIDES = {"alice", "a"}, {"bob", "b"}
WORDS = {"bases": {"basis", "bases", "base"}, "bits": {"bit", "bits", "key", "keys"}}
WORDS |= {"pulses": {"pulse", "pulses"}, "intensities": {"intensity", "intensities"}}
CLICK_WORDS = {"detected", "detection", "click", "clicks", "clicked", "lost", "valid"}
# These name what the sites tell each other in public. It is often 0 or 1, like a key.
PUBLIC_WORDS = CLICK_WORDS | {"sifted", "sift", "kept", "keep", "match", "same", "equal", "error", "errors"}
PUBLIC_WORDS |= {"flag", "mask", "test", "decoy", "channel", "ch", "detector", *WORDS["intensities"]}

# These words may stand beside one of `WORDS`, and leave its meaning as it is.
_FILLERS = {"number", "no", "id", "index", "value", "sent", "measured", "raw", "sifted", "s"}.union(*SIDES)
# REMARKS also matches a lack of a name, as remarks beside a table often have no header.
_WORD, REMARKS = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])"), re.compile(r"(?i)((remark|comment|note)s?)?$")
_IDS = "id|[ug]uid|session|index|seq|addr(ess)?|offset|epoch|time(stamp)?|date|pulse|serial|number|no"
_ABOUT_A_KEY = re.compile(f"(?i){_IDS}|hash|sha|md|crc|checksum|digest|commit|len(gth)?|size|count")


def words_of(name: str) -> set[str]:
    return {word.casefold() for word in _WORD.findall(name)}


def is_about_a_key(name: str) -> bool:
    """Says whether this names a key's id, hash or the like, which may look like a key."""
    return any(map(_ABOUT_A_KEY.fullmatch, _WORD.findall(name)[-1:]))


def may_name_array(comment: str, but_for: str) -> bool:
    """Says whether a comment may be the name of the values below it, as Octave and NumPy write one."""
    known = PUBLIC_WORDS.union(*WORDS.values(), {"name", "alice", "bob"})
    return comment.strip() != but_for and (len(comment) == 1 or bool(words_of(comment) & known))


def is_called(array: Named, kind: str) -> bool:
    """Says whether an array's name means that kind and nothing else: `alice_bit` does, `bit_error` not."""
    words = words_of(array.name)
    named = bool(words & WORDS[kind]) and words <= WORDS[kind] | _FILLERS
    return named and not (kind == "bits" and is_about_a_key(array.name))


def is_of(array: Named, site: int) -> bool:
    """Says whether an array, or its sheet or group, is named for Alice (0) or for Bob (1)."""
    return bool(SIDES[site] & (words_of(array.name) | (words_of(array.path) - {"a", "b"})))


def shown(array: Named, among: Sequence[Named]) -> str:
    """Returns the shortest name that a flag takes for it. What may be key is shown as a number instead."""
    for name in array.name, array.path:
        is_plain = re.fullmatch(r"[^\W\d][\w ./-]*", name) and quoted(name) == repr(name)
        if is_plain and len(matches(name, among)) == 1:
            return f'"{name}"' if " " in name else name
    return str(among.index(array) + 1)


def place(array: Named, among: Sequence[Named]) -> str:
    return f"{array.kind} {shown(array, among)}"


def listing(arrays: Sequence[Named], among: Sequence[Named]) -> str:
    return ", ".join(shown(each, among) for each in arrays[:24]) + ", ..." * (len(arrays) > 24)


def matches(wanted: str, arrays: Sequence[Named]) -> list[Named]:
    """Finds arrays by their path or its end, whatever the letter case or the signs between the words.

    A number that is no array's name counts them from 1.
    """

    def plain(path: str) -> str:
        return "/" + re.sub(r"[\s_-]+", "", path.casefold().replace(".", "/")).strip("/")

    if wanted.isdecimal() and not any(each.name == wanted for each in arrays):
        return [*arrays[int(wanted) - 1 : int(wanted)]]
    whole = [each for each in arrays if each.path == wanted]
    return whole or [each for each in arrays if each.path and plain(each.path).endswith(plain(wanted))]


def named_by(wanted: str, arrays: Sequence[Named], flag: str) -> Named:
    """Returns the array that a flag names."""
    if len(found := matches(wanted, arrays)) != 1:
        problem = f"{len(found)} columns named" if found else "no column"
        raise KeyFileError(f"it has {problem} {wanted!r}; give {flag} one of: {listing(arrays, arrays)}")
    return found[0]
