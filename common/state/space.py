"""Keeps the state file from filling its disk, since SQLite must write even in order to delete.

A block starts only if its outcome will fit. The *reserve* is a file of zeros that holds the room needed to
delete expired rows, whoever else uses the disk.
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

# This is room to expire a small batch of rows. The reserve adds the size of the largest outcome to it.
_RESERVE_BYTES = 4 << 20
_ROW_BYTES = 1 << 15  # This is a block's share of the pages that its rows touch.
_CRAMPED_LOG_PAGES, _CRAMPED_LOG_BYTES = 64, 1 << 20
_ROOMY_BYTES = 256 << 20  # With so much to spare, the room need not be worked out exactly.
_TOO_FULL = f"the disk of state_dir is too full for a block; wait for results to expire, or {FREE_SPACE}"


class Space:
    """Promises room on the disk to the work under way, and maintains the reserve."""

    def __init__(self, directory: Path, store: Store) -> None:
        # This says why the last block found no room, until there is room again.
        self.problem: str | None = None
        self._directory, self._store = directory, store
        self._largest = self._promised = self._refused = self._reserved = 0
        self._lent = False

    def allow_for(self, outcome_bytes: int) -> None:
        """Notes the size of an outcome, since the reserve must allow for the largest."""
        self._largest = max(self._largest, outcome_bytes)

    @asynccontextmanager
    async def room_for(self, size: int) -> AsyncIterator[None]:
        """Promises room for work that stores up to `size` bytes, or refuses the work if they will not fit."""
        others = self._promised
        self._promised += size + _ROW_BYTES
        try:
            if self._store.problem or not await self._make_room(size, others):
                await self._store.tidy()  # SQLite's log may be taking up the room that is missing.
                await self._require_room(size, others)
            self.problem, self._refused = None, 0
            yield
        finally:
            self._promised -= size + _ROW_BYTES

    @asynccontextmanager
    async def opened_up(self) -> AsyncIterator[bool]:
        """Lends the reserve's room, if need be, while expired rows are deleted.

        It yields whether the disk is cramped. Afterwards it takes the reserve back, and checks whether the
        work that was last refused would fit.
        """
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
            # Otherwise a block has come meanwhile, and its finding is the newer one.
            if refused == self._refused:
                self.problem = None if fits else self._refuse(refused)

    async def _require_room(self, size: int, others: int) -> None:
        """Raises unless `size` bytes fit. The error is `busy` if only other open blocks are in the way."""
        if await self._make_room(size, others):
            return
        if others and await self._make_room(size, 0):
            raise BlockError(Reason.BUSY, "the disk of state_dir has no room for more open blocks")
        raise StateError(self._refuse(size))

    async def _make_room(self, size: int, others: int) -> bool:
        """Says whether `size` bytes fit beside the `others` that are promised, and resizes the reserve."""
        reserve = self._reserve_with(size)
        wanted, free = others + size + _ROW_BYTES, self._free() - (reserve - self._reserved)
        if free < _ROOMY_BYTES + 3 * wanted:
            pages, unused = await self._store.read(_bytes_in_pages)
            unwritten = max(pages - (self._directory / FILE_NAME).stat().st_size, 0)
            # Everything is written twice: first to the log, and then to unused pages of the file or to its
            # end.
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
        """Records that `size` bytes found no room, and returns the message that says so."""
        self._refused = size
        self.problem = _TOO_FULL
        return self.problem

    def _reserve_with(self, size: int) -> int:
        """Returns how large the reserve must be once an outcome of `size` bytes is stored."""
        return _RESERVE_BYTES + max(self._largest, size)

    def _free(self) -> int:
        return shutil.disk_usage(self._directory).free

    def _hold(self, size: int) -> bool:
        """Resizes the reserve, unless it is lent. Returns False only if that fails."""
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
    """Returns the bytes in all pages of the state file, and the bytes in its unused pages."""
    size, pages, unused = (
        database.execute(f"PRAGMA {name}").fetchone()[0]
        for name in ("page_size", "page_count", "freelist_count")
    )
    return size * pages, size * unused
