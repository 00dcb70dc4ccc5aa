"""What a site has learnt about its link, kept so that a restart is no cold start."""

import asyncio
import json
import math
import time
from collections.abc import Callable
from contextlib import suppress

from keymend.common.session.attempt import Memory
from keymend.common.state.store import StateError, Store

_STALE_SECONDS = 86_400  # by then the link may have been realigned
_SECONDS_APART = 1  # each save is a commit of its own


class LinkMemory:
    def __init__(self, store: Store, date: Callable[[], float] = time.time) -> None:
        self.notes: Memory = {}
        self._store, self._date = store, date
        self._saved_at, self._unsaved = -math.inf, False

    async def load(self) -> None:
        row = await self._store.read(
            lambda database: database.execute("SELECT saved, notes FROM link").fetchone()
        )
        if row and abs(self._date() - row[0]) < _STALE_SECONDS:
            self.notes.update(json.loads(row[1]))

    async def note_block(self) -> None:
        self._unsaved = True
        if asyncio.get_running_loop().time() - self._saved_at >= _SECONDS_APART:
            with suppress(StateError):  # the block has its key all the same
                await self.save()

    async def save(self) -> None:
        if self._unsaved:
            self._saved_at, self._unsaved = asyncio.get_running_loop().time(), False
            row = self._date(), json.dumps(self.notes.copy())
            await asyncio.shield(
                self._store.run(
                    lambda database: database.execute("REPLACE INTO link VALUES (1, ?, ?)", row).rowcount,
                    quick=True,
                )
            )
