"""The long seeds of the hash, a file each beside the ledger. They are public.

SQLite would write each twice, to its log and then to its file, and hold up every other block meanwhile.
A file is on the disk before the row that names it, and goes after that row.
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
    def __init__(self, state_dir: Path) -> None:
        self._folder = state_dir
        self._awaiting_rows: set[str] = set()

    @asynccontextmanager
    async def written(self, name: str, seed: bytes) -> AsyncIterator[bool]:
        """Yields whether it is durable. If so, the body queues its row."""
        self._awaiting_rows.add(name)
        try:
            yield await asyncio.to_thread(self._write, name, seed)
        finally:
            self._awaiting_rows.discard(name)

    def read(self, name: str, size: int) -> bytes | None:
        with suppress(FileNotFoundError):
            if len(seed := self._path(name).read_bytes()) == size:
                return seed
        return None

    async def sweep(self, named: Callable[[], Awaitable[set[str]]]) -> None:
        """Deletes those that no row names, whether it expired or a crash came before it."""
        with suppress(OSError):
            with os.scandir(self._folder) as files:
                found = {each.name.removeprefix(PREFIX) for each in files if each.name.startswith(PREFIX)}
            if settled := found - self._awaiting_rows:  # so their rows are ahead of the query
                await asyncio.to_thread(self._delete, settled - await named())

    def _path(self, name: str) -> Path:
        return self._folder / (PREFIX + name)

    def _write(self, name: str, seed: bytes) -> bool:
        try:
            descriptor = os.open(self._path(name), os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
        except OSError:
            return False
        try:
            with os.fdopen(descriptor, "wb") as file:
                file.write(seed)
                file.flush()
                os.fsync(descriptor)
                if hasattr(os, "posix_fadvise"):  # only a retry reads it
                    os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
            _sync(self._folder)
        except OSError:
            with suppress(OSError):
                self._delete({name})  # the ledger will need its room
            return False
        return True

    def _delete(self, names: set[str]) -> None:
        for name in names:
            self._path(name).unlink(missing_ok=True)


def _sync(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
