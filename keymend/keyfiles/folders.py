"""A folder of key files, one a block, and the journal by which a rerun carries on."""

import errno
import fcntl
import hashlib
import json
import os
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from keymend.common.bits import BitString
from keymend.common.files import sync_folder
from keymend.keyfiles.base import KeyFileError
from keymend.keyfiles.unfinished import final_name

JOURNAL_NAME = "blocks.jsonl"
_JOURNAL_VERSION = 2
_MEND = "mend it, or else delete both that line and its block's input file"
_KEEP = "Keep the other lines: they stop bits from being taken twice"
_ONE_FILE_EACH = "keep one site's keys in a folder, one file each"
_HEAD_BYTES, _FEWEST_HEAD_BITS = 64, 128
_SITE = re.compile(r"(?i)(?<![a-z])(?:alice|bob)(?![a-z])[-_. ]?|[-_. ](?:alice|bob)$")
_SUFFIX = re.compile(r"(?<=.)\.[A-Za-z][A-Za-z0-9]{0,6}$")


def block_name(path: Path) -> str:
    """The same for both sites' files: without the suffix, or the word alice or bob."""
    return _SITE.sub("", _SUFFIX.sub("", final_name(path))).strip(".") or "key"


def blocks_in(folder: Path) -> dict[str, Path]:
    """In the order of their numbers. A block has a file with a temporary name only if it has no other."""
    files = [path for path in folder.iterdir() if not (path.name.startswith(".") or path.is_dir())]
    lengths = {final_name(path) + ".bits" for path in files}
    blocks: dict[str, Path] = {}
    for temporary, path in sorted((final_name(path) != path.name, path) for path in files):
        if final_name(path) in lengths or path.name == JOURNAL_NAME:
            continue
        if (other := blocks.setdefault(block_name(path), path)) is not path and not temporary:
            raise KeyFileError(f"{other} and {path} would be the same block; {_ONE_FILE_EACH}")
    if not blocks:
        raise KeyFileError(f"{folder} holds no key files")
    return {name: blocks[name] for name in in_order([*blocks])}


def head_of(key: BitString) -> str | None:
    """Knows a block again if it has grown or been cut. Shorter ones could be alike by chance."""
    return hashlib.sha256(key.data[:_HEAD_BYTES]).hexdigest()[:12] if key.size >= _FEWEST_HEAD_BITS else None


def in_order(names: list[str]) -> list[str]:
    """Sorts names by the numbers in them, or as they are if all are qcrypto's epochs, which are in hex."""
    width = 0 if all(re.fullmatch("[0-9a-f]{8}", name) for name in names) else 20
    return sorted(names, key=lambda name: re.sub(r"[0-9]+", lambda number: number[0].zfill(width), name))


class Journal:
    """A line for each block that gave a key, and for each that began under a bound. It holds no key bits."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self.done: dict[str, dict[str, Any]] = {}
        self._taken: dict[str, str] = {}
        # For each bound, this has the longest length that earlier runs took it to be for.
        self.longest = Counter[float | None]()
        # For each name and digest, this has that length for an earlier attempt that may have made a key.
        self.pending = Counter[tuple[str, str]]()
        file.seek(0)
        *lines, torn = file.read().split(b"\n")
        for number, line in enumerate(lines, 1):
            try:
                entry = json.loads(line)
                if entry["version"] > _JOURNAL_VERSION:
                    raise KeyFileError(f"{file.name} is from a later release; upgrade")
                self._load(entry)
            except (ValueError, KeyError, TypeError):
                raise KeyFileError(f"{file.name}: line {number} is damaged; {_MEND}. {_KEEP}") from None
        file.truncate(file.tell() - len(torn))

    def _load(self, entry: dict[str, Any]) -> None:
        if "longest" in entry:
            bound, longest = entry["entropy_bits"], entry["longest"]
            self.pending[entry["name"], entry["input"]] = longest * entry["pending"]
        else:
            report = {**entry["report"]}
            # For a journal of format 1, the lengths of its finished blocks are all that is known.
            bound, longest = report.get("entropy_bits"), report["input_bits"] * (entry["version"] == 1)
            self.done[entry["name"]] = {"input": entry["input"], "report": report}
            # An earlier release wrote no heads, and its digest of the whole block must do.
            self.take(entry["name"], entry.get("heads", [entry["input"]]))
        self.longest[bound] = max(self.longest[bound], longest)

    def is_done(self, name: str, digest: str) -> bool:
        return name in self.done and self.done[name]["input"] == digest

    def take(self, name: str, marks: Sequence[str]) -> None:
        for mark in marks:
            self._taken.setdefault(mark, name)

    def taken_by(self, name: str, marks: Sequence[str]) -> str | None:
        """Another block with one of these marks, from this run or one that gave its key."""
        return next((other for mark in marks if (other := self._taken.get(mark, name)) != name), None)

    def record(self, name: str, digest: str, heads: Sequence[str], report: dict[str, Any]) -> None:
        """Notes a block as done. Its keys are staged by then, so a rerun can put them in place."""
        self._append(name=name, input=digest, heads=heads, report=report)

    def note_attempt(self, name: str, digest: str, bound: float, longest: int, *, pending: bool) -> None:
        """Notes the length that a block's bound is for, and whether a key may have been made with it."""
        self._append(name=name, input=digest, entropy_bits=bound, longest=longest, pending=pending)

    def _append(self, **fields: Any) -> None:
        self._file.write(json.dumps({"version": _JOURNAL_VERSION, **fields}).encode() + b"\n")
        self._file.flush()
        os.fsync(self._file.fileno())


@contextmanager
def journal_in(out: Path) -> Iterator[Journal]:
    path = out / JOURNAL_NAME
    try:
        with open(path, "a+b", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise KeyFileError(f"another run is writing to {out}; wait for it") from None
            sync_folder(out)
            yield Journal(file)
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            error.filename = error.filename or str(path)  # a failed write names no file
        raise
