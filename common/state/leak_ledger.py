"""The leak ledger: how much has been disclosed about each block, and whether it has given a key.

It holds no key bits. Its clock runs only while the daemon does, and never reads the date, so that a clock
that jumps cannot make a row age too fast.
"""

import asyncio
import sqlite3
import time
from collections.abc import Callable, Collection

from keymend.common.block.block import Block
from keymend.common.block.trace import Search
from keymend.common.leakage.disclosed import Disclosed
from keymend.common.leakage.duplicates import MAX_DUPLICATES
from keymend.common.leakage.relatives import Matches, Relative
from keymend.common.session.entry import UNTRIED, Entry
from keymend.common.state import anchors
from keymend.common.state.counters import StoredNumber
from keymend.common.state.rows import put_row, rows_of
from keymend.common.state.store import Database, Store

MAX_LAPSED_BLOCKS = 10 << 20

_CHANGED_TERMS = "several"  # No block's `terms_mark` equals this.
_QUICK_MARKS = 1 << 15  # Up to so many marks are looked up on the event loop.
# A row is traceless if nothing was said of its block, and no anchor leads to it.
_TRACELESS = (
    "NOT (spent_bits OR feedback_bits OR tested_bits OR closed) AND unconfirmed_attempt IS NULL"
    " AND NOT EXISTS (SELECT 1 FROM anchors WHERE anchors.digest = blocks.digest)"
)


class LeakLedger:
    """Keeps a row for each block id in the table `blocks`.

    The methods that take a `database` run inside a transaction of their caller's, such as the result cache.
    """

    def __init__(
        self, store: Store, clock: Callable[[], float] = time.monotonic, max_lapsed: int = MAX_LAPSED_BLOCKS
    ) -> None:
        self.epsilon_total = 0.0  # This is the sum of the failure chances of the link's secret keys.
        self._store, self._clock, self._max_lapsed = store, clock, max_lapsed
        self._epoch = clock()

    async def load(self) -> None:
        """Carries on from the figures that the daemon's last run has stored."""
        self.epsilon_total = float(await self._store.read(StoredNumber.EPSILON.get))
        self._epoch = self._clock() - await self._store.read(StoredNumber.CLOCK.get)

    def now(self) -> float:
        """Returns the seconds for which this ledger has run, in all."""
        return self._clock() - self._epoch

    def read(self, database: Database, block_id: str) -> Entry:
        """Returns a block's entry, without the parts that the result cache holds."""
        for row in rows_of(database, "SELECT * FROM blocks WHERE id = ?", block_id):
            return Entry(
                digest=row["digest"],
                disclosed=_disclosed_in(row),
                closed=bool(row["closed"]),
                unconfirmed=row["unconfirmed_attempt"] or b"",
                lapsed=bool(row["lapsed"]),
                last_attempt=row["last_attempt"],
                layout=row["layout"],
                terms_mark=row["terms"],
            )
        return UNTRIED

    def write(
        self,
        database: Database,
        block: Block,
        disclosed: Disclosed,
        attempt: bytes = b"",
        closed: bool = False,
        unconfirmed: bool = False,
    ) -> None:
        """Sets a block's totals, and ties its id to its bits."""
        put_row(
            database,
            "blocks",
            keep_if="closed",  # The key of a closed block may be out, with the old figures in its report.
            id=block.id,
            digest=block.fingerprint,
            updated=self.now(),
            spent_bits=disclosed.told_bits + disclosed.sampled_bits,
            sampled_bits=disclosed.sampled_bits,
            feedback_bits=disclosed.feedback_bits,
            tested_bits=disclosed.tested_bits,
            closed=closed,
            unconfirmed_attempt=attempt if unconfirmed else None,
            lapsed=0,
            secret=bool(block.terms),
            last_attempt=attempt,
            layout=block.layout,
            terms=_CHANGED_TERMS if block.terms_changed else block.terms_mark,
        )
        marks = block.trace.anchors if disclosed.shows_key else block.trace.public_anchors
        anchors.store(database, block.fingerprint, marks)

    def record(self, block: Block, disclosed: Disclosed, attempt: bytes = b"") -> asyncio.Future[None]:
        """Queues `write` for a block that has no outcome yet."""
        return self._store.run(lambda database: self.write(database, block, disclosed, attempt), quick=True)

    def add_anchors(self, block: Block, marks: Collection[int]) -> asyncio.Future[None]:
        """Lets further marks lead to a block, such as those of its sifted bits."""
        return self._store.run(lambda database: anchors.store(database, block.fingerprint, marks), quick=True)

    async def relatives(self, block: Block, matches: Matches, search: Search | None = None) -> list[Relative]:
        """Returns the other blocks that match. It first adds to `matches` those that the search finds."""

        def read(database: Database) -> list[Relative]:
            if search:
                matches.bits |= anchors.owners(database, search.bits)
                matches.bases |= anchors.owners(database, search.bases) if search.bases.size else set()
            return [each for found in sorted(matches.all) for each in _blocks_with(database, found, block.id)]

        long = search and search.bits.size > _QUICK_MARKS
        return await (self._store.run(read) if long else self._store.read(read))

    async def disclosed_under(self, block_ids: Collection[str]) -> dict[str, Disclosed]:
        """Returns the totals of those ids that the ledger knows, whatever their bits were."""
        query = f"SELECT * FROM blocks WHERE id IN ({', '.join('?' * len(block_ids))})"
        rows = await self._store.read(lambda database: rows_of(database, query, *block_ids))
        return {row["id"]: _disclosed_in(row) for row in rows}

    def expire(self, database: Database, before: float, most_rows: int) -> int:
        """Ages some of the rows that were last written before that time. Returns how many it has changed.

        An old block only *lapses*: its id is free, but its bits stay known until newer blocks push it out.
        """
        query = "SELECT id FROM blocks WHERE lapsed = 0 AND updated < ? ORDER BY updated LIMIT ?"
        old = database.execute(query, (before, most_rows)).fetchall()
        (number,) = database.execute("SELECT coalesce(max(lapsed), 0) FROM blocks").fetchone()
        for row in old:
            if not database.execute(f"DELETE FROM blocks WHERE id = ? AND {_TRACELESS}", row).rowcount:
                number += 1
                database.execute("UPDATE blocks SET lapsed = ? WHERE id = ?", (number, *row))
        oldest = "DELETE FROM blocks WHERE id IN (SELECT id FROM blocks WHERE lapsed BETWEEN 1 AND ? LIMIT ?)"
        return len(old) + database.execute(oldest, (number - self._max_lapsed, most_rows)).rowcount

    def save_clock(self, database: Database, now: float) -> None:
        """Stores the clock, unless no row is ageing. An idle daemon then leaves its disk alone."""
        if database.execute("SELECT 1 FROM blocks WHERE lapsed = 0 LIMIT 1").fetchone():
            StoredNumber.CLOCK.put(database, now)


def _disclosed_in(row: sqlite3.Row) -> Disclosed:
    told = row["spent_bits"] - row["sampled_bits"]
    return Disclosed(told, row["sampled_bits"], row["feedback_bits"], row["tested_bits"])


def _blocks_with(database: Database, fingerprint: bytes, other_than: str) -> list[Relative]:
    """Lists the blocks that had these bits. With more than can be named, they count as wholly disclosed."""
    query = "SELECT * FROM blocks WHERE digest = ? AND id != ? LIMIT ?"
    rows = rows_of(database, query, fingerprint, other_than, MAX_DUPLICATES + 1)
    marks = anchors.of_block(database, fingerprint) if rows else []
    return [
        Relative(
            row["id"],
            fingerprint,
            _disclosed_in(row),
            bool(row["closed"]),
            bool(row["unconfirmed_attempt"]),
            bool(row["secret"]),
            marks,
        )
        for row in rows
    ]
