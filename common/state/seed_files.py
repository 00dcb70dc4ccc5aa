"""Keeps each long seed of privacy amplification in a file beside the state file. The seeds are public.

SQLite would write each seed twice, to its log and then to its file, and would hold up every other block
meanwhile. A seed's file is on the disk before the row that names it is written, and is deleted after that
row.
"""

import asyncio
import os
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from pathlib import Path

from keymend.common.state.store import FILE_NAME

PREFIX = f"{FILE_NAME}-seed-"
SHORTEST_BYTES = 1 << 16


class SeedFiles:
    """Writes, reads and deletes the seed files in one state folder."""

    def __init__(self, state_dir: Path) -> None:
        self._folder = state_dir
        self._awaiting_rows: set[str] = set()

    @asynccontextmanager
    async def written(self, name: str, seed: bytes) -> AsyncIterator[bool]:
        """Writes a seed's file, and yields whether it is safely on disk.

        If it is, the caller must queue the row that names it before leaving the context. Until then, `sweep`
        spares the file.
        """
        self._awaiting_rows.add(name)
        try:
            yield await asyncio.to_thread(self._write, name, seed)
        finally:
            self._awaiting_rows.discard(name)

    def read(self, name: str, size: int) -> bytes | None:
        """Returns a seed, or None if its file is missing or does not have `size` bytes."""
        with suppress(FileNotFoundError):
            if len(seed := self._path(name).read_bytes()) == size:
                return seed
        return None

    async def sweep(self, named: Callable[[], Awaitable[set[str]]]) -> None:
        """Deletes the files that no row names, either because it expired or because a crash came before it.

        `named` returns the names that the rows hold.
        """
        with suppress(OSError):
            with os.scandir(self._folder) as files:
                found = {each.name.removeprefix(PREFIX) for each in files if each.name.startswith(PREFIX)}
            # Any rows of the settled files are queued already, so the query will see them.
            if settled := found - self._awaiting_rows:
                await asyncio.to_thread(self._delete, settled - await named())

    def _path(self, name: str) -> Path:
        return self._folder / (PREFIX + name)

    def _write(self, name: str, seed: bytes) -> bool:
        """Writes a new file through to the disk, and says whether that succeeded."""
        try:
            descriptor = os.open(self._path(name), os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
        except OSError:
            return False
        try:
            with os.fdopen(descriptor, "wb") as file:
                file.write(seed)
                file.flush()
                os.fsync(descriptor)
                # Only a retry reads the file, so it need not stay in the kernel's cache.
                if hasattr(os, "posix_fadvise"):
                    os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
            _sync(self._folder)
        except OSError:
            with suppress(OSError):
                self._delete({name})  # The state file will need the room that this file took.
            return False
        return True

    def _delete(self, names: set[str]) -> None:
        for name in names:
            self._path(name).unlink(missing_ok=True)


def _sync(folder: Path) -> None:
    """Flushes a folder to the disk, so that the name of a new file outlasts a crash."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
