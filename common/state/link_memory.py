"""Stores what a site has learnt about its link, so that it need not learn it afresh after a restart."""

import asyncio
import json
import math
import time
from collections.abc import Callable
from contextlib import suppress

from keymend.common.session.attempt import Memory
from keymend.common.state.store import StateError, Store

_STALE_SECONDS = 86_400  # Older notes are ignored, since the link may have been realigned since then.
_SECONDS_APART = 1  # Blocks cause a save at most this often, since each save is a commit of its own.


class LinkMemory:
    """Holds the notes that all blocks share about the link, and saves them from time to time."""

    def __init__(self, store: Store, date: Callable[[], float] = time.time) -> None:
        self.notes: Memory = {}
        self._store, self._date = store, date
        self._saved_at, self._unsaved = -math.inf, False

    async def load(self) -> None:
        """Reads the saved notes, unless they are stale."""
        row = await self._store.read(
            lambda database: database.execute("SELECT saved, notes FROM link").fetchone()
        )
        if row and abs(self._date() - row[0]) < _STALE_SECONDS:
            self.notes.update(json.loads(row[1]))

    async def note_block(self) -> None:
        """Records that a block may have changed the notes, and saves them unless that was just done."""
        self._unsaved = True
        if asyncio.get_running_loop().time() - self._saved_at >= _SECONDS_APART:
            # A failed save must not fail the block, which has its key all the same.
            with suppress(StateError):
                await self.save()

    async def save(self) -> None:
        """Writes the notes to the state file, if a block has been noted since the last save."""
        if self._unsaved:
            self._saved_at, self._unsaved = asyncio.get_running_loop().time(), False
            row = self._date(), json.dumps(self.notes.copy())
            await asyncio.shield(
                self._store.run(
                    lambda database: database.execute("REPLACE INTO link VALUES (1, ?, ?)", row).rowcount,
                    quick=True,
                )
            )
