"""Keys among a file's named arrays. A sheet or a string is read as the text that it is."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from keymend.common.bits import MAX_BLOCK_BITS, BitString
from keymend.keyfiles.arrays import Named
from keymend.keyfiles.base import TOO_MANY_BITS, Array, Found, KeyFileError
from keymend.keyfiles.cells import holds_key
from keymend.keyfiles.choice import Request, is_about_a_key, listing, places_of, with_rivals
from keymend.keyfiles.grid import runs_of
from keymend.keyfiles.records import is_hash
from keymend.keyfiles.states import SIGNS, explained

_SHORTEST = 16  # anything shorter is a remark on the key

ReadText = Callable[[bytes, Request], Found]


def read_members(members: Sequence[Named], request: Request, read_text: ReadText) -> Found:
    of_keys = [at for at, each in enumerate(members) if not members[1:] or _may_be_key(each)]
    if any(members[at].text is None for at in of_keys):
        of_keys = [
            at for at in of_keys if not ((text := members[at].text) and is_hash(members[at].name, text))
        ]
    picks = [_pick(wanted, members, of_keys) for wanted in request.wanted]
    if not picks and len(of_keys) != 1:
        picks = [
            (at, "") for at in request.choose([each.name for each in members], of_keys, "arrays or sheets")
        ]
    if not picks or (len(picks) == 2 and picks[0][0] == picks[1][0]):
        wanted = [inner for _, inner in picks if inner]
        if picks and len(wanted) < 2:
            raise KeyFileError("both sides name the same array; give --column two different ones")
        return _read(
            members[picks[0][0] if picks else of_keys[0]], replace(request, wanted=wanted), read_text
        )
    parts = [
        _read(members[at], Request(request.format, [inner] * bool(inner)), read_text) for at, inner in picks
    ]
    return Found.joined(parts, "")


def _may_be_key(member: Named) -> bool:
    text = member.text
    return not is_about_a_key(member.name) and (holds_key(text) if text else member.like.size >= _SHORTEST)


def _pick(wanted: str, members: Sequence[Named], of_keys: Sequence[int]) -> tuple[int, str]:
    """A member, and what is wanted within it."""
    names = [member.name for member in members]
    if not places_of(wanted, names) or (wanted.isdecimal() and not members[1:]):
        for at, name in enumerate(names):
            if name and wanted.casefold().startswith((f"{name}/".casefold(), f"{name}.".casefold())):
                return at, wanted[len(name) + 1 :]
        columns = {at: runs_of([members[at]]) for at in of_keys}
        holders = [at for at in of_keys if places_of(wanted, [run.name for run in columns[at]])]
        if len(of_keys) == 1 or (len(holders) == 1 and not wanted.isdecimal()):
            return (holders or of_keys)[0], wanted
    return Request(wanted=[wanted]).choose(names, [])[0], ""


def _read(member: Named, request: Request, read_text: ReadText) -> Found:
    if not member.text and any(run.like.ndim > 1 or run.like.dtype.kind in "VMm" for run in member.runs()):
        shape = member.like.shape
        raise KeyFileError(
            f"it is an array of {member.like.dtype} with shape {shape}; save the key in one dimension"
        )
    try:
        found = read_text(member.text, request) if member.text else _read_runs(member, request, read_text)
    except KeyFileError as error:
        path = f", as {member.name}/NAME" * (bool(member.name) and str(error).endswith(("--column", "first")))
        raise type(error)(f"{listing([member.name]) + ': ' if member.name else ''}{error}{path}") from None
    return replace(found, form=f"{member.name[:60]} {found.form}".strip())


def _read_runs(member: Named, request: Request, read_text: ReadText) -> Found:
    if (runs := member.runs()) and runs[0].like.size > MAX_BLOCK_BITS:
        raise KeyFileError(TOO_MANY_BITS)
    of_bits = [at for at, run in enumerate(runs) if not runs[1:] or _mostly_bits(run.values[:4096])]
    of_bits = with_rivals([run.name for run in runs], of_bits, lambda at: runs[at].values[:1000].tolist())
    try:
        chosen = request.choose([run.name[len(member.name) :].lstrip(".") for run in runs], of_bits)
        return Found.joined([_key_of(runs[at].values, request, read_text) for at in chosen], "")
    except KeyFileError as error:
        raise explained(error, [run.values for run in runs]) from None


def _mostly_bits(values: Array) -> bool:
    """A stray value does not disqualify them: it is reported when they are read."""
    bits = np.isin(values, [b"0", b"1", b"H", b"V"] if values.dtype.kind == "S" else [-1, 0, 1])
    return bool(100 * bits.sum() >= 99 * values.size)


def _key_of(values: Array, request: Request, read_text: ReadText) -> Found:
    if values.dtype.kind == "S":
        return read_text(b"\n".join(cell or b'""' for cell in values.tolist()), request.one_key)
    signed = values.dtype.kind in "if" and np.count_nonzero(values == -1) > np.count_nonzero(values == 0)
    ones = values == (-1 if signed else 1)
    if not (sound := ones | (values == int(signed))).all():
        may_be_packed = values.dtype == np.uint8 and request.format == "npy"
        advice = "; if these are packed bytes, give --format packed" * may_be_packed
        raise KeyFileError(
            f"element {sound.argmin()} is neither {'+1 nor -1' if signed else '0 nor 1'}{advice}"
        )
    return Found([BitString.pack(ones.view(np.uint8))], f"with {SIGNS}" if signed else "")
