"""Tells which of a folder's files are still being written. Half a block would be taken again when whole."""

from __future__ import annotations

import re
import stat
import time
from collections.abc import Collection, Iterator
from contextlib import suppress
from pathlib import Path

# What browsers, editors and copying tools call a file until it is whole.
_TEMPORARY = re.compile(
    r"(?i)(?:\.(?:part|partial|filepart|tmp|temp|crdownload|download|incomplete|inprogress|writing|swp)|~)"
    r"(?=$|\.[a-z][a-z0-9]{0,6}$)"
)
_QUIET_SECONDS = 2.0

Stamp = tuple[int, int, int, int]


def final_name(path: Path) -> str:
    """Another than its own only if that is a temporary one."""
    return _TEMPORARY.sub("", path.name)


def stamp_of(path: Path) -> Stamp | None:
    """Changes when the file does."""
    with suppress(OSError):
        found = path.stat()
        return found.st_dev, found.st_ino, found.st_size, found.st_mtime_ns
    return None


def at_rest(paths: Collection[Path]) -> dict[Path, Stamp | None]:
    """Those that no one is writing, with their stamps. It watches a new file for a moment."""
    stamps = {path: stamp_of(path) for path in paths}
    newest = max((stamp[3] / 1e9 for stamp in stamps.values() if stamp), default=0)
    time.sleep(min(max(newest + _QUIET_SECONDS - time.time(), 0), _QUIET_SECONDS))
    written = {*_open_for_writing({path.resolve().parent for path in paths})}
    return {
        path: stamp
        for path, stamp in stamps.items()
        if stamp == stamp_of(path) and not (stamp and stamp[:2] in written)
    }


def _open_for_writing(folders: set[Path]) -> Iterator[tuple[int, int]]:
    """By any process that Linux lets this user see."""
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            for link in (process / "fd").iterdir():
                with suppress(OSError):
                    if link.lstat().st_mode & stat.S_IWUSR and link.readlink().parent in folders:
                        found = link.stat()
                        yield found.st_dev, found.st_ino
