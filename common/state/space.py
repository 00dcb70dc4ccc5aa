"""Keeps the state file from filling its disk, for even to delete, SQLite must write.

A block starts only if its outcome will fit. A file of zeros holds the room that expiry needs, whoever
else uses the disk.
"""

import os
import shutil
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from pathlib import Path

from keymend.common.errors import BlockError, Reason
from keymend.common.state.store import (
    FILE_NAME,
    FREE_SPACE,
    LOG_PAGES,
    RESERVE_NAME,
    Database,
    StateError,
    Store,
)

_RESERVE_BYTES = 4 << 20  # for a small batch of expiry, beside the largest outcome
_ROW_BYTES = 1 << 15  # a block's share of the pages that its rows touch
_CRAMPED_LOG_PAGES, _CRAMPED_LOG_BYTES = 64, 1 << 20
_ROOMY_BYTES = 256 << 20  # with so much to spare, no sums are needed
_TOO_FULL = f"the disk of state_dir is too full for a block; wait for results to expire, or {FREE_SPACE}"


class Space:
    def __init__(self, directory: Path, store: Store) -> None:
        self.problem: str | None = None  # why the last block found no room, until there is some
        self._directory, self._store = directory, store
        self._largest = self._promised = self._refused = self._reserved = 0
        self._lent = False

    def allow_for(self, outcome_bytes: int) -> None:
        self._largest = max(self._largest, outcome_bytes)

    @asynccontextmanager
    async def room_for(self, size: int) -> AsyncIterator[None]:
        """Refuses work that stores up to `size` bytes, unless they will fit."""
        others = self._promised
        self._promised += size + _ROW_BYTES
        try:
            if self._store.problem or not await self._make_room(size, others):
                await self._store.tidy()  # the log may hold the room that is missing
                await self._require_room(size, others)
            self.problem, self._refused = None, 0
            yield
        finally:
            self._promised -= size + _ROW_BYTES

    @asynccontextmanager
    async def opened_up(self) -> AsyncIterator[bool]:
        """Lends the reserve to expiry, if it may need that. Yields whether the disk is cramped."""
        free = self._free()
        cramped = free < _ROOMY_BYTES + 3 * self._promised
        if self._store.problem or free < self._reserve_with(0):
            self._hold(0)
            self._lent = True
        try:
            with suppress(StateError):
                pages = _CRAMPED_LOG_PAGES if cramped else LOG_PAGES
                await self._store.maintain(f"PRAGMA wal_autocheckpoint = {pages}")
                if cramped:
                    await self._store.empty_log()
            yield cramped
            with suppress(StateError):
                if self.problem:
                    await self._shrink_file()
        finally:
            self._lent = False
        with suppress(StateError):
            fits = await self._make_room(refused := self._refused, 0)
            if refused == self._refused:  # or a block has come meanwhile, and knows better
                self.problem = None if fits else self._refuse(refused)

    async def _require_room(self, size: int, others: int) -> None:
        if await self._make_room(size, others):
            return
        if others and await self._make_room(size, 0):
            raise BlockError(Reason.BUSY, "the disk of state_dir has no room for more open blocks")
        raise StateError(self._refuse(size))

    async def _make_room(self, size: int, others: int) -> bool:
        reserve = self._reserve_with(size)
        wanted, free = others + size + _ROW_BYTES, self._free() - (reserve - self._reserved)
        if free < _ROOMY_BYTES + 3 * wanted:
            pages, unused = await self._store.read(_bytes_in_pages)
            unwritten = max(pages - (self._directory / FILE_NAME).stat().st_size, 0)
            # All goes through the log, and then to unused pages of the file, or to its end.
            if free < _CRAMPED_LOG_BYTES + unwritten + wanted + max(wanted - unused, 0):
                self._hold(self._reserve_with(0))
                return False
        if not self._hold(self._reserve_with(size)):
            return False
        self.allow_for(size)
        return True

    async def _shrink_file(self) -> None:
        """Gives unused pages back to the disk, if they are most of the file and the rest can be copied."""
        pages, unused = await self._store.read(_bytes_in_pages)
        if unused > pages / 2 and self._free() > pages - unused + _CRAMPED_LOG_BYTES:
            await self._store.maintain("VACUUM")
            await self._store.empty_log()

    def _refuse(self, size: int) -> str:
        self._refused = size
        self.problem = _TOO_FULL
        return self.problem

    def _reserve_with(self, size: int) -> int:
        return _RESERVE_BYTES + max(self._largest, size)

    def _free(self) -> int:
        return shutil.disk_usage(self._directory).free

    def _hold(self, size: int) -> bool:
        """Whether the reserve now has that size, or is lent."""
        if self._lent or 0 < size == self._reserved:
            return True
        try:
            descriptor = os.open(self._directory / RESERVE_NAME, os.O_WRONLY | os.O_CREAT, 0o600)
            with os.fdopen(descriptor, "wb") as file:
                try:
                    if size and hasattr(os, "posix_fallocate"):
                        os.posix_fallocate(descriptor, 0, size)
                    self._reserved = size
                finally:
                    file.truncate(self._reserved)
        except OSError:
            return False
        return True


def _bytes_in_pages(database: Database) -> tuple[int, int]:
    """Of all pages, and of the unused ones."""
    size, pages, unused = (
        database.execute(f"PRAGMA {name}").fetchone()[0]
        for name in ("page_size", "page_count", "freelist_count")
    )
    return size * pages, size * unused
