"""Writes a key as packed bytes, text or .npy, keeping its exact length, and destroying no other key."""

import io
import os
import secrets
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, suppress
from itertools import product
from pathlib import Path

import numpy as np

from keymend.common.bits import BitString
from keymend.common.files import rename_new, sync_folder, write_atomically
from keymend.keyfiles.base import CHUNK_BYTES, KeyFileError

SUFFIXES = {"packed": ".bin", "text": ".txt", "npy": ".npy"}
_STAGED, _ELSEWHERE = ".staged", "choose another --out"
_IF_SAME = "If it was made of these same bits, keep that key, and do not submit them again"
_OTHERWISE = "Otherwise move it away and run this again, or give --force to destroy it"
_BE_QUICK = "Through a daemon be quick: it keeps the key only for result_seconds, five minutes by default"


def length_file(path: Path) -> Path:
    """Beside a packed key that ends in mid-byte, this holds its number of bits."""
    return path.with_name(path.name + ".bits")


def format_for(path: Path) -> str:
    return next((form for form, suffix in SUFFIXES.items() if path.suffix.lower() == suffix), "packed")


def prepare_output(path: Path, inputs: Iterable[Path]) -> None:
    """Finds out, before anything is disclosed, that the key can be written."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise KeyFileError(f"cannot make the folder {path.parent}: {error.strerror}; {_ELSEWHERE}") from None
    odd = any(each.exists() and not each.is_file() for each in (path, length_file(path)))
    if odd or not os.access(path.parent, os.W_OK):
        raise KeyFileError(f"cannot write a file at {path}; {_ELSEWHERE}")
    for source, written in product(inputs, (path, length_file(path))):
        if written.exists() and source.exists() and written.samefile(source):
            raise KeyFileError(f"{written} is an input, and would be overwritten; {_ELSEWHERE}")


class OutputError(KeyFileError):
    """Another file has an output's name. The other outputs of a folder can still be written."""


class Output:
    """The place for one key. The key is first staged beside it, with its length, and then renamed."""

    def __init__(self, path: Path, form: str, *, replace: bool, mark: str | None = None) -> None:
        """Only files that are there now can be replaced. By its `mark`, a rerun knows a staged key."""
        self.path, self._form, self._found = path, form, _versions(path)
        name = f"{path.name}.{mark}" if mark else f"{path.name[:50]}.{secrets.token_hex(4)}"
        self._staged = path.with_name(f".{name}{_STAGED}")
        if any(self._found) and not replace:
            found = path if self._found[0] else length_file(path)
            raise OutputError(f"{found} exists already, so nothing was disclosed. {_IF_SAME}. {_OTHERWISE}")

    def stage(self, key: BitString) -> None:
        self.discard()
        write_atomically(self._staged, [key.data] if self._form == "packed" else _unpacked(key, self._form))
        if self._form == "packed" and key.size % 8:
            write_atomically(length_file(self._staged), [f"{key.size}\n".encode()])

    def discard(self) -> None:
        for path in self._staged, length_file(self._staged):
            path.unlink(missing_ok=True)

    def publish(self, *, aside: bool) -> Path:
        """Gives the staged key its name, or another if that was taken meanwhile, and returns the name."""
        aside = aside or _versions(self.path) != self._found
        return _publish(self._staged, self.path, aside=aside, replace=any(self._found))


def write_keys(keys: Mapping[Output, BitString], when_staged: Callable[[], object] = lambda: None) -> None:
    """Writes all of a block's keys or, if there is no room for one of their files, none."""
    for output, key in keys.items():
        try:
            output.stage(key)
        except OSError as error:
            for each in keys:
                with suppress(OSError):
                    each.discard()
            found = f"cannot write {output.path}: {error.strerror}; no key was written, and no file replaced"
            raise KeyFileError(f"{found}. Mend that and run the same command again. {_BE_QUICK}") from None
    when_staged()
    moved: list[str] = []
    for output in keys:
        # Once one site's key has gone aside, so does the other's, or two runs' keys would pass for a pair.
        if (place := output.publish(aside=bool(moved))) != output.path:
            moved.append(f"the new key for {output.path} is in {place}")
    if moved:
        found = "another file appeared at the output meanwhile, and was left alone; " + ", and ".join(moved)
        raise OutputError(f"{found}. If both files were made of the same bits, use only one of them")


def publish_staged(folder: Path, is_due: Callable[[str, str], bool]) -> list[Path]:
    """Publishes the keys that a crash left staged, if their block's name and mark are due. Returns them."""
    published = []
    for staged in sorted(folder.glob(f".*.*.*{_STAGED}")):
        name, mark, _ = staged.name[1:].rsplit(".", 2)
        if is_due(name.rpartition(".")[0], mark):
            published.append(_publish(staged, folder / name, aside=False, replace=False))
    return published


def _versions(path: Path) -> list[tuple[int, int] | None]:
    """Returns a value that changes when a key or its length file does. A broken link counts as a file."""
    found = (each.lstat() if os.path.lexists(each) else None for each in (path, length_file(path)))
    return [each and (each.st_ino, each.st_mtime_ns) for each in found]


def _publish(staged: Path, path: Path, *, aside: bool, replace: bool) -> Path:
    other = path.with_name(f"{path.stem[:50]}-new-{secrets.token_hex(4)}{path.suffix}")
    try:
        try:
            _move(staged, path := other if aside else path, replace=replace and not aside)
        except FileExistsError:
            _move(staged, path := other, replace=False)
    except OSError as error:
        raise KeyFileError(f"cannot write {path}: {error.strerror}; the new key is in {staged}") from None
    sync_folder(path.parent)
    return path


def _move(staged: Path, path: Path, *, replace: bool) -> None:
    """Renames a key and its length file, or neither. The length goes first, lest padding pass for key."""
    new_length, length, old_length = length_file(staged), length_file(path), staged.with_suffix(".old")
    with ExitStack() as undo:
        if replace and os.path.lexists(length):
            length.rename(old_length)
            undo.callback(old_length.rename, length)
        if new_length.exists():
            rename_new(new_length, length)
            undo.callback(length.rename, new_length)
        (Path.replace if replace else rename_new)(staged, path)
        undo.pop_all()
    old_length.unlink(missing_ok=True)


def _unpacked(key: BitString, form: str) -> Iterator[bytes]:
    """Yields a key's file as text or .npy, a piece at a time, since it takes eight times the room."""
    if form == "npy":
        fields = {"descr": "|u1", "fortran_order": False, "shape": (key.size,)}
        np.lib.format.write_array_header_1_0(header := io.BytesIO(), fields)
        yield header.getvalue()
    for start in range(0, key.size, CHUNK_BYTES):
        bits = np.unpackbits(key.octets()[start // 8 :], count=min(CHUNK_BYTES, key.size - start))
        yield (bits + ord("0") if form == "text" else bits).tobytes()
    yield b"\n" if form == "text" else b""
