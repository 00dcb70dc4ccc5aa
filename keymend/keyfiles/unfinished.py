"""Tells which of a folder's files are still being written. Half a block would be taken again when whole."""

import glob
import re
import stat
import time
from collections.abc import Collection, Iterator
from contextlib import suppress
from pathlib import Path

# What browsers, editors and copying tools call a file until it is whole.
_ENDINGS = "part|partial|filepart|tmp|temp|crdownload|download|incomplete|inprogress|writing|swp"
_TEMPORARY = re.compile(r"(?i)(?:\.(?:" + _ENDINGS + r")|~)(?=$|\.[a-z][a-z0-9]{0,6}$)")
_QUIET_SECONDS = 2.0

Stamp = tuple[int, int, int, int]


def final_name(path: Path) -> str:
    """Another than its own only if that is a temporary one."""
    return _TEMPORARY.sub("", path.name)


def stamp_of(path: Path) -> Stamp | None:
    """Changes when the file does."""
    with suppress(OSError):
        return (found := path.stat()).st_dev, found.st_ino, found.st_size, found.st_mtime_ns
    return None


def at_rest(paths: Collection[Path]) -> dict[Path, Stamp | None]:
    """Those that no one is writing, with their stamps. It watches a new file for a moment."""
    stamps = {path: stamp_of(path) for path in paths}
    newest = max((stamp[3] / 1e9 for stamp in stamps.values() if stamp), default=0)
    time.sleep(min(max(newest + _QUIET_SECONDS - time.time(), 0), _QUIET_SECONDS))
    written = {*_open_for_writing({path.resolve().parent for path in paths})}
    unchanged = {path: stamp for path, stamp in stamps.items() if stamp == stamp_of(path)}
    return {path: stamp for path, stamp in unchanged.items() if not (stamp and stamp[:2] in written)}


def _open_for_writing(folders: set[Path]) -> Iterator[tuple[int, int]]:
    """By any process that Linux lets this user see."""
    for link in map(Path, glob.iglob("/proc/[0-9]*/fd/*")):  # noqa: PTH207 (It skips what it may not list.)
        with suppress(OSError):
            if link.lstat().st_mode & stat.S_IWUSR and link.readlink().parent in folders:
                yield (found := link.stat()).st_dev, found.st_ino
